"""The cases of `experiments.revisions`: the catalogue, gradients, a likelihood and small solves.

A case returns the call to time, and a function that gives the
error of that call's result.
"""

import inspect
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import MultivariateNormal, Normal

from experiments.cases import solve
from experiments.metrics import known_error, moment_error
from experiments.peers.spectral import Axis
from torchflow import CoordinateFlowSolver, FokkerPlanck
from torchflow.problems import CATALOGUE

Case = tuple[Callable[[], Any], Callable[[Any], float]]
Drift = Callable[[Tensor, Tensor], Tensor]

TOL = 1e-3
DIFFUSION = 0.3
START = Normal(*torch.tensor([0.4, 0.4], dtype=torch.float64))
_HALF_WIDTH = 4.0  # of the Fourier box
_FINE = 256  # points of a reference


def catalogue(name: str) -> Case:
    problem = CATALOGUE[name]()
    metric = (
        moment_error if "mean 0" in problem.observables and not problem.quadrature else known_error
    )
    return torch.no_grad()(lambda: solve(problem, TOL)[-1]), partial(metric, problem)


def double_well(outputs: int) -> Case:
    """f = x − x³ to T = 1, at the default tol."""
    times = torch.linspace(0, 1, outputs + 1, dtype=torch.float64)

    def error(u: Callable[[Tensor], Tensor]) -> float:
        return _relative(u(_nodes(_FINE)), _fourier_solution(_well, _FINE))

    return lambda: CoordinateFlowSolver(FokkerPlanck(_well, DIFFUSION))(START, times)[-1], error


def matrix_exponential() -> Case:
    """The double well's peer: build the matrix on 96 Fourier points, and exponentiate it."""
    return (
        partial(_fourier_solution, _well, 96),
        lambda u: _relative(u, _fourier_solution(_well, 192)[::2]),
    )


class Network(nn.Module):
    """f = −x + a network of x, or of x and t, with two hidden layers."""

    def __init__(self, takes_time: bool, d: int = 1, width: int = 32) -> None:
        super().__init__()
        self.takes_time = takes_time
        layers = nn.Linear(d + takes_time, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
        self.layers = nn.Sequential(*layers, nn.Linear(width, d)).double()

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        inputs = torch.cat([x, t.expand_as(x)], -1) if self.takes_time else x
        return self.layers(inputs) - x

    def slopes(self, loss: Tensor) -> Tensor:
        return torch.cat([g.flatten() for g in torch.autograd.grad(loss, [*self.parameters()])])


def gradient(takes_time: bool) -> Case:
    """Forward and backward for the mean at T = 1, with respect to a network's weights."""
    torch.manual_seed(0)
    drift = Network(takes_time)
    solver = CoordinateFlowSolver(FokkerPlanck(drift, DIFFUSION), tol=TOL)

    def error(found: Tensor) -> float:
        u = _fourier_solution(drift, 64, steps=100)
        return _relative(found, drift.slopes(u @ _nodes(64)[:, 0] / u.sum()))

    return lambda: drift.slopes(solver(START, [0.0, 1.0])[-1].mean().sum()), error


def training_step(warm: bool) -> Case:
    """Forward and backward for the likelihood of four snapshots of 256 points, in 2D, with layers
    of 64. A warm step is given the solution from before a step of Adam, if the revision can be."""
    torch.manual_seed(0)
    drift, times = Network(False, d=2, width=64), torch.linspace(0, 1, 5, dtype=torch.float64)
    start = MultivariateNormal(times.new_tensor([1.0, -0.5]), 0.16 * torch.eye(2).double())
    decay = (-times[1:, None, None]).exp()  # the data are those of the drift −x
    deviation = (0.16 * decay**2 + DIFFUSION * (1 - decay**2)).sqrt()
    # Further out, log_prob would give a stand-in, whose bias would hide the gradient's own error.
    data = start.mean * decay + deviation * torch.randn(4, 256, 2).double().clamp(-2.2, 2.2)
    solver = CoordinateFlowSolver(FokkerPlanck(drift, DIFFUSION), tol=TOL)

    def loss(solution: Any) -> Tensor:
        return -sum(u.to_distribution().log_prob(x).mean() for u, x in zip(solution[1:], data))

    loss(earlier := solver(start, times)).backward()
    torch.optim.Adam(drift.parameters()).step()
    warm = warm and "warm_start" in inspect.signature(solver.forward).parameters
    options = {"warm_start": earlier} if warm else {}

    def error(found: Tensor) -> float:
        return _relative(found, drift.slopes(_planar_loss(drift, start, data)))

    return lambda: drift.slopes(loss(solver(start, times, **options))), error


def _planar_loss(drift: Drift, start: MultivariateNormal, data: Tensor) -> Tensor:
    """The loss of `training_step` on 56² Fourier points, by RK4 in Horner's form."""
    axis, steps = Axis(-_HALF_WIDTH, _HALF_WIDTH, 56, "fourier"), 50
    (first, second), h = axis.derivatives(), 1 / len(data) / steps
    x = torch.cartesian_prod(axis.nodes, axis.nodes).view(axis.points, axis.points, 2)
    (f, g), u, loss = drift(x.new_zeros(()), x).unbind(-1), start.log_prob(x).exp(), x.new_zeros(())
    for points in data:
        for _ in range(steps):
            v = u
            for order in (4, 3, 2, 1):
                spreading = DIFFUSION * (second @ v + v @ second.T)
                v = u + h / order * (spreading - first @ (f * v) - (g * v) @ first.T)
            u = v
        across, along = map(axis.cardinals, points.T)
        loss = loss - (across @ u * along).sum(1).log().mean()
    return loss


def likelihood() -> Case:
    """The double well's log-likelihood of 1,000 transitions, and its gradient."""
    torch.manual_seed(0)
    x, rate = _nodes(_FINE), torch.ones((), dtype=torch.float64, requires_grad=True)
    kernel = torch.linalg.matrix_exp(0.5 * _generator(_tapered_well, 0.0, _FINE))
    before = torch.multinomial(_fourier_solution(_well, _FINE).clamp_min(0), 1000, True)
    after = torch.multinomial(kernel.T[before].clamp_min(0), 1)[:, 0]
    truth = (kernel[after, before] / (x[1] - x[0])).log()
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: rate * x - x**3, DIFFUSION), tol=TOL)

    def run() -> Tensor:
        logs = solver.log_transition(x[before], x[after], 0.0, 0.5)
        logs.sum().backward()
        return logs.detach()

    return run, lambda logs: float((logs - truth).abs().max())


