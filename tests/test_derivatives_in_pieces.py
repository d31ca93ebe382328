"""Derivatives on lines in pieces, against closed forms and differences of finite volumes."""

import math

import pytest
import torch
from support import gaussian, tensor
from torch.distributions import Normal, Uniform
from volumes import volumes

from torchflow import (
    AdvectionDiffusionReaction,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    WalledAxis,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BOUNDS = Grid([WalledAxis(-1, 1, boundary="absorbing")])
TOL, BOUND = 1e-4, 5e-3  # a gradient's own tolerance is √tol / 2


def parameters(*values):
    return tensor(values).requires_grad_()


def solve(equation, start, t, tol=TOL):
    return CoordinateFlowSolver(equation, tol=tol)(start, t)


def gap(loss, expected, theta):
    """`expected` is a gradient, or a closed form of the loss."""
    if expected.requires_grad:
        (expected,) = torch.autograd.grad(expected, theta, retain_graph=True)
    (found,) = torch.autograd.grad(loss, theta, retain_graph=True)
    return float((found - expected).norm() / expected.norm())


def differences(total, theta, step=1e-3):
    steps = step * torch.eye(len(theta), dtype=torch.float64)
    return torch.stack([total(theta.detach() + h) - total(theta.detach() - h) for h in steps]) / (
        2 * step
    )


def survival(drift, noise, x, t):
    """Between absorbing walls at ±1, by the sine series."""
    k, a = torch.arange(1, 400, dtype=torch.float64) * math.pi / 2, drift / (2 * noise)
    integrals = k * (1 - (2 * a).exp() * (2 * k).cos()) / (a**2 + k**2)
    decay = (-a * (x + 1) - noise * (a**2 + k**2) * t).exp()
    return (decay * (k * (x + 1)).sin() * integrals).sum()


def test_a_decision_model():
    """Survival, and the decisions in a stretch of time, in the drift, the noise and the bias."""
    theta, times = parameters(1.0, 0.5, 0.2), [0.05, 0.3, 0.35, 1.0]
    equation = FokkerPlanck(lambda t, x: theta[0], theta[1])
    solution = solve(equation, Field.from_point(theta[2:], BOUNDS), [0, *times])
    found = [u.integral() for u in solution[1:]]
    truth = [survival(*theta, t) for t in times]
    assert gap(found[3], truth[3], theta) < BOUND
    assert gap(found[0], truth[0], theta) < BOUND
    assert gap((found[1] - found[2]).log(), (truth[1] - truth[2]).log(), theta) < BOUND
    assert solution.gradient.route == "grid"


@pytest.mark.parametrize(
    ("d", "bend", "route"), [(3, 0, "gaussian"), (1, 1, "grid"), (5, 1, "paths")]
)
def test_a_point_on_the_line(d, bend, route):
    """The mean of Beneš's process, with the drift tanh x, is x + t tanh x."""
    place = parameters(*[0.4] * d)
    equation = FokkerPlanck((lambda t, x: x.tanh()) if bend else (lambda t, x: -x), 0.5)
    solution = solve(equation, Field.from_point(place), [0, 0.3], 1e-3)
    truth = place + 0.3 * place.tanh() if bend else place * math.exp(-0.3)
    assert gap(solution[-1].mean().sum(), truth.sum(), place) < 0.016
    assert solution.gradient.route == route


KNOTS = torch.linspace(-1, 1, 5, dtype=torch.float64)


def table(values, x):
    return (1 - 2 * (x - KNOTS).abs()).relu() @ values


ROUGH = {
    "sign": (lambda p: (lambda t, x: -p[0] * x.sign(), p[1]), (1.0, 0.5)),
    "sign at zero": (lambda p: (lambda t, x: -p[0] * x.sign() - x, p[1]), (0.0, 0.5)),
    "table": (lambda p: (lambda t, x: table(p, x)[:, None], 0.5), (0.5, -1, 0.3, 1, -0.7)),
    "kink in the noise": (lambda p: (1.0, lambda t, x: p[0] + p[1] * x[:, 0].abs()), (0.5, 0.5)),
    "jump in the noise": (lambda p: (1.0, lambda t, x: p[0] + p[1] * (x[:, 0] > 0.5)), (0.5, 0.3)),
}


@pytest.mark.parametrize("name", ROUGH)
def test_rough_coefficients(name):
    (make, values), law = ROUGH[name], Normal(tensor(0.1), 0.15)

    def reference(theta):
        drift, noise = (p if callable(p) else float(p) for p in make(theta))
        start = lambda x: law.log_prob(x).exp()  # noqa: E731
        x, u = volumes(drift, noise, start, (-1, 1), 0.4, ("absorbing",) * 2, cells=400)
        return 2 * (u * (1 + x[:, 0])).mean()

    theta = parameters(*values)
    u = solve(FokkerPlanck(*make(theta)), Field.from_distribution(law, BOUNDS), [0, 0.4])[-1]
    assert gap(u.integral() * (1 + u.mean()[0]), differences(reference, theta), theta) < BOUND


def test_a_jump_that_the_solution_meets_later():
    def drift(theta):
        return lambda t, x: 2 + theta[0] * (x > 2)

    def reference(theta):
        start = lambda x: Normal(0.0, 0.1).log_prob(x).exp()  # noqa: E731
        x, u = volumes(drift(theta), 0.1, start, (-2, 6), 1.2, cells=800)
        return 8 * (u * x[:, 0]).mean()

    theta = parameters(-1.0)
    u = solve(FokkerPlanck(drift(theta), 0.1), gaussian([0.0], 0.01), [0, 1.2])[-1]
    assert gap(u.mean()[0], differences(reference, theta), theta) < BOUND


def test_noise_that_dies_on_a_half_line():
    """Cox, Ingersoll and Ross's process, with a density that is infinite at the wall."""
    theta = parameters(0.5, 0.04, 0.045, 0.06)
    k, level, noise, first = theta
    equation = FokkerPlanck(lambda t, v: k * (level - v), lambda t, v: noise * v[:, 0])
    start = Field.from_point(first[None], Grid([WalledAxis(0, math.inf)]))
    u, decay = solve(equation, start, [0, 1])[-1], (-k).exp()
    variance = noise / k * (2 * first * (decay - decay**2) + level * (1 - decay) ** 2)
    assert gap(u.mean()[0], level + (first - level) * decay, theta) < BOUND
    assert gap(u.covariance()[0, 0], variance, theta) < BOUND


def test_a_uniform_start():
    theta = parameters(1.0, 0.5)
    u = solve(FokkerPlanck(lambda t, x: -theta[0] * x, theta[1]), Uniform(0, 1), [0, 0.5])[-1]
    decay = (-theta[0] / 2).exp()
    kernel = Normal(0.3, (theta[1] / theta[0] * (1 - decay**2)).sqrt())
    assert gap(u([0.3]), (kernel.cdf(decay) - kernel.cdf(0 * decay)) / decay, theta) < BOUND


def test_what_needs_a_tape_says_so():
    a = parameters(1.0)
    u = solve(FokkerPlanck(lambda t, x: -a * x.sign(), 0.5), gaussian([0.0], 0.3), [0, 0.2])[-1]
    with pytest.raises(ValueError, match="needs a run on a tape"):
        u.cores[0].sum().backward()


def test_a_rough_start_that_learns():
    theta = parameters(0.3, 0.5)
    start = Field.from_function(lambda x: (1 + theta[0] * x[:, 0]) * (x[:, 0].abs() < 0.5), BOUNDS)
    u = solve(FokkerPlanck(1.0, theta[1]), start, [0, 0.3])[-1]
    x = (torch.arange(100, dtype=torch.float64) + 0.5) / 100 - 0.5
    truth = sum((1 + theta[0] * at) * survival(1, theta[1], at, 0.3) for at in x) / 100
    assert gap(u.integral(), truth, theta) < BOUND


@pytest.mark.filterwarnings("ignore:the function was zero")
def test_a_wall_that_holds_a_value():
    """Ogata and Banks's column, which starts clean, and drains freely at its far end."""
    theta, grid = parameters(1.0, 0.1), Grid([WalledAxis(0, 4, boundary=(1.0, "outflow"))])
    equation = AdvectionDiffusionReaction(lambda t, x: theta[0], theta[1])
    u = solve(equation, Field.from_function(lambda x: 0 * x[:, 0], grid), [0, 1])[-1]
    (w, noise), x = theta, 0.8
    sides = [torch.erfc((x + sign * w) / (2 * noise.sqrt())) for sign in (-1, 1)]
    assert gap(u([x]), (sides[0] + (w * x / noise).exp() * sides[1]) / 2, theta) < BOUND


def test_what_flows_out():
    theta, grid = (
        parameters(1.0, 0.02),
        Grid([WalledAxis(-2, 1, boundary=("absorbing", "outflow"))]),
    )

    def total(theta, tol=1e-7):
        start = Field.from_distribution(Normal(tensor(0.0), 0.15), grid)
        return solve(FokkerPlanck(lambda t, x: theta[0], theta[1]), start, [0, 0.9], tol)[
            -1
        ].integral()

    assert gap(total(theta, TOL), differences(total, theta), theta) < BOUND


def test_a_steady_state_on_a_half_line():
    theta = parameters(1.0, 0.5)
    start = Field.from_distribution(Normal(tensor(1.0), 0.1), Grid([WalledAxis(0, math.inf)]))
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: -theta[0], theta[1]), tol=TOL)
    assert gap(solver.steady_state(start).field.mean()[0], theta[1] / theta[0], theta) < BOUND


