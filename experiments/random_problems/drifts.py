"""Random smooth drifts, in units where lengths, speeds and times are near one.

The ranges keep a density within a few units of the origin and wider than about a tenth, so that a
reference takes about a second.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from experiments.random_problems.draws import Draws
from experiments.random_problems.model import Coefficient, Interval

Curve = Callable[[Tensor], Tensor]
Surface = Callable[[Tensor, Tensor], Tensor]

STYLES = {"polynomial": 3, "trigonometric": 2.5, "saturating": 2.5, "wells": 2}
# Without noise of its own, a variable's full drift would squeeze the density to a sheet.
_NOISELESS_SHARE = 0.25


def random_drift(
    draws: Draws, axes: Sequence[Interval], style: str, noiseless: Sequence[bool]
) -> Coefficient:
    """Each variable has a force of its own, and is pushed by the next one in a ring."""
    d = len(axes)
    own = [_own_force(draws, axis, style) for axis in axes]
    shares = [_NOISELESS_SHARE if quiet else 1.0 for quiet in noiseless]
    couplings = [_coupling(draws, axes[i], axes[(i + 1) % d], style) for i in range(d)]

    def drift(t: Tensor, x: Tensor) -> Tensor:
        columns = x.unbind(-1)
        forces = [share * force(y) for share, force, y in zip(shares, own, columns)]
        if d > 1:
            forces = [
                f + couplings[i](columns[i], columns[(i + 1) % d]) for i, f in enumerate(forces)
            ]
        return torch.stack(forces, -1)

    return drift


def inertial_drift(draws: Draws, position: Interval, style: str) -> Coefficient:
    """A damped particle: q′ = p and p′ = F(q) − γp."""
    force, friction = _own_force(draws, position, style), draws.uniform(0.3, 1.5)

    def drift(t: Tensor, x: Tensor) -> Tensor:
        q, p = x.unbind(-1)
        return torch.stack([p, force(q) - friction * p], -1)

    return drift


def along_walls(drift: Coefficient, axes: Sequence[Interval]) -> Coefficient:
    """The drift, with no part across a reflecting wall: a velocity there would pile u up."""

    def velocity(t: Tensor, x: Tensor) -> Tensor:
        columns = list(drift(t, x).unbind(-1))
        for i, axis in enumerate(axes):
            if "reflecting" in axis.ends:
                angle = math.pi * (x[..., i] - axis.low) / (axis.high - axis.low)
                columns[i] = columns[i] * torch.sin(angle)
        return torch.stack(columns, -1)

    return velocity


def _own_force(draws: Draws, axis: Interval, style: str) -> Curve:
    bias, size, phase = draws.uniform(-0.6, 0.6), draws.signed(0.5, 1.5), draws.phase()
    spring, center = draws.uniform(0.1, 1.0), draws.uniform(-0.5, 0.5)
    if axis.periodic:
        k: float = 2 + draws.index(2) if style == "wells" else 1
        if style == "saturating":
            return lambda x: bias + size * torch.tanh(1.5 * torch.sin(x + phase))
        return lambda x: bias + size * torch.sin(k * x + phase)
    if style == "linear":
        return lambda x: bias - spring * x
    if style == "polynomial":
        linear, square, cubic = draws.uniform(-1, 0.4), draws.uniform(-0.3, 0.3), 0.5 * spring
        return lambda x: bias + linear * x + square * x**2 - cubic * x**3
    if style == "trigonometric":
        k = draws.uniform(0.8, 2.5)
        return lambda x: size * torch.sin(k * x + phase) - spring * x
    if style == "saturating":
        k = draws.uniform(0.7, 2.0)
        if draws.chance(0.3):
            return lambda x: 1.5 * size / (1 + (k * (x - center)) ** 2) - spring * x
        return lambda x: size * torch.tanh(k * (x - center)) - 0.6 * spring * x
    if draws.chance(0.35):  # a washboard in a shallow bowl
        k = draws.uniform(2.5, 4.0)
        return lambda x: (0.5 + abs(size)) * torch.sin(k * x + phase) - 0.5 * spring * x
    left, right, depth = draws.uniform(0.9, 1.6), draws.uniform(0.9, 1.6), draws.uniform(0.3, 0.9)
    return lambda x: -depth * (x + left) * (x - 0.5 * center) * (x - right)


def _coupling(draws: Draws, pushed: Interval, pushing: Interval, style: str) -> Surface:
    size, phase, both = draws.signed(0.3, 1.0), draws.phase(), draws.chance(0.35)
    if pushing.periodic or style == "trigonometric":
        return (
            (lambda x, y: size * torch.sin(y - x + phase))
            if both
            else (lambda x, y: size * torch.sin(y + phase))
        )
    both = both and not pushed.periodic
    if style == "saturating":
        return (lambda x, y: size * torch.tanh(y - x)) if both else lambda x, y: size * y.tanh()
    if style == "polynomial" and both:
        return lambda x, y: size * (0.5 * y + 0.25 * x * y + 0.15 * y**2)
    return lambda x, y: size * y
