"""The legs of a march in reverse: those that the forward run has kept, or else a new march's."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

from torchflow.control.state import Interval, Plan
from torchflow.mesh.leg import Leg, MeshState
from torchflow.mesh.long_march import LongMarch
from torchflow.mesh.march import March
from torchflow.mesh.mesh import Mesh
from torchflow.mesh.record import KEPT, light, size_of


def _forward(
    plan: Plan, state: MeshState, intervals: Sequence[Interval], layer_end: float | None
) -> Iterator[tuple[Leg, MeshState]]:
    """Each leg, and the state after it."""
    march = (March if state.field.batch else LongMarch)(plan, intervals[0], state, intervals[0][0])
    for interval in intervals:
        march.interval, end = interval, interval[1]
        while (end - march.t) * (end - interval[0]) > 0:
            if layer_end is not None and march.t >= layer_end:
                u, layer_end, march.propagator = march.state.field, None, None
                mesh = Mesh(tuple(line.after_layer() for line in u.mesh.lines), u.mesh.frame)
                march.state = replace(march.state, field=replace(u, mesh=mesh))
            yield light(march.leg(end if layer_end is None else min(layer_end, end))), march.state


def marched_again(
    plan: Plan, intervals: Sequence[Interval], state: MeshState, layer_end: float | None
) -> Iterator[Leg]:
    # The state from which each stretch of legs can be marched again, and the number of its legs.
    stretches, legs, size = [(state, 0)], list[Leg](), 0
    for leg, after in _forward(plan, state, intervals, layer_end):
        if size > KEPT:
            stretches[-1:], legs, size = [(stretches[-1][0], len(legs)), (state, 0)], [], 0
        legs.append(leg)
        state, size = after, size + size_of(leg)
    while stretches:
        state, count = stretches.pop()
        legs += (leg for leg, _ in islice(_forward(plan, state, intervals, layer_end), count))
        while legs:
            yield legs.pop()
