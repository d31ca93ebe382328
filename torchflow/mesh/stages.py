"""The linear part at each stage of some Runge-Kutta steps.

Stability asks for far more stages than the coefficients' change in time does. So they are
interpolated from a few times, wherever the last terms of that polynomial prove negligible.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from torchflow.control.state import Interval
from torchflow.integrate import chebyshev
from torchflow.mesh.equation import MeshEquation, Stage

_TOGETHER = 1 << 16  # nodes times stages, whose coefficients are had at once
_NEGLIGIBLE = 0.03  # of tol, and of a coefficient's size: its polynomial's last two terms

Part = tuple[Stage, Callable[[Tensor], Tensor], Tensor | None]  # with A and s at one time


def _parts(
    stage: Stage, single: bool, rank: int, weights: Tensor | None, most: int
) -> Iterator[Part]:
    """At each of the stage's own times, or else at the blends of those by `weights` [T, samples].
    A tensor of this `rank` does not change in time."""
    linear = stage.operator.single if single else stage.operator.linear

    def in_time(c: Any, block: Tensor | None) -> Any:
        if not (isinstance(c, Tensor) and c.ndim > rank):
            return repeat(c)
        return c.unbind() if block is None else torch.tensordot(block.to(c), c, 1).unbind()

    for block in [None] if weights is None else weights.split(most):
        for source, *given in zip(
            *(in_time(c, block) for c in (stage.source, *linear.coefficients))
        ):
            yield stage, partial(linear, coefficients=given), source


def _settles(stage: Stage, rank: int, last: Tensor, share: float) -> bool:
    """Whether the terms that the rows `last` give are under this `share` of each coefficient."""
    given = stage.source, *stage.operator.linear.coefficients
    varying = (c.flatten(1) for c in given if isinstance(c, Tensor) and c.ndim > rank)
    return bool(
        torch.stack([(last @ c).abs().max() <= share * c.abs().max() for c in varying]).all()
    )


def in_turn(
    equation: MeshEquation, first: Stage, times: Sequence[float], interval: Interval, single: bool
) -> Iterator[Part]:
    """For `times` in a step that begins with the stage `first`; in float32 if `single`."""
    mesh, plan = equation.mesh, equation.plan
    rank, most = mesh.dimension + equation.batch, max(_TOGETHER // mesh.size, 1)
    count, (low, high) = 3 + math.ceil(-math.log10(plan.tol)), (min(times), max(times))
    if equation.constant:
        yield from _parts(first, single, rank, None, most)
    if len(times) > 2 * count and count <= 8 * most:
        nodes = [low + (high - low) * s for s in chebyshev.nodes(count)]
        stage, series = (
            equation.later(first, nodes, interval),
            chebyshev.series(mesh.like.new_ones(count).diag()),
        )
        if _settles(stage, rank, series[-2:], _NEGLIGIBLE * plan.tol):
            shares = mesh.like.new_tensor([(t - low) / (high - low) for t in times])
            yield from _parts(stage, single, rank, chebyshev.evaluate(series, shares), most)
            return
    for k in range(0, len(times), most):
        yield from _parts(
            equation.later(first, times[k : k + most], interval), single, rank, None, most
        )
