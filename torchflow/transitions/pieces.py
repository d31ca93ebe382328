"""An axis of polynomial pieces that meet continuously: spectral elements."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchflow.transitions.axes import Axis, Interval

_INSIDE = 1e-10  # of a piece: its end nodes see the coefficients on its own side of a jump


@dataclass(frozen=True)
class Pieces(Axis):
    """Each piece has its own Lobatto nodes, so two nodes lie on each inner edge. The unknowns are
    fewer: one for each edge, and none on an absorbing wall."""

    edges: tuple[float, ...] = ()

    @staticmethod
    def between(edges: Tensor, degree: int, ends: tuple[str, str]) -> Pieces:
        n, cuts = (len(edges) - 1) * (degree + 1), tuple(edges.tolist())
        return Pieces("/".join(ends), cuts[0], cuts[-1], n, edges.device, cuts)

    @cached_property
    def piece(self) -> Interval:
        return Interval("reflecting/reflecting", 0.0, 1.0, self.n // len(self.lengths), self.device)

    @cached_property
    def _edges(self) -> Tensor:
        return torch.tensor(self.edges, dtype=torch.float64, device=self.device)

    @cached_property
    def lengths(self) -> Tensor:
        return self._edges.diff()

    @cached_property
    def nodes(self) -> Tensor:
        low, high = self._edges[:-1, None], self._edges[1:, None]
        margin = (_INSIDE * (high - low)).maximum(2.0**-50 * low.abs().maximum(high.abs()))
        return low.lerp(high, self.piece.nodes).clamp(low + margin, high - margin).flatten()

    @cached_property
    def weights(self) -> Tensor:
        return (self.lengths[:, None] * self.piece.weights).flatten()

    @cached_property
    def to_nodes(self) -> Tensor:
        """[n, m], from the unknowns."""
        index = torch.arange(self.n, device=self.device)
        unknown = index - index // self.piece.n
        if self.ends[0] == "periodic":
            unknown[-1] = 0
        matrix = torch.nn.functional.one_hot(unknown).double()
        low, high = (end == "absorbing" for end in self.ends)
        return matrix[:, int(low) : matrix.shape[1] - int(high)].contiguous()

    @cached_property
    def masses(self) -> Tensor:
        """The quadrature weights of the unknowns."""
        return self.weights @ self.to_nodes

    @cached_property
    def to_unknowns(self) -> Tensor:
        """[m, n]: the projection, which keeps the integral."""
        return self.to_nodes.T * self.weights / self.masses[:, None]

    @cached_property
    def _slopes(self) -> Tensor:
        return torch.kron(torch.diag(1 / self.lengths), self.piece.gradient.contiguous())

    @cached_property
    def gradient(self) -> Tensor:
        """Of the values made continuous, so that a jump in the diffusion keeps its delta."""
        return self._slopes @ self.to_nodes @ self.to_unknowns

    @cached_property
    def convergence(self) -> Tensor:
        return self._slopes.T * self.weights / self.weights[:, None]

    @cached_property
    def stiffness(self) -> Tensor:
        top = torch.linalg.matrix_norm(self.piece.balanced(self.piece.gradient), 2)
        return (top / self.lengths).repeat_interleave(self.piece.n)

    def rows(self, y: Tensor) -> Tensor:
        """[N, m]: they interpolate the unknowns, and have a gradient in y."""
        which = torch.searchsorted(self._edges, y.detach().contiguous()) - 1
        which = which.clamp(0, len(self.lengths) - 1)
        local = self.piece.rows((y - self._edges[which]) / self.lengths[which])
        columns = which[:, None] * self.piece.n + torch.arange(self.piece.n, device=self.device)
        kept, unknown = self.to_nodes.max(1)
        rows = y.new_zeros(len(y), len(self.masses))
        return rows.scatter_add(1, unknown[columns], local * kept[columns])
