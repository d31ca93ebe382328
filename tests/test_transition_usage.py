"""`log_transition` in the loops that people write, and with the input that they get wrong."""

import math

import pytest
import torch
from support import randn, tensor
from torch import nn

from torchflow import (
    AdvectionDiffusionReaction,
    CoordinateFlowSolver,
    FokkerPlanck,
    Grid,
    Liouville,
    SolverError,
    WalledAxis,
)
from torchflow.transitions import deferred

X0 = randn(12, 1).float()
X1 = 0.8 * X0 + 0.4 * randn(12, 1, seed=1).float()
WELL = FokkerPlanck(lambda t, x: x - x**3, 0.3)


class Drift(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor([[1.5]]))

    def forward(self, t, x):
        return -torch.tanh(x @ self.rate)


def likelihood(drift, x0=X0, x1=X1, t1=0.4):
    return CoordinateFlowSolver(FokkerPlanck(drift, 0.3), tol=1e-4).log_transition(x0, x1, 0, t1)


def value_and_gradient(drift):
    values = likelihood(drift)
    return values, torch.autograd.grad(values.sum(), list(drift.parameters()))


@pytest.fixture(params=["kept", "computed again"])
def graphs(request, monkeypatch):
    """Large batches keep no graph of the coefficients."""
    if request.param != "kept":
        monkeypatch.setattr(deferred, "_KEPT_POINTS", 0)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(
    "form", [torch.jit.script, lambda m: torch.compile(m, backend="aot_eager")]
)
def test_scripted_and_compiled_drifts(form, graphs):
    torch.compiler.reset()
    torch.testing.assert_close(
        *(value_and_gradient(f(Drift().double())) for f in (form, lambda m: m))
    )


def test_numpy_autocast_and_inference_mode_change_nothing(graphs):
    state, plain = torch.get_rng_state(), value_and_gradient(Drift())
    torch.testing.assert_close(likelihood(Drift(), X0.numpy(), X1.numpy()), plain[0])
    with torch.autocast("cpu"):
        torch.testing.assert_close(value_and_gradient(Drift()), plain)
    with torch.inference_mode():
        torch.testing.assert_close(likelihood(Drift(), X0.clone()), plain[0])
    assert torch.equal(state, torch.get_rng_state())


def test_no_tensor_is_made_on_the_default_device():
    drift, short = Drift(), X0 + 1e-3
    with torch.device("meta"):
        (likelihood(drift) + likelihood(drift, x1=short, t1=1e-5)).sum().backward()
    assert drift.rate.grad.isfinite().all()


def test_a_hook_runs_once_on_the_whole_gradient(graphs):
    drift, seen = Drift(), []
    drift.rate.register_hook(seen.append)
    likelihood(drift).sum().backward()
    torch.testing.assert_close(tuple(seen), value_and_gradient(Drift())[1])


def test_a_closure_keeps_the_tensor_that_it_had(graphs):
    rates, total = [tensor(value).requires_grad_() for value in (1.5, 0.5)], 0
    for rate in rates:
        total = total + likelihood(lambda t, x: -torch.tanh(rate * x)).sum()  # noqa: B023
    total.backward()
    assert abs(rates[0].grad - value_and_gradient(Drift())[1][0]) < 1e-5


def test_a_function_that_has_changed_by_the_backward_pass_is_noticed(monkeypatch):
    monkeypatch.setattr(deferred, "_KEPT_POINTS", 0)
    rate, settings = tensor(1.0).requires_grad_(), {"gain": 1.0}
    values = likelihood(lambda t, x: -settings["gain"] * torch.tanh(rate * x))
    settings["gain"] = 2.0
    with pytest.raises(RuntimeError, match="changed between"):
        values.sum().backward()


def test_a_drift_that_differentiates_a_potential(graphs):
    rate = tensor(1.5).requires_grad_()

    def drift(t, x):
        potential = (rate * x.requires_grad_()).cosh().log().sum() / rate
        return -torch.autograd.grad(potential, x, create_graph=True)[0]

    likelihood(drift).sum().backward()
    assert abs(rate.grad - value_and_gradient(Drift())[1][0]) < 1e-5


def test_no_pairs():
    assert likelihood(Drift(), X0[:0], X1[:0]).shape == (0,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X0, X1[1:], 0, 1), r"shape \[N, d\]"),
        ((X0, X1, torch.zeros(5), 1), r"t0 must be a number or \[N\]"),
        ((X0, X1.where(X1.max() > X1, math.nan), 0, 1), "x1 must be finite.* in 1 of 12"),
        ((X0, X1, 0, math.inf), "t1 must be finite"),
        ((X0, X1, 1, 1), "t1 must be later"),
        ((X0, X1, 0, tensor(1.0).requires_grad_()), "no gradient with respect to t1"),
        ((X0, X1, 0, 1, Grid([WalledAxis(0, 9)])), "x0 lies outside"),
        (([[0.0]], [[0.5]], 0, 1, Grid([WalledAxis(0, 1, boundary="absorbing")])), "absorbing"),
        ((X0, X1, 0, 1, Grid([WalledAxis(-9, 9)] * 2)), "2 axes"),
        ((randn(3, 4), randn(3, 4), 0, 1), "above 3 dimensions"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        CoordinateFlowSolver(WELL).log_transition(*arguments)


@pytest.mark.parametrize(
    ("equation", "error", "message"),
    [
        (AdvectionDiffusionReaction(1.0, 1.0), TypeError, "FokkerPlanck"),
        (Liouville(1.0), ValueError, "with a diffusion"),
        (FokkerPlanck(lambda t, x: x.sqrt(), 1.0), ValueError, "undefined .* at x0"),
        (FokkerPlanck(lambda t, x: -x, [1.0, 0.0]), SolverError, "does not reach"),
        (FokkerPlanck(lambda t, x: -x.sin(), [1.0, 0.0]), SolverError, "does not reach"),
    ],
)
def test_equations_without_a_transition_density(equation, error, message):
    with pytest.raises(error, match=message):
        CoordinateFlowSolver(equation).log_transition(randn(4, 2), randn(4, 2, seed=1), 0, 0.5)


def test_paths_that_leave_the_drifts_domain_get_no_number():
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: -x.sqrt(), 0.5), tol=1e-3)
    with pytest.raises(SolverError):
        solver.log_transition([[0.2]], [[0.3]], 0, 1)


def test_max_seconds():
    with pytest.raises(SolverError, match="max_seconds"):
        CoordinateFlowSolver(WELL, max_seconds=1e-9).log_transition(X0, X1, 0, 1)
