"""A linear map on a mesh, as a sum of terms P · c · Q.

P and Q are matrices along single axes, and c is a coefficient at each node. Every weak form has
this shape, and so has its transpose.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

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


def _composed(matrices: Matrices) -> Tensor:
    return reduce(torch.matmul, (matrix for _, matrix in reversed(matrices)))


def _add_along(total: Tensor, k: int, matrix: Tensor, values: Tensor, factor: float) -> None:
    """total += factor · matrix along axis k of `values`. Nothing is transposed but the matrix."""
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
        self._inners = {id(term.inner): term.inner for term in self.terms}
        self._groups: dict[int, list[Term]] = {}
        for term in self.terms:
            self._groups.setdefault(id(term.outer), []).append(term)

    def __call__(self, u: Tensor, out: Tensor | None = None) -> Tensor:
        """For a contiguous u. Without `out`, it is differentiable in u and in the coefficients."""
        out = torch.mul(u, self.diagonal, out=out)
        inputs = {key: _applied(matrices, u) for key, matrices in self._inners.items()}
        for group in self._groups.values():
            outer, c, inner = group[0]
            total, rest, factor = out, group, 1.0
            if outer and isinstance(c, float) and len(group) == 1:
                total, rest, factor = inputs[id(inner)], [], c
            elif outer:
                total, rest = inputs[id(inner)] * c, group[1:]
            for _, c, inner in rest:
                if isinstance(c, float):
                    total.add_(inputs[id(inner)], alpha=c)
                else:
                    total.addcmul_(inputs[id(inner)], c)
            if outer:
                _add_along(out, *outer[-1], _applied(outer[:-1], total), factor)
        return out

    @cached_property
    def T(self) -> LinearMap:
        turned = {
            id(matrices): tuple((k, matrix.T) for k, matrix in reversed(matrices))
            for term in self.terms
            for matrices in (term.outer, term.inner)
        }
        terms = (Term(turned[id(q)], c, turned[id(p)]) for p, c, q in self.terms)
        return LinearMap(self.shape, self.diagonal, terms)

    def __getitem__(self, index: int) -> LinearMap:
        """One member, along the first batch axis."""

        def member(c: Tensor) -> Tensor:
            return c[index] if c.ndim > len(self.shape) else c

        terms = (Term(p, c if isinstance(c, float) else member(c), q) for p, c, q in self.terms)
        return LinearMap(self.shape, member(self.diagonal), terms)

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
        outers = (group[0].outer for group in self._groups.values())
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
