"""Bad input is refused before any step, by an error that says what came and what was expected."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import gaussian
from torch import nn

from torchflow import (
    AdvectionDiffusionReaction,
    Checkpointer,
    CoordinateFlowSolver,
    Equation,
    Field,
    FokkerPlanck,
    Grid,
    LinearFlow,
    LinearMultistep,
    Liouville,
    OpenAxis,
    PeriodicAxis,
    WalledAxis,
)

START = gaussian([0.5, 0.0], 1.0)
REFUSAL = (TypeError, ValueError)


def decay(t, x):
    return -x


def never(snapshot):
    pytest.fail("a step was taken")


def solve(equation=None, start=START, t=(0.0, 1.0), **options):
    equation = FokkerPlanck(decay, 0.5) if equation is None else equation
    return CoordinateFlowSolver(equation, **options)(start, t, callbacks=[never])


@pytest.fixture(scope="module")
def field():
    return Field.from_distribution(START)


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (lambda x, t: -x, r"drift must take \(t, x\), time first.*\(x, t\)"),
        (lambda y, time: -y, r"drift must take \(t, x\), time first"),
        (lambda x, s: -x, r"drift must take \(t, x\), time first"),
        (lambda a, b: -a[:, :2], r"f\(t, x\)"),
        (lambda x: -x, r"drift must take \(t, x\), but it takes \(x\)"),
        (nn.Linear(2, 2), r"drift must take \(t, x\)"),
        (lambda t, x: x[:, 0], r"drift must give \[N, d\].*got \[\d+\]"),
        (lambda t, x: x.T, r"drift must give \[N, d\].*got \[2, \d+\]"),
        (lambda t, x: x[:, :1], r"drift must give \[N, d\]"),
        (lambda t, x: x @ torch.eye(3), "drift.*dimension 2"),
        (lambda t, x: None, "drift must be numbers or a tensor, got NoneType"),
        (lambda t, x: 1j * x, "drift must be real"),
        (lambda t, x: x - x.mean(0), "drift must treat each point alone"),
        (lambda t, x: nn.functional.dropout(x), "drift must treat each point alone"),
        (torch.eye(3), r"drift must be.*\[2, 2\].*got shape \[3, 3\]"),
        ([[1, 2], [3]], "drift must be a rectangular"),
        ([[1, math.nan], [0, 1]], "drift must be finite"),
        ("-x", "drift must be numbers or a tensor, got str"),
        (None, "drift must be.*got None"),
    ],
)
def test_drift(drift, message):
    with torch.random.fork_rng([]), pytest.raises(REFUSAL, match=message):
        solve(FokkerPlanck(drift, 0.5))


@pytest.mark.parametrize(
    ("diffusion", "message"),
    [
        (-0.1, "diffusion must be positive semidefinite.*-0.1"),
        ([1e-12, -1e-12], "diffusion must be positive semidefinite"),
        ([[1, 2], [2, 1]], "diffusion must be positive semidefinite"),
        ([[0, 1], [1, 1]], "diffusion must be positive semidefinite"),
        ([[1, 0], [0.5, 1]], "diffusion must be symmetric"),
        (lambda t, x: x[:, 0], "diffusion must be positive semidefinite"),
        ([1, 1, 1], r"diffusion must be.*dimension 2, got shape \[3\]"),
        (lambda t, x: x.new_ones(len(x), 2, 3), r"diffusion must be.*got shape \[\d+, 2, 3\]"),
        (math.inf, "diffusion must be finite"),
        (nn.Parameter(torch.tensor(math.nan)), "diffusion must be finite"),
    ],
)
def test_diffusion(diffusion, message):
    with pytest.raises(REFUSAL, match=message):
        solve(FokkerPlanck(decay, diffusion))


@pytest.mark.parametrize(
    ("reaction", "message"),
    [
        (lambda u: u, r"reaction must take \(t, x, u\)"),
        (lambda t, u, x: u, r"reaction must take \(t, x, u\)"),
        (0.5, "reaction must be a callable"),
        (lambda t, x, u: x, r"reaction must give \[N\]"),
    ],
)
def test_reaction(reaction, message):
    with pytest.raises(REFUSAL, match=message):
        solve(AdvectionDiffusionReaction(reaction=reaction))


@pytest.mark.parametrize(
    ("equation", "name"),
    [
        (FokkerPlanck(lambda t, x: np.sin(x.detach().numpy()), 0.5), "drift"),
        (FokkerPlanck(lambda t, x: np.sin(x.numpy()), 0.5), "drift"),
        (FokkerPlanck(lambda t, x: x.detach().sin() - x, 0.5), "drift"),
        (FokkerPlanck(decay, lambda t, x: 1 + x.detach() ** 2), "diffusion"),
        (AdvectionDiffusionReaction(lambda t, x: np.sin(x.numpy()), 0.1), "velocity"),
    ],
)
def test_fibres_need_a_coefficient_that_autograd_can_follow(equation, name):
    with pytest.raises(ValueError, match=f"autograd cannot follow {name}"):
        solve(equation, method="rk4")


def test_equations():
    class Short(Equation):
        def forward(self, t, x, u):
            return u

    with pytest.raises(TypeError, match="equation must be an Equation, got function"):
        solve(decay)
    with pytest.raises(TypeError, match="must define forward"):
        solve(Equation())
    with pytest.raises(TypeError, match=r"must take \(t, x, u, gradient, hessian\)"):
        solve(Short())


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"noise_type": "diagonal"}, r"lacks \['sde_type'\]"),
        ({"noise_type": "full", "sde_type": "ito"}, "noise_type must be one of.*general"),
        ({"noise_type": "general", "sde_type": "ito"}, r"sde.g must give \[N, d, m\]"),
    ],
)
def test_sde(parts, message):
    with pytest.raises(REFUSAL, match=message):
        solve(FokkerPlanck.from_sde(SimpleNamespace(f=decay, g=decay, **parts)))


@pytest.mark.parametrize(
    ("t", "message"),
    [
        ([0, 2, 1], r"t must be in increasing.*\[0.0, 2.0, 1.0\]"),
        ([0, math.inf], "t must be finite"),
        ([0, math.nan], "t must be finite"),
        ([], "t must be a list"),
        (1.0, "t must be a list"),
        ([[0, 1]], r"t must be a list.*\[1, 2\]"),
        ([1, 0], "backward time is ill-posed"),
        (torch.tensor([0.0, 1.0], requires_grad=True), "t must not require a gradient"),
    ],
)
def test_times(t, message):
    with pytest.raises(ValueError, match=message):
        solve(t=t)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": -1e-3}, "tol must be at least.*got -0.001"),
        ({"tol": 1e-17}, "tol must be at least 1e-13 in torch.float64"),
        ({"tol": math.nan}, "tol must be"),
        ({"tol": 1}, "tol must be.*below 1"),
        ({"tol": "1e-3"}, "tol must be a number, got str"),
        ({"tol": torch.ones(2)}, "tol must be a number"),
        ({"dt": 0}, "dt must be positive"),
        ({"dt": "small"}, "dt must be a number"),
        ({"max_seconds": 0}, "max_seconds must be positive"),
        ({"max_rank": 0}, "max_rank must be at least 1"),
        ({"max_steps": 2.5}, "max_steps must be an integer"),
        ({"flow": "afine"}, "flow must be one of.*'affine'.*got 'afine'"),
        ({"method": "RK4"}, "method must be one of.*'rk4'.*got 'RK4'"),
        ({"flow": LinearFlow}, "flow must be one of"),
        ({"flow": "characteristic"}, "pure transport"),
        ({"method": LinearMultistep([1.0])}, "dt must be given"),
    ],
    ids=str,
)
def test_options(options, message):
    with pytest.raises(REFUSAL, match=message):
        solve(**options)


def test_a_tolerance_beyond_float32():
    with pytest.raises(ValueError, match=r"tol must be at least.*float32"):
        CoordinateFlowSolver(Liouville(decay), tol=1e-8).float()(START, [0, 1])


@pytest.mark.parametrize("start", [torch.zeros(2), lambda x: x[:, 0]])
def test_a_start_that_is_no_field(start):
    with pytest.raises(TypeError, match="u0 must be a Field or a torch Distribution"):
        solve(start=start)


def test_mismatched_devices(field):
    with pytest.raises(ValueError, match=r"u0 is on cpu.*meta"):
        CoordinateFlowSolver(FokkerPlanck(decay, 0.5)).to("meta")(field, [0, 1])
    with pytest.raises(ValueError, match="x is on meta, expected cpu"):
        field(torch.zeros(3, 2, device="meta"))


def test_a_flow_that_would_move_a_wall():
    start = Field.from_function(lambda x: 1 + x[:, 0], Grid([WalledAxis(0, 1)]))
    with pytest.raises(ValueError, match="flow='linear' would move a wall"):
        solve(start=start, flow="linear")


def test_a_drift_that_is_not_periodic_on_an_angle():
    start = Field.from_function(lambda x: 2 + x[:, 0].sin(), Grid([PeriodicAxis(0, 2 * math.pi)]))
    with pytest.raises(ValueError, match="must be periodic along axis 0"):
        solve(start=start, method="rk4")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u: u(torch.zeros(4, 3)), r"x must have shape \[..., 2\], got \[4, 3\]"),
        (lambda u: u("origin"), "x must be numbers"),
        (lambda u: u.marginal([2]), r"axes must be.*below 2, got \[2\]"),
        (lambda u: u.marginal([0, -2]), "axes must be distinct"),
        (lambda u: u.marginal([]), "at least one"),
        (lambda u: u.marginal([0.5]), "axes must be integers"),
        (lambda u: u.marginal([False, True]), "axes must be integers"),
        (lambda u: u.multiply(lambda x: x), r"g must map.*to \[N\]"),
        (lambda u: u.multiply(lambda x: x[:, 0].log()), "g gave NaN"),
        (lambda u: u.multiply(2.0), "g must be a callable"),
        (lambda u: u.expectation(lambda t, x: x), r"g must take \(x\)"),
        (lambda u: u.expectation(lambda x: x.T), "g must map"),
        (lambda u: u.expectation(lambda x: x[:, 0].log()), "not finite"),
        (lambda u: u.to(torch.float16), "dtype must be torch.float32 or torch.float64"),
        (lambda u: Field(u.cores), "make a Field with"),
        (lambda u: Field.from_distribution(u), "must be a torch Distribution, got Field"),
        (lambda u: Field.from_distribution(START, [OpenAxis()] * 2), "grid must be a Grid"),
        (lambda u: Field.from_function(u, [OpenAxis()] * 2), "grid must be a Grid"),
        (lambda u: Field.from_function(u, center=[0, 0], scale=[1, 1, 1]), "scale must be one"),
        (lambda u: Field.from_function(u, scale=[1, 0]), "scale must be positive"),
        (lambda u: Field.from_function(u, center=[0, 0, 0]), r"shape \[..., 2\]"),
        (lambda u: Field.from_function(lambda x: x.sum(1)), "does not show its dimension"),
        (lambda u: Field.from_tntorch(torch.ones(4, 4), u.grid), "tntorch.Tensor, got Tensor"),
        (lambda u: Grid([]), "non-empty list"),
        (lambda u: Grid([OpenAxis]), "axes must be"),
        (lambda u: Grid.periodic((0, 1), 8), r"bounds must be a list of \(low, high\)"),
        (lambda u: Grid.periodic([(0, 1)], [8, 8]), "points must be one number or 1, got 2"),
        (lambda u: OpenAxis(2), "points must be between 4"),
        (lambda u: OpenAxis(16.5), "points must be an integer"),
        (lambda u: PeriodicAxis(1, 0), "low < high"),
        (lambda u: WalledAxis(-math.inf, math.inf), "finite"),
        (lambda u: PeriodicAxis(0, math.inf), "finite"),
        (lambda u: WalledAxis(0, 1, boundary=math.nan), "boundary must be.*finite number"),
        (lambda u: Field.from_point([[0.0, 1.0]]), "one finite point"),
        (lambda u: Field.from_point([2.0], Grid([WalledAxis(0, 1)])), r"outside \[0, 1\]"),
        (lambda u: Field.from_point(0, Grid([WalledAxis(0, 1, None, "absorbing")])), "absorbing"),
        (lambda u: WalledAxis(0, 1, boundary="dirichlet"), "boundary must be one of.*absorbing"),
        (lambda u: LinearFlow(group="SU"), "group must be one of.*SL"),
        (lambda u: Checkpointer("run.pt", every=0), "every must be"),
    ],
)
def test_fields_grids_and_parts(field, call, message):
    with pytest.raises(REFUSAL, match=message):
        call(field)


@pytest.mark.parametrize("callback", ["log", Checkpointer, lambda: None])
def test_callbacks(callback):
    with pytest.raises(TypeError, match="callback"):
        CoordinateFlowSolver(Liouville(decay))(START, [0, 1], callbacks=[never, callback])
