"""A linear map on a mesh, as a sum of terms P · c · Q.

P and Q are matrices along single axes, and c is a coefficient at each node. Every weak form has
this shape, and so has its transpose.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchflow.mesh.mesh import along

# Pairs of an axis, counted from the end, and a matrix, to be applied in turn. Terms that hold the
# same such tuple share its work.
Matrices = tuple[tuple[int, Tensor], ...]


class Term(NamedTuple):
    outer: Matrices
    coefficient: Tensor | float  # with the mesh's axes last, after any batch axes
    inner: Matrices = ()


def _applied(matrices: Matrices, values: Tensor) -> Tensor:
    for k, matrix in matrices:
        values = along(matrix, values, k)
    return values


def _turned(matrices: Matrices) -> Matrices:
    return tuple((k, matrix.T) for k, matrix in reversed(matrices))


def _composed(matrices: Matrices) -> Tensor:
    return reduce(torch.matmul, (matrix for _, matrix in reversed(matrices)))


def _add_along(total: Tensor, k: int, matrix: Tensor, values: Tensor, factor: float) -> None:
    """total += factor · matrix along axis k of `values`. Nothing is transposed but the matrix."""
    if total.ndim == 2:
        total.addmm_(*((values, matrix.T) if k == -1 else (matrix, values)), alpha=factor)
        return
    (m, n), after = matrix.shape, math.prod(total.shape[k:]) // total.shape[k]
    if k == -1:
        total.view(-1, m).addmm_(values.reshape(-1, n), matrix.T, alpha=factor)
    elif total.numel() == m * after:
        total.view(m, after).addmm_(matrix, values.reshape(n, after), alpha=factor)
    else:
        stack, given = total.view(-1, m, after), values.reshape(-1, n, after)
        stack.baddbmm_(matrix.expand(len(stack), m, n), given, alpha=factor)


class LinearMap:
    """u ↦ diagonal · u + Σ outer(coefficient · inner(u)), on values [..., *shape].

    Coefficients with batch axes give each member its own map. u must then have those axes too.
    """

    def __init__(self, shape: Sequence[int], diagonal: Tensor, terms: Iterable[Term]) -> None:
        self.shape, self.diagonal, self.terms = tuple(shape), diagonal, list(terms)
        self.coefficients = [diagonal, *(term.coefficient for term in self.terms)]
        self._inners = {id(term.inner): term.inner for term in self.terms if term.inner}
        # By outer matrices: each term's place among the coefficients, and its inner matrices' key.
        groups: dict[int, tuple[Matrices, list[tuple[int, int]]]] = {}
        for place, (outer, _, inner) in enumerate(self.terms, 1):
            groups.setdefault(id(outer), (outer, []))[1].append((place, id(inner)))
        self._groups = list(groups.values())

    def __call__(
        self, u: Tensor, out: Tensor | None = None, coefficients: Sequence[Any] = ()
    ) -> Tensor:
        """For a contiguous u. Without `out`, it is differentiable in u and in the coefficients.
        Other `coefficients` may stand in for its own."""
        given = coefficients or self.coefficients
        out = torch.mul(u, given[0], out=out)
        inputs = {key: _applied(matrices, u) for key, matrices in self._inners.items()}
        for outer, terms in self._groups:
            total, rest, factor = out, terms, 1.0
            if outer:
                c, first, rest = given[terms[0][0]], inputs.get(terms[0][1], u), terms[1:]
                total, factor = (
                    (first, c) if isinstance(c, float) and not rest else (first * c, 1.0)
                )
            for place, inner in rest:
                if isinstance(c := given[place], float):
                    total.add_(inputs.get(inner, u), alpha=c)
                else:
                    total.addcmul_(inputs.get(inner, u), c)
            if outer:
                total = _applied(outer[:-1], total) if len(outer) > 1 else total
                _add_along(out, *outer[-1], total, factor)
        return out

    def weights(self, u: Tensor, adjoint: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each coefficient that has a graph, and the derivative of ⟨adjoint, A u⟩ in it. That keeps
        the first axis of `adjoint` [R, ...], which u lacks."""
        inputs, outputs = dict[int, Tensor](), dict[int, Tensor]()
        for outer, c, inner in (Term((), self.diagonal), *self.terms):
            if not (isinstance(c, Tensor) and c.requires_grad):
                continue
            if id(inner) not in inputs:
                inputs[id(inner)] = _applied(inner, u)
            if id(outer) not in outputs:
                outputs[id(outer)] = _applied(_turned(outer), adjoint)
            products = outputs[id(outer)] * inputs[id(inner)]
            shape = len(adjoint), *[1] * (u.ndim - c.ndim), *c.shape
            yield c, products.sum_to_size(shape).view(-1, *c.shape)

    @cached_property
    def T(self) -> LinearMap:
        turned = {
            id(matrices): _turned(matrices)
            for term in self.terms
            for matrices in (term.outer, term.inner)
        }
        terms = (Term(turned[id(q)], c, turned[id(p)]) for p, c, q in self.terms)
        return LinearMap(self.shape, self.diagonal, terms)

    def to(self, dtype: torch.dtype) -> LinearMap:
        cast = {
            id(matrices): tuple((k, matrix.to(dtype)) for k, matrix in matrices)
            for term in self.terms
            for matrices in (term.outer, term.inner)
        }
        terms = (
            Term(cast[id(p)], c if isinstance(c, float) else c.to(dtype), cast[id(q)])
            for p, c, q in self.terms
        )
        return LinearMap(self.shape, self.diagonal.to(dtype), terms)

    def without(self, axis: int) -> LinearMap:
        """With no term that acts along this axis."""
        k = axis - len(self.shape)
        kept = (t for t in self.terms if all(j != k for j, _ in (*t.outer, *t.inner)))
        return LinearMap(self.shape, self.diagonal, kept)

    @property
    def products(self) -> int:
        """How many matrices one call applies."""
        outers = (outer for outer, _ in self._groups)
        return sum(map(len, (*self._inners.values(), *outers)))

    def matrix(self) -> Tensor:
        """[..., N, N], on flattened values."""
        d, size = len(self.shape), math.prod(self.shape)
        if d == 1:  # a term is then a product of its own matrices
            total = torch.diag_embed(self.diagonal)
            for outer, c, inner in self.terms:
                scale = c if isinstance(c, float) else c[..., None, :] if outer else c[..., None]
                part = _composed(outer or inner) * scale
                total = total + (part @ _composed(inner) if outer and inner else part)
            return total
        shapes = (c.shape[:-d] for _, c, _ in self.terms if isinstance(c, Tensor))
        batch = torch.broadcast_shapes(self.diagonal.shape[:-d], *shapes)
        units = torch.diag(self.diagonal.new_ones(size)).view(size, *[1] * len(batch), *self.shape)
        return self(units.expand(size, *batch, *self.shape).contiguous()).flatten(-d).movedim(0, -1)
