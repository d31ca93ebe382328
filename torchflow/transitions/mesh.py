"""A full grid in an affine frame, and the way from a train to values on it and back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from torchflow.fields.expansion import Expansion
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.tensor.rounding import canonical, rank_for
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import Cores, Train
from torchflow.transitions.axes import Axis, Window


def along(matrix: Tensor, values: Tensor, k: int) -> Tensor:
    """`matrix` [m, n] applied to axis k of `values`, counted from the end (k < 0)."""
    if k == -1:
        return values @ matrix.T
    return (matrix @ values.flatten(k + 1)).unflatten(-1, values.shape[k + 1 :])


@dataclass(frozen=True, eq=False)
class Mesh:
    """Values on it are [..., n_1, …, n_d]. The frame mixes windows only."""

    axes: tuple[Axis, ...]
    frame: Frame

    @property
    def dimension(self) -> int:
        return len(self.axes)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.n for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def windows(self) -> list[int]:
        return [k for k, axis in enumerate(self.axes) if isinstance(axis, Window)]

    def spread(self, vector: Tensor, k: int) -> Tensor:
        """A vector [n_k], shaped to broadcast along axis k."""
        return vector.view(-1, *[1] * (self.dimension - 1 - k))

    def apply(self, matrix: Tensor, values: Tensor, k: int) -> Tensor:
        return along(matrix, values, k - self.dimension)

    @cached_property
    def weights(self) -> Tensor:
        parts = (self.spread(axis.weights, k) for k, axis in enumerate(self.axes))
        return reduce(torch.mul, parts)

    @cached_property
    def points(self) -> Tensor:
        """x [N, d]."""
        y = torch.stack(torch.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij"), -1)
        return self.frame.place(y.view(-1, self.dimension)).contiguous()

    def norm(self, values: Tensor) -> Tensor:
        """The L² norm in y, [...]."""
        return (values.square().flatten(-self.dimension) @ self.weights.flatten()).sqrt()

    def profile(self, values: Tensor, k: int) -> Tensor:
        """Values [n_k, m] along axis k, whose columns carry the other axes' quadrature weights."""
        others = self.weights / self.spread(self.axes[k].weights, k)
        return (values * others.sqrt()).movedim(k - self.dimension, 0).reshape(self.shape[k], -1)

    def carried(self, values: Tensor, axes: Sequence[Axis]) -> tuple[Mesh, Tensor]:
        """The same function on other axes of this frame."""
        for k in sorted(range(self.dimension), key=lambda k: axes[k].n / self.shape[k]):
            if axes[k] != self.axes[k]:
                values = self.apply(self.axes[k].transfer(axes[k]), values, k)
        return Mesh(tuple(axes), self.frame), values.contiguous()

    def expansion(self, values: Tensor, floor: float, before: Expansion) -> Expansion:
        """The train of `values`, right to the relative error `floor`, in `before`'s dtype."""
        like, roots, size = (
            before.chart.like,
            [a.weights.sqrt() for a in self.axes],
            self.norm(values),
        )
        train = canonical(Train(_decomposed(values * self.weights.sqrt() / size, floor)))
        profiles = zip(self.axes, TangentSpace(train).profiles, roots, strict=True)
        found = [axis.line_for(z / root[:, None], floor, like) for axis, z, root in profiles]
        train = train.apply([matrix / root for (_, matrix), root in zip(found, roots)])
        train = canonical(train.scaled(math.log(size))).to(like)
        return Expansion(
            train, Chart(tuple(line for line, _ in found), self.frame.like(like)), before.tol
        )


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


def contracted(cores: Cores) -> Tensor:
    return reduce(lambda a, b: torch.tensordot(a, b, 1), cores)[0, ..., 0].contiguous()
