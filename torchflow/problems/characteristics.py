"""Trajectories of a drift, accurate enough to serve as the truth."""

import math

from torch import Tensor

from torchflow.problems.problem import Coefficient

_SUBSTEPS = (2, 4, 6, 8, 10)


def carry(drift: Coefficient, x: Tensor, duration: float, step: float) -> Tensor:
    """Follow an autonomous x' = drift from `x` `[N, d]` for `duration`, which may be negative.

    Each step, at most `step` long, extrapolates the explicit midpoint rule to tenth order.
    """
    t = x.new_zeros(())
    count = math.ceil(abs(duration) / step)
    for _ in range(count):
        slope = drift(t, x)
        previous: list[Tensor] = []
        for i, substeps in enumerate(_SUBSTEPS):
            h = duration / count / substeps
            behind, ahead = x, x + h * slope
            for _ in range(substeps - 1):
                behind, ahead = ahead, behind + 2 * h * drift(t, ahead)
            row = [ahead]
            for j, coarse in enumerate(previous):
                row.append(
                    row[j] + (row[j] - coarse) / ((substeps / _SUBSTEPS[i - j - 1]) ** 2 - 1)
                )
            previous = row
        x = previous[-1]
    return x
