"""The jumps of the coefficients that a finished run has met."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from torchflow.control import cutting, roughness
from torchflow.control.state import Interval, Plan
from torchflow.fields.expansion import Expansion

T = TypeVar("T")
OUTPUTS, TIMES = 3, 24  # the most of each that are looked at


def few(items: Sequence[T], most: int) -> list[T]:
    """Evenly spread, with the first and the last."""
    count = min(len(items), most)
    return [items[round(k * (len(items) - 1) / max(count - 1, 1))] for k in range(count)]


def jumps(
    plan: Plan, intervals: Sequence[Interval], fields: Sequence[Expansion]
) -> list[roughness.Break]:
    """Around the run's outputs, also those at which their lines are cut already."""
    bare = [
        replace(u, chart=replace(u.chart, lines=tuple(map(cutting.unbroken, u.chart.lines))))
        for u in few(fields, OUTPUTS)
    ]
    return [
        one
        for interval in few(intervals, 1 if plan.model.autonomous else TIMES)
        for one in roughness.find(plan, sum(interval) / 2, interval, bare)
        if one.kind == "jump"
    ]
