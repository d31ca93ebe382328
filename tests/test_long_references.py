"""The references of the long random problems, against closed forms and quadrature."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from experiments.random_problems import random_problem, reference
from experiments.random_problems.draws import Draws
from experiments.random_problems.long import factors
from experiments.random_problems.long.factors import Chain, Observed, Switched
from experiments.random_problems.long.generator import LONG_KINDS, MAIN_KINDS
from experiments.random_problems.long.problem import Answers, _bent
from experiments.random_problems.long.wells import constant, coupled_wells, start
from experiments.random_problems.model import Interval, Model

LINE = Interval()


def model(drift, diffusion, mean, deviation=None, axis=LINE, end=1.0):
    begin = start([mean], [deviation or 1.0], deviation is None)
    noise = (lambda t, x: diffusion(x)) if callable(diffusion) else constant(diffusion)
    return Model((axis,), drift, noise, begin, end)


def mean_of(factor, t, tol=1e-4):
    table = factor.tabulate([t], tol)
    assert table.gap < tol
    return float(table.values[0] * table.points[:, 0] @ table.weights)


def test_survival_at_the_mean_passage_time_over_30_kt():
    axis = Interval(("reflecting", "absorbing"), -math.inf, 1.0)
    chain = Chain(model(lambda t, x: -4 * x * (x**2 - 1), 1 / 30, -1.0, axis=axis))
    table = chain.tabulate([1.202439e13], 1e-5)
    assert table.gap < 1e-6 and table.masses[0] == pytest.approx(1 / math.e, rel=1e-6)
    assert chain.slowest_time() == pytest.approx(1.2e13, rel=0.1)


def test_steady_state_of_tilted_wells():
    chain = Chain(model(lambda t, x: x - x**3 + 0.02, 0.015, 0.0, 0.5))
    assert mean_of(chain, math.inf) == pytest.approx(0.8663, abs=1e-4)


def test_a_wall_just_above_a_zero_of_the_noise():
    axis = Interval(("reflecting", "reflecting"), 1e-6, 2.0)
    chain = Chain(model(lambda t, x: 0.3 - 2 * x, lambda x: 1.5 * x, 0.3, axis=axis), 4.0)
    table = chain.tabulate([10.0], 1e-5)
    (x,), (u,) = table.points.T, table.values
    weights = factors.panels(0, 1)[1] * chain.span.place(factors.panels(0, 1)[0])[1]
    assert u * x @ weights == pytest.approx(0.146861, abs=1e-6)


def test_a_train_of_pulses():
    pulsed = model(lambda t, x: (t % 4 >= 3).to(x) - 0.5 * x, 0.5, 0.0, 0.5)
    exact = 2 * math.expm1(-0.5) / math.expm1(-2) * -math.expm1(-40)
    assert mean_of(Switched(pulsed, None, 4.0, 1.0, (True,) * 20), 80.0) == pytest.approx(exact)


def test_products_that_revive_an_emptied_well():
    wells = model(lambda t, x: x - x**3, 0.03, 0.0, 0.5, end=12.0)
    observed = Observed(wells, None, (1.0,) * 7 + (-1.0,) * 5, 1.0)
    assert mean_of(observed, 12.0, 1e-3) == pytest.approx(-0.3108, abs=1e-4)


def residual(model, energy, z):
    """u_t / u for u = exp(−energy), by autograd."""

    def divergence(vectors):
        slopes = (torch.autograd.grad(v.sum(), z, create_graph=True)[0] for v in vectors.T)
        return sum(slope[:, i] for i, slope in enumerate(slopes))

    t, u = z.new_zeros(()), torch.exp(-energy(z.requires_grad_()))[:, None]
    spread = torch.stack([divergence(row * u) for row in model.matrix_at(t, z).unbind(1)], 1)
    return divergence(spread - model.drift(t, z) * u).detach() / u.detach()[:, 0]


@pytest.mark.parametrize("seed", range(6))
def test_coupled_wells_keep_their_gibbs_state(seed):
    gibbs = coupled_wells(Draws(str(seed)), 10.0, False)
    z = constant(-1.1, 0.2, 0.3, -0.4, 0.9, 0.5).view(3, 2)
    assert residual(gibbs.model, gibbs.energy, z).abs().max() < 1e-10


def test_a_bend_carries_the_steady_state():
    begin, z = start([0.0, 0.0], [1.0, 1.0], True), constant(-1.1, 0.2, 0.3, -0.4).view(2, 2)
    bent = _bent(Model((LINE, LINE), lambda t, x: -x, constant(0.5, 0.25), begin, 1.0), 0.7)

    def energy(x):
        return x[:, 0] ** 2 + 2 * (x[:, 1] - 0.7 * x[:, 0].sin()) ** 2

    assert residual(bent, energy, z).abs().max() < 1e-12


def test_the_kinds_take_turns_and_all_occur():
    problems = [random_problem(seed, "long") for seed in range(200)]
    assert tuple(problem.kinds[0] for problem in problems[:6]) == MAIN_KINDS
    assert {kind for problem in problems for kind in problem.kinds} == set(LONG_KINDS)


def test_an_error_is_measured_against_the_cached_table(tmp_path, monkeypatch):
    problem = random_problem(2, "long")
    truth = reference(problem, tmp_path)
    monkeypatch.setattr(factors, "Cells", None)
    assert np.array_equal(reference(problem, tmp_path).table.values, truth.table.values)
    scaled = Answers([lambda x: torch.from_numpy(1.01 * truth.table.values[0])])
    assert truth.converged and truth.error(scaled) == pytest.approx(0.01)


def test_too_few_cells_are_reported(monkeypatch):
    monkeypatch.setattr(factors, "_COUNTS", (16, 20, 24, 28))
    assert not reference(replace(random_problem(1, "long"), tol=1e-6), None).converged
