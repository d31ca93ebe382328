"""Pieces that are joined where the coefficients are smooth: continuous spectral elements.

Neighbours then share one unknown, and no face couples them. A sparse factorisation in two variables
costs a small part of what it would with jumps at every edge.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchflow.space.bases import gauss, legendre
from torchflow.space.line import Line
from torchflow.space.pieces import Pieces


class Joined(Pieces):
    """Its nodes and stored values are those of `Pieces`. Its derivatives hold only for functions
    in the range of `joining`."""

    @cached_property
    def _apart(self) -> Tensor:
        """For each edge, whether a function may jump there: at the breaks, at the ends, and beside
        a wall at which it may be infinite."""
        layout = self.layout
        kept = {layout.edges[0], layout.edges[-1], *layout.breaks}
        low, high = layout.reliable
        return self.nodes.new_tensor([e in kept or not low <= e <= high for e in layout.edges]) > 0

    @cached_property
    def _faces(self) -> tuple[Tensor, Tensor, Tensor]:
        jumps, means, penalties = super()._faces
        return jumps * self._apart[:, None], means, penalties

    @cached_property
    def joining(self) -> Tensor:
        """[n, m]: from the values at each piece's Chebyshev points, ends included, to stored
        values."""
        count, points = self.layout.count, self.layout.points
        degrees = torch.arange(points, device=self.nodes.device)
        places = -(degrees.to(self.nodes) * (math.pi / (points - 1))).cos()
        local = legendre(places.new_tensor(gauss(points)[0]), points)
        local = local @ torch.linalg.inv(legendre(places, points))
        firsts = (points - 1 + self._apart[:-1]).long().cumsum(0) - points
        columns = (firsts[:, None] + degrees).repeat_interleave(points, 0)
        matrix = self.nodes.new_zeros(self.n, int(firsts[-1]) + points)
        return matrix.scatter(1, columns, local.repeat(count, 1) * self.roots[:, None])


def joined(line: Line) -> Joined:
    assert isinstance(line.basis, Joined)
    return line.basis
