"""Runge-Kutta steps on a mesh, for an equation that is not linear and steady: RK4, or SDIRK.

Each gives the result and an estimate of its error.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchflow.integrate.runge_kutta import RK4, combine

Rate = Callable[[float, Tensor], Tensor]
ORDER = 4  # both estimates are O(h⁴)
OVERSTATED = 3.0  # the error of a scheme of order four, by its estimate

# Hairer and Wanner's L-stable SDIRK scheme of order 4. The last stage is the result.
DIAGONAL = 1 / 4
_ROWS = (
    (),
    (1 / 2,),
    (17 / 50, -1 / 25),
    (371 / 1360, -137 / 2720, 15 / 544),
    (25 / 24, -49 / 48, 125 / 16, -85 / 12),
)
_ERROR = (-3 / 16, -27 / 32, 25 / 32, 0.0, 1 / 4)
_MAX_ITERATIONS = 8


def explicit_times(t: float, h: float, count: int) -> list[float]:
    """Those at which `explicit` asks for the rate, in order."""
    return [t + k / 2 * h for k in range(2 * count + 1)] + [t + (count - 1 / 4) * h]


def implicit_times(t: float, h: float) -> list[float]:
    return [t + (sum(row) + DIAGONAL) * h for row in _ROWS]


def explicit(rate: Rate, t: float, u: Tensor, h: float, count: int) -> tuple[Tensor, Tensor]:
    """`count` steps of RK4. The estimate is that of the last."""
    times = explicit_times(t, h, count)
    for step in range(0, 2 * count, 2):
        start, slopes = u, [rate(times[step], u)]
        for half, row in zip((1, 1, 2), RK4.rows):
            slopes.append(rate(times[step + half], combine(start, h, row, slopes)))
        u = combine(start, h, RK4.rows[-1], slopes)
    assert RK4.probe is not None
    slopes.append(rate(times[-1], combine(start, h, RK4.probe, slopes)))
    return u, combine(torch.zeros_like(u), h, RK4.error, slopes)


def implicit(
    rate: Rate,
    solve: Callable[[Tensor, Tensor], Tensor],
    t: float,
    u: Tensor,
    h: float,
    settled: Callable[[Tensor, Tensor], bool],
) -> tuple[Tensor, Tensor] | None:
    """One step, where `solve(b, out)` applies about (I − DIAGONAL · h · J)⁻¹ for the Jacobian J.
    None if a stage's iteration never has `settled(change, stage)`."""
    slopes: list[Tensor] = []
    for row, now in zip(_ROWS, implicit_times(t, h)):
        known = combine(u, h, row, slopes)
        stage = torch.add(known, slopes[-1], alpha=DIAGONAL * h) if slopes else u
        for _ in range(_MAX_ITERATIONS):
            residual = torch.add(known - stage, rate(now, stage), alpha=DIAGONAL * h)
            change = solve(residual, torch.empty_like(u))
            stage = stage + change
            if settled(change, stage):
                break
        else:
            return None
        slopes.append((stage - known) / (DIAGONAL * h))
    # Stiff components of the estimate are damped, as they are in the result.
    return stage, solve(combine(torch.zeros_like(u), h, _ERROR, slopes), torch.empty_like(u))
