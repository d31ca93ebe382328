"""Coordinates in which noise that grows with the state is even: x = centre + scale · sinh y.

This is Lamperti's transform for a diffusion that is quadratic in its own variable. It is exact for
any equation, and is used where it makes the tails light.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchflow.equations.model import Values
from torchflow.sde.region import Region
from torchflow.space.breaks import on_axes
from torchflow.transitions.coefficients import Sde
from torchflow.transitions.pairs import Pairs, evenly

_SAMPLES = 64  # pairs, around which the diffusion is fitted
_MISFIT = 0.25  # relative, of the quadratic
_VARIATION = 1.2  # of the diffusion over the samples, below which nothing is gained
_LEAST_SCALE = 1e-4  # of the samples' distance from the centre: the map is then a logarithm

Stretch = tuple[float, float]  # centre and scale


@dataclass(eq=False)
class Stretched(Sde):
    """The equation of y, by Itô's formula."""

    stretches: dict[int, Stretch] = field(default_factory=dict)

    def _values(self, t: Tensor, y: Tensor, rows: Tensor) -> Values:
        x, slopes, bends = y.clone(), torch.ones_like(y), torch.zeros_like(y)
        for k, (centre, scale) in self.stretches.items():
            x[..., k] = centre + scale * y[..., k].sinh()
            slopes[..., k], bends[..., k] = 1 / (scale * y[..., k].cosh()), y[..., k].tanh()
        found = super()._values(t, x, rows)
        noise = found.matrices * slopes[..., None] * slopes[..., None, :]
        drift = found.drift * slopes - bends * noise.diagonal(dim1=-2, dim2=-1)
        return Values(drift, noise.flatten(-2))


@torch.no_grad()
def _fitted(sde: Sde, pairs: Pairs, unit: Tensor, k: int) -> Stretch | None:
    order, x0, step = pairs.x0[:, k].argsort(), pairs.x0[:, k], unit[:, k]
    around = torch.stack([x0 - step / 2, x0, x0 + step, x0 + 2 * step, pairs.x1[:, k]], 1)

    def noise_at(some: Pairs, positions: Tensor) -> Tensor:
        x = on_axes(some.x0, x0.new_tensor([k]), positions)
        return sde.sound(some.t0 + some.duration / 2, x, some.rows)[1][..., k, k]

    x = around[order[evenly(len(order), _SAMPLES, order)]].T.flatten()
    noise = noise_at(pairs[order[len(order) // 2, None]], x[None])[0]
    side = sde.domain.sides[k]
    inside = (x > side.low) & (x < side.high)
    x, noise = x[inside], noise[inside]
    if not (len(x) and noise.max() > _VARIATION * noise.min() > 0):
        return None
    origin = x[noise.argmin()]
    rows = torch.linalg.vander(x - origin, N=3) / noise[:, None]
    sizes = rows.norm(dim=0)
    fit = torch.linalg.pinv(rows / sizes).sum(1) / sizes
    constant, linear, square = fit.tolist()
    if not square > 0:
        return None
    centre = float(origin) - linear / (2 * square)
    least = _LEAST_SCALE * float((x - centre).abs().min())
    scale = math.sqrt(max(constant / square - (linear / (2 * square)) ** 2, least**2))
    misfit = (square * ((x - centre).square() + scale**2) / noise - 1).abs().max()
    if not pairs.alike:  # the fit is to one row, and must not make another's noise less even
        own = noise_at(pairs, around := around.clamp(side.low, side.high))
        after = own / ((around - centre).square() + scale**2)
        if (after.amax(1) / after.amin(1) > _VARIATION * own.amax(1) / own.amin(1)).any():
            return None
    return (centre, scale) if misfit < _MISFIT and scale > 0 else None


def stretched(sde: Sde, pairs: Pairs, unit: Tensor) -> tuple[Sde, Pairs, Tensor]:
    """The equation and the pairs in y, and log |dy/dx| at x1 [N]."""
    sides, x0, x1 = list(sde.domain.sides), pairs.x0.clone(), pairs.x1.clone()
    stretches, log_slope = {}, torch.zeros_like(pairs.t0)
    for k, side in enumerate(sides):
        if side.periodic or not (found := _fitted(sde, pairs, unit, k)):
            continue
        centre, scale = stretches[k] = found
        x0[:, k], x1[:, k] = (((x[:, k] - centre) / scale).asinh() for x in (pairs.x0, pairs.x1))
        log_slope = log_slope - ((pairs.x1[:, k] - centre).square() + scale**2).log() / 2
        low, high = ((x0.new_tensor([side.low, side.high]) - centre) / scale).asinh().tolist()
        sides[k] = replace(side, low=low, high=high)
    if not stretches:
        return sde, pairs, log_slope
    inner = Stretched(sde.plan, Region(tuple(sides)), kept=sde.kept, stretches=stretches)
    return inner, replace(pairs, x0=x0, x1=x1), log_slope
