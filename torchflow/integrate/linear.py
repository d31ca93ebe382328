"""One step of u′ = A u for a steady A: from the dense matrix, from a Krylov space of A, or for a
stiff A from a Krylov space of (I − γ A)⁻¹.

Each reduces the step to the exponential of a small matrix, which gives any time within it. A row
`drain` is integrated along with the solution: it measures what an open boundary takes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchflow.deterministic import cumsum
from torchflow.integrate.arnoldi import Arnoldi, Product
from torchflow.integrate.exponential import Exponential, orbit_times

DOUBLINGS = 3  # a step has 2^this evenly spaced snapshots
_FINER = 2  # more doublings, to find how far a Krylov space reaches
_RECENT = 2  # vectors that a new one is made orthogonal to, where transport sets the step
_MAX_SEARCHES = 12
_BLOCK = 4  # vectors of a shift-and-invert space between two tests of convergence
_MAX_INVERTED = 40
_DIGITS = 8  # binary ones, up to which a time within a step may be found to be exact
_PROBE = 32  # rows: enough for a product to take a device's fast route

Allowance = Callable[[Tensor], Tensor]  # the relative error that steps of these lengths may make


@dataclass(frozen=True)
class Snapshots:
    """The solution `values` [S, ...] at `times` after a step's start, their relative errors, and
    each member's integral [S, B] of drain · u up to them. `between` gives the values at other
    times, if it can. If the step has formed them, `factors` [S, N, N] are the matrices that carry
    flattened values, as rows, from each snapshot to the next; and `back` carries an adjoint back by
    each of some times, up to the step's length."""

    times: list[float]
    values: Tensor
    errors: list[float]
    losses: Tensor
    between: Callable[[list[float]], Tensor] | None = None
    factors: Tensor | None = None
    back: Callable[[Tensor, list[float]], Tensor] | None = None
    held: int = 0  # about the values in float64 that `between` keeps


def full_float32(like: Tensor) -> bool:
    """Whether float32 products on its device keep their last bit. Autocast and TF32 do not."""
    probe = torch.diag(like.new_ones(_PROBE, dtype=torch.float32))
    return bool((probe @ (probe * (1 + torch.finfo(torch.float32).eps)))[0, 0] > 1)


def with_drain(matrix: Tensor, drain: Tensor) -> Tensor:
    """The generator [..., n + 1, n + 1] of u and, in a last entry, of ∫ drain · u."""
    return pad(torch.cat([matrix, drain[..., None, :].expand_as(matrix[..., :1, :])], -2), (0, 1))


class _Orbit:
    """y(s) = exp(s · matrix) y₀ over a time `span`, at the `orbit_times`, for the rows `start`
    [..., B, m] or else for e₁."""

    def __init__(
        self,
        matrix: Tensor,
        drain: Tensor,
        span: float,
        doublings: int,
        early: int = 0,
        start: Tensor | None = None,
    ) -> None:
        first = pad(drain.new_ones(1, 1), (0, len(drain) - 1)) if start is None else start
        self._span, self._start = span, pad(first, (0, 1))
        generator = with_drain(matrix * span, drain * abs(span))
        self._exponential = Exponential(generator, doublings + early)
        self.times = [span * share for share in orbit_times(doublings, early)]
        rows = self._exponential.orbit(self._start, doublings, early)
        self.states, self.losses = rows[..., :-1].flatten(1), rows[..., -1].flatten(1)

    def _at(self, exponential: Exponential, rows: Tensor, times: list[float]) -> Tensor:
        """[S, ...]: the `rows` at each of the times."""
        shares, count = [t / self._span for t in times], rows.shape[-2]
        dyadic = (
            k
            for k in range(_DIGITS)
            if all(abs(s * 2**k - round(s * 2**k)) < 1e-12 for s in shares)
        )
        given = torch.cat([rows] * len(times), -2), rows.new_tensor(shares).repeat_interleave(count)
        return exponential.at(*given, next(dyadic, None)).unflatten(-2, (-1, count)).movedim(-3, 0)

    def back(self, adjoint: Tensor, times: list[float]) -> Tensor:
        """See `Snapshots`. Entries that the generator has beyond the adjoint's are zero."""
        rows = adjoint.reshape(*self._start.shape[:-1], -1)
        padded = pad(rows, (0, self._start.shape[-1] - rows.shape[-1]))
        found = self._at(self._exponential.T, padded, times)[..., : rows.shape[-1]]
        return found.reshape(-1, *adjoint.shape)

    def snapshots(
        self, kept: list[int], errors: Tensor, lift: Callable[[Tensor], Tensor], norm: Tensor
    ) -> Snapshots:
        """Those of the indices `kept`. `lift` turns states into values, and `norm` scales them."""

        def between(times: list[float]) -> Tensor:
            return lift(self._at(self._exponential, self._start, times)[..., :-1].flatten(1))

        times, losses = [self.times[k] for k in kept], self.losses[kept] * norm
        values, size = lift(self.states[kept]), self._start.shape[-1]
        held = size * (self._exponential.levels * self._start.numel() + values[0].numel())
        return Snapshots(times, values, errors[kept].tolist(), losses, between, held=held)


