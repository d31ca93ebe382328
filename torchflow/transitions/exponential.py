"""exp(A) u for a generator A: by a series of products, or by powers of a matrix."""

import math
from functools import partial

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchflow.clock import Clock
from torchflow.transitions.deferred import deferred
from torchflow.transitions.generator import Generator
from torchflow.transitions.mesh import Mesh

_TURN = 40.0  # radians that the fastest wave may turn in one series, whose terms grow with them
_CANCELLATION = 1e5  # the largest term that a series may have, over its start
_KEPT_VALUES = 1 << 25  # in the terms of a graph; past these it is built one series at a time
_MAX_HALVINGS = 4
# e^z ≈ Σ_j w_j (1 − γ z)^−j for j = 1 … 5. This γ makes it L-stable and of order five.
_POLE, _POWERS = 0.2780538411364523, np.arange(1, 6)
_WEIGHTS = np.linalg.solve(
    special.poch(_POWERS, _POWERS[:, None] - 1), _POLE ** (1.0 - _POWERS)
).tolist()
_STENCIL = 6  # multiples of a step, between which a duration is interpolated


def products(crossing: Tensor, damping: Tensor) -> Tensor:
    """About how many products `by_series` takes, for these `Generator.rates`."""
    count = (crossing / _TURN).ceil().clamp_min(1)
    return 6 * count + 4 * (count * (damping + crossing)).sqrt() + crossing / 2


def _chebyshev(
    mesh: Mesh, span: float, accuracy: float, clock: Clock, halvings: int, terms: Tensor, u: Tensor
) -> Tensor:
    """Chebyshev's series on [−span, 0], which converges off that interval too."""
    weights = (2 * special.ive(np.arange(int(20 * math.sqrt(span)) + 60), span / 2)).tolist()
    twice = terms * (4 / span)
    twice[:, 0] += 2
    product, size = Generator(mesh, twice), u.detach().flatten(1).norm(dim=1).clamp_min(1e-300)
    before, term = u, product(u) / 2
    total = weights[0] / 2 * u + weights[1] * term
    for order, weight in enumerate(weights[2:]):
        before, term = term, product(term).sub_(before)
        total.add_(term, alpha=weight)
        if order % 3 == 2:
            clock.check()
            latest = weight * float((term.detach().flatten(1).norm(dim=1) / size).max())
            if latest < accuracy:
                return total
            if not latest < _CANCELLATION:
                break
    if halvings == _MAX_HALVINGS:
        return u * math.nan
    half = partial(_chebyshev, mesh, span, accuracy, clock, halvings + 1, terms / 2)
    return half(half(u))


def by_series(mesh: Mesh, terms: Tensor, u: Tensor, accuracy: float, clock: Clock) -> Tensor:
    """exp(A) u [B, ...], where A has the `terms`."""
    crossing, damping = (rate.max() for rate in Generator(mesh, terms.detach()).rates())
    count = max(math.ceil(crossing / _TURN), 1)
    span = max(float(damping + crossing) / count, 1.0)
    step = partial(_chebyshev, mesh, span, max(accuracy / count, 1e-16), clock, 0)
    large, terms = products(crossing, damping) * u.numel() > _KEPT_VALUES, terms / count
    for left in reversed(range(count)):
        before, u = u, deferred(step, terms, u) if large else step(terms, u)
        change, size = (x.detach().flatten(1).norm(dim=1) for x in (u - before, u))
        if not (left * change > accuracy * size).any():  # it has come to rest
            break
    return u


def _resolvent(matrices: Tensor) -> Tensor:
    return torch.linalg.inv_ex(torch.diag(torch.ones_like(matrices[0, 0])) - _POLE * matrices)[0]


def _rational(resolvent: Tensor, first: Tensor) -> Tensor:
    """One step from rows whose product with the resolvent is `first`."""
    total = _WEIGHTS[-1] * first
    for weight in reversed(_WEIGHTS[:-1]):
        total = weight * first + total @ resolvent
    return total


def by_resolvents(matrices: Tensor, u: Tensor, steps: int) -> Tensor:
    """Each row of u [B, m] times the exponential of its own matrix, however stiff."""
    resolvent, u = _resolvent(matrices / steps), u[:, None]
    for _ in range(steps):
        u = _rational(resolvent, u @ resolvent)
    return u[:, 0]


def by_powers(matrix: Tensor, u: Tensor, durations: Tensor, steps: int, clock: Clock) -> Tensor:
    """Each row of u [B, m] times exp(duration · matrix), from the squares of one propagator.

    It crosses the shortest duration in `steps`.
    """
    h = float(durations.min()) / steps
    resolvent = _resolvent(h * matrix[None])[0]
    power = first = _rational(resolvent, resolvent)
    counts = durations / h
    whole = bool(((counts - counts.round()).abs() <= 1e-13 * counts).all())
    left = counts.round() if whole else counts.floor() - (_STENCIL // 2 - 1)
    offsets = counts - left
    while (most := float(left.max())) > 0:
        clock.check()
        # Near the end, another square costs more than the products that it saves.
        square = most * len(u) > 2 * len(matrix) and most > 1
        index = (left % 2 if square else left).nonzero()[:, 0]
        u = u.index_copy(0, index, u[index] @ power)
        left, power = ((left / 2).floor(), power @ power) if square else ((left - 1).relu(), power)
    if whole:
        return u
    total = torch.zeros_like(u)
    for k in range(_STENCIL):
        lagrange = math.prod((offsets - j) / (k - j) for j in range(_STENCIL) if j != k)
        u = u @ first if k else u
        total = torch.addcmul(total, u, torch.as_tensor(lagrange)[:, None])
    return total
