"""A full grid in an affine frame, and the way from values on it to a train."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from torchflow.fields.expansion import Expansion
from torchflow.randomness import Randomness
from torchflow.space import adaptation
from torchflow.space.bases import Fourier
from torchflow.space.chart import Chart
from torchflow.space.line import Line, transfer
from torchflow.space.window import open_line
from torchflow.tensor.rounding import canonical, rank_for
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import Cores, Train

MAX_DIMENSION = 3
MAX_NODES = 3_000_000  # a step then needs about 2.5 GB

_PADDING = 1e-3  # of tol: noise that gives a tensor its full ranks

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

    @property
    def equispaced(self) -> bool:
        """Whether each line is a window, a circle or a box."""
        return all(isinstance(line.basis, Fourier) for line in self.lines)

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

    def norms(self, values: Tensor) -> Tensor:
        """Of each member, shaped to broadcast against the `values`."""
        return torch.linalg.vector_norm(values, dim=tuple(range(-self.dimension, 0)), keepdim=True)

    def normalized(self, values: Tensor) -> Tensor:
        return values / self.norms(values)

    def profile(self, values: Tensor, k: int, members: int = 0) -> Tensor:
        """The values as [n_k, m], with every other axis in the columns. If `members` is 1, the
        first axis stays first."""
        lead = values.shape[:members]
        return values.movedim(k - self.dimension, members).reshape(*lead, self.shape[k], -1)

    def marginal(self, values: Tensor, k: int) -> Tensor:
        """[..., n_k]: the sum over the mesh's other axes."""
        others = [j - self.dimension for j in range(self.dimension) if j != k]
        return values.sum(others) if others else values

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
            values = weights.new_zeros(*weights.shape[: -self.dimension], *self.shape)
            values.requires_grad_()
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

    def whole_train(self, values: Tensor, tol: float, like: Tensor) -> Expansion:
        """A padded train of full ranks, which has the graph of `values` in every direction."""
        lines = list(self.lines)
        for k in self.windows:
            lines[k], matrix = open_line(
                lines[k], self.profile(self.normalized(values.detach()), k), _PADDING * tol
            )
            values = self.apply(matrix, values, k)
        size, cores = float(values.detach().norm()), list[Tensor]()
        noise = Randomness().normal(values, *values.shape) * (
            _PADDING * tol / values.numel() ** 0.5
        )
        rest = (values / size + noise)[..., None]
        while rest.ndim > 2:
            unfolding = rest.flatten(-2).flatten(0, -2)
            identity = (
                torch.diag(unfolding.new_ones(unfolding.shape[1]))
                if len(unfolding) >= unfolding.shape[1]
                else None
            )
            right = torch.linalg.qr(unfolding.T).Q if identity is None else identity
            cores.insert(0, right.T.reshape(-1, *rest.shape[-2:]))
            rest = (unfolding @ right).view(*rest.shape[:-2], -1)
        train = Train([rest[None], *cores], math.log(size)).to(like)
        return Expansion(train, Chart(tuple(lines), self.frame).to(like), tol, padded=True)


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
