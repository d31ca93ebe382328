"""exp(s A) for a dense matrix A, by scaling and squaring. The squares give every s in [0, 1]."""

import math

import torch
from torch import Tensor

_SERIES = [[1 / math.factorial(4 * i + j) for j in range(4)] for i in range(3)]
SERIES_REACH = 0.5  # the norm up to which that series, of degree 11, is exact to rounding


def _series(matrix: Tensor) -> Tensor:
    """Taylor's series of the exponential, in five products."""
    square = matrix @ matrix
    identity = torch.diag(matrix.new_ones(matrix.shape[-1])).expand_as(matrix)
    powers = torch.stack([identity, matrix, square, square @ matrix])
    low, middle, high = (matrix.new_tensor(_SERIES) @ powers.flatten(1)).view(3, *matrix.shape)
    fourth = square @ square
    return low + fourth @ (middle + fourth @ high)


class Exponential:
    """Of `matrix` [..., n, n]. It acts on states that are rows [..., B, n], and is differentiable.

    The series is taken over s = 2^−levels, with at least so many `levels`. Nothing is read from
    the device if a bound on the matrix's `norm` is given.
    """

    def __init__(self, matrix: Tensor, levels: int = 0, norm: float | None = None) -> None:
        norm = float(matrix.detach().abs().sum(-1).max()) if norm is None else norm
        if not math.isfinite(norm):
            raise FloatingPointError
        self.levels = max(levels, math.ceil(math.log2(norm / SERIES_REACH + 1e-300)))
        self._short = matrix.mT * 2.0**-self.levels
        self._squares = [_series(self._short)]

    def power(self, level: int = 0) -> Tensor:
        """exp(A / 2^level)ᵀ, which multiplies rows from the right."""
        while len(self._squares) <= self.levels - level:
            self._squares.append(self._squares[-1] @ self._squares[-1])
        return self._squares[self.levels - level]

    def orbit(self, rows: Tensor, doublings: int, early: int = 0) -> Tensor:
        """The states [early + 2^doublings, B, n] at the `orbit_times`, for one matrix."""
        first = [rows @ self.power(doublings + level) for level in range(early, 0, -1)]
        even = rows @ self.power(doublings)
        for level in range(doublings, 0, -1):
            even = torch.cat([even, even @ self.power(level)])
        return torch.cat([*first, even]).view(-1, *rows.shape)

    def at(self, rows: Tensor, shares: Tensor) -> Tensor:
        """Each of the `rows` [..., B, n] at its own s, from `shares` [..., B] in [0, 1]."""
        counts = shares.double() * 2.0**self.levels
        whole = counts.floor().clamp_max(2.0**self.levels - 1)
        rest, start = (counts - whole).to(rows)[..., None], rows
        for order in range(11, 0, -1):
            rows = torch.addcmul(start, rows @ self._short, rest, value=1 / order)
        places = 2.0 ** torch.arange(self.levels, dtype=whole.dtype, device=whole.device)
        digits = (whole[..., None] / places).floor() % 2 > 0
        for place, digit in enumerate(digits.split(1, -1) if self.levels else ()):
            rows = torch.where(digit, rows @ self.power(self.levels - place), rows)
        return rows


def orbit_times(doublings: int, early: int = 0) -> list[float]:
    """2^doublings even shares of a step, after `early` ones that halve toward its start."""
    steps = [2.0**-level for level in range(early, 0, -1)] + list(range(1, 2**doublings + 1))
    return [step / 2**doublings for step in steps]
