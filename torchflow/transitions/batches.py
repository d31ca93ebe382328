"""A batch of densities on one mesh, each with its own start, coefficients and point of reading.

The coefficients are stacked as `terms` [B, 1 + d + d², n_1, …, n_d]: a growth rate, the velocity
and the diffusion. In that form they can be scaled by a time, or blended by the Magnus scheme.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeVar

import torch
from torch import Tensor

from torchflow.clock import check_time
from torchflow.integrate import polynomial
from torchflow.mesh.coefficients import Coefficients, Entries
from torchflow.mesh.functional import point_rows
from torchflow.mesh.mesh import Mesh
from torchflow.mesh.operator import Operator
from torchflow.transitions.coefficients import Sde
from torchflow.transitions.deferred import deferred, through_coefficients
from torchflow.transitions.pairs import Pairs

CACHED = 1 << 16  # values that advance together, so that they stay in cache
CALL = 4000  # the overhead of one call of the operator, in nodes
_KEPT_VALUES = 1 << 25  # in the terms of a graph; past these it is built one series at a time
_SERIES_ERROR = 2e-3  # of tol: a density is also read far below its peak

B = TypeVar("B", bound="Batch")


@dataclass(frozen=True, eq=False)
class Batch(ABC):
    """Pairs with a discretisation, which needs the coefficients at its `times` and `points`."""

    sde: Sde
    pairs: Pairs

    def __getitem__(self: B, index: Tensor) -> B:
        return replace(self, pairs=self.pairs[index])

    @property
    @abstractmethod
    def times(self) -> Tensor:
        """[T]."""

    @abstractmethod
    def points(self) -> Tensor:
        """x [T, P, d]."""

    @abstractmethod
    def chunks(self) -> tuple[Tensor, ...]:
        """The indices of the pairs that advance together."""

    @abstractmethod
    def log_densities(self, drift: Tensor, noise: Tensor, x0: Tensor, x1: Tensor) -> Tensor:
        """[B], differentiable in all four."""

    def attached(self, values: Tensor, places: Tensor) -> Tensor:
        """The known log densities `values[places]`, with their gradients."""
        result = values[places]
        for index in self[places].chunks():
            pairs = (chunk := self[places[index]]).pairs
            chunk, ends = replace(chunk, pairs=pairs.detach()), (pairs.x0, pairs.x1)
            found = through_coefficients(
                self.sde,
                chunk.times,
                chunk.points,
                chunk.log_densities,
                ends,
                values[places[index]],
            )
            result = result.index_put((index,), found)
        return result


def terms_of(mesh: Mesh, growth: Tensor, velocity: Tensor, diffusion: Tensor) -> Tensor:
    """From values [..., P], [..., P, d] and [..., P, d, d] at the mesh's points."""
    parts = [growth[..., None, :], velocity.mT, diffusion.flatten(-2).mT]
    return torch.cat(parts, -2).unflatten(-1, mesh.shape)


def operator_of(mesh: Mesh, terms: Tensor) -> Operator:
    d = mesh.dimension
    growth, *parts = (part.contiguous() for part in terms.unbind(1))
    diffusion: Entries = {
        divmod(index, d): entry
        for index, entry in enumerate(parts[d:])
        if entry.requires_grad or entry.any()
    }
    return Operator(mesh, Coefficients(parts[:d], diffusion, growth))


def rates(mesh: Mesh, terms: Tensor) -> tuple[Tensor, Tensor]:
    """The operator's `bounds` [B], with the first lowered where a basis knows it to be too high."""
    transport, damping = operator_of(mesh, terms).bounds
    stiffness = (line.basis.stiffness for line in mesh.lines)
    return transport * max(first / math.sqrt(second) for first, second in stiffness), damping


def point_masses(mesh: Mesh, y: Tensor) -> Tensor:
    """The stored values [B, n_1, …, n_d] of a delta function at each of y [B, d]."""
    rows = (row / line.scale for row, line in zip(point_rows(mesh, y), mesh.lines))
    return reduce(lambda u, v: u[..., None] * v.view(len(v), *[1] * (u.ndim - 1), -1), rows)


def values_at(mesh: Mesh, u: Tensor, y: Tensor) -> Tensor:
    """Each of u [B, n_1, …, n_d] at its own point of y [B, d], as [B]."""
    for row in reversed(point_rows(mesh, y)):
        u = (u * row.view(len(row), *[1] * (u.ndim - 2), -1)).sum(-1)
    return u


def by_series(mesh: Mesh, terms: Tensor, u: Tensor, tol: float) -> Tensor:
    """exp(A) u, where A has the `terms`."""
    transport, damping = (rate.max() for rate in rates(mesh, terms))
    large = polynomial.products(transport, damping) * u.numel() > _KEPT_VALUES
    parts = math.ceil(polynomial.substeps(transport)) if large else 1

    def advance(terms: Tensor, u: Tensor) -> Tensor:
        operator, accuracy = operator_of(mesh, terms), _SERIES_ERROR * tol / parts

        def product(u: Tensor) -> Tensor:
            check_time()
            return operator(u)

        return polynomial.exponential(product, u, transport / parts, damping / parts, accuracy)

    if not large:
        return advance(terms, u)
    terms = terms / parts
    for _ in range(parts):
        u = deferred(advance, terms, u)
    return u
