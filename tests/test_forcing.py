"""What is partly seen is followed up: trains of pulses, long forcings, and sources apart."""

import math

import numpy as np
import pytest
import torch
from support import distance, evolved, gaussian, normal, randn, relative_error, tensor
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

from torchflow import (
    AdvectionDiffusionReaction,
    Checkpointer,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    SolverError,
    WalledAxis,
)
from torchflow.errors import Breakdown
from torchflow.mesh.propagator import Propagator

TOL = 1e-5
BOUND = 3 * TOL
BELL = math.sqrt(math.pi / 2)  # the integral of `bell` over each axis


def final(equation, start, end, **options):
    return CoordinateFlowSolver(equation, **options)(start, [0, end])[-1]


def pushed(rate, starts, lengths, end):
    """The mean at `end` under f = −rate · x and unit pulses."""
    decays = (torch.exp(-rate * (end - t)) for t in (starts + lengths, starts))
    return float((next(decays) - next(decays)).sum() / rate)


def bell(x, centre):
    return torch.exp(-2 * (x - tensor(centre)).square().sum(1))


def fed(source, velocity=None):
    return AdvectionDiffusionReaction(velocity, 0.1, lambda t, x, u: source(t, x))


@pytest.mark.parametrize(("length", "branches"), [(1.0, False), (0.1, False), (1.0, True)])
def test_every_pulse_of_a_train_is_found(length, branches):
    def drift(t, x):
        return -0.01 * x + (bool(t % 24 < length) if branches else t % 24 < length)

    truth = pushed(0.01, 24 * torch.arange(50).double(), length, 1200)
    assert abs(final(FokkerPlanck(drift, 0.1), normal(0, 0.3), 1200).mean() / truth - 1) < BOUND


def test_uneven_pulses_in_the_diffusion_of_two_variables():
    starts = 10 * torch.arange(30).double() + 3 + randn(30)
    lengths = 0.1 * randn(30, seed=1).exp().clamp(0.2, 5)

    def diffusion(t, x):
        return ((t >= starts) & (t < starts + lengths)).sum() * tensor([1.0, 2.0])

    u = final(FokkerPlanck(0.0, diffusion), gaussian([0, 0], 1.0), 310)
    assert distance(u, gaussian([0, 0], 1 + 2 * lengths.sum() * tensor([1.0, 2.0]))) < BOUND


def test_a_train_of_smooth_pulses():
    def drift(t, x):
        return torch.exp(-(((t % 24 - 3) / 0.05) ** 2)) + 0 * x

    mean = final(FokkerPlanck(drift, 1e-3), normal(0, 0.3), 1200).mean()
    assert abs(mean / (50 * 0.05 * math.sqrt(math.pi)) - 1) < BOUND


def test_pulses_in_a_source_cost_a_mesh_few_steps(monkeypatch):
    steps, advance = [], Propagator.advance
    monkeypatch.setattr(Propagator, "advance", lambda *a: steps.append(a[1].t) or advance(*a))
    equation = fed(lambda t, x: (t % 1 < 0.004) * bell(x, 8.0))
    assert abs(final(equation, normal(0, 0.3), 10).integral() - 1 - 0.04 * BELL) < BOUND
    assert len(steps) < 200


def test_pulses_that_are_too_many_to_find_are_warned_of():
    equation = FokkerPlanck(lambda t, x: -x + (t % 0.01 < 1e-5), 0.1)
    with pytest.warns(RuntimeWarning, match="more pulses or jumps"):
        final(equation, normal(0, 0.3), 1000)


@pytest.mark.parametrize("square", [False, True])
def test_a_long_forcing_is_taken_in_batches(square):
    calls, counts = [], []

    def drift(t, x):
        calls.append(None)
        return -x + (t % 1 < 0.5 if square else torch.cos(2 * math.pi * t))

    truth = pushed(1, torch.arange(500).double(), 0.5, 500) if square else 1 / (1 + 4 * math.pi**2)
    solver = CoordinateFlowSolver(FokkerPlanck(drift, 0.1))
    u = solver(normal(0, 0.3), [0, 500], callbacks=[lambda _: counts.append(len(calls))])[-1]
    assert distance(u, gaussian([truth], 0.1)) < BOUND
    assert counts[-1] < 500  # up to the last step


