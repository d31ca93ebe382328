"""Random wells in one and two variables, with barriers of a given height in kT."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from experiments.random_problems.draws import Draws
from experiments.random_problems.long.gibbs import Gibbs
from experiments.random_problems.model import Interval, Mixture, Model

Force = Callable[[Tensor], Tensor]

_CLEARANCE = 7.0  # deviations of a Gaussian start from any wall


def start(means: list[float], deviations: list[float], point: bool) -> Mixture:
    means_, deviations_ = torch.tensor([means, deviations], dtype=torch.float64)
    return Mixture(means_.new_ones(1), means_[None], deviations_.diag()[None], "point" * point)


def constant(*values: float) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def several_wells(draws: Draws, barrier: float, point: bool, domain: str) -> Model:
    """Two to four wells of unequal depths, on a "line", an "interval" or a "circle"."""
    if domain == "circle":
        count, lean, phase = 2 + draws.index(3), draws.uniform(0, 0.15), draws.phase()
        tilt = draws.signed(0.02, 0.3) if draws.kind({"": 1, "non-gradient": 1}) else 0.0
        axis, reach = Interval(("periodic", "periodic"), -math.pi, math.pi), math.pi

        def force(x: Tensor) -> Tensor:
            return tilt - torch.sin(count * x + phase) + lean * torch.sin(x)
    else:
        force, reach = _polynomial(draws) if draws.chance(0.65) else _washboard(draws)
        axis = Interval()
    wells, potential = _survey(force, -reach, reach)
    height = float(np.ptp(potential))
    if domain == "circle" and tilt:  # what holds the current back is the climb on its way
        potential = potential[:: 1 if tilt > 0 else -1]
        height = float((potential - np.minimum.accumulate(potential)).max())
    if domain == "interval":
        low, high = wells[0] - draws.uniform(0.1, 0.6), wells[-1] + draws.uniform(0.1, 0.6)
        axis = Interval(("reflecting", "reflecting"), low, high)
    if draws.chance(0.75):
        mean = wells[draws.index(len(wells))] + draws.uniform(-0.15, 0.15)
    else:
        mean = draws.uniform(wells[0], wells[-1])
    return _model(draws, axis, force, height / barrier, mean, point)


def leaking_well(draws: Draws, barrier: float, point: bool) -> Model:
    """A well at zero. An absorbing wall stands on its slope, or beyond the top of its barrier."""
    side, far = draws.signed(1, 1), draws.uniform(1.9, 2.1)
    shape, wall = (
        (lambda x: -x, draws.uniform(1, 2)),
        (lambda x: -torch.tanh(2 * x) - 0.2 * x, draws.uniform(1, 2)),
        (lambda x: -x * (1 - x), draws.uniform(1, 1.6)),
        (lambda x: -x * (1 - x) * (far - x), draws.uniform(1, 2.1)),
    )[draws.index(4)]
    x = torch.linspace(0, wall, 2001, dtype=torch.float64)
    height = float(-torch.cumulative_trapezoid(shape(x), x).min())
    back = draws.kind({"half-line": 2, "interval": 1})
    other = -math.inf if back == "half-line" else -draws.uniform(0.6, 1.5)
    ends = ("reflecting", "absorbing")[:: int(side)]
    axis = Interval(ends, *sorted([side * other, side * wall]))
    mean = side * draws.uniform(-0.2, 0.4)
    return _model(draws, axis, lambda x: side * shape(side * x), height / barrier, mean, point)


def single_well(draws: Draws, diffusion: float, point: bool, speed: float = 1.0) -> Model:
    """A companion for the second variable. `speed` scales both its drift and its noise."""
    rate, cubic = draws.log_uniform(0.5, 3), draws.uniform(0, 1) * draws.chance(0.5)
    width = math.sqrt(diffusion / rate)
    begin = start([width * draws.uniform(-1.5, 1.5)], [width * draws.uniform(0.6, 1.3)], point)
    return Model(
        (Interval(),),
        lambda t, x: -speed * (rate * x + cubic * x**3),
        constant(speed * diffusion),
        begin,
        1.0,
    )


def coupled_wells(draws: Draws, barrier: float, point: bool) -> Gibbs:
    """V = (x² − 1)²/4 + tilt·x + k(x) (y − c(x))²/2, and f = −(M + Q) ∇V + D ∇·M.

    The noise is D M, for a diagonal M. Q is antisymmetric, and drives a current round the wells.
    """
    tilt, stiffness = draws.signed(0.003, 0.04), draws.log_uniform(0.7, 3)
    pinch, slope, curve = (draws.uniform(-0.5, 0.5) for _ in range(3))
    swirl = draws.signed(0.2, 1.5) if draws.kind({"": 1, "non-gradient": 1}) else 0.0
    ratio = draws.log_uniform(0.2, 5) if draws.kind({"": 2, "unequal-noise": 1}) else 1.0
    ripple = draws.uniform(0.2, 0.5) if draws.kind({"": 2, "state-dependent": 1}) else 0.0
    level = (0.25 + abs(tilt)) / barrier

    def valley(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, y = z.unbind(1)
        return x, stiffness * torch.exp(pinch * x.tanh()), y - slope * x - curve * x**2

    def energy(z: Tensor) -> Tensor:
        x, k, off = valley(z)
        return ((x**2 - 1) ** 2 / 4 + tilt * x + k * off**2 / 2) / level

    def mobility(z: Tensor) -> Tensor:
        return (1 + ripple * z.sum(1, keepdim=True).sin()) * z.new_tensor([1, ratio])

    def drift(t: Tensor, z: Tensor) -> Tensor:
        x, k, off = valley(z)
        widening = pinch * (1 - x.tanh() ** 2) * off / 2
        along, across = x**3 - x + tilt + k * off * (widening - slope - 2 * curve * x), k * off
        divergence = ripple * z.sum(1, keepdim=True).cos() * z.new_tensor([1, ratio])
        current = swirl * torch.stack([across, -along], 1)
        return current - mobility(z) * torch.stack([along, across], 1) + level * divergence

    noise = (lambda t, z: level * mobility(z)) if ripple else constant(level, level * ratio)
    means = [draws.uniform(-1.1, 1.1), draws.uniform(-0.3, 0.3)]
    begin = start(means, [draws.log_uniform(0.1, 0.5)] * 2, point)
    return Gibbs(Model((Interval(), Interval()), drift, noise, begin, 1.0), energy)


def _polynomial(draws: Draws) -> tuple[Force, float]:
    """A force with two or three wells, and a distance that holds them."""
    half, jitter = 1 if draws.chance(0.7) else 2, draws.log_uniform(0.005, 0.1)
    roots = [k + draws.uniform(-jitter, jitter) for k in range(-half, half + 1)]
    return lambda x: -math.prod(x - root for root in roots) / half**3, half + 0.5


def _washboard(draws: Draws) -> tuple[Force, float]:
    """Ripples in a quartic bowl."""
    size, phase = draws.uniform(2, 3), draws.phase()
    return lambda x: -torch.sin(math.pi * x + phase) - 0.5 * (x / size) ** 3, 1.3 * size


def _survey(force: Force, low: float, high: float) -> tuple[list[float], np.ndarray]:
    """The wells, and the potential from the first to the last."""
    x = np.linspace(low, high, 4001)
    f = force(torch.from_numpy(x)).numpy()
    (wells,) = np.nonzero((f[:-1] > 0) & (f[1:] <= 0))
    return x[wells].tolist(), np.cumsum(f)[wells[0] : wells[-1]] * (x[0] - x[1])


def _model(
    draws: Draws, axis: Interval, force: Force, level: float, mean: float, point: bool
) -> Model:
    """A noise that varies comes with the drift that keeps the barriers as they are."""
    deviation = draws.log_uniform(0.08, 0.3)
    margin = 0.05 if point else _CLEARANCE * 0.08
    if not axis.periodic:
        mean = min(max(mean, axis.low + margin), axis.high - margin)
        deviation = min(deviation, min(mean - axis.low, axis.high - mean) / _CLEARANCE)
    else:
        mean = min(max(mean, -3.0), 3.0)
    begin = start([mean], [deviation], point)
    model = Model((axis,), lambda t, x: force(x), constant(level), begin, 1.0)
    if not draws.kind({"": 3, "state-dependent": 1}):
        return model
    ripple, phase = draws.uniform(0.2, 0.6), draws.phase()

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return (1 + ripple * torch.sin(x + phase)) * force(x) + level * ripple * torch.cos(
            x + phase
        )

    return replace(
        model, drift=drift, diffusion=lambda t, x: level * (1 + ripple * torch.sin(x + phase))
    )
