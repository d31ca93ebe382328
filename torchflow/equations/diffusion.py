"""A diffusion tensor in any of its shapes, as Σ_m weights_m(x) · B_m."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchflow.calculus import by_axis, own_derivatives, pull, require_uniform, tracked
from torchflow.calling import UserFunction, as_tensor
from torchflow.parameters.graph import leaves

_FEW = 1000  # points, up to which derivatives cost little


@dataclass(frozen=True)
class Diffusion:
    matrices: Tensor  # [M, d, d]
    weights: Tensor | None = None  # [M, N]
    slope: Tensor | None = None  # Σ_i ∂_i D_ij as [N, d]
    bend: Tensor | None = None  # Σ_ij ∂_i ∂_j D_ij as [N]
    indefinite: Tensor | None = None


def symmetric_basis(like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """B [M, d, d] with D = Σ_m D[i_m, j_m] B_m for any symmetric D, and the indices i, j."""
    d = len(like)
    i, j = torch.triu_indices(d, d, device=like.device)
    basis, m = like.new_zeros(len(i), d, d), torch.arange(len(i), device=like.device)
    basis[m, i, j] = basis[m, j, i] = 1
    return basis, i, j


def diagonal_of(flat: Tensor, d: int) -> Tensor:
    """D_ii [..., d], from a number [..., 1], a diagonal or a flattened matrix [..., d²]."""
    return (flat[..., :: d + 1] if flat.shape[-1] > d else flat).expand(*flat.shape[:-1], d)


def entry_scales(flat: Tensor, d: int) -> Tensor:
    """√|D_ii D_jj| [..., d²]: the size, in any units, beside which an entry D_ij is judged."""
    roots = diagonal_of(flat, d).abs().sqrt()
    return (roots[..., None] * roots[..., None, :]).flatten(-2)


def as_matrices(values: Tensor, d: int) -> Tensor:
    """Scalars [N], diagonals [N, d] or matrices, as [N, d, d]."""
    if values.ndim == 3:
        return values
    return torch.diag_embed(values.reshape(len(values), -1).expand(-1, d))


def indefinite(matrices: Tensor) -> Tensor:
    """Which of [N, d, d] have a negative direction beyond rounding, whatever the axes' units."""
    sizes = matrices.diagonal(dim1=1, dim2=2).abs().sqrt().clamp_min(1e-30)
    scaled = matrices / sizes[:, :, None] / sizes[:, None]
    margin = torch.diag(torch.full_like(sizes[0], 1e-5))
    return torch.linalg.cholesky_ex(scaled + margin).info > 0