def test_a_long_forcing_of_the_slope():
    equation = FokkerPlanck(lambda t, x: -(0.01 + torch.cos(2 * math.pi * t)) * x, 0.1)
    assert abs(final(equation, normal(1, 0.3), 100).mean() - math.exp(-1)) < BOUND


def test_max_seconds_holds_while_jumps_are_sought(monkeypatch):
    calls = []

    def drift(t, x):
        calls.append(None)
        return -x + (1.0 if t % 1 < 0.5 else 0.0)

    monkeypatch.setattr("torchflow.clock.time.perf_counter", lambda: len(calls) / 3000)
    with pytest.raises(SolverError, match="max_seconds"):
        final(FokkerPlanck(drift, 0.1), normal(0, 0.3), 1000, max_seconds=1)
    assert len(calls) < 3010


@pytest.mark.parametrize(("first", "last"), [(0.0, 0.01), (0.0, 1e-4), (0.6, 0.61)])
def test_a_brief_noise_spreads_a_point(first, last):
    equation = FokkerPlanck(0.0, lambda t, x: 0.5 * ((t >= first) & (t < last)))
    u = final(equation, Field.from_point([0.0]), 1)
    assert distance(u, gaussian([0.0], last - first)) < BOUND


def test_a_numpy_drift_from_a_point():
    matrix = np.array([[-0.4, -1.5], [1.5, -0.8]])
    u = final(FokkerPlanck(lambda t, x: x.numpy() @ matrix.T, 0.1), Field.from_point([2, 2]), 2)
    truth = evolved(gaussian([2, 2], 1e-30), matrix, 0.1 * np.eye(2), 2)
    assert distance(u, truth) < BOUND and abs(u.mean()[0] + 0.682148) < BOUND


def test_a_nonlinear_numpy_drift_from_a_point():
    """The second variable is driven by the square of the first, so its mean is known."""

    def drift(t, x):
        first = x.numpy()[:, 0]
        return np.stack([-first, 0.3 * first**2], 1)

    u = final(FokkerPlanck(drift, 0.1), Field.from_point([2, 2]), 0.5, tol=1e-3)
    truth = 2 + 0.3 * (0.1 * 0.5 + (4 - 0.1) * (1 - math.exp(-1)) / 2)
    assert abs(u.mean()[1] - truth) < 3e-3


@pytest.mark.parametrize(
    ("centre", "tol"),
    [([6], TOL), ([-40], TOL), ([20, -3], TOL), ([0, 6, 0], 1e-3), ([3, -4, 0, 1, 0], 1e-3)],
)
def test_a_source_apart_from_the_solution(centre, tol):
    d = len(centre)
    u = final(fed(lambda t, x: bell(x, centre)), gaussian([0] * d, 0.09), 1, tol=tol)
    assert abs(u.integral() / (1 + BELL**d) - 1) < 3 * tol
    assert (u.mean() - tensor(centre) / (1 + BELL**-d)).norm() < 3 * tol * tensor(centre).norm()


@pytest.mark.parametrize(
    ("source", "mass"),
    [
        (lambda t, x: (t > 0.6) * bell(x, 9.0), 0.4 * BELL),
        (lambda t, x: t * bell(x - 5 * t, 8.0), BELL / 2),
        (lambda t, x: bell(x / 10, 0.0), 10 * BELL),
        (lambda t, x: ((x[:, 0] - 8).abs() < 0.5).double(), 1.0),
    ],
    ids=["late", "moving", "wide", "box"],
)
def test_sources_of_other_shapes(source, mass):
    assert abs(final(fed(source), normal(0, 0.3), 1).integral() / (1 + mass) - 1) < BOUND


def test_a_source_apart_from_a_point():
    u = final(fed(lambda t, x: bell(x, 6.0)), Field.from_point([0.0]), 1, tol=1e-3)
    assert abs(u.integral() / (1 + BELL) - 1) < 3e-3


