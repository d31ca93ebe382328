"""The path of x' = A x over a step, from products with A alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

_FIRST_CHECK = 10
_MAX_VECTORS = 64
_MAX_RESTARTS = 12
_DOUBLINGS = 5
_EVEN = 2**_DOUBLINGS  # evenly spaced snapshots on each Krylov space
_SERIES = [[1 / math.factorial(4 * i + j) for j in range(4)] for i in range(3)]

# Writes A x into its second argument. Both are flat.
Product = Callable[[Tensor, Tensor], object]


@dataclass(frozen=True)
class Path:
    """`rows` [q, N]: the start and the end at norm 1, then what else the path spans, weighted by
    how long it is there."""

    rows: Tensor
    growth: float  # log(‖end‖ / ‖start‖)
    vectors: int  # the size of Krylov space to try for a like problem
    products: int


def _exponential(matrix: Tensor) -> Tensor:
    """Of a matrix of norm at most ½, by its series to degree 11, in five products."""
    square = matrix @ matrix
    powers = torch.stack([torch.diag(torch.ones_like(matrix[0])), matrix, square, square @ matrix])
    low, middle, high = (matrix.new_tensor(_SERIES) @ powers.flatten(1)).view(3, *matrix.shape)
    fourth = square @ square
    return torch.addmm(low, fourth, torch.addmm(middle, fourth, high))


def _snapshots(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """exp(s · matrix) e₁ as columns, and the span of s that each stands for.

    The last `_EVEN` are evenly spaced up to s = 1. Those before them halve toward s = 0.
    """
    size = 2 * float(matrix.abs().sum(0).max())
    if not math.isfinite(size):
        raise FloatingPointError
    early = max(math.ceil(math.log2(size / _EVEN + 1e-30)), 0)
    power = _exponential(matrix * (2.0**-early / _EVEN))
    columns = []
    for _ in range(early):
        columns.append(power[:, :1])
        power = power @ power
    even = power[:, :1]
    for level in range(_DOUBLINGS):
        power = power @ power if level else power
        even = torch.cat([even, power @ even], 1)
    spans = [2.0**-level / _EVEN for level in range(early, 0, -1)] + [1 / _EVEN] * _EVEN
    return torch.cat([*columns, even], 1), matrix.new_tensor(spans)


class _Arnoldi:
    """A V_m = V_{m+1} H, grown a vector at a time."""

    def __init__(self, product: Product, start: Tensor) -> None:
        self._product, self.size = product, 0
        self.most = min(_MAX_VECTORS, len(start))
        self.basis = start.new_empty(self.most + 1, len(start))
        self.basis[0] = start
        self._columns = start.new_zeros(self.most, self.most + 1)
        self.residual = math.inf
        self.wanted = self.most  # the size that would have been enough

    def grow(self, size: int) -> None:
        basis, columns, lengths = self.basis, self._columns, []
        noise = 100 * torch.finfo(basis.dtype).eps
        first, vector = self.size, basis[self.size]
        for j in range(first, min(size, self.most)):
            known, overlaps, fresh = basis[: j + 1], columns[j, : j + 1], basis[j + 1]
            self._product(vector, fresh)
            fresh.addmv_(known.T, torch.mv(known, fresh, out=overlaps), alpha=-1)
            length = math.sqrt(fresh.dot(fresh))
            if not length > 0.02 * self.residual:  # cancellation may have cost the orthogonality
                again = known @ fresh
                overlaps += again
                length = float(fresh.addmv_(known.T, again, alpha=-1).norm())
                length = length if length > noise * float(overlaps.norm()) else 0.0
            self.residual = length
            lengths.append(self.residual)
            if not self.residual:
                self.most = j + 1
                break
            vector = fresh.mul_(1 / self.residual)
        self.size += len(lengths)
        columns.diagonal(1)[first : self.size] = basis.new_tensor(lengths)

    @property
    def matrix(self) -> Tensor:
        return self._columns[: self.size, : self.size].T


def _errors(space: _Arnoldi, h: float) -> tuple[Tensor, Tensor, list[float]]:
    """The snapshots, their spans, and at each even one the relative residual gathered so far."""
    columns, spans = _snapshots(h * space.matrix)
    gathered = (columns[-1].abs() / columns.norm(dim=0) * spans).cumsum(0)[-_EVEN:]
    # The residual points along the last vector, which diffusion soon damps.
    damping = -h * float(space.matrix.diagonal()[-3:].mean())
    weight = abs(h) * space.residual / min(max(damping / 10, 1.0), 5.0)
    return columns, spans, (gathered.nan_to_num(1e30) * weight).tolist()


def _converge(space: _Arnoldi, h: float, tol: float, size: int) -> tuple[Tensor, Tensor, float]:
    """The snapshots and spans of as much of `h` as the space reaches, and that share of it."""
    share = 1.0
    while True:
        space.grow(size)
        columns, spans, errors = _errors(space, share * h)
        # The error falls about as exp(−c m²).
        gained = math.log(min(max(errors[-1], 1e-300) / 30, 0.03))
        wanted = space.size * min(math.sqrt(math.log(tol / 60) / gained), 2)
        if errors[-1] <= share * tol:
            space.wanted = max(math.ceil(wanted), 3 * space.size // 4) if share == 1 else space.most
            return columns, share * spans, share
        if space.size < space.most:
            size = max(math.ceil(wanted), space.size + 3)
            continue
        good = sum(error <= share * tol * (k + 1) / _EVEN for k, error in enumerate(errors))
        if good > 2 and errors[good - 1] <= share * tol:
            end = len(spans) - _EVEN + good
            return columns[:, :end], share * spans[:end], share * good / _EVEN
        share /= 4
        if share < 1e-3:
            raise FloatingPointError


def evolve(product: Product, start: Tensor, h: float, tol: float, guess: int = 0) -> Path:
    """The path from `start` over a time `h`, with a relative residual that integrates to `tol`.

    `guess` is the size of Krylov space to try first. Raises `FloatingPointError` if A is too
    stiff for so long a step.
    """
    start = end = start / start.norm()
    left, growth, products, spanned = 1.0, 0.0, 0, []
    for _ in range(_MAX_RESTARTS):
        space = _Arnoldi(product, end)
        columns, spans, share = _converge(space, left * h, tol * left**0.5, guess or _FIRST_CHECK)
        norms, basis = columns.norm(dim=0), space.basis[: space.size]
        columns = columns / norms
        directions, sizes, _ = torch.linalg.svd(columns * (left * spans).sqrt(), False)
        count = max(sum(size > tol / 10 for size in sizes.tolist()), 1)
        rows = torch.cat([columns[:, -1:], directions[:, :count] * sizes[:count]], 1).T @ basis
        end, growth, products = rows[0], growth + math.log(norms[-1]), products + space.size
        spanned.append(rows[1:])
        guess = math.ceil(space.size * min((1 - share) / share, 1) ** 0.7) + 2
        left *= 1 - share
        if not left:
            rows = torch.cat([start[None], end[None], *spanned])
            vectors = space.wanted if len(spanned) == 1 else max(space.wanted, products)
            return Path(rows, growth, min(vectors, _MAX_VECTORS), products)
    raise FloatingPointError
