"""Every engine, a gradient and a checkpoint on a stand-in for a GPU."""

import math

import pytest
import torch
from stand_in import DEVICE, StandIn
from support import double_well, gaussian, randn, relative_error, shear, tensor
from torch import nn
from torch.nn.functional import pad

from torchflow import (
    Checkpointer,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    Liouville,
    OpenAxis,
    PeriodicAxis,
)


def chain(t, x):
    return 0.5 * pad(x, (1, 1)).diff(n=2) - x - x**3


def twisting(t, x):
    return pad(x[:, :2].flip(1) * x.new_tensor([-1, 1]) * x[:, :2].square().sum(1, True), (0, 2))


def spun_up(t, x):
    rate = torch.diag(x.new_ones(3), 1) - torch.diag(x.new_ones(3), -1)
    turn = torch.linalg.matrix_exp((t + t**2) * rate)
    return (1 + 2 * t) * x @ rate.T - (x @ turn) ** 3 @ turn.T


def start(mean, variance, grid=None):
    return Field.from_distribution(gaussian(mean, variance), grid, tol=1e-4)


CIRCLE = Grid([PeriodicAxis(-math.pi, math.pi), OpenAxis(), OpenAxis(), OpenAxis()])
# The engine, the equation, the start, the end, and options.
CASES = {
    "gaussian": ("gaussian", FokkerPlanck(lambda t, x: t - x, 0.3), ([1.0] * 4, 0.2), 0.5, {}),
    "transport": ("characteristic", Liouville(shear), ([0.5, 0], 0.4), 0.5, {}),
    "weak noise": ("characteristic", FokkerPlanck(twisting, 1e-4), ([1.0, 0, 0, 0], 3e-3), 0.5, {}),
    "dense": ("dense", FokkerPlanck(double_well, 0.3), ([0.5, 0], 0.4), 0.1, {}),
    "sweeps": (
        "sweeps",
        FokkerPlanck(lambda t, x: chain(t, x.sin()) + t, 0.5),
        ([0.0] * 4, 0.3, CIRCLE),
        0.1,
        {},
    ),
    "turning": ("sweeps", FokkerPlanck(spun_up, 0.3), ([0.4] * 4, 0.2), 0.3, {}),
    "collocation": (
        "collocation",
        FokkerPlanck(double_well, 0.3),
        ([0.5, 0], 0.4),
        0.02,
        {"flow": "affine", "dt": 0.01},
    ),
}


@pytest.mark.parametrize(
    "misuse",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.cat([x, torch.ones(3)]),
        lambda x: torch.ones(3)[x.long()],
        lambda x: x.numpy(),
        lambda x: torch.rand(3, generator=torch.Generator(), device=x.device),
    ],
)
def test_the_stand_in_refuses_what_cuda_does(misuse):
    with StandIn(), pytest.raises((RuntimeError, TypeError), match="device"):
        misuse(torch.ones(3).to(DEVICE))


def test_the_stand_in_counts_reads():
    with StandIn() as device:
        x = torch.arange(3.0).to(DEVICE) * torch.tensor(2.0)
        assert (float(x[1]), x.tolist(), bool(x.any()), len(x[x > 1])) == (2, [0, 2, 4], True, 2)
    assert device.reads.total() == 4


@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_an_engine_and_its_checkpoint(name, tmp_path):
    engine, equation, given, end, options = CASES[name]
    u0, path = start(*given), tmp_path / "run.pt"
    expected = CoordinateFlowSolver(equation, tol=1e-2, **options)(u0, [0, end])[-1]
    x = expected.frame.inverse(0.5 * randn(20, len(given[0])))

    def interrupt(snapshot):
        if snapshot.t >= end / 2:
            raise KeyboardInterrupt

    with StandIn():
        solver = CoordinateFlowSolver(equation, tol=1e-2, **options).to(DEVICE)
        with pytest.raises(KeyboardInterrupt):
            callbacks = [Checkpointer(path, every=1), interrupt]
            solver(u0.to(DEVICE), [0, end / 2, end], callbacks=callbacks)
        solution = solver.resume(path)
        values = solution[-1](x.to(DEVICE))
        assert values.device == DEVICE and solution.stats.engine == engine
        values = values.cpu()
    assert relative_error(values, expected(x)) < 1e-2


@pytest.mark.parametrize("entry", ["solve", "move", "distribution", "samples"])
def test_a_device_without_float64_is_named_as_the_cause(entry):
    u0 = start([0.5, 0], 0.4)
    with StandIn(float64=False):
        solver = CoordinateFlowSolver(FokkerPlanck(double_well, 0.3), tol=1e-2).float().to(DEVICE)
        there, ones = u0.to(DEVICE, torch.float32), torch.ones(9).to(DEVICE)
        calls = {
            "solve": lambda: solver(there, [0, 0.1]),
            "move": lambda: u0.to(DEVICE),
            "distribution": lambda: solver(torch.distributions.Normal(ones[0], ones[0]), [0, 0.1]),
            "samples": lambda: Field.from_samples(ones.cumsum(0)),
        }
        with pytest.raises(TypeError, match="even in a float32 run"):
            calls[entry]()


@pytest.mark.parametrize(("d", "route"), [(1, "gaussian"), (1, "grid"), (4, "paths")])
def test_a_gradient(d, route):
    """Under the drift −x the variance v obeys v' = 2 D − 2 v."""
    with StandIn():
        diffusion = nn.Parameter(tensor(0.25).to(DEVICE))
        solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: -x, diffusion), tol=1e-2)
        solution = solver.to(DEVICE)(start([0.0] * d, 0.4).to(DEVICE), [0, 0.02])
        u = solution[-1]
        loss = (
            u.covariance()[0, 0] if route == "gaussian" else u.expectation(lambda x: x[:, 0] ** 2)
        )
        loss.backward()
        assert diffusion.grad.device == DEVICE and solution.gradient.route == route
        bound = 0.05 if route == "paths" else 1e-2  # they sample until √tol / 2
        assert float(diffusion.grad) == pytest.approx((1 - math.exp(-0.04)), rel=bound)


@torch.no_grad()
def test_a_krylov_space_is_read_once_and_not_at_each_vector():
    with StandIn() as device:
        solver = CoordinateFlowSolver(FokkerPlanck(chain, 1.0), tol=1e-2).to(DEVICE)
        assert solver(start([0.0] * 5, 0.5).to(DEVICE), [0, 0.3]).stats.engine == "sweeps"
    spaces = device.reads["torchflow.tensor.sweeps._span"]  # about one for each core's solve
    assert 0 < sum(n for name, n in device.reads.items() if "krylov" in name) <= 3 * spaces
