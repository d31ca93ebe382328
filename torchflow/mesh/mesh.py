"""A full grid in an affine frame, and the way from values on it to a train."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from torchflow.fields.expansion import Expansion
from torchflow.space import adaptation
from torchflow.space.chart import Chart
from torchflow.space.line import Line, transfer
from torchflow.space.window import open_line
from torchflow.tensor.rounding import canonical, rank_for
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import Cores, Train

MAX_DIMENSION = 3
MAX_NODES = 3_000_000  # a step then needs about 2.5 GB

Move = Callable[[Tensor], Tensor]  # a linear map from values on one mesh to values on another


def along(matrix: Tensor, values: Tensor, k: int) -> Tensor:
    """`matrix` [m, n] applied to axis k of `values`, counted from the end (k < 0)."""
    if k == -1:
        return values @ matrix.T
    return (matrix @ values.flatten(k + 1)).unflatten(-1, values.shape[k + 1 :])


@dataclass(frozen=True, eq=False)
class Mesh(Chart):
    """A chart in float64 whose open lines are windows. Its frame mixes windows only.

    Values on it are [..., n_1, …, n_d], with any leading batch axes. As in a train they are stored
    times the `roots` of the quadrature weights, so that Euclidean norms are L² norms, and the
    adjoint of an operator is its transpose.
    """

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(line.n for line in self.lines)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def windows(self) -> list[int]:
        return [k for k, line in enumerate(self.lines) if line.basis.sponge is not None]

    @cached_property
    def graded(self) -> list[int]:
        """The axes whose pieces shrink over decades, toward a wall just short of a zero of D."""
        return [k for k, line in enumerate(self.lines) if line.layout and line.layout.layered]

    def spread(self, vector: Tensor, k: int) -> Tensor:
        """A vector [n_k], shaped to broadcast along axis k."""
        return vector.view(-1, *[1] * (self.dimension - 1 - k))

    def apply(self, matrix: Tensor, values: Tensor, k: int) -> Tensor:
        return along(matrix, values, k - self.dimension)

    @cached_property
    def roots(self) -> Tensor:
        parts = (self.spread(line.basis.roots, k) for k, line in enumerate(self.lines))
        return reduce(torch.mul, parts)

    @cached_property
    def points(self) -> Tensor:
        """x [N, d]."""
        y = torch.stack(torch.meshgrid(*(line.nodes for line in self.lines), indexing="ij"), -1)
        return self.frame.place(y.view(-1, self.dimension)).contiguous()

    def profile(self, values: Tensor, k: int) -> Tensor:
        """The values as [n_k, m], with every other axis in the columns."""
        return values.movedim(k - self.dimension, 0).reshape(self.shape[k], -1)

    def emphasis(self, values: Tensor, k: int) -> Tensor:
        """The factors [S, n_k] on errors in each of `values` [S, ...], along a line in pieces."""
        profiles = values.movedim(k - self.dimension, 1).reshape(len(values), self.shape[k], -1)
        return adaptation.emphasis(self.lines[k], profiles)

    def emphasised(self, values: Tensor, of: Tensor | None = None) -> Tensor:
        """The `values` times those factors on all axes: their own, or those `of` [S, ...]."""
        of = values if of is None else of
        for k in (k for k, line in enumerate(self.lines) if line.layout):
            shape = [len(of), *[1] * (values.ndim - 1)]
            shape[k - self.dimension] = -1
            values = values * self.emphasis(of, k).view(shape)
        return values

    def moved(self, lines: Sequence[Line]) -> tuple[Mesh, Move]:
        """The mesh of other lines in this frame, and the map that carries a function there."""
        changed = [k for k, line in enumerate(self.lines) if lines[k] != line]
        changed.sort(key=lambda k: lines[k].n / self.shape[k])  # axes that shrink go first
        matrices = [(k - self.dimension, transfer(self.lines[k], lines[k])) for k in changed]

        def move(values: Tensor) -> Tensor:
            return reduce(lambda u, step: along(step[1], u, step[0]), matrices, values).contiguous()

        return Mesh(tuple(lines), self.frame), move

    def pulled_back(self, move: Move, weights: Tensor) -> Tensor:
        """The transpose of a `move` from this mesh, applied to `weights` on the other."""
        with torch.enable_grad():
            values = torch.zeros_like(self.roots, requires_grad=True)
            return torch.autograd.grad(move(values), values, weights)[0]

    def expansion(self, values: Tensor, floor: float, tol: float, like: Tensor) -> Expansion:
        """The train of `values`, right to the relative error `floor`, in the dtype of `like`."""
        size, lines = float(values.norm()), list(self.lines)
        train = canonical(Train(_decomposed(values / size, floor)))
        matrices: list[Tensor | None] = [None] * self.dimension
        for k, profile in enumerate(TangentSpace(train).profiles):
            if k in self.windows:
                lines[k], matrices[k] = open_line(lines[k], profile, floor)
        train = canonical(train.apply(matrices).scaled(math.log(size)))
        return Expansion(train.to(like), Chart(tuple(lines), self.frame).to(like), tol)


def _decomposed(tensor: Tensor, tol: float) -> Cores:
    """The cores of a tensor of norm 1, by successive SVDs."""
    cores, rest = [], tensor.reshape(1, -1)
    for n in tensor.shape[:-1]:
        unfolding = rest.reshape(len(rest) * n, -1)
        # A wide matrix has the left singular vectors of its small triangular factor.
        wide = unfolding.shape[1] > 2 * len(unfolding)
        small = torch.linalg.qr(unfolding.T, mode="r").R.T if wide else unfolding
        basis, values, _ = torch.linalg.svd(small, full_matrices=False)
        basis = basis[:, : rank_for(values.tolist(), tol)]
        cores.append(basis.reshape(len(rest), n, -1))
        rest = basis.T @ unfolding
    return [*cores, rest[:, :, None]]