class DiffusionField:
    """A constant (number, [d], [d, d]), or a callable that gives one or [N], [N, d], [N, d, d]."""

    def __init__(self, value: Any, name: str, like: Tensor) -> None:
        self.name, self._like = name, like
        # What it is expected to be, which is checked at each use.
        self._uniform = self._divergence_free = False
        self.given = value
        self._function = UserFunction(value, name) if callable(value) else None

    def expecting(self, uniform: bool, divergence_free: bool) -> "DiffusionField":
        other = copy(self)
        other._uniform, other._divergence_free = uniform, divergence_free
        return other

    def with_rows(self, rows: Tensor | None) -> "DiffusionField":
        other = copy(self)
        other._function = self._function and self._function.with_rows(rows)
        return other

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        """[n], [n, d] or [n, d, d], where n is N, or 1 for a constant."""
        count, d = x.shape
        values = self._function(t, x) if self._function else as_tensor(self.given, self.name, x)
        leads = (count, 1) if self._function else ()
        if values.ndim and len(values) in leads and values.shape[1:] in ((), (1,), (d,), (d, d)):
            values = values if values.stride(0) else values[:1]  # a constant, expanded
            return values[:, 0] if values.shape[1:] == (1,) else values
        if values.shape in ((), (d,), (d, d)):
            return values[None]
        more = f", or [N], [N, {d}] or [N, {d}, {d}] with N = {count}" if self._function else ""
        raise ValueError(
            f"{self.name} must be a number, [{d}] or [{d}, {d}]{more} for a field of dimension "
            f"{d}, got shape {list(values.shape)}"
        )

    def flat(self, t: Tensor, x: Tensor) -> Tensor:
        """[n, 1], [n, d] or [n, d²]."""
        values = self(t, x)
        return values.reshape(len(values), -1)

    def uniform_at(self, t: Tensor, x: Tensor) -> bool:
        values = self(t, x)
        return len(values) == 1 or bool((values == values[:1]).all())

    def average(self, t: Tensor, x: Tensor) -> Tensor:
        """The mean matrix [d, d] over the points."""
        return as_matrices(self(t, x).mean(0, keepdim=True), x.shape[1])[0]

    def diagonal(self, t: Tensor, x: Tensor) -> Tensor:
        """D_ii as [N, d]."""
        return diagonal_of(self.flat(t, x), x.shape[1]).expand_as(x)

    def _constant(self, values: Tensor, count: int, audit: bool) -> Diffusion:
        matrices = as_matrices(values[:1], len(self._like))
        bad = indefinite(matrices.detach()).expand(count) if audit and self._function else None
        return Diffusion((matrices + matrices.mT) / 2, indefinite=bad)

    def evaluate(self, t: Tensor, x: Tensor, second: bool, audit: bool) -> Diffusion:
        """With its divergence, and with `second` the divergence of that."""
        keep = torch.is_grad_enabled()
        if self._function is None or (self._uniform and not keep):
            values = self(t, x)
            if len(values) == 1 or (values == values[:1]).all():
                return self._constant(values, len(x), audit)
        if self._divergence_free and not keep and len(x) > _FEW:
            if audit and self._ignores_own_axes(t, x, values := _simplest(self(t, x), False)):
                return self._spanned(values, True)
            # It had no divergence at the start, so a share of these points is check enough.
            share = x[:: (len(x) // _FEW + 1) | 1]
            if not audit and self.evaluate(t, share, second, True).slope is None:
                return self.without_divergence(t, x)
        with torch.enable_grad():
            x = tracked(x)
            values = self(t, x)
            if not (values.requires_grad and _depends(values, x)):
                require_uniform(self, self.name, t, x, values)
                values = values if keep else values.detach()
                if (values != values[:1]).any():
                    return self._spanned(_simplest(values, keep), audit)
                return self._constant(values, len(x), audit)
            result = self._varying(values, x, second, keep, audit)
        if keep:
            return result
        parts = {name: part.detach() for name, part in vars(result).items() if part is not None}
        return Diffusion(**parts)

    def _ignores_own_axes(self, t: Tensor, x: Tensor, values: Tensor) -> bool:
        """Whether each D_ii of a diagonal stays the same when x_i is taken from another point.
        That shows what its derivative would, in half the time."""
        if values.shape != x.shape:
            return False
        for k, others in enumerate(by_axis(x).roll(len(x) // 3 | 1, 1)):
            moved = x.clone()
            moved[:, k] = others
            if not torch.equal(self.diagonal(t, moved)[:, k], values[:, k]):
                return False
        return True

    def without_divergence(self, t: Tensor, x: Tensor) -> Diffusion:
        """For points at which it is known to have none."""
        values = self(t, x)
        if len(values) == 1 or (self._uniform and (values == values[:1]).all()):
            return self._constant(values, len(x), False)
        return self._spanned(_simplest(values, False), False)

    def _spanned(self, values: Tensor, audit: bool) -> Diffusion:
        if values.ndim == 3:
            matrices, i, j = symmetric_basis(self._like)
            bad = indefinite(values.detach()) if audit else None
            return Diffusion(matrices, values[:, i, j].T.contiguous(), indefinite=bad)
        identity = torch.diag(torch.ones_like(self._like))
        matrices = identity[None] if values.ndim == 1 else torch.diag_embed(identity)
        weights = by_axis(values.reshape(len(values), -1))
        return Diffusion(matrices, weights, indefinite=(weights < 0).any(0) if audit else None)

    def _varying(
        self, values: Tensor, x: Tensor, second: bool, keep: bool, audit: bool
    ) -> Diffusion:
        values, deep = _simplest(values, keep), keep or second
        if values.ndim == 1:
            slope = pull(values, x, x.new_ones(()), deep)
        elif values.ndim == 2:
            slope = own_derivatives(values, x, deep).T
        else:
            rows = [own_derivatives(row, x, deep).sum(0) for row in values.unbind(1)]
            slope = torch.stack(rows, 1)
        spanned = self._spanned(values, audit)
        if not keep and not slope.any():
            return spanned
        bend = own_derivatives(slope, x, keep).sum(0) if second else None
        return replace(spanned, slope=slope, bend=bend)


def _simplest(values: Tensor, keep: bool) -> Tensor:
    """Matrices made symmetric, or cut to their diagonals if a gradient needs no more."""
    if values.ndim < 3:
        return values
    diagonals = values.diagonal(dim1=1, dim2=2)
    if not keep and not (values - torch.diag_embed(diagonals)).any():
        return diagonals
    return (values + values.mT) / 2


def _depends(values: Tensor, x: Tensor) -> bool:
    return any(leaf is x for leaf in leaves(values)) if x.is_leaf else True
