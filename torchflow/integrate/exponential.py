"""exp(s A) for a dense matrix A, by scaling and squaring. The squares give every s in [0, 1].

The first step, of length h, is a polynomial of degree 11: Taylor's in h A or, for a stiff matrix,

    exp(s h A) ≈ Σ_k L_k(s / γ) Wᵏ,    W = 1 − (1 − γ h A)⁻¹,

with the Laguerre polynomials of order −1. That rational step damps what it does not resolve.
"""

import math
from copy import copy
from typing import Any

import torch
from torch import Tensor

from torchflow.clock import check_time

_DEGREE = 11
SERIES_REACH = 0.5  # the norm up to which Taylor's series is exact to rounding
_POLE = 0.19883544459841504  # γ: 1 / γ is the root of L₁₁ that makes the step L-stable


def _polynomial(matrix: Tensor, weights: list[float]) -> Tensor:
    """Σ_k weights[k] matrixᵏ, in five products."""
    square = matrix @ matrix
    identity = torch.diag(matrix.new_ones(matrix.shape[-1])).expand_as(matrix)
    powers = torch.stack([identity, matrix, square, square @ matrix])
    parts = matrix.new_tensor(weights).view(3, 4) @ powers.flatten(1)
    (low, middle, high), fourth = parts.view(3, *matrix.shape), square @ square
    return low + fourth @ (middle + fourth @ high)


class Exponential:
    """Of `matrix` [..., n, n]. It acts on states that are rows [..., B, n], and is differentiable.

    The first step is h = 2^−levels, with at least so many `levels`. Nothing is read from the device
    if a bound on the matrix's `norm` is given. A `stiff` matrix gets no more levels, whatever its
    norm. Its results are right only after several steps: for a diffusion, to about 1e-7 after 8.
    It stands for mass⁻¹ matrix if a `mass` is given, which may be all but singular.
    """

    def __init__(
        self,
        matrix: Tensor,
        levels: int = 0,
        norm: float | None = None,
        stiff: bool = False,
        mass: Tensor | None = None,
    ) -> None:
        if not stiff:
            norm = float(matrix.detach().abs().sum(-1).max()) if norm is None else norm
            if not math.isfinite(norm):
                raise FloatingPointError
            levels = max(levels, math.ceil(math.log2(norm / SERIES_REACH + 1e-300)))
        self.levels, self._stiff = levels, stiff
        self._short, self._squares = matrix.mT * 2.0**-levels, list[Tensor]()
        if stiff:
            identity = torch.diag(matrix.new_ones(matrix.shape[-1]))
            inverse = torch.linalg.inv_ex(
                (identity if mass is None else mass.mT) - _POLE * self._short
            )[0]
            self._short = identity - (inverse if mass is None else mass.mT @ inverse)

    @property
    def T(self) -> "Exponential":
        """That of the transposed matrix, from the same squares."""
        other = copy(self)
        other._short, other._squares = self._short.mT, [square.mT for square in self._squares]
        return other

    def _weights(self, s: Tensor | float) -> list[Any]:
        """Of the polynomial that goes the share s of the first step."""
        weights: list[Any] = [1.0, -s / _POLE if self._stiff else s]
        for k in range(1, _DEGREE):
            before, last = weights[-2:]
            rise = (2 * k + weights[1]) * last - (k - 1) * before if self._stiff else s * last
            weights.append(rise / (k + 1))
        return weights

    def _step(self, rows: Tensor, weights: list[Any]) -> Tensor:
        """By Horner's rule."""
        total = weights.pop() * rows
        for weight in reversed(weights):
            total = total @ self._short
            if isinstance(weight, float):
                total.add_(rows, alpha=weight)
            else:
                total.addcmul_(rows, weight)
        return total

    def power(self, level: int = 0) -> Tensor:
        """exp(A / 2^level)ᵀ, which multiplies rows from the right."""
        squares = self._squares
        if not squares:
            squares.append(_polynomial(self._short, self._weights(1.0)))
        while len(squares) <= self.levels - level:
            check_time()
            squares.append(squares[-1] @ squares[-1])
        return squares[self.levels - level]

    def in_steps(self, rows: Tensor) -> Tensor:
        """rows @ power(), with no product of matrices. It suits few rows and few levels."""
        for _ in range(2**self.levels):
            rows = self._step(rows, self._weights(1.0))
        return rows

    def orbit(self, rows: Tensor, doublings: int, early: int = 0) -> Tensor:
        """The states [early + 2^doublings, ..., B, n] at the `orbit_times`."""
        first = [rows @ self.power(doublings + level) for level in range(early, 0, -1)]
        even = rows @ self.power(doublings)
        for level in range(doublings, 0, -1):
            even = torch.cat([even, even @ self.power(level)], -2)
        return torch.cat([*first, even], -2).unflatten(-2, (-1, rows.shape[-2])).movedim(-3, 0)

    def at(self, rows: Tensor, shares: Tensor, digits: int | None = None) -> Tensor:
        """Each of the `rows` [..., B, n] at its own s, from `shares` [..., B] in [0, 1]. If those
        are known to have only so many binary `digits`, the rest cost nothing."""
        exact = digits is not None and digits <= self.levels
        levels = digits if exact and digits is not None else self.levels
        counts = shares.double() * 2.0**levels
        whole = counts.round() if exact else counts.floor().clamp_max(2.0**levels - 1)
        if not exact:
            weights = self._weights((counts - whole).to(rows)[..., None])
            # The whole steps of a stiff matrix damp all that the higher terms would mend.
            rows = self._step(rows, weights[: _DEGREE // 2 + 2] if self._stiff else weights)
        places = 2.0 ** torch.arange(levels + exact, dtype=whole.dtype, device=whole.device)
        bits = (whole[..., None] / places).floor() % 2 > 0
        for place, bit in enumerate(bits.split(1, -1) if len(places) else ()):
            rows = torch.where(bit, rows @ self.power(levels - place), rows)
        return rows


def orbit_times(doublings: int, early: int = 0) -> list[float]:
    """2^doublings even shares of a step, after `early` ones that halve toward its start."""
    steps = [2.0**-level for level in range(early, 0, -1)] + list(range(1, 2**doublings + 1))
    return [step / 2**doublings for step in steps]
