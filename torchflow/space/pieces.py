"""A basis of polynomials in pieces, which may jump from one piece to the next.

The nodes are each piece's Gauss points, so no coefficient is ever read on a break or a wall.
Derivatives are those of a discontinuous Galerkin method: a face takes the mean of its two sides.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchflow.errors import FLOAT32_ROUNDING
from torchflow.space.bases import Basis, gauss, legendre
from torchflow.space.cache import cached
from torchflow.space.layout import End, Layout

TAIL = 2  # the top modes of a piece: two, as parity can empty every other
# Times points² / length, on the jump at a face. Means alone leave one sawtooth undamped.
_PENALTY = 0.25


def gauss_rule(edges: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """Points and weights [cells · n] between the `edges`."""
    (points, weights), half = map(edges.new_tensor, gauss(n)), edges.diff()[:, None] / 2
    return (edges[:-1, None] + half * (1 + points)).flatten(), (half * weights).flatten()


def fixes_value(end: End) -> bool:
    return end == "absorbing" or not isinstance(end, str)


class Pieces(Basis):
    """A `layout`, with its extent mapped on [−1, 1].

    The last `band` modes are all that must be small: the top ones of each piece, and a guard's.
    """

    kind = "pieces"
    bounds = (-1.0, 1.0)
    max_points = 2400

    def __init__(self, layout: Layout, dtype: torch.dtype, device: torch.device) -> None:
        self.layout, self.n = layout, layout.count * layout.points
        edges = torch.tensor(layout.edges, dtype=torch.float64, device=device)
        self._edges = (edges - layout.edges[0]) * (2 / layout.extent) - 1
        nodes, weights = gauss_rule(self._edges, layout.points)
        self.nodes, self.roots = nodes.to(dtype), weights.sqrt().to(dtype)
        self.edges = self._edges.to(dtype)

    def __reduce__(self) -> tuple[object, ...]:
        return get_pieces, (self.layout, self.nodes.dtype, self.nodes.device)

    def like(self, tensor: Tensor) -> Pieces:
        return get_pieces(self.layout, tensor.dtype, tensor.device)

    def resized(self, n: int) -> Pieces:
        layout = replace(self.layout, points=max(math.ceil(n / self.layout.count), 2 * TAIL))
        return get_pieces(layout, self.nodes.dtype, self.nodes.device)

    @cached_property
    def local_analysis(self) -> Tensor:
        """From one piece's stored values to its coefficients: an orthogonal matrix."""
        nodes, weights = map(self._edges.new_tensor, gauss(self.layout.points))
        return (legendre(nodes, len(nodes)).T * weights.sqrt()).to(self.nodes)

    @cached_property
    def _ranked(self) -> tuple[Tensor, int]:
        """The modes in rising order, as indices of piece · points + degree; and the band."""
        layout, points = self.layout, self.layout.points
        ranks = np.tile(np.arange(points), (layout.count, 1))
        ranks[np.array(layout.exempt)] -= points
        ranks[[k for k, end in zip((0, -1), layout.ends) if end == "open"]] = points
        order = np.argsort(ranks.flatten(), kind="stable")
        return torch.tensor(order, device=self.nodes.device), int((ranks >= points - TAIL).sum())

    @property
    def band(self) -> int:
        return self._ranked[1]

    @cached_property
    def analysis(self) -> Tensor:  # type: ignore[override]
        return torch.block_diag(*[self.local_analysis] * self.layout.count)[self._ranked[0]]

    @cached_property
    def wavenumbers(self) -> Tensor:
        degrees = torch.arange(self.layout.points, device=self.nodes.device).to(self.nodes)
        return (math.pi * (degrees + 1) / self.edges.diff()[:, None]).flatten()[self._ranked[0]]

    def _local(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The modes [N, points] of each point's own piece, and their places [N, points]."""
        layout, precise = self.layout, points.double()
        if (domain := layout.domain).periodic:
            ends = domain.low - layout.edges[0], domain.length
            low, period = (2 * length / layout.extent for length in ends)
            precise = (precise + 1 - low) % period + low - 1
        inside = precise.abs() <= 1 + FLOAT32_ROUNDING
        precise = precise.clamp(-1 - 1e-12, 1 + 1e-12)
        piece = torch.searchsorted(self._edges[1:-1], precise.detach().contiguous(), right=True)
        half = self._edges.diff()[piece] / 2
        values = legendre((precise - self._edges[piece]) / half - 1, layout.points)
        places = piece[:, None] * layout.points + torch.arange(layout.points, device=piece.device)
        return (values * (inside / half.sqrt())[:, None]).to(points.dtype), places

    @property
    def owners(self) -> Tensor:
        """Each mode's piece."""
        return self._ranked[0] // self.layout.points

    @cached_property
    def _places(self) -> Tensor:
        return self._ranked[0].argsort()

    def modes(self, points: Tensor) -> Tensor:
        values, places = self._local(points)
        return values.new_zeros(len(points), self.n).scatter(1, self._places[places], values)

    def rows(self, points: Tensor) -> Tensor:
        values, places = self._local(points)
        rows = values.new_zeros(len(points), self.n)
        return rows.scatter(1, places, values @ self.local_analysis)

    @cached_property
    def _moments(self) -> Tensor:
        return torch.stack([self.roots * self.nodes**power for power in range(3)])

    def fine_rule(self, least: int) -> tuple[Tensor, Tensor]:
        return gauss_rule(self.edges, max(3 * self.layout.points, least // self.layout.count))

    @cached_property
    def _traces(self) -> Tensor:
        """[2, pieces, n]: the rows that give each piece's values at its low and its high end."""
        ends = legendre(self.nodes.new_tensor([-1.0, 1.0]), self.layout.points)
        scales = torch.diag((2 / self._edges.diff()).sqrt().to(ends))
        return torch.stack([torch.kron(scales, row[None]) for row in ends @ self.local_analysis])

    @cached_property
    def walls(self) -> Tensor:
        return torch.stack([self._traces[0, 0], self._traces[1, -1]])

    @cached_property
    def _faces(self) -> tuple[Tensor, Tensor, Tensor]:
        """For the faces from end to end, the rows [pieces + 1, n] of the jump and of the mean, and
        the penalties. An end has a jump, to zero, only if its value is fixed."""
        (lows, highs), ends, pad = self._traces, self.layout.ends, torch.nn.functional.pad
        above, below = pad(lows, (0, 0, 0, 1)), pad(highs, (0, 0, 1, 0))
        lengths = self._edges.diff().to(lows)
        lengths = torch.cat([lengths[:1], lengths[1:].minimum(lengths[:-1]), lengths[-1:]])
        if ends[0] == "periodic":
            below[0], lengths[0] = highs[-1], lengths[0].minimum(lengths[-1])
        jumps, means = above - below, (above + below) / 2
        for k, end in zip((0, -1), ends):
            if (k, end) != (0, "periodic"):
                jumps[k] *= fixes_value(end)
                means[k] *= 2
        return jumps, means, _PENALTY * self.layout.points**2 / lengths

    @cached_property
    def _slopes(self) -> Tensor:
        degrees = torch.arange(self.layout.points, device=self.nodes.device).to(self.nodes)
        modal = (2 * (degrees[:, None] + 0.5) ** 0.5 * (degrees + 0.5) ** 0.5).triu(1)
        modal = modal * ((degrees - degrees[:, None]) % 2)
        local = (self.local_analysis.T @ modal @ self.local_analysis).contiguous()
        jumps, means, _ = self._faces
        return torch.kron(torch.diag(2 / self._edges.diff().to(local)), local) + means.T @ jumps

    @cached_property
    def faces(self) -> tuple[Tensor, Tensor]:
        """The jumps, and a penalty on each in proportion to σ around it."""
        jumps, means, penalties = self._faces
        near = (means * self.roots).abs()
        return jumps, near * (penalties / near.sum(1))[:, None]

    @cached_property
    def divergence(self) -> Tensor:
        return -self._slopes.T

    @cached_property
    def gradient(self) -> Tensor:
        """d/dξ of D u, which is zero at a singular wall however large u is there."""
        ends = zip((-1, 1), self.layout.ends, self.layout.dead)
        signs = [n * (dead and not fixes_value(end)) for n, end, dead in ends]
        return self._slopes - (self.walls.T * self.nodes.new_tensor(signs)) @ self.walls

    @cached_property
    def operators(self) -> Tensor:  # type: ignore[override]
        """The identity, and the first and the second derivative of a product, in weak form."""
        first = self.divergence
        for normal, row, end in zip((-1, 1), self.walls, self.layout.ends):
            if end == "outflow":
                first = first + normal * torch.outer(row, row)
        return torch.cat([torch.diag(torch.ones_like(self.nodes)), first, self.laplacian])

    @cached_property
    def stiffness(self) -> tuple[float, float]:
        wavenumber = self.layout.points**2 / float(self._edges.diff().min())
        return wavenumber, wavenumber**2


@cached
def get_pieces(layout: Layout, dtype: torch.dtype, device: torch.device) -> Pieces:
    return Pieces(layout, dtype, device)
