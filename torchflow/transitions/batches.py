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
from torchflow.integrate import chebyshev, polynomial
from torchflow.mesh.coefficients import Coefficients, Entries
from torchflow.mesh.functional import point_rows
from torchflow.mesh.mesh import Mesh
from torchflow.mesh.operator import Operator
from torchflow.parameters.graph import with_backward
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

    @property
    def rows(self) -> Tensor:
        """Those of the `times`, as `Sde` takes them."""
        return self.pairs.rows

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
            chunk = places[index]
            result = result.index_put((index,), self[chunk]._with_gradient(values[chunk]))
        return result

    def _with_gradient(self, values: Tensor) -> Tensor:
        fixed, ends = replace(self, pairs=self.pairs.detach()), (self.pairs.x0, self.pairs.x1)
        return through_coefficients(
            self.sde, fixed.times, fixed.points, self.rows, fixed.log_densities, ends, values
        )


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


def by_solves(mesh: Mesh, terms: Tensor, u: Tensor, steps: int, degree: int) -> Tensor:
    """exp(A) u, where each member has its own A, with one factorisation and no product of matrices.

    A step of length h is a Chebyshev series in R = (1 − γ h A)⁻¹. With γ = 1 / degree, its error
    is about 2.4^−degree of the step's start, however stiff A is, if its spectrum is real.
    """
    operator = operator_of(mesh, terms := terms / (degree * steps))
    matrix = operator_of(mesh, terms.detach()).linear.matrix().neg_()
    matrix.diagonal(dim1=1, dim2=2).add_(1)
    factors = torch.linalg.lu_factor_ex(matrix)[:2]

    def solve(u: Tensor, adjoint: bool = False) -> Tensor:
        return torch.linalg.lu_solve(*factors, u.flatten(1)[..., None], adjoint=adjoint).view_as(u)

    def mapped(u: Tensor) -> Tensor:
        """(2 R − 1) u. Since d(R u) = R (du + γ h dA R u), its gradient needs no matrix."""
        check_time()
        found = solve(u.detach())
        if torch.is_grad_enabled():
            (found,) = with_backward(
                [found], [u + operator(found)], lambda _, w: [solve(w[0], True)]
            )
        return 2 * found - u

    values = ((1 - 1 / u.new_tensor(chebyshev.nodes(degree + 1))) * degree).exp()
    weights = chebyshev.series(values).tolist()
    for _ in range(steps):
        before, term = u, mapped(u)
        u = weights[0] * before + weights[1] * term
        for weight in weights[2:]:
            before, term = term, 2 * mapped(term) - before
            u = u.add(term, alpha=weight)
    return u
