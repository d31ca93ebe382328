"""Outliers, wild parameters and missing data in `log_transition`, and points far from 0."""

import datetime
import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import randn, tensor
from torch import nn

from experiments import random_transitions
from experiments.transition_laws import BENES, CIR
from torchflow import CoordinateFlowSolver, Field, FokkerPlanck, SolverError
from torchflow.transitions.propagation import Propagation

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
OU = CoordinateFlowSolver(FokkerPlanck(lambda t, x: -x, 0.5))
START = torch.distributions.Normal(0.0, 1.0)
SERIES = np.ma.masked_equal([0.1, 0.3, -999, 0.2, 0], -999)[:, None]


class NAType:
    """As pandas names the type of its missing value."""


@pytest.fixture
def meshes(monkeypatch):
    """The number of nodes in each solve on a shared mesh."""
    sizes, densities = [], Propagation.densities

    def counted(self):
        sizes.append(self.mesh.size)
        return densities(self)

    monkeypatch.setattr(Propagation, "densities", counted)
    return sizes


@pytest.mark.parametrize(
    "x", [SERIES, list(SERIES), np.array([[0.1], [0.3], [NAType()], [0.2], [0]])]
)
def test_a_missing_observation_is_refused_as_nan_is(x):
    with pytest.raises(ValueError, match=r"x0 must be finite.* first in pair 2"):
        OU.log_transition(x[:-1], x[1:], 0, 1)


def test_masked_times_and_starts_are_refused():
    t = np.ma.masked_equal([0.0, 1.0, 9.0], 9)
    for call in (
        lambda: OU.log_transition(randn(3, 1), randn(3, 1), -1, t),
        lambda: OU(START, t),
        lambda: Field.from_point(t),
    ):
        with pytest.raises(ValueError, match="finite"):
            call()


@pytest.mark.parametrize(
    "t",
    [
        np.array(["2020-01-01", "2020-01-02"], dtype="datetime64[ns]"),
        np.array([0, 1], dtype="timedelta64[D]"),
        [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)],
    ],
)
def test_dates_need_a_unit(t):
    with pytest.raises(TypeError, match="Choose a unit"):
        OU.log_transition([[0.0]], [[0.1]], t[:1], t[1:])
    with pytest.raises(TypeError, match="Choose a unit"):
        OU(START, t)


def benes_from(centre):
    """A float32 solver, points around centre + 0.25, and their log densities after 0.001."""
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: (x - centre).tanh(), 0.5), tol=1e-4)
    x, dt = (centre + 0.25 + torch.linspace(-0.1, 0.1, 41))[:, None], tensor([1e-3])
    return (
        solver.float(),
        x,
        BENES.log_density(tensor([1, 1]), tensor([[0.25]]), x.double() - centre, dt),
    )


def test_float32_pairs_far_from_zero_are_right():
    solver, x, truth = benes_from(300.0)
    found = solver.log_transition(torch.full_like(x, 300.25), x, 0, 1e-3)
    assert (found - truth).abs().max() < 3e-4


@pytest.mark.parametrize("centre", [300.0, -3000.0])
def test_a_float32_solve_far_from_zero_warns_of_its_rounding(centre):
    solver, x, truth = benes_from(centre)
    with pytest.warns(RuntimeWarning, match="Use float64"):
        solution = solver(Field.from_point([centre + 0.25]), [0, 1e-3])
    error = (solution[-1](x) - truth.exp()).norm() / truth.exp().norm()
    assert error < 3 * solution.stats.error_estimate


@pytest.mark.parametrize("outlier", [2.7, 1.5, 8.0])
def test_an_outlier_is_right_and_does_not_hold_up_the_rest(outlier, meshes):
    theta, dt, random = tensor([0.05, 5, 0.45]).requires_grad_(), 0.08, np.random.default_rng(0)
    x0, scale = np.r_[random.uniform(1, 15, 600), 4], 0.2025 * -math.expm1(-0.05 * dt) / 0.2
    law = stats.ncx2(1 / 0.2025, x0 * math.exp(-0.05 * dt) / scale, scale=scale)
    x1 = np.r_[law.rvs(random_state=random)[:-1], outlier]
    found = CoordinateFlowSolver(CIR.equation(theta)).log_transition(
        x0[:, None], x1[:, None], 0, dt
    )
    assert np.abs(found.detach().numpy() - law.logpdf(x1)).max() < 3e-5
    truth = CIR.log_density(theta, tensor([[4]]), tensor([[outlier]]), tensor([dt]))
    gradient, exact = (torch.autograd.grad(values[-1], theta)[0] for values in (found, truth))
    assert (gradient - exact).norm() < 1e-3 * exact.norm()
    assert sum(size**3 for size in meshes) < 1000**3


