"""Linear SDEs dz = (A z + b) dt + √(2 D) dW in batches, and their Gaussian laws.

A generator [..., d, 2 d + 1] holds the slope A, the force b and the diffusion D side by side, so
that it can be scaled by a time or blended by the Magnus scheme as one tensor.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchflow.calculus import slopes

_TERMS, _NORM = 10, 1 / 16  # of a Taylor series, and its argument: it is right to rounding error
_MAX_DOUBLINGS = 80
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
        """Of laws [..., S], some of the S."""
        return Law(*(part[..., steps, :, :] for part in self))

    def in_turn(self) -> Law:
        """Of laws [..., S], the law [...] of all S steps."""
        law = self
        while (count := law.shift.shape[-3]) > 1:
            joined = law.at(slice(0, count - 1, 2)).then(law.at(slice(1, count, 2)))
            odd = law.at(slice(count - count % 2, count))
            law = Law(*(torch.cat(parts, -3) for parts in zip(joined, odd)))
        return law.at(0)

    def running(self) -> Law:
        """Of laws [..., S], those [..., S] of the first 1, 2, …, S steps."""
        law, reach = self, 1
        while reach < law.shift.shape[-3]:
            joined = law.at(slice(-reach)).then(law.at(slice(reach, None)))
            law = Law(*(torch.cat(parts, -3) for parts in zip(law.at(slice(reach)), joined)))
            reach *= 2
        return law


def packed(slope: Tensor, force: Tensor, noise: Tensor) -> Tensor:
    return torch.cat([slope, force[..., None], noise], -1)


def unpacked(generator: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    d = generator.shape[-2]
    return generator[..., :d], generator[..., d], generator[..., d + 1 :]


def linearised(drift: Tensor, noise: Tensor, points: Tensor, unit: Tensor) -> Tensor:
    """The generator for z = (x − centre) / unit, from the drift at the `points` of a stencil and
    the diffusion [..., d, d] at its centre."""
    across = unit[..., None, :]
    return packed(slopes(drift, points) * across, drift[..., 0, :], noise / across) / across.mT


def law_after(generator: Tensor) -> Law:
    """The law after unit time, by a Taylor series for a short time that is then doubled."""
    shape, d = generator.shape[:-1], generator.shape[-2]
    sizes = generator[..., :d].detach().abs().sum(-1).nan_to_num(0, 0, 0)
    doublings = min(math.ceil(math.log2(max(float(sizes.max()) / _NORM, 1))), _MAX_DOUBLINGS)
    short = generator.reshape(-1, d, 2 * d + 1) * 2.0**-doublings
    (slope, _, noise), rates = unpacked(short), short[..., : d + 1]
    # `moved` is (propagator − I, shift): with the identity, rounding would lose the slow rates.
    moved, covariance = rates, 2 * noise
    for order in range(_TERMS, 1, -1):  # Horner's rule, for m′ = A m + b and C′ = A C + C Aᵀ + 2 D
        moved = rates.baddbmm(slope, moved, alpha=1 / order)
        half = noise.baddbmm(slope, covariance, alpha=1 / order)
        covariance = half + half.mT
    for _ in range(doublings):
        change = moved[..., :d]
        half = covariance.baddbmm(change, covariance)
        covariance = (covariance + half).baddbmm(half, change.mT)
        moved = moved.baddbmm(change, moved, beta=2)
    moved, identity = moved.view(*shape, -1), torch.diag(slope.new_ones(d))
    return Law(moved[..., :d] + identity, moved[..., d:], covariance.reshape(*shape, d))


def factor(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor, and whether the matrix is regular. If not, the identity stands in."""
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
