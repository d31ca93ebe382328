"""The models' drifts in NumPy, as a user of a plain method would write them.

A state holds one variable to a row, so that each is contiguous. In two dimensions the rows may be
any arrays that broadcast, such as a grid's two axes.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

Drift = Callable[[float, Any], Any]


def van_der_pol(t: float, x: Any) -> Any:
    q, p = x
    return p, (1 - q * q) * p - q


def forced_duffing(t: float, x: Any) -> Any:
    q, p = x
    return p, q - q * q * q + 0.3 * math.cos(t) - 0.25 * p


def fitzhugh_nagumo(t: float, x: Any) -> Any:
    v, w = x
    return v - v * v * v / 3 + 0.5 - w, 0.08 * (v + 0.7 - 0.8 * w)


def lotka_volterra(t: float, x: Any) -> Any:
    prey, predators = x
    return prey * (1 - predators), predators * (prey - 1)


def muller_brown(t: float, x: Any) -> Any:
    fx = fy = 0.0
    for height, a, b, c, x0, y0 in (
        (-200, -1, 0, -10, 1, 0),
        (-100, -1, 0, -10, 0, 0.5),
        (-170, -6.5, 11, -6.5, -0.5, 1.5),
        (15, 0.7, 0.6, 0.7, -1, 1),
    ):
        dx, dy = x[0] - x0, x[1] - y0
        energy = height * np.exp(a * dx * dx + b * dx * dy + c * dy * dy)
        fx, fy = fx - energy * (2 * a * dx + b * dy), fy - energy * (b * dx + 2 * c * dy)
    return fx, fy


def lorenz63(t: float, state: np.ndarray) -> np.ndarray:
    x, y, z = state
    return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def repressilator(t: float, x: np.ndarray) -> np.ndarray:
    square = (x * x)[[2, 0, 1]]
    return 10 / (1 + square * square) - x


def kepler(t: float, x: np.ndarray) -> np.ndarray:
    square = x[0] * x[0] + x[1] * x[1]
    return np.concatenate([x[2:], x[:2] * (-1 / (square * np.sqrt(square)))])


def fput(t: float, x: np.ndarray) -> np.ndarray:
    q, p = x[0::2], x[1::2]
    stretch = np.concatenate([q[:1], q[1:] - q[:-1], -q[-1:]])
    force = stretch * (1 + stretch * stretch)
    f = np.empty_like(x)
    f[0::2], f[1::2] = p, force[1:] - force[:-1] - 0.5 * p
    return f


def ginzburg_landau(t: float, x: np.ndarray) -> np.ndarray:
    return _chain(x, coupling=0.03 * 17**2, linear=1 / 0.03, cubic=-1 / 0.03)


def forced_chain(t: float, x: np.ndarray) -> np.ndarray:
    f = _chain(x, coupling=0.5, linear=-1.0, cubic=-1.0)
    f += math.sin(2 * math.pi * t)
    return f


def _chain(x: np.ndarray, coupling: float, linear: float, cubic: float) -> np.ndarray:
    """coupling · Δx + linear · x + cubic · x³, in place in one new array."""
    f = x * x
    f *= cubic / coupling
    f += linear / coupling - 2
    f *= x
    f[1:] += x[:-1]
    f[:-1] += x[1:]
    f *= coupling
    return f


DRIFTS: dict[str, Drift] = {
    drift.__name__: drift
    for drift in (
        van_der_pol,
        forced_duffing,
        fitzhugh_nagumo,
        lotka_volterra,
        muller_brown,
        lorenz63,
        repressilator,
        kepler,
        fput,
        ginzburg_landau,
        forced_chain,
    )
}
