"""The path of x' = A x over a step, from products with A alone.

A Krylov space is built without reading any tensor's value, and is then judged by a single read, so
that a device is seldom made to wait.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor

from torchflow.clock import check_time
from torchflow.deterministic import cumsum
from torchflow.integrate.arnoldi import Arnoldi, Product
from torchflow.integrate.exponential import SERIES_REACH, Exponential, orbit_times

_MAX_VECTORS = 64
_MAX_RESTARTS = 24
_LEAST_SHARE = 1e-5  # of a step, that one Krylov space must reach
_INVARIANT = 30  # machine epsilons: what is left of a product that lies in the space
_FAINT = 0.1  # of the tolerance: directions of the path that are left out
_MOST_DAMPING = 5.0  # of a residual, that the error estimate counts on
_DOUBLINGS = 5
_EVEN = 2**_DOUBLINGS  # evenly spaced snapshots on each Krylov space
_RATE_MARGIN = 1.5  # on the last problem's norm, as a guess at the next one's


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


def _snapshots(matrix: Tensor, early: int) -> tuple[Tensor, Tensor]:
    """exp(s · matrix) e₁ as columns at the `orbit_times`, and the span of s that each stands for.
    The `early` ones must reach down to where the exponential's series holds."""
    first = torch.nn.functional.pad(matrix.new_ones(1, 1), (0, len(matrix) - 1))
    rows = Exponential(matrix, _DOUBLINGS + early, 0.0).orbit(first, _DOUBLINGS, early)
    spans = orbit_times(_DOUBLINGS, early)[:early] + [1 / _EVEN] * _EVEN
    return rows[:, 0].T, matrix.new_tensor(spans)


@dataclass(frozen=True)
class _Trial:
    """A path in a Krylov space's own coordinates."""

    columns: Tensor  # the snapshots, at norm 1
    directions: Tensor  # of their weighted span, strongest first
    sizes: list[float]
    growth: float
    errors: list[float]  # at each even snapshot, the relative residual gathered so far


class _Space(Arnoldi):
    """A Krylov space that grows until it holds the path, or as much of it as it can."""

    def __init__(self, product: Product, start: Tensor, guess: Guess) -> None:
        super().__init__(product, start, _MAX_VECTORS)
        self.guess = guess

    def _trial(self, h: float, count: int) -> _Trial:
        """Over the first `count` even parts of h."""
        check_time()
        size, rate = self.size, self.guess.rate * _RATE_MARGIN
        whole = self.hessenberg
        early = max(math.ceil(math.log2(abs(h) * rate / (SERIES_REACH * _EVEN) + 1e-30)), 0)
        columns, spans = (part[..., : early + count] for part in _snapshots(h * whole[:-1], early))
        norms = torch.linalg.vector_norm(columns, dim=0)
        columns = (columns / norms).nan_to_num_(1.0, 1.0, 1.0)
        directions, sizes, _ = torch.linalg.svd(columns * spans.sqrt(), False)
        gathered = cumsum(columns[-1].abs() * spans)[early:]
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
            self.size = self.most = spent
        if spent < size or abs(h) * max(rates) > SERIES_REACH * _EVEN * 2**early:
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
        rows = self.combined(chosen.T)
        length = torch.linalg.vector_norm(rows[0])
        return _Leg(rows[0] / length, rows[1:], trial.growth + length.log(), share)

    def leg(self, h: float, tol: float) -> _Leg:
        size, share = self.guess.vectors, 1.0
        while share > _LEAST_SHARE:
            self.grow(size)
            trial = self._trial(share * h, _EVEN)
            # The error falls about as exp(−c m²).
            gained = math.log(min(max(trial.errors[-1], 1e-300) / 30, 0.03))
            wanted = math.ceil(self.size * min(math.sqrt(math.log(tol / 60) / gained), 2))
            if trial.errors[-1] <= share * tol:
                vectors = max(wanted, 3 * self.size // 4, 2) if share == 1 else _MAX_VECTORS
                self.guess = Guess(vectors, self.guess.rate)
                return self._leg(trial, share, tol * _FAINT)
            if self.size < self.most:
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
    guess, growth, turns, spanned = guess or Guess(), start.new_zeros(()), 0, []
    for product in products:
        left, turns = 1.0, turns + 1
        for restart in range(_MAX_RESTARTS):
            space = _Space(product, end, guess)
            leg = space.leg(left * h, tol * left**0.5)
            end, growth = leg.end, growth + leg.growth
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
    return Path(torch.cat([start[None], end[None], rows]), growth, guess)