def _early(span: float, speed: float) -> int:
    """How many early snapshots follow a start that changes at the rate `speed`."""
    if not math.isfinite(speed):
        raise FloatingPointError
    return int(math.log2(abs(span) * speed / 2**DOUBLINGS + 1))


def by_matrix(matrix: Tensor, u: Tensor, drain: Tensor, span: float, speed: float) -> Snapshots:
    """Over the time `span`, for rows u [..., B, n] that change at the rate `speed`. It is exact but
    for rounding."""
    norm = float(matrix.abs().sum(-1).max())
    # More squarings than the norm needs would round the matrix away beside the identity.
    orbit = _Orbit(matrix, drain, span, DOUBLINGS, _early(span, min(speed, norm)), u)
    errors = u.new_tensor(orbit.times).abs() * (norm * torch.finfo(u.dtype).eps)
    every = list(range(len(errors)))
    found = orbit.snapshots(every, errors, lambda y: y.view(-1, *u.shape), u.new_ones(()))
    return replace(found, back=orbit.back)


def _leading(passed: Tensor) -> int:
    return int(passed.cumprod(0).sum())


def by_products(
    product: Product,
    u: Tensor,
    drain: Tensor,
    size: int,
    guess: float,
    most: float,
    allowed: Allowance,
    stiff: bool,
    members: int = 1,
) -> Snapshots:
    """Up to the signed time `most`, or as far as a space of this `size` reaches, which is about
    `guess`. The `members` of u share the space, and the errors are the worst member's."""
    space = Arnoldi(product, u, size, None if stiff else _RECENT)
    space.grow(size)
    whole, count, failed = space.hessenberg.double(), 2 ** (DOUBLINGS + _FINER), False
    span = math.copysign(min(guess, abs(most)), most)
    vectors = space.vectors(space.size + 1)
    drain = (vectors[:-1] @ drain).double()
    # Each member's part of the residual, over its part of the start.
    firsts, lasts = vectors[:: space.size].view(2, members, -1).norm(dim=2).double()
    parts = lasts / firsts
    for _ in range(_MAX_SEARCHES):
        orbit = _Orbit(whole[:-1], drain, span, DOUBLINGS + _FINER)
        # The residual is along the last vector, and the error is at most its integral.
        residuals = orbit.states[:, -1].abs() / orbit.states.norm(dim=1)
        errors = cumsum(residuals) * (whole[-1, -1] * parts.max() * abs(span) / count)
        good = _leading(errors <= allowed(errors.new_tensor(orbit.times)))
        if good == count and span != most and not failed:
            span = min(2 * span, most, key=abs)
        elif good < 2**DOUBLINGS:
            span, failed = span * (good + 1) / count, True
        else:
            break
    if not good:
        raise FloatingPointError
    kept = list(range(good - 1, -1, -math.ceil(good / 2**DOUBLINGS)))
    found = orbit.snapshots(kept[::-1], errors, space.combined, space.norm)
    if members == 1:
        return found
    # A member that decays faster than the others has more than its part of the error.
    sizes = found.values[-1].view(members, -1).norm(dim=1)
    fall = float((firsts * sizes.norm() / sizes * parts).max() / parts.max())
    return replace(found, errors=[error * max(fall, 1.0) for error in found.errors])


def by_solves(
    solve: Product,
    shift: float,
    u: Tensor,
    drain: Tensor,
    span: float,
    speed: float,
    allowed: Allowance,
    soonest: float = 0.0,
) -> Snapshots | None:
    """Over a time `span` of several `shift`s, where `solve` applies (I − shift · A)⁻¹.

    The error is the change that the last few vectors make. None if no snapshot settles. No value
    within the step is asked for before the time `soonest`.
    """
    space, early = Arnoldi(solve, u, _MAX_INVERTED, twice=True), _early(span, speed)
    kept: list[int] = []

    def orbit_in(m: int) -> _Orbit:
        inverse = torch.linalg.inv_ex(space.hessenberg[:m, :m]).inverse
        inverse.diagonal().sub_(1)
        return _Orbit(inverse / -shift, space.vectors(m) @ drain, span, DOUBLINGS, early)

    while space.size < space.most and len(kept) < 2**DOUBLINGS + early // 2:
        space.grow(space.size + _BLOCK)
        # A space that holds all of the solution ends in vectors of rounding noise.
        size, whole = space.size, _leading(space.hessenberg.diagonal(-1) > 1e-11) + 1
        orbit, fewer = orbit_in(min(whole, size)), orbit_in(whole if whole <= size else size - 2)
        change = orbit.states - pad(fewer.states, (0, min(whole, size) - fewer.states.shape[1]))
        errors = change.norm(dim=1) / orbit.states.norm(dim=1)
        kept = (errors <= allowed(errors.new_tensor(orbit.times))).nonzero()[:, 0].tolist()
    if not kept:
        return None
    found = orbit.snapshots(kept, errors, space.combined, space.norm)
    # An early snapshot may fail though later ones pass. Times near it are not to be trusted.
    failed = set(range(kept[-1])) - set(kept)
    return (
        found
        if not failed or abs(orbit.times[max(failed) + 1]) <= soonest
        else replace(found, between=None)
    )
