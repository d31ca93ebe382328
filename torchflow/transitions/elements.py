"""Polynomial pieces that meet continuously: spectral elements, on Lobatto's nodes.

They serve where no coefficient jumps. They are several times less stiff than the discontinuous
`Pieces`, and carry less of a point's unresolved modes to the ends of the line.
"""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchflow.space.bases import Basis, get_basis
from torchflow.space.layout import Layout
from torchflow.space.line import Line

_INSIDE = 1e-10  # of a piece: the node at a wall, where a coefficient may be undefined
_CROWDING = 4.0  # the largest wavenumber that diffusion damps, over the largest that drift carries


class Elements(Basis):
    """A `layout` mapped on [−1, 1]. Neighbours share a node, and an absorbing wall has none."""

    bounds = (-1.0, 1.0)

    def __init__(self, layout: Layout, like: Tensor) -> None:
        self.kind, (low, high) = "/".join(map(str, layout.ends)), layout.ends
        self._piece = get_basis("reflecting/reflecting", layout.points, like.dtype, like.device)
        self._edges = (like.new_tensor(layout.edges) - layout.edges[0]) * (2 / layout.extent) - 1
        self._halves = self._edges.diff()[:, None] / 2
        # Of each piece's own nodes, in turn: the places, the weights and the shared nodes.
        places = self._edges[:-1, None] + self._halves * (1 + self._piece.nodes)
        rounding = 8 * torch.finfo(like.dtype).eps * max(map(abs, layout.edges)) / layout.extent
        margins = (_INSIDE * self._halves[[0, -1], 0]).clamp_min(rounding)
        places = places.clamp(margins[0] - 1, 1 - margins[1])
        weights = (self._halves * self._piece.roots**2).flatten()
        index = torch.arange(len(weights), device=like.device)
        shared = index - index // layout.points
        shared[-1] *= low != "periodic"
        spread = torch.nn.functional.one_hot(shared).to(like)
        spread = spread[:, int(low == "absorbing") : spread.shape[1] - int(high == "absorbing")]
        self.n, self.roots = spread.shape[1], (weights @ spread).sqrt()
        self.nodes = places.flatten()[spread.argmax(0)]
        # From stored values to each piece's own: an isometry [pieces, points, n].
        self._split = (weights.sqrt()[:, None] * spread / self.roots).view(*places.shape, -1)

    @cached_property
    def _slopes(self) -> Tensor:
        return (self._piece.gradient @ self._split / self._halves[..., None]).flatten(0, 1)

    @cached_property
    def gradient(self) -> Tensor:
        return self._split.flatten(0, 1).T @ self._slopes

    @cached_property
    def laplacian(self) -> Tensor:
        return -self._slopes.T @ self._slopes

    @cached_property
    def walls(self) -> Tensor:
        return self.rows(self._edges[[0, -1]])

    @cached_property
    def local_wavenumbers(self) -> Tensor:
        top = torch.linalg.matrix_norm(self._piece.gradient, 2) / self._halves
        return (top * self._split.any(1)).amax(0)

    @cached_property
    def stiffness(self) -> tuple[float, float]:
        top = float(self.local_wavenumbers.max())
        return top / _CROWDING, top**2

    def rows(self, points: Tensor) -> Tensor:
        which = torch.searchsorted(self._edges[1:-1], points.detach().contiguous())
        half, size = self._halves[which], self._piece.n
        inner = ((points - self._edges[which]) / half[:, 0] - 1).clamp(-1, 1)
        own = which[:, None] * size + torch.arange(size, device=which.device)
        factors, columns = self._split.flatten(0, 1).max(1)
        local = self._piece.rows(inner) / half.sqrt() * factors[own]
        return points.new_zeros(len(points), self.n).scatter_add(1, columns[own], local)


def line_of(layout: Layout, like: Tensor) -> Line:
    """In continuous elements, unless the layout has breaks."""
    line = Line.in_pieces(layout, like)
    return line if layout.breaks else replace(line, basis=Elements(layout, like))
