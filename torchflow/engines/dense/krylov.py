"""exp(τ A) u from a Krylov space: of A itself, or for a stiff A, of (I − γ A)⁻¹."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

SNAPSHOTS = 8  # evenly spaced, in each step
_FINER = 4  # times as many, to find how far a space reaches
# Where transport sets the step, a vector is made orthogonal to only this many before it. The
# relation A V = V H, on which the error estimate rests, holds all the same.
_RECENT = 2
_MAX_SEARCHES = 12
_BLOCK = 4  # vectors of a shift-and-invert space between two tests of convergence
_MAX_INVERTED = 40
_MAX_ITERATIONS = 64  # of GMRES

Product = Callable[[Tensor, Tensor], object]  # writes A x into its second argument
Allowance = Callable[[Tensor], Tensor]  # the relative error that steps of these lengths may make


@dataclass(frozen=True)
class Path:
    """The solution `values` [S, ...] at `times` after a step's start, their relative errors, and
    the shares of the mass that the sponge has taken."""

    times: list[float]
    values: Tensor
    errors: list[float]
    losses: list[float]


@torch.inference_mode()
def _extend(product: Product, basis: Tensor, columns: Tensor, span: range, recent: int) -> None:
    """Arnoldi's process, with no value read back from the device."""
    flat, tiny = basis.flatten(1), basis.new_tensor(torch.finfo(basis.dtype).tiny)
    shaped, vectors = (part[span.start : span.stop + 1].unbind() for part in (basis, flat))
    lengths = columns.diagonal(1)[span.start : span.stop].unbind()
    for i, j in enumerate(span):
        first, fresh = max(j + 1 - recent, 0), vectors[i + 1]
        known = flat[first : j + 1]
        product(shaped[i], shaped[i + 1])
        fresh.addmv_(known.T, torch.mv(known, fresh, out=columns[j, first : j + 1]), alpha=-1)
        fresh.div_(torch.linalg.vector_norm(fresh, out=lengths[i]).maximum(tiny))


def _orbit(matrix: Tensor, drain: Tensor, count: int, early: int = 0) -> Tensor:
    """Rows of y(s) = exp(s · matrix) e₁ followed by ∫ drain · y ds: at `early` times that halve
    toward 0, and then at s = j / count for j = 1 … count, a power of 2."""
    if not matrix.sum().isfinite():
        raise FloatingPointError
    block = torch.nn.functional.pad(torch.cat([matrix.T, drain[:, None]], 1), (0, 0, 0, 1))
    power, first = torch.linalg.matrix_exp(block / (count * 2**early)), []
    for _ in range(early):
        first.append(power[:1])
        power = power @ power
    rows = power[:1]
    while len(rows) < count:
        power = power @ power if len(rows) > 1 else power
        rows = torch.cat([rows, rows @ power])
    return torch.cat([*first, rows])


