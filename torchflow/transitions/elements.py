"""Polynomial pieces on Lobatto's nodes, continuous except at breaks: spectral elements.

They are several times less stiff than `Pieces`, which may jump at every edge, and they carry less
of a point's unresolved modes to the ends of the line.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchflow.space.bases import Basis, get_basis
from torchflow.space.layout import Layout
from torchflow.space.line import Line

# Of a piece: how far inside it a node is put at a wall, where a coefficient may be undefined, and
# at a break, so that even float32 sees it on its own side.
_AT_A_WALL, _AT_A_BREAK = 1e-10, 1e-6
_CROWDING = 4.0  # the largest wavenumber that diffusion damps, over the largest that drift carries


class Elements(Basis):
    """A `layout` mapped on [−1, 1]. Neighbours share a node, and an absorbing wall has none.

    At a break, and at the seam of a circle, each side has its own node, and a flux is their mean.
    """

    bounds = (-1.0, 1.0)

    def __init__(self, layout: Layout, like: Tensor) -> None:
        self.kind, (low, high) = "/".join(map(str, layout.ends)), layout.ends
        self._piece = get_basis("reflecting/reflecting", layout.points, like.dtype, like.device)
        self._edges = (like.new_tensor(layout.edges) - layout.edges[0]) * (2 / layout.extent) - 1
        self._halves = self._edges.diff()[:, None] / 2
        broken = like.new_tensor([edge in layout.breaks for edge in layout.edges[1:-1]]) > 0
        # Of each piece's own nodes [pieces, points]: their places, weights and numbers.
        places = self._edges[:-1, None] + self._halves * (1 + self._piece.nodes)
        places[1:, 0] += _AT_A_BREAK * self._halves[1:, 0] * broken
        places[:-1, -1] -= _AT_A_BREAK * self._halves[:-1, 0] * broken
        rounding = 8 * torch.finfo(like.dtype).eps * max(map(abs, layout.edges)) / layout.extent
        margins = (_AT_A_WALL * self._halves[[0, -1], 0]).clamp_min(rounding)
        places = places.clamp(margins[0] - 1, 1 - margins[1]).flatten()
        self._weights, new = self._halves * self._piece.roots**2, torch.ones_like(places)
        new[:: layout.points][1:] = broken
        spread = torch.nn.functional.one_hot(new.long().cumsum(0) - 1).to(like)
        spread = spread[:, int(low == "absorbing") : spread.shape[1] - int(high == "absorbing")]
        self.n, self.nodes = spread.shape[1], places[spread.argmax(0)]
        self.roots = (self._weights.flatten() @ spread).sqrt()
        # From stored values to the plain values [pieces, points, n] of each piece.
        self._values = (spread / self.roots).unflatten(0, self._weights.shape)

    @cached_property
    def _jumps(self) -> Tensor:
        """The rows [pieces, n] of the jump at each piece's low edge."""
        jumps = self._values[:, 0] - self._values[:, -1].roll(1, 0)
        jumps[0] *= self.kind.startswith("periodic")
        return jumps

    @cached_property
    def _slopes(self) -> Tensor:
        """d/dξ at each piece's nodes, with half of each jump as a delta on either side of it."""
        roots = self._piece.roots
        slopes = (self._piece.gradient * roots / roots[:, None]) @ self._values
        slopes /= self._halves[..., None]
        slopes[:, 0] += self._jumps / (2 * self._weights[:, :1])
        slopes[:, -1] += self._jumps.roll(-1, 0) / (2 * self._weights[:, -1:])
        return slopes.flatten(0, 1)

    @cached_property
    def gradient(self) -> Tensor:
        return self._values.flatten(0, 1).T * self._weights.flatten() @ self._slopes

    @cached_property
    def laplacian(self) -> Tensor:
        penalties = 1 / (self._weights[:, 0] + self._weights[:, -1].roll(1))
        bulk = self._slopes.T * self._weights.flatten() @ self._slopes
        return -bulk - self._jumps.T * penalties @ self._jumps

    @cached_property
    def walls(self) -> Tensor:
        return self._values[[0, -1], [0, -1]]

    @cached_property
    def local_wavenumbers(self) -> Tensor:
        top = torch.linalg.matrix_norm(self._piece.gradient, 2) / self._halves
        return (top * self._values.any(1)).amax(0)

    @cached_property
    def stiffness(self) -> tuple[float, float]:
        top = float(self.local_wavenumbers.max())
        return top / _CROWDING, top**2

    def rows(self, points: Tensor) -> Tensor:
        which = torch.searchsorted(self._edges[1:-1], points.detach().contiguous())
        inner = ((points - self._edges[which]) / self._halves[which, 0] - 1).clamp(-1, 1)
        factors, columns = self._values.max(2)
        local = self._piece.rows(inner) * self._piece.roots * factors[which]
        return points.new_zeros(len(points), self.n).scatter_add(1, columns[which], local)


def line_of(layout: Layout, like: Tensor) -> Line:
    return Line(Elements(layout, like), (layout.edges[0] + layout.edges[-1]) / 2, layout.extent / 2)
