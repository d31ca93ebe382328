"""Explicit Runge-Kutta tableaux, and an adaptive integrator for small or batched ODEs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.errors import Breakdown


@dataclass(frozen=True)
class Tableau:
    """Stage i + 1 is y + h Σ_j rows[i][j] k_j; the last row is the result.

    `error` weighs the slopes, and one more at the `probe` stage (by default the result), into an
    estimate of size O(h^error_order).
    """

    rows: tuple[tuple[float, ...], ...]
    error: tuple[float, ...]
    error_order: int
    probe: tuple[float, ...] | None = None

    @property
    def nodes(self) -> list[float]:
        return [round(math.fsum(row), 14) for row in self.rows]


EULER = Tableau(((1.0,),), (-0.5, 0.5), 2)
RK4 = Tableau(
    ((0.5,), (0.0, 0.5), (0.0, 0.0, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
    (2 / 3, -2.0, -2.0, -2.0, 16 / 3),  # Zonneveld's estimate
    4,
    (5 / 32, 7 / 32, 13 / 32, -1 / 32),
)
DORMAND_PRINCE = Tableau(
    (
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    ),
    (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40),
    5,
)
# Shampine's interpolant in a Dormand-Prince step: y(s h) = y + h Σ_p s^(p+1) Σ_j rows[p][j] k_j.
DENSE_OUTPUT = (
    (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0),
    (
        -2.8535800653862835,
        0.0,
        4.023133379230305,
        -3.7324019615885042,
        2.5548038301849423,
        -1.3744241142186024,
        1.3824689317781436,
    ),
    (
        3.0717434641059005,
        0.0,
        -6.249321565289,
        10.068970589843675,
        -6.399112377351017,
        3.272657752246729,
        -3.764937863556287,
    ),
    (
        -1.1270175653862835,
        0.0,
        2.675424484351598,
        -5.685526961588504,
        3.5219323679207912,
        -1.7672812570757455,
        2.382468931778144,
    ),
)
_MAX_STEPS = 50_000


def combine(start: Tensor, h: float, weights: Sequence[float], slopes: Sequence[Tensor]) -> Tensor:
    """start + h Σ weights · slopes."""
    for weight, slope in zip(weights, slopes, strict=True):
        if weight:
            start = torch.add(start, slope, alpha=h * weight)
    return start


def step_factor(ratio: float, order: int) -> float:
    """How much to stretch a step whose error was `ratio` times the allowed one."""
    if not math.isfinite(ratio):
        return 0.2
    return min(max(0.85 * max(ratio, 1e-10) ** (-1 / order), 0.2), 5.0)


def clamp_inside(t: float, start: float, end: float, eps: float) -> float:
    """`t` moved just inside an interval, so that a jump at either end is never seen."""
    low, high = min(start, end), max(start, end)
    margin = min(2 * eps * max(abs(low), abs(high)), (high - low) / 4)
    return min(max(t, low + margin), high - margin)


Slope = Callable[[float, Tensor], Tensor]


def runge_kutta_step(
    slope: Slope, t: float, h: float, y: Tensor, first: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """One Dormand-Prince step from `y`, whose slope is `first`: the result and every slope."""
    slopes, stage = [first], y
    for node, row in zip(DORMAND_PRINCE.nodes, DORMAND_PRINCE.rows, strict=True):
        stage = combine(y, h, row, slopes)
        slopes.append(slope(t + node * h, stage))
    return stage, slopes


def integrate(
    slope: Slope,
    y: Tensor,
    start: float,
    end: float,
    measure: Callable[[Tensor, Tensor, Tensor], float],
    step: float,
) -> tuple[Tensor, list[float], float]:
    """Integrate y' = slope(t, y), keeping measure(y, next y, local error) under 1.

    Returns the final y, the times stepped to, and the size to try next.
    """
    t, times, first = start, [start], slope(start, y)
    for _ in range(_MAX_STEPS):
        if t == end:
            return y, times, step
        last = step >= abs(end - t)
        h = end - t if last else math.copysign(step, end - t)
        if t + h == t:
            break
        result, slopes = runge_kutta_step(slope, t, h, y, first)
        ratio = measure(y, result, combine(torch.zeros_like(y), h, DORMAND_PRINCE.error, slopes))
        proposal = abs(h) * step_factor(ratio, DORMAND_PRINCE.error_order)
        step = max(step, proposal) if last and ratio <= 1 else proposal
        if ratio <= 1:
            t, y, first = end if last else t + h, result, slopes[-1]
            times.append(t)
    raise Breakdown(
        f"the step size collapsed near t = {t:.6g} on the drift's trajectories, which blow up, "
        "meet non-finite values or are very stiff",
        "Check the drift there, or stop earlier",
    )