def _start(u: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    basis, norm = u.new_empty(size + 1, *u.shape), u.norm()
    basis[0] = u / norm
    return basis, u.new_zeros(size, size + 1), norm


def _path(rows: Tensor, times: Tensor, errors: Tensor, basis: Tensor, kept: list[int]) -> Path:
    values = rows[kept, :-1].to(basis.dtype) @ basis[: rows.shape[1] - 1].flatten(1)
    lists = torch.stack([times, errors, rows[:, -1]])[:, kept].tolist()
    return Path(lists[0], values.view(-1, *basis.shape[1:]), *lists[1:])


def _leading(passed: Tensor) -> int:
    return int(passed.cumprod(0).sum())


def polynomial(
    product: Product,
    u: Tensor,
    drain: Tensor,
    sizes: list[int],
    guess: float,
    most: float,
    allowed: Allowance,
    stiff: bool,
) -> tuple[Path, int]:
    """Up to the time `most`, or as far as the last of the `sizes` of space reaches, which is about
    `guess`. Also the size used."""
    basis, columns, norm = _start(u, sizes[-1])
    for before, size in pairwise([0, *sizes]):
        _extend(product, basis, columns, range(before, size), size if stiff else _RECENT)
        last, space = size == sizes[-1], (basis[: size + 1], columns[:size, : size + 1], norm)
        if path := _reach(*space, drain, min(guess, most) if last else most, most, allowed, last):
            return path, size
    raise FloatingPointError


def _reach(
    basis: Tensor,
    columns: Tensor,
    norm: Tensor,
    drain: Tensor,
    span: float,
    most: float,
    allowed: Allowance,
    search: bool,
) -> Path | None:
    """The path over `span`; or with `search`, as far as it is accurate."""
    matrix, residual = columns[:, :-1].T.double(), columns[-1, -1].double()
    count, failed = SNAPSHOTS * _FINER, False
    fractions = torch.arange(1, count + 1, dtype=matrix.dtype, device=matrix.device) / count
    drain = (basis[:-1].flatten(1) @ drain).double()
    for _ in range(_MAX_SEARCHES):
        times, rows = span * fractions, _orbit(span * matrix, span * drain, count)
        # The residual is along the last vector, and the error is at most its integral.
        errors = (rows[:, -2].abs() / rows[:, :-1].norm(dim=1)).cumsum(0) * (
            residual * span / count
        )
        good = _leading(errors <= allowed(times))
        if good < count and not search:
            return None
        if good == count and span < most and not failed:
            span = min(2 * span, most)
        elif good < SNAPSHOTS:
            span, failed = span * (good + 1) / count, True
        else:
            break
    if not good:
        return None
    kept = list(range(good - 1, -1, -math.ceil(good / SNAPSHOTS)))
    return _path(rows * norm, times, errors, basis, kept[::-1])


def rational(
    solve: Product,
    shift: float,
    u: Tensor,
    drain: Tensor,
    span: float,
    speed: float,
    allowed: Allowance,
) -> Path | None:
    """Over a time `span` of several `shift`s, where `solve` applies (I − shift · A)⁻¹. Early
    snapshots follow a start that changes at the rate `speed`.

    The error is the change that the last few vectors make. None if no snapshot settles.
    """
    most, early = min(_MAX_INVERTED, u.numel()), int(math.log2(abs(span) * speed / SNAPSHOTS + 1))
    basis, columns, norm = _start(u, most)
    steps = [2.0**-level for level in range(early, 0, -1)] + list(range(1, SNAPSHOTS + 1))
    times, size = span * (u.new_tensor(steps) / SNAPSHOTS), 0
    kept: list[int] = []

    def orbit(m: int) -> Tensor:
        inverse = torch.linalg.inv_ex(columns[:m, :m].T).inverse
        inverse.diagonal().sub_(1)
        taken = basis[:m].flatten(1) @ drain * abs(span)
        return _orbit(inverse * (-span / shift), taken, SNAPSHOTS, early)

    while size < most and len(kept) < SNAPSHOTS + early // 2:
        size, before = min(size + _BLOCK, most), size
        _extend(solve, basis, columns, range(before, size), most)
        # A space that holds all of the solution ends in vectors of rounding noise.
        whole = _leading(columns.diagonal(1)[:size] > 1e-11) + 1
        rows, fewer = orbit(min(whole, size)), orbit(whole if whole <= size else size - 2)[:, :-1]
        change = rows[:, :-1] - torch.nn.functional.pad(
            fewer, (0, rows.shape[1] - 1 - fewer.shape[1])
        )
        errors = change.norm(dim=1) / rows[:, :-1].norm(dim=1)
        kept = (errors <= allowed(times)).nonzero()[:, 0].tolist()
    return _path(rows * norm, times, errors, basis, kept) if kept else None


def gmres(product: Product, b: Tensor, tol: float) -> Tensor:
    """x with ‖b − A x‖ ≤ tol ‖x‖, for an A that preconditioning has brought near the identity."""
    (basis, columns, norm), size, wanted = _start(b, _MAX_ITERATIONS), 0, 3
    while size < _MAX_ITERATIONS:
        size, before = min(wanted, _MAX_ITERATIONS), size
        _extend(product, basis, columns, range(before, size), _MAX_ITERATIONS)
        turn, factor = torch.linalg.qr(columns[:size, : size + 1].T, mode="complete")
        y = torch.linalg.solve_triangular(factor[:size], turn[:1, :size].T, upper=True)[:, 0]
        if (error := float(turn[0, -1].abs() / y.norm())) <= tol:
            return torch.tensordot(y * norm, basis[:size], 1)
        if not math.isfinite(error):
            break
        wanted = max(size + 1, int(size * min(math.log(tol) / math.log(min(error, 0.5)), 2)))
    raise FloatingPointError