def test_the_gradient_of_a_source_apart_from_the_solution():
    strength = tensor(1.0).requires_grad_()
    final(fed(lambda t, x: strength * bell(x, 9.0)), normal(0, 0.3), 1).integral().backward()
    assert abs(strength.grad / BELL - 1) < BOUND


@pytest.mark.parametrize("high", [8.0, math.inf])
@pytest.mark.parametrize("zero", [lambda x: 0 * x[:, 0], lambda x: torch.zeros(len(x))])
def test_a_zero_start_between_walls_or_beside_one(zero, high):
    grid = Grid([WalledAxis(0, high, boundary=(1.0, 0.0) if high < math.inf else 1.0)])
    u = final(AdvectionDiffusionReaction(None, 0.5), Field.from_function(zero, grid), 1)
    x = tensor([0.1, 0.5, 2.0])
    assert relative_error(u(x[:, None]), torch.erfc(x / math.sqrt(2))) < BOUND


def test_a_peak_that_no_point_meets_is_not_taken_for_zero():
    def peak(x):
        return (1e-24 - (x[:, 0] - 0.3) ** 2).clamp_min(0)

    with pytest.warns(UserWarning, match="zero at every point"):
        Field.from_function(peak, Grid([WalledAxis(0, 1)]))
    with pytest.raises(ValueError, match="at every point"):
        Field.from_function(peak, Grid([WalledAxis(0, math.inf)]))


def test_a_zero_that_is_learnt_is_not_passed_in_silence():
    height = tensor(0.0).requires_grad_()
    with pytest.warns(UserWarning, match="zero at every point"):
        Field.from_function(lambda x: height * x[:, 0], Grid([WalledAxis(0, 1)]))


def test_a_mixture_in_many_variables_needs_no_fit(monkeypatch):
    monkeypatch.delattr("torchflow.fields.fitting.construction.fit_in")
    roots, means, weights = randn(5, 6, 6), 2 * randn(5, 6, seed=1), Categorical(randn(5).exp())
    shapes, identity = roots @ roots.mT / 6 + 0.2 * torch.eye(6), torch.eye(6).double()

    def law(t):
        covariances = torch.lerp(identity / 2, shapes, math.exp(-2 * t))
        return MixtureSameFamily(weights, MultivariateNormal(means * math.exp(-t), covariances))

    equation = FokkerPlanck(lambda t, x: -x, 0.5)
    u, truth = final(equation, law(0), 1), law(1)
    assert relative_error(final(equation, u, 1).mean(), law(2).mean) < BOUND
    x = truth.mean + randn(200, 6)
    assert relative_error(u(x), truth.log_prob(x).exp()) < BOUND
    assert relative_error(u.mean(), truth.mean) < BOUND and abs(u.integral() - 1) < BOUND
    assert relative_error(u.covariance().diag(), truth.variance) < BOUND
    assert relative_error(u.marginal([5, 0, 1, 2]).mean(), truth.mean[[5, 0, 1, 2]]) < BOUND
    assert "5 Gaussians" in repr(u)
    parts = truth.component_distribution
    overlaps = MultivariateNormal(
        parts.mean[:, None], parts.covariance_matrix[:, None] + parts.covariance_matrix
    ).log_prob(parts.mean)
    assert abs(u.norm() ** 2 / (weights.probs @ overlaps.exp() @ weights.probs) - 1) < BOUND


def test_a_mixture_that_cannot_be_fitted_for_a_checkpoint_ends_no_run(monkeypatch, tmp_path):
    def unsettled(*arguments, **options):
        raise Breakdown("the fit did not settle", "Raise tol")

    monkeypatch.setattr("torchflow.fields.fitting.construction.fit_in", unsettled)
    monkeypatch.setattr("torchflow.fields.fitting.construction.build", unsettled)
    law = MixtureSameFamily(
        Categorical(randn(3).exp()), MultivariateNormal(randn(3, 4), torch.eye(4).double())
    )
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: -x, 0.5))
    with pytest.warns(UserWarning, match="checkpoint is skipped.*did not settle"):
        u = solver(law, [0, 1], callbacks=[Checkpointer(tmp_path / "run.pt")])[-1]
    assert relative_error(u.mean(), law.mean / math.e) < BOUND
