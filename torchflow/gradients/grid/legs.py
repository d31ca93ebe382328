"""March forward on full grids, and give the legs of the way back in reverse."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.control.state import Interval, Plan, State
from torchflow.engines.dense.axes import Segments
from torchflow.engines.dense.engine import first_position
from torchflow.engines.dense.integrator import Pace
from torchflow.engines.dense.march import March, Position
from torchflow.engines.dense.mesh import Mesh

_KEPT = 1 << 24  # values, past which earlier legs are dropped and later marched again
_MAX_FAILURES = 40  # changes of mesh in a row, with no step between

# From the gradient with respect to the values after a change of mesh, to that before it.
Pullback = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Leg:
    """From exp(log_scale) · start.values at `span[0]`, on one mesh. Its span may be empty."""

    span: Interval
    interval: Interval
    start: Position
    log_scale: float
    pace: Pace  # at its end
    change: Pullback | None  # of the mesh, after it
    lost: float  # the share of the mass that the edges have taken by its end


@dataclass(eq=False)
class _Recorder(March):
    change: Pullback | None = None
    pace: Pace | None = None
    youth: float | None = None  # the time from which every piece is judged

    def mature(self) -> None:
        if self.youth is not None and self.t >= self.youth:
            at, self.youth = self.position, None
            axes = tuple(
                Segments.of(replace(a.layout, shortest=0.0), a.device)
                if isinstance(a, Segments)
                else a
                for a in at.mesh.axes
            )
            self.position = replace(at, mesh=Mesh(axes, at.mesh.frame), integrator=None)

    def _refit(self, *arguments: object) -> None:  # type: ignore[override]
        at = self.position
        before = at.values.clone().requires_grad_()
        self.position, self.pace = replace(at, values=before), at.pace
        with torch.enable_grad():
            super()._refit(*arguments)  # type: ignore[arg-type]
        after = self.position.values
        self.position = replace(self.position, values=after.detach())
        if after is not before:
            self.change = lambda weights: torch.autograd.grad(after, before, weights)[0]


def _forward(march: _Recorder, intervals: Sequence[Interval]) -> Iterator[Leg]:
    failures = 0
    for interval in intervals:
        march.interval = interval
        while (interval[1] - march.t) * (interval[1] - interval[0]) > 0:
            march.mature()
            t, at, log_scale = march.t, replace(march.position, integrator=None), march.log_scale
            march.change = march.pace = None
            march._leg(interval[1] if march.youth is None else min(march.youth, interval[1]))
            if (failures := failures + 1 if march.t == t else 0) > _MAX_FAILURES:
                raise FloatingPointError
            pace = march.pace or march.position.pace
            yield Leg(
                (t, march.t), interval, at, log_scale, pace, march.change, march.position.lost
            )


def _copy(march: _Recorder) -> _Recorder:
    return replace(march, position=replace(march.position, integrator=None), change=None)


def in_reverse(
    plan: Plan, start: State, intervals: Sequence[Interval], finest: tuple[float, ...]
) -> Iterator[Leg]:
    """The meshes hold at least the wavenumbers `finest`."""
    at, log_scale = first_position(plan, start.expansion, finest)
    march = _Recorder(
        plan, intervals[0], intervals[0][0], log_scale, at, 0.0, youth=start.totals.youth
    )
    marks, legs, size, full = [(_copy(march), 0)], [], 0, None
    for leg in _forward(march, intervals):
        if full:
            marks[-1:], legs, size = [(marks[-1][0], len(legs)), (full, 0)], [], 0
        legs.append(leg)
        full = _copy(march) if (size := size + leg.start.mesh.size) > _KEPT else None
    del march
    while marks:
        mark, count = marks.pop()
        legs += (leg for _, leg in zip(range(count), _forward(mark, intervals)))
        while legs:
            yield legs.pop()
