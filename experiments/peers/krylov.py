"""exp(tA) u by Arnoldi's method, in steps whose length follows an estimate of their error."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm

Operator = Callable[[np.ndarray], np.ndarray]

# Each vector is made orthogonal to the last two only (Koskela's incomplete orthogonalisation).
# The error estimate still holds, and on a large grid the rest would cost more than the operator.
_WINDOW = 2
# Vectors between looks at whether the rest of the interval is already within reach.
_STRIDE = 8
_SHRINK = 0.8
_GROWTH = 1.6
# A step this much shorter than the interval would never get through it.
_SHORTEST = 1e-12


def propagate(
    operator: Operator, u: np.ndarray, duration: float, tol: float, vectors: int = 40
) -> np.ndarray:
    """Solve u′ = operator(u) over `duration`, to a relative error of about `tol`.

    The operator is linear, keeps the shape, and returns an array that may be overwritten.
    """
    basis = np.empty((vectors + 1, u.size))
    left = step = duration
    while left > 0:
        norm = np.linalg.norm(u)
        if not np.isfinite(norm) or step < _SHORTEST * duration:
            raise FloatingPointError("the Krylov exponential blew up")
        if norm == 0:
            break
        np.divide(u.ravel(), norm, out=basis[0])
        hessenberg = np.zeros((vectors + 1, vectors + 1))
        step = min(left, _GROWTH * step)
        for m in range(1, vectors + 1):
            w = operator(basis[m - 1].reshape(u.shape)).ravel()
            recent = slice(max(0, m - _WINDOW), m)
            hessenberg[recent, m - 1] = overlaps = basis[recent] @ w
            w -= overlaps @ basis[recent]
            hessenberg[m, m - 1] = length = np.sqrt(w @ w)
            np.multiply(w, 1 / length if length else 0.0, out=basis[m])
            if m == vectors or (step == left and m % _STRIDE == 0):
                weights = _weights(hessenberg[: m + 1, : m + 1], step)
                if abs(weights[-1]) <= tol * step / duration:
                    break
        while not abs(weights[-1]) <= tol * step / duration and step >= _SHORTEST * duration:
            step *= _SHRINK
            weights = _weights(hessenberg, step)
        u = ((norm * weights) @ basis[: len(weights)]).reshape(u.shape)
        left -= step
    return u


def _weights(hessenberg: np.ndarray, step: float) -> np.ndarray:
    """The solution in the basis. Its last entry is the leading term of the error."""
    with np.errstate(over="ignore", invalid="ignore"):  # a step that is far too long overflows
        return expm(step * hessenberg)[:, 0]
