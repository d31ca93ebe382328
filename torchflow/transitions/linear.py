"""Linear SDEs in batches: finding one near a point, and its Gaussian law after a time."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchflow.transitions.coefficients import Sde
from torchflow.transitions.pairs import Pairs

_TERMS, _NORM = 10, 1 / 16  # of a Taylor series, and its argument: it is right to rounding error
_MAX_DOUBLINGS = 80
_ABOVE_ROUNDING = 1e-8  # of a coordinate: the least length by which to take a difference
_SINGULAR = 1e-13  # of a variance: what is left of it, given the other axes, is rounding error


class Law(NamedTuple):
    """z ↦ N(propagator · z + shift, covariance), as [..., d, d], [..., d, 1] and [..., d, d]."""

    propagator: Tensor
    shift: Tensor
    covariance: Tensor

    def then(self, later: Law) -> Law:
        turn = later.propagator
        return Law(
            turn @ self.propagator,
            turn @ self.shift + later.shift,
            turn @ self.covariance @ turn.mT + later.covariance,
        )

    def at(self, steps: int | slice) -> Law:
        """Of laws [N, S], some of the S."""
        return Law(*(part[:, steps] for part in self))

    def in_turn(self) -> Law:
        """Of laws [N, S], the law [N] of all S steps."""
        law = self
        while (count := law.shift.shape[1]) > 1:
            joined = law.at(slice(0, count - 1, 2)).then(law.at(slice(1, count, 2)))
            odd = law.at(slice(count - count % 2, count))
            law = Law(*(torch.cat(parts, 1) for parts in zip(joined, odd)))
        return law.at(0)


def law_after(slope: Tensor, force: Tensor, noise: Tensor) -> Law:
    """Of dz = (slope · z + force) dt + √(2 noise) dW after unit time, by scaling and squaring."""
    sizes = slope.detach().abs().sum(-1).nan_to_num(0, 0, 0)
    doublings = min(math.ceil(math.log2(max(float(sizes.max()) / _NORM, 1))), _MAX_DOUBLINGS)
    h = 2.0**-doublings
    # The propagator is held less the identity, or rounding would lose the slow rates.
    slope, d = slope * h, slope.shape[-1]
    moved = term = torch.cat([slope, force[..., None] * h], -1)
    covariance = spread = 2 * h * noise
    for order in range(2, _TERMS + 1):
        term, half = slope @ term / order, slope @ spread / order
        spread = half + half.mT
        moved, covariance = moved + term, covariance + spread
    for _ in range(doublings):
        change = moved[..., :d]
        half = covariance + change @ covariance
        moved, covariance = 2 * moved + change @ moved, covariance + half + half @ change.mT
    return Law(moved[..., :d] + torch.diag(slope.new_ones(d)), moved[..., d:], covariance)


def factor(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Cholesky's, and whether the matrix is regular. If not, the identity stands in."""
    with torch.no_grad():
        root, info = torch.linalg.cholesky_ex(covariance)
        left = root.diagonal(dim1=-2, dim2=-1).square() / covariance.diagonal(dim1=-2, dim2=-1)
        regular = (info == 0) & (left > _SINGULAR).all(-1)
    identity = torch.diag(covariance.new_ones(covariance.shape[-1]))
    return torch.linalg.cholesky(covariance.where(regular[..., None, None], identity)), regular


def log_normal(root: Tensor, gap: Tensor) -> Tensor:
    """log N(gap; 0, root · rootᵀ), for gaps [..., d, 1]."""
    squares = torch.linalg.solve_triangular(root, gap, upper=False).square().sum((-2, -1))
    volume = (math.sqrt(2 * math.pi) * root.diagonal(dim1=-2, dim2=-1)).log().sum(-1)
    return -squares.clamp_max(torch.finfo(gap.dtype).max) / 2 - volume


def stencil(centres: Tensor, steps: Tensor) -> Tensor:
    """[B, 2 d + 1, d]: each centre [B, d], and a step to either side of it on each axis."""
    offsets = torch.diag_embed(steps.expand_as(centres))
    return centres[:, None] + torch.cat([offsets[:, :1] * 0, offsets, -offsets], 1)


def slopes(drift: Tensor, points: Tensor) -> Tensor:
    """∂f_i/∂x_j [B, d, d], from the drift on a `stencil`."""
    d = points.shape[2]
    ahead, behind = slice(1, d + 1), slice(d + 1, 2 * d + 1)
    spans = (points[:, ahead] - points[:, behind]).diagonal(dim1=1, dim2=2)
    return (drift[:, ahead] - drift[:, behind]).mT / spans[:, None]


@torch.no_grad()
def natural_units(sde: Sde, pairs: Pairs) -> Tensor:
    """For each pair and axis, a rough length [N, d] of its motion."""
    drift, noise, _ = sde.sound(pairs.t0 + pairs.duration / 2, pairs.x0[:, None])
    points, duration = torch.cat([pairs.x0, pairs.x1]), pairs.duration[:, None]
    spread = (points.amax(0) - points.amin(0)).expand_as(pairs.x0)
    unit = (2 * noise[:, 0].diagonal(dim1=1, dim2=2) * duration).sqrt()
    unit = torch.where(spread > 0, unit.minimum(spread), unit)
    travel = (pairs.x1 - pairs.x0).abs() + drift[:, 0].abs() * duration
    for other in (travel.minimum(spread), spread, travel, torch.ones_like(unit)):
        unit = torch.where(unit > 0, unit, other)
    return unit.maximum(_ABOVE_ROUNDING * pairs.x0.abs())
