"""One discretised axis: a basis, placed on the frame's coordinate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from torchflow.space.bases import Basis, Legendre, get_basis


@dataclass(frozen=True)
class Line:
    """y = center + scale · ξ, with ξ the basis's own coordinate."""

    basis: Basis
    center: float = 0.0
    scale: float = 1.0
    fixed: bool = False  # the user chose the number of points

    @property
    def n(self) -> int:
        return self.basis.n

    @property
    def free(self) -> bool:
        """Whether a frame may move this axis: it has no wall and no period."""
        return self.basis.kind in ("open", "box")

    @cached_property
    def nodes(self) -> Tensor:
        return self.center + self.scale * self.basis.nodes

    @cached_property
    def operators(self) -> Tensor:
        """[3 n, n]: the identity, d/dy and d²/dy² on stored values."""
        identity, first, second = self.basis.operators.chunk(3)
        return torch.cat([identity, first / self.scale, second / self.scale**2])

    @property
    def derivative(self) -> Tensor:
        return self.operators[self.n : 2 * self.n]

    @property
    def absorbs(self) -> bool:
        return isinstance(self.basis, Legendre) and any(self.basis.absorbing)

    @property
    def reflects(self) -> bool:
        return isinstance(self.basis, Legendre) and not all(self.basis.absorbing)

    def standard(self, y: Tensor) -> Tensor:
        return (y - self.center) / self.scale

    def wall_weight(self, y: Tensor) -> Tensor:
        """The outward normal over the quadrature weight at nodes `y` on a reflecting wall.

        Adding this times the flux turns collocation into the weak form with no flux.
        """
        assert isinstance(self.basis, Legendre)
        weight = torch.zeros_like(y)
        for end, normal, absorbing in zip((0, -1), (-1, 1), self.basis.absorbing, strict=True):
            if not absorbing:
                size = normal / (self.scale * self.basis.roots[end] ** 2)
                weight = weight + size * (y == self.nodes[end])
        return weight

    def resized(self, n: int) -> Line:
        return replace(self, basis=self.basis.resized(n))

    def of_kind(self, kind: str) -> Line:
        nodes = self.basis.nodes
        return replace(self, basis=get_basis(kind, self.n, nodes.dtype, nodes.device))

    def moved(self, shift: float, stretch: float) -> Line:
        return replace(self, center=self.center + shift * self.scale, scale=self.scale * stretch)

    def like(self, tensor: Tensor) -> Line:
        return replace(self, basis=get_basis(self.basis.kind, self.n, tensor.dtype, tensor.device))


Lines = tuple[Line, ...]


def _transfer(source: Basis, target: Basis, shift: float, stretch: float) -> Tensor:
    if shift == 0 and stretch == 1 and source.kind == target.kind:
        shared = min(source.n, target.n)
        synthesis = target.roots[:, None] * target.modes(target.nodes)
        return synthesis[:, :shared] @ source.analysis[:shared]
    if target.kind != "open":
        return target.roots[:, None] * source.rows(shift + stretch * target.nodes)
    # Projection, not interpolation: what the target cannot hold is dropped, not aliased.
    spacing = 2 * math.pi / (target.reach + stretch * source.reach)
    points = torch.arange(-target.reach, target.reach, spacing, dtype=torch.float64, device="cpu")
    points = points.to(target.nodes)
    return spacing * target.rows(points).T @ source.rows(shift + stretch * points)


_small_transfer = lru_cache(maxsize=512)(_transfer)
_large_transfer = lru_cache(maxsize=16)(_transfer)


def transfer(source: Line, target: Line) -> Tensor:
    """The matrix [n', n] that carries stored values from one line to another."""
    shift = round((target.center - source.center) / source.scale, 13)
    stretch = round(target.scale / source.scale, 13)
    cached = _small_transfer if max(source.n, target.n) <= 128 else _large_transfer
    with torch.inference_mode(False):
        return cached(source.basis, target.basis, shift, stretch)
