"""The path of x' = A x over a step, from products with A alone.

A Krylov space is built without reading any tensor's value, and is then judged by a single read, so
that a device is seldom made to wait.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor

_MAX_VECTORS = 64
_MAX_RESTARTS = 24
_LEAST_SHARE = 1e-5  # of a step, that one Krylov space must reach
_INVARIANT = 30  # machine epsilons: what is left of a product that lies in the space
_FAINT = 0.1  # of the tolerance: directions of the path that are left out
_MOST_DAMPING = 5.0  # of a residual, that the error estimate counts on
_DOUBLINGS = 5
_EVEN = 2**_DOUBLINGS  # evenly spaced snapshots on each Krylov space
_SERIES = [[1 / math.factorial(4 * i + j) for j in range(4)] for i in range(3)]
_SERIES_REACH = 0.5  # the norm up to which that series is exact to rounding
_RATE_MARGIN = 1.5  # on the last problem's norm, as a guess at the next one's

# Writes A x into its second argument. Both are flat.
Product = Callable[[Tensor, Tensor], object]


@dataclass(frozen=True)
class Guess:
    """What the last problem needed, to be tried first on a like one."""

    vectors: int = 10
    rate: float = 0.0  # the norm of A on the Krylov space


@dataclass(frozen=True)
class Path:
    """`rows` [q, N]: the start and the end at norm 1, then what else the path spans, weighted by
    how long it is there."""

    rows: Tensor
    growth: Tensor  # log(‖end‖ / ‖start‖)
    guess: Guess
    products: int


@dataclass(frozen=True)
class _Leg:
    """As much of a path as one Krylov space reaches."""

    end: Tensor  # at norm 1
    rows: Tensor
    growth: Tensor
    share: float  # of the time that was asked for


def _read(parts: Sequence[Tensor]) -> list[list[float]]:
    """Vectors as lists, in one read."""
    values = iter(torch.cat(list(parts)).tolist())
    return [list(islice(values, len(part))) for part in parts]


def _exponential(matrix: Tensor) -> Tensor:
    """Of a small matrix, by its series to degree 11, in five products."""
    square = matrix @ matrix
    powers = torch.stack([torch.diag(torch.ones_like(matrix[0])), matrix, square, square @ matrix])
    low, middle, high = (matrix.new_tensor(_SERIES) @ powers.flatten(1)).view(3, *matrix.shape)
    fourth = square @ square
    return torch.addmm(low, fourth, torch.addmm(middle, fourth, high))


def _snapshots(matrix: Tensor, early: int) -> tuple[Tensor, Tensor]:
    """exp(s · matrix) e₁ as columns, and the span of s that each stands for.

    The last `_EVEN` are evenly spaced up to s = 1. The `early` ones before them halve toward s = 0.
    """
    power, columns = _exponential(matrix * (2.0**-early / _EVEN)), []
    for _ in range(early):
        columns.append(power[:, :1])
        power = power @ power
    even = power[:, :1]
    for level in range(_DOUBLINGS):
        power = power @ power if level else power
        even = torch.cat([even, power @ even], 1)
    spans = [2.0**-level / _EVEN for level in range(early, 0, -1)] + [1 / _EVEN] * _EVEN
    return torch.cat([*columns, even], 1), matrix.new_tensor(spans)


@dataclass(frozen=True)
class _Trial:
    """A path in a Krylov space's own coordinates."""

    columns: Tensor  # the snapshots, at norm 1
    directions: Tensor  # of their weighted span, strongest first
    sizes: list[float]
    growth: float
    errors: list[float]  # at each even snapshot, the relative residual gathered so far


