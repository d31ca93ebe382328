"""March values in time, and change their mesh whenever it stops holding them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchflow.control.state import Interval, Plan
from torchflow.engines.dense import aliasing, cost, fitting, watch
from torchflow.engines.dense.axes import Axis, Segments
from torchflow.engines.dense.fitting import Goal
from torchflow.engines.dense.integrator import Integrator, Pace, Request
from torchflow.engines.dense.mesh import Mesh
from torchflow.engines.dense.shear import sheared

MAX_NODES = 3_000_000  # a step then needs about 2.5 GB
_TAIL, _EDGE, _ALIASING, _LOSS = 0.5, 0.2, 0.5, 0.5  # shares of tol
_ADVANCE = 0.4  # of the loss allowed over the run, as much again may come at once
# Of the edges' limit: the least and the most after a leg that leaked, and after one that did not.
_STRICTER, _STRICTEST, _RELAX = 2.0, 12.0, 1.1
_RIPPLE = 5.0  # a tail this many times the edge's limit begins to show at the edges
_FLOOR = 1e-13  # rounding error
_ALTERED = 5.0  # times the edge's limit: tapering only delays what a sponge would take
_BEARABLE = 3.0  # times a limit: a snapshot that ends a leg, but is kept
_LEG = 250  # products on one mesh, after which it is looked at again
_ROOM_SHORT, _ROOM_LONG = 0.25, 0.1  # ahead of a front, after a mesh that lasted less, or longer
_SHRINK = 0.8  # of the nodes: a mesh that still holds is given up for no smaller gain
_MAX_FAILURES = 40  # changes of mesh in a row, with no step between


class TooLarge(Exception):
    """The solution needs more points than are allowed."""

    def __init__(self, axes: list[Axis]) -> None:
        super().__init__()
        self.axes = axes


@dataclass(frozen=True, eq=False)
class Position:
    """The field is `values`, of norm 1 in y, times a factor."""

    mesh: Mesh
    values: Tensor
    support: Tensor
    finest: tuple[float, ...]
    pace: Pace = field(default_factory=Pace)
    strictness: float = 1.0  # raised while the sponge takes too much
    lost: float = 0.0  # the share of the mass that it has taken
    integrator: Integrator | None = None  # only to save work


def goal_for(plan: Plan, strictness: float, finest: tuple[float, ...]) -> Goal:
    edge = _EDGE * plan.tol / strictness
    tail = min(_TAIL * plan.tol / math.sqrt(plan.dimension), _RIPPLE * edge)
    return Goal(max(tail, _FLOOR), max(edge, _FLOOR), _ROOM_SHORT, finest)


def require_room(axes: list[Axis]) -> None:
    if math.prod(a.n for a in axes) > MAX_NODES or any(a.n > a.max_points for a in axes):
        raise TooLarge(axes)


def positioned(
    plan: Plan, mesh: Mesh, values: Tensor, before: Position, noise: float = 0.0
) -> Position:
    """On a new mesh: `values` [S, ...] holds the solution, and then where it is going."""
    goal = goal_for(plan, before.strictness, before.finest)
    support = fitting.support(watch.envelope(mesh, values).sum(0), max(goal.edge, 2 * noise)).to(
        values.dtype
    )
    pace = Pace(before.pace.step, before.pace.factorised and cost.factorisation(mesh) < math.inf)
    return replace(before, mesh=mesh, values=values[0], support=support, pace=pace, integrator=None)


@dataclass(eq=False)
class _Leg:
    """Steps on one mesh."""

    goal: Goal
    allowance: float  # the share of the mass that the sponge may take in it
    integral: Tensor  # of the values over its time
    lost: float = 0.0
    excess: float = 0.0  # of the last snapshot judged, over the nearest limit
    leaking: float = 0.0  # by what factor the sponge takes too much, if the edges look low enough
    ahead: Tensor | None = None  # [S, ...]: where the solution is going, if that was not kept
    pins: tuple[tuple[float, ...], ...] = ()  # edges that the coefficients ask of each axis


@dataclass(eq=False)
class March:
    """From `t`, where the field is exp(log_scale) · position.values."""

    plan: Plan
    interval: Interval
    t: float
    log_scale: float
    position: Position
    elapsed: float  # in the run
    blur: float = 0.0  # see `Request`
    spent: float = 0.0
    time_error: float = 0.0  # a sum of squares
    space_error: float = 0.0
    rejected: int = 0
    reframes: int = 0
    # Told each axis's error over its limit when points run short, and whether aliasing showed it.
    on_shortage: Callable[["March", list[float], bool], None] | None = None

    @property
    def integrator(self) -> Integrator:
        at = self.position
        if at.integrator is None:
            self.position = at = replace(at, integrator=Integrator(self.plan, at.mesh, at.support))
        assert at.integrator is not None
        return at.integrator

    def until(self, end: float, most_work: float) -> None:
        """Go on to the time `end`, or to the first end of a leg past so much work."""
        failures = 0
        while self.t != end and (self.spent < most_work or failures):
            before = self.t
            self._leg(end)
            failures = failures + 1 if self.t == before else 0
            if failures > _MAX_FAILURES:
                raise FloatingPointError

    def _leg(self, end: float) -> None:
        """Stay on one mesh until it fails or has served for a while, and then fit another."""
        plan, long = (
            self.plan,
            _LEG * cost.product(self.integrator.operator(self.t, self.interval)) + 10 * cost.STEP,
        )
        start, at = replace(self), self.position
        unspent = _LOSS * plan.tol * (_ADVANCE + self.elapsed / plan.duration) - abs(at.lost)
        allowance = max(unspent, _ADVANCE * _LOSS * plan.tol / 6)
        leg = _Leg(goal_for(plan, at.strictness, at.finest), allowance, torch.zeros_like(at.values))
        while self.t != end and leg.excess <= 1 and self.spent < start.spent + long:
            self._step(leg, end, start.t)
        at, last = self.position, self.position.values
        most = _STRICTEST if at.pace.factorised else _STRICTER  # a try with factors is dear
        gain = min(max(leg.leaking, _STRICTER), most) if leg.leaking else 1 / _RELAX
        strictness = max(at.strictness * gain, 1.0)
        finest, aliased = self._aliasing(leg, start.t) if self.t != start.t else (at.finest, False)
        if aliased:
            vars(self).update(vars(start), spent=self.spent)
            at, leg.lost, leg.ahead = (
                start.position,
                0.0,
                last[None] if leg.ahead is None else leg.ahead,
            )
        self.rejected += aliased or leg.ahead is not None
        self.position = replace(at, strictness=strictness, lost=at.lost + leg.lost, finest=finest)
        forced = aliased or any(leg.pins) or not leg.excess <= 1
        if forced or self.t != self.interval[1]:
            brief = at.pace.spent < long / 2 or at.pace.factorised
            self._refit(leg, _ROOM_SHORT if brief else _ROOM_LONG, forced, self.t != start.t)

    def _step(self, leg: _Leg, end: float, begun: float) -> None:
        """Take one step, and keep as much of it as the mesh holds."""
        at, goal, most, before = self.position, leg.goal, end - self.t, leg.lost
        asked = Request(self.t, at.values, self.log_scale, most, self.interval, self.blur)
        path, pace = self.integrator.advance(asked, at.pace)
        self.spent += pace.spent - at.pace.spent
        operator = self.integrator.operator(self.t + path.times[-1], self.interval)
        readings, kept = watch.read(operator, path.values), 0
        for time, loss, seen in zip(path.times, path.losses, readings):
            earned = _LOSS * self.plan.tol * abs(self.t + time - begun) / self.plan.duration
            leak = abs(before + loss) / (leg.allowance + earned) if goal.edge > _FLOOR else 0.0
            edge = max(*seen.edges, seen.altered / _ALTERED) / goal.edge
            leg.excess = max(max(seen.tails) / goal.tail, edge, leak)
            leg.leaking = abs(before + loss) / earned if leak > 1 > edge else 0.0
            if max(seen.tails) > goal.tail and self.on_shortage:
                self.on_shortage(self, [tail / goal.tail for tail in seen.tails], False)
            if not leg.excess <= _BEARABLE:
                # Factors are dear, so their next mesh should serve as far as they can see.
                last = len(readings) - 1 if pace.factorised else kept
                # Scaled down until their noise is about what the solution's own may be.
                noises = {k: max(max(readings[k].tails) / goal.tail, 1.0) for k in (kept, last)}
                ahead = [
                    path.values[k] / (noise * at.mesh.norm(path.values[k]))
                    for k, noise in noises.items()
                    if noise < math.inf
                ]
                leg.ahead = torch.stack(ahead).nan_to_num_(0, 0, 0) if ahead else None
                if not pace.factorised:
                    pace = replace(pace, step=abs(time) / (1 if kept else 2))
                break
            kept, leg.lost = kept + 1, before + loss
            self.space_error = max(self.space_error, math.hypot(*seen.tails) / 2)
            if leg.excess > 1:
                break
        self.position = at = replace(at, pace=pace)
        if kept:
            values, h = path.values[kept - 1], path.times[kept - 1]
            operator.require_sound(values)
            size, spans = (
                float(at.mesh.norm(values)),
                values.new_tensor([0.0, *path.times[:kept]]).diff(),
            )
            leg.integral = (leg.integral + torch.tensordot(spans, path.values[:kept], 1)) / size
            self.t, self.elapsed = end if h == most else self.t + h, self.elapsed + abs(h)
            self.log_scale += math.log(size)
            self.time_error += path.errors[kept - 1] ** 2
            self.position = replace(at, values=values / size)

    def _aliasing(self, leg: _Leg, begun: float) -> tuple[tuple[float, ...], bool]:
        """The wavenumbers that the coefficients ask for, and whether to take the leg again."""
        plan, at, finest, pins, totals = self.plan, self.position, [], [], []
        limit = max(_ALIASING * plan.tol, 100 * torch.finfo(plan.model.dtype).eps)
        mean, middle = leg.integral / (self.t - begun), (begun + self.t) / 2
        errors = aliasing.errors(
            self.integrator.operator(self.t, self.interval), mean, self.log_scale, middle
        )
        for axis, least, parts in zip(at.mesh.axes, at.finest, errors, strict=True):
            error, worst = math.hypot(*parts), []
            if error > limit and isinstance(axis, Segments):
                pieces = zip(pairwise(axis.layout.edges), parts, strict=True)
                worst = [(a + b) / 2 for (a, b), part in pieces if part > max(parts) / 3]
            elif error > limit:
                least = fitting.wavenumber(axis) * (1.2 if error < 10 * limit else 1.5)
            finest.append(0.85 * least if error < limit / 20 else least)
            pins.append(tuple(worst))
            totals.append(error)
        leg.pins = tuple(pins)
        if max(totals) > limit and self.on_shortage:
            self.on_shortage(self, [error / limit for error in totals], True)
        if max(totals) <= _BEARABLE * limit:
            self.space_error = max(self.space_error, math.hypot(*totals) / 2)
        return tuple(finest), max(totals) > _BEARABLE * limit

    def _refit(self, leg: _Leg, room: float, forced: bool, may_shrink: bool) -> None:
        at, ahead = self.position, leg.ahead
        goal = replace(
            goal_for(self.plan, at.strictness, at.finest),
            room=room,
            may_shrink=may_shrink,
            pins=leg.pins,
        )
        mesh, values = (
            sheared(at.mesh, at.values, goal)
            if may_shrink and self.plan.flow.follows
            else (at.mesh, at.values)
        )
        turned, values = mesh is not at.mesh, values[None]
        if ahead is not None and not turned:
            values = torch.cat([values, 1.5 * ahead])
        axes, noise = fitting.axes_for(mesh, values, goal)
        coarse = any(fitting.wavenumber(axis) < least for axis, least in zip(mesh.axes, at.finest))
        if forced or turned or coarse or math.prod(axis.n for axis in axes) < _SHRINK * mesh.size:
            require_room(axes)
            self.position = positioned(self.plan, *mesh.carried(values, axes), at, noise)
            self.reframes += turned