def linear(as_matrix: bool, speed: float) -> Case:
    """f = A (x − speed t) with a dense A in 100 variables, and D = ½. The error is the mean's."""
    torch.manual_seed(0)
    eye = torch.eye(100, dtype=torch.float64)
    matrix, ones = torch.randn_like(eye) / 20 - eye, eye.sum(0)

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return (x - speed * t if speed else x) @ matrix.T

    lag = speed * torch.linalg.solve(matrix, ones)
    mean = speed + lag + torch.linalg.matrix_exp(matrix) @ (ones - lag)
    solver = CoordinateFlowSolver(FokkerPlanck(drift, eye / 2 if as_matrix else 0.5))
    start = MultivariateNormal(ones, eye)
    return lambda: solver(start, [0.0, 1.0])[-1], lambda u: _relative(u.mean(), mean)


def _well(t: Tensor, x: Tensor) -> Tensor:
    return x - x**3


def _tapered_well(t: Tensor, x: Tensor) -> Tensor:
    """Zero at the box's ends, where a jump would make a point mass ring."""
    return _well(t, x) * torch.erfc(4 * (x.abs() - 3.2)) / 2


def _nodes(n: int) -> Tensor:
    return _HALF_WIDTH * (2 * torch.arange(n, dtype=torch.float64)[:, None] / n - 1)


def _generator(drift: Drift, t: float, n: int) -> Tensor:
    """The matrix `[n, n]` of u ↦ −(f u)′ + D u″ on Fourier points."""
    x = _nodes(n)
    k = torch.arange(n // 2 + 1, dtype=x.dtype)[:, None] * math.pi / _HALF_WIDTH
    modes = torch.fft.rfft(torch.eye(n, dtype=x.dtype), dim=0)
    first, second = (torch.fft.irfft(factor * modes, dim=0) for factor in (1j * k, -(k**2)))
    return DIFFUSION * second - first * drift(x.new_tensor(t), x).T


def _fourier_solution(drift: Drift, n: int, steps: int = 1) -> Tensor:
    """The values `[n]` at T = 1, by the exponential midpoint rule."""
    u = START.log_prob(_nodes(n)[:, 0]).exp()
    for step in range(steps):
        u = torch.linalg.matrix_exp(_generator(drift, (step + 0.5) / steps, n) / steps) @ u
    return u


def _relative(found: Tensor, truth: Tensor) -> float:
    return float((found - truth).norm() / truth.norm())


CASES: dict[str, Callable[[Path], Case]] = {
    **{name: partial(catalogue, name) for name in CATALOGUE},
    "double_well": partial(double_well, 1),
    "double_well_100_outputs": partial(double_well, 100),
    "matrix_exponential": matrix_exponential,
    "gradient": partial(gradient, False),
    "gradient_with_time": partial(gradient, True),
    "training_step": partial(training_step, False),
    "training_step_warm": partial(training_step, True),
    "likelihood": likelihood,
    "linear_100d": partial(linear, False, 0.0),
    "linear_100d_matrix": partial(linear, True, 0.0),
    "moving_trap": partial(linear, False, 1.0),
    "moving_trap_matrix": partial(linear, True, 1.0),
}
# They take minutes, and in a8cc149 the last one also takes 16 GB.
SLOW = ("lorenz63", "repressilator", "fput", "moving_trap_matrix")
QUOTIENTS = (
    ("double_well", "matrix_exponential"),
    ("double_well_100_outputs", "double_well"),
    ("gradient_with_time", "gradient"),
    ("training_step_warm", "training_step"),
    ("linear_100d_matrix", "linear_100d"),
    ("moving_trap_matrix", "moving_trap"),
)