class _Arnoldi:
    """A V_m = V_{m+1} H, grown a vector at a time.

    One pass of Gram-Schmidt may leave V less than orthogonal, but this relation holds all the same,
    and so does the residual that follows from it.
    """

    def __init__(self, product: Product, start: Tensor, guess: Guess) -> None:
        self._product, self.size, self.guess = product, 0, guess
        self._most = min(_MAX_VECTORS, len(start))
        self._basis = start.new_empty(self._most + 1, len(start))
        self._basis[0] = start
        self._columns = start.new_zeros(self._most, self._most + 1)

    def _grow(self, size: int) -> None:
        basis, vector = self._basis, self._basis[self.size]
        tiny = torch.finfo(basis.dtype).tiny
        for j in range(self.size, size):
            known, column, fresh = basis[: j + 1], self._columns[j], basis[j + 1]
            self._product(vector, fresh)
            fresh.addmv_(known.T, torch.mv(known, fresh, out=column[: j + 1]), alpha=-1)
            vector = fresh.div_(torch.dot(fresh, fresh, out=column[j + 1]).add_(tiny).sqrt_())
        self.size = max(self.size, size)

    def _trial(self, h: float, count: int) -> _Trial:
        """Over the first `count` even parts of h."""
        size, rate = self.size, self.guess.rate * _RATE_MARGIN
        whole = self._columns[:size, : size + 1].T
        early = max(math.ceil(math.log2(abs(h) * rate / (_SERIES_REACH * _EVEN) + 1e-30)), 0)
        columns, spans = (part[..., : early + count] for part in _snapshots(h * whole[:-1], early))
        norms = torch.linalg.vector_norm(columns, dim=0)
        columns = (columns / norms).nan_to_num_(1.0, 1.0, 1.0)
        directions, sizes, _ = torch.linalg.svd(columns * spans.sqrt(), False)
        gathered = (columns[-1].abs() * spans).cumsum(0)[early:]
        parts = (
            whole.abs().sum(0),
            whole.diagonal(-1),
            whole.diagonal()[-3:],
            gathered,
            sizes,
            norms,
        )
        rates, lengths, diagonal, errors, values, ends = _read(parts)
        if not math.isfinite(sum(rates)):
            raise FloatingPointError
        noise = _INVARIANT * torch.finfo(whole.dtype).eps
        spent = next((j + 1 for j in range(size) if lengths[j] <= noise * rates[j]), size)
        self.guess = Guess(self.guess.vectors, max(rates[:spent]))
        if spent < size:  # the space is invariant, and later vectors are rounding noise
            self.size = self._most = spent
        if spent < size or abs(h) * max(rates) > _SERIES_REACH * _EVEN * 2**early:
            return self._trial(h, count)
        # The residual points along the last vector, which diffusion soon damps.
        damping = -h * sum(diagonal) / len(diagonal)
        weight = abs(h) * lengths[-1] / min(max(damping / 10, 1.0), _MOST_DAMPING)
        weight *= lengths[-1] > noise * rates[-1]
        errors = [error * weight for error in errors]
        if not 0 < ends[-1] < math.inf:
            return _Trial(columns, directions, values, 0.0, [*errors[:-1], math.inf])
        return _Trial(columns, directions * sizes, values, math.log(ends[-1]), errors)

    def _leg(self, trial: _Trial, share: float, floor: float) -> _Leg:
        count = max(sum(size > floor for size in trial.sizes), 1)
        chosen = torch.cat([trial.columns[:, -1:], trial.directions[:, :count]], 1)
        rows = chosen.T @ self._basis[: self.size]
        length = torch.linalg.vector_norm(rows[0])
        return _Leg(rows[0] / length, rows[1:], trial.growth + length.log(), share)

    def leg(self, h: float, tol: float) -> _Leg:
        size, share = self.guess.vectors, 1.0
        while share > _LEAST_SHARE:
            self._grow(min(size, self._most))
            trial = self._trial(share * h, _EVEN)
            # The error falls about as exp(−c m²).
            gained = math.log(min(max(trial.errors[-1], 1e-300) / 30, 0.03))
            wanted = math.ceil(self.size * min(math.sqrt(math.log(tol / 60) / gained), 2))
            if trial.errors[-1] <= share * tol:
                vectors = max(wanted, 3 * self.size // 4, 2) if share == 1 else _MAX_VECTORS
                self.guess = Guess(vectors, self.guess.rate)
                return self._leg(trial, share, tol * _FAINT)
            if self.size < self._most:
                size = max(wanted, self.size + 3)
                continue
            allowed = [share * tol * (k + 1) / _EVEN for k in range(_EVEN)]
            good = sum(error <= limit for error, limit in zip(trial.errors, allowed, strict=True))
            if good > 1 and (trial := self._trial(share * h, good)).errors[-1] <= share * tol:
                rest = (1 - share * good / _EVEN) / (share * good / _EVEN)
                self.guess = Guess(math.ceil(self.size * min(rest, 1) ** 0.7) + 2, self.guess.rate)
                return self._leg(trial, share * good / _EVEN, tol * _FAINT)
            share /= 4
        raise FloatingPointError


def _compressed(rows: Tensor, floor: float) -> Tensor:
    """The fewest rows with the same Gram matrix of columns, less directions under `floor`."""
    _, sizes, turn = torch.linalg.svd(torch.linalg.qr(rows.T, mode="r").R, False)
    return turn[: max(sum(size > floor for size in sizes.tolist()), 1)] @ rows


def evolve(
    products: Iterable[Product], start: Tensor, h: float, tol: float, guess: Guess | None = None
) -> Path:
    """The path from `start` under each matrix in turn, for a time `h` each, with a relative
    residual that integrates to `tol` in each.

    Raises `FloatingPointError` if a matrix is too stiff for so long a step.
    """
    start = end = start / start.norm()
    guess, growth, count, turns, spanned = guess or Guess(), start.new_zeros(()), 0, 0, []
    for product in products:
        left, turns = 1.0, turns + 1
        for restart in range(_MAX_RESTARTS):
            space = _Arnoldi(product, end, guess)
            leg = space.leg(left * h, tol * left**0.5)
            end, growth, count = leg.end, growth + leg.growth, count + space.size
            spanned.append(leg.rows if left == 1 else leg.rows * left**0.5)
            guess, left = space.guess, left * (1 - leg.share)
            if not left:
                guess = Guess(_MAX_VECTORS, guess.rate) if restart else guess
                break
        else:
            raise FloatingPointError
    rows = spanned[0]
    if len(spanned) > 1:
        rows = _compressed(torch.cat(spanned) / turns**0.5, tol * _FAINT)
    return Path(torch.cat([start[None], end[None], rows]), growth, guess, count)