def test_a_point_on_a_jump():
    """The adjoint is not smooth there, and the pieces on its two sides need not meet."""
    place = parameters(0.0)

    def reference(theta):
        start = lambda x: Normal(theta[0], 0.004).log_prob(x).exp()  # noqa: E731
        x, u = volumes(lambda t, x: -x.sign(), 0.5, start, (-4, 4), 0.5, cells=8000)
        return 8 * (u * x[:, 0]).mean()

    u = solve(FokkerPlanck(lambda t, x: -x.sign(), 0.5), Field.from_point(place), [0, 0.5])[-1]
    assert gap(u.mean()[0], differences(reference, place), place) < 3 * BOUND


class Scripted(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.place = torch.nn.Parameter(tensor(0.2))

    def forward(self, t, x):
        return -(x - self.place).sign()


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, c: -(x - c).sign(),
        lambda t, x, c: -(x - (c - 0.2)).sign() + c.sin() * x,
        lambda t, x, c: torch.where(x > c, -1.0, 1.0),
        lambda t, x, c: (t > c).double() - x,
        lambda t, x, c: -torch.func.grad(lambda x: (x - c).abs().sum())(x),
    ],
)
def test_a_jump_that_moves_is_not_passed_over_in_silence(drift):
    place = tensor(0.2).requires_grad_()
    with pytest.warns(RuntimeWarning, match="moves a jump"):
        solve(FokkerPlanck(lambda t, x: drift(t, x, place), 0.5), gaussian([0.0], 0.3), [0, 0.4])
    with torch.no_grad():
        solve(FokkerPlanck(lambda t, x: drift(t, x, place), 0.5), gaussian([0.0], 0.3), [0, 0.4])


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_jump_in_a_script_is_doubted():
    with pytest.warns(RuntimeWarning, match="may move"):
        solve(FokkerPlanck(torch.jit.script(Scripted()), 0.5), gaussian([0.0], 0.3), [0, 0.4])


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, c: -c * (x - c.detach()).sign(),
        lambda t, x, c: torch.where(x > c, c - x, 0.0) - x,
        lambda t, x, c: -(50 * (x - c)).tanh(),
    ],
)
def test_what_only_looks_like_a_jump_that_moves(drift):
    place = tensor(0.2).requires_grad_()
    equation = FokkerPlanck(lambda t, x: drift(t, x, place), 0.5)
    assert solve(equation, gaussian([0.0], 0.3), [0, 0.4], 1e-3)[-1].mean().requires_grad


def test_an_edge_of_the_start_that_moves():
    edge = tensor(0.5).requires_grad_()
    with pytest.warns(RuntimeWarning, match="moves a jump"):
        Field.from_function(lambda x: edge * (x[:, 0].abs() < edge), BOUNDS)
    with pytest.warns(RuntimeWarning, match="moves a jump"):
        Field.from_distribution(gaussian([0.0], 0.3)).multiply(lambda x: x[:, 0] < edge)