def test_the_far_tail_of_a_long_interval():
    """Against Boltzmann's law, 70 below the peak."""
    x1, line = tensor([[0.9], [-1.2], [2.9]]), torch.linspace(-4, 4, 4001, dtype=torch.float64)
    here, all_over = (5 * (x**2 / 2 - x**4 / 4) for x in (x1[:, 0], line))
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: x - x**3, 0.2), tol=1e-4)
    found = solver.log_transition(torch.ones_like(x1), x1, 0, 1e3)
    assert (found - here + all_over.logsumexp(0) + math.log(0.002)).abs().max() < 3e-4


def test_a_wild_guess_is_refused_after_little_work():
    calls, x = [], randn(201, 1)

    def drift(t, x):
        calls.append(len(x))
        return 5e5 * x - 0.002 * x**3

    with pytest.raises(SolverError, match="for pair 0 and 199 more, no mesh"):
        CoordinateFlowSolver(FokkerPlanck(drift, 1e-49)).log_transition(x[:-1], x[1:], 0, 0.5)
    assert len(calls) < 3000


def test_a_closed_form_that_overflows_names_its_pair():
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: 5 * x, 1.0))
    with pytest.raises(SolverError, match=r"for pair 1, .* overflows"):
        solver.log_transition(randn(3, 1), randn(3, 1), 0, [1.0, 500.0, 2.0])


class Forced(nn.Module):
    """dy = −(1 + t) y dt + (0.5 + b sin y) ∘ dW, in either form."""

    def __init__(self, sde_type, noise_type):
        super().__init__()
        self.sde_type, self.noise_type, self.calls = sde_type, noise_type, []
        self.b = nn.Parameter(tensor(0.2))

    def f(self, t, y):
        self.calls.append(len(y))
        correction = (0.5 + self.b * y.sin()) * self.b * y.cos() / 2
        return -(1 + t) * y + correction * (self.sde_type == "ito")

    def g(self, t, y):
        g = 0.5 + self.b * y.sin()
        return g if self.noise_type == "diagonal" else g[..., None] * tensor([0.6, 0.8])


@pytest.mark.parametrize("noise_type", ["diagonal", "general"])
def test_a_stratonovich_model_that_uses_t_costs_what_itos_does(noise_type):
    x, t = tensor([0.1, 0.3, -0.2, 0.2, 0])[:, None], tensor([0, 0.5, 1, 1.5, 2])
    results, models = [], [Forced(form, noise_type) for form in ("ito", "stratonovich")]
    for sde in models:
        solver = CoordinateFlowSolver(FokkerPlanck.from_sde(sde))
        found = solver.log_transition(x[:-1], x[1:], t[:-1], t[1:])
        results.append((found, torch.autograd.grad(found.sum(), sde.b)))
    torch.testing.assert_close(*results)
    assert len(models[1].calls) < 2 * len(models[0].calls)


def test_max_seconds_holds_in_the_backward_pass(monkeypatch):
    theta, now = BENES.theta(), iter(range(0, 10**9, 1000))
    solver = CoordinateFlowSolver(BENES.equation(theta), max_seconds=100)
    found = solver.log_transition([[0.0]], [[0.3]], 0, 0.5)
    monkeypatch.setattr("time.perf_counter", lambda: next(now))
    with pytest.raises(SolverError, match="max_seconds"):
        found.sum().backward()


def test_random_problems_with_outliers(tmp_path):
    random_transitions.main(["--seeds", "5", "7", "--logdir", str(tmp_path)])
    text = (tmp_path / "random_transitions.md").read_text(encoding="utf-8")
    assert "|answered|3|" in text.replace(" ", "")
