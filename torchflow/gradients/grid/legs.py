"""March forward on full grids, and give the legs of the way back in reverse."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

from torchflow.control.state import Interval, Plan, State
from torchflow.mesh.long_march import LongMarch
from torchflow.mesh.march import Leg, MeshState
from torchflow.mesh.mesh import Mesh

_KEPT = 1 << 24  # values, past which earlier legs are dropped and later marched again

# A leg, the interval that it lies in, and the state after it.
Record = tuple[Leg, Interval, MeshState]


def _forward(
    plan: Plan, state: MeshState, intervals: Sequence[Interval], layer_end: float | None
) -> Iterator[Record]:
    march = LongMarch(plan, intervals[0], state, intervals[0][0])
    for interval in intervals:
        march.interval, end = interval, interval[1]
        while (end - march.t) * (end - interval[0]) > 0:
            if layer_end is not None and march.t >= layer_end:
                u, layer_end, march.propagator = march.state.field, None, None
                mesh = Mesh(tuple(line.after_layer() for line in u.mesh.lines), u.mesh.frame)
                march.state = replace(march.state, field=replace(u, mesh=mesh))
            leg = march.leg(end if layer_end is None else min(layer_end, end))
            yield replace(leg, ahead=None, integrals={}), interval, march.state


def in_reverse(
    plan: Plan, start: State, intervals: Sequence[Interval], finest: tuple[float, ...]
) -> Iterator[tuple[Leg, Interval]]:
    """The meshes hold at least the wavenumbers `finest`."""
    state, layer_end = (
        MeshState.first(plan, start.t, start.expansion, finest),
        start.totals.layer_end,
    )
    # The state from which each stretch of legs can be marched again, and the number of its legs.
    stretches, legs, size = [(state, 0)], list[tuple[Leg, Interval]](), 0
    for leg, interval, after in _forward(plan, state, intervals, layer_end):
        if size > _KEPT:
            stretches[-1:], legs, size = [(stretches[-1][0], len(legs)), (state, 0)], [], 0
        legs.append((leg, interval))
        state, size = after, size + leg.start.field.mesh.size
    while stretches:
        state, count = stretches.pop()
        legs += (
            record[:2] for record in islice(_forward(plan, state, intervals, layer_end), count)
        )
        while legs:
            yield legs.pop()
