"""exp(A) u for a batch of vectors, by one Chebyshev polynomial in A.

    exp(A) = Σ′ 2 e^(−σ/2) I_k(σ/2) T_k(1 + 2 A / σ)

The series is that of the interval [−σ, 0], but it converges off that interval too. It takes no
inner products, so every member of a batch may have its own A. `transport` and `damping` are about
the largest imaginary part and the largest real part of an eigenvalue.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchflow.clock import check_time

_TURN = 40.0  # radians that the fastest wave may turn in one series, whose terms grow with them
_CANCELLATION = 1e5  # the largest term that a series may have, over its start
_MAX_HALVINGS = 4

Product = Callable[[Tensor], Tensor]


def substeps(transport: Tensor) -> Tensor:
    """How many series `exponential` applies in turn."""
    return (transport / _TURN).ceil().clamp_min(1)


def products(transport: Tensor, damping: Tensor) -> Tensor:
    """About how many products `exponential` takes."""
    count = substeps(transport)
    return 6 * count + 4 * (count * (damping + transport)).sqrt() + transport / 2


def _series(product: Product, u: Tensor, h: float, span: float, accuracy: float) -> Tensor | None:
    """exp(h A) u with σ = `span`, or None if the terms grow too large."""
    weights = (2 * special.ive(np.arange(int(20 * math.sqrt(span)) + 60), span / 2)).tolist()
    size = u.detach().flatten(1).norm(dim=1).clamp_min(1e-300)
    # Reinsch's form of the recurrence, in the differences T_k − T_(k−1).
    term, difference, total = u, product(u) * (2 * h / span), weights[0] / 2 * u
    for order, weight in enumerate(weights[1:]):
        check_time()
        if order:
            difference = torch.add(difference, product(term), alpha=4 * h / span)
        term = term + difference
        total.add_(term, alpha=weight)
        if order and order % 3 == 0:
            latest = weight * float((term.detach().flatten(1).norm(dim=1) / size).max())
            if latest < accuracy:
                return total
            if not latest < _CANCELLATION:
                break
    return None


def exponential(
    product: Product, u: Tensor, transport: Tensor, damping: Tensor, accuracy: float
) -> Tensor:
    """exp(A) u for u [B, ...], where `product` applies A, to a relative `accuracy` in each member.

    It is differentiable. If the two rates [] are far too low, the result is NaN.
    """
    left = count = int(substeps(transport))
    span, halvings = max(float(damping + transport) / count, 1.0), 0
    while left:
        found = _series(product, u, 1 / count, span, max(accuracy / count, 1e-16))
        if found is not None:
            u, left = found, left - 1
        elif halvings < _MAX_HALVINGS:
            left, count, halvings = 2 * left, 2 * count, halvings + 1
        else:
            return u * math.nan
    return u
