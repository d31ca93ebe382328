"""March values in time, and change their mesh whenever it stops holding them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchflow.clock import MAX_TRIES
from torchflow.control.budget import FEWEST_STEPS
from torchflow.control.reaching import reaching
from torchflow.control.state import Interval, Plan
from torchflow.equations.timeline import frozen
from torchflow.integrate.linear import Snapshots
from torchflow.mesh import aliasing, cost, fitting, watch
from torchflow.mesh.equation import MeshEquation, Stage
from torchflow.mesh.fitting import Limits
from torchflow.mesh.itinerary import SAME, Stay
from torchflow.mesh.leg import Leg, MeshField, MeshState, Step, support_of
from torchflow.mesh.mesh import MAX_DIMENSION, Mesh
from torchflow.mesh.propagator import Propagator
from torchflow.mesh.request import Control, Request
from torchflow.mesh.shear import sheared
from torchflow.space.aliasing import remedy
from torchflow.space.line import Line

_ALIASING, _LOSS = 0.5, 0.5  # shares of tol
_LEAKED = 0.7  # of tol: a spectral tail, times the factor by which a valley magnifies it
_ADVANCE = 0.4  # by the time t, the sponges may have taken _LOSS · tol · (_ADVANCE + t / T)
# Factors on the edges' limit: the least and the most after a leg that leaked, and after one that
# did not.
_STRICTER, _STRICTEST, _RELAX = 2.0, 12.0, 1.1
_BEARABLE = 3.0  # times a limit: a snapshot that ends a leg, but is kept
_LEG = 250  # products on one mesh, after which it is looked at again
_BOOKED = 5.0  # times that, on a mesh that a warm start has planned
_FEW = 2  # of an explicit step's snapshots, which are looked at first
_SHRINK = 0.8  # of the nodes: a mesh that still holds is given up for no smaller gain
_LOOKS = 7  # at the coefficients in a longest step, as its stages would have had
HELD = 1 << 21  # values in all the fields that one march gives


@dataclass(eq=False)
class March:
    """From a `state`, through an `interval` in which the coefficients have no known jump."""

    plan: Plan
    interval: Interval
    state: MeshState
    began: float  # the time at which the run did
    # The times at which the field is wanted, in order. A coefficient may also jump at each.
    marks: Sequence[float] = ()
    blur: float = 0.0  # see `Request`
    # Told each axis's error over its limit when points run short, and whether aliasing showed it.
    on_shortage: Callable[["March", list[float], bool], None] | None = None
    scheme: type[Propagator] = Propagator
    propagator: Propagator | None = None  # of the state's mesh, only to save work
    # Whether it takes the exponential where the coefficients prove constant on the mesh.
    freezes: bool = False
    spent: float = 0.0
    rejected: int = 0
    reframes: int = 0
    failures: int = 0

    @property
    def t(self) -> float:
        return self.state.field.t

    def ready(self) -> tuple[Propagator, Stage]:
        """The propagator, and its stage at the present time."""
        if self.propagator is None:
            plan, mesh = self.plan, self.state.field.mesh
            if self.freezes:
                steps = int(abs(self.interval[1] - self.t) / plan.longest_step) + 1
                still = frozen(plan.model, self.t, self.interval[1], _LOOKS * steps, mesh.points)
                plan = replace(plan, model=still or plan.model)
            equation = MeshEquation(plan, mesh, self.state.support, self.state.field.batch)
            self.propagator = self.scheme(equation)
        return self.propagator, self.propagator.equation.at(self.t, self._between_marks())

    def _coming(self) -> list[float]:
        sign = self.interval[1] - self.interval[0]
        return [mark for mark in self.marks if (mark - self.t) * sign > 0]

    def _between_marks(self) -> Interval:
        if self.plan.model.autonomous:
            return self.interval
        edges = list(dict.fromkeys([self.interval[0], *self.marks, self.interval[1]]))
        k = min(len(self.marks) - len(self._coming()), len(edges) - 2)
        return edges[k], edges[k + 1]

    def leg(self, end: float) -> Leg:
        """Stay on one mesh until it fails, has served for a while or is at the time `end`, and then
        fit another. Raises `TooLarge`, or `FloatingPointError` if no mesh lets it step."""
        if leg := self._to_booked_mesh():
            return leg
        limits = Limits.of(self.plan.tol, self.state.strictness, self.state.finest)
        start, before, stage = self.state, self.spent, self.ready()[1]
        price = cost.product(stage.operator)
        work = (_BOOKED if start.booked else 1) * (_LEG * price + 10 * cost.STEP)
        leg = Leg(start, self.t, start.control, limits)
        leg.stage = stage if self.plan.records and self.plan.model.autonomous else None
        if start.booked and start.due < abs(end - self.began) * (1 - SAME):
            end = self.began + math.copysign(start.due, end - self.t)
        # The check for aliasing sees the coefficients at one time in each leg.
        span = math.inf if self.plan.model.autonomous else self.plan.duration / FEWEST_STEPS / 2
        while self.t != end and leg.excess <= 1 and self.spent < before + work:
            self._step(leg, end)
            if abs(self.t - start.field.t) > span:
                break
        leg.control, last = self.state.control, self.state.field.values
        finest, edges, aliased = self._aliasing(leg)
        if aliased:  # the leg is taken again, on a mesh that also suits where it ended
            self.state, leg.ahead = start, last if leg.ahead is None else leg.ahead
            leg.outputs, leg.lost, leg.time_error, leg.space_error = [], 0.0, 0.0, 0.0
        most = _STRICTEST if leg.control.factorised else _STRICTER  # a try with factors costs much
        gain = min(max(leg.leaking, _STRICTER), most) if leg.leaking else 1 / _RELAX
        strictness, lost = max(start.strictness * gain, 1.0), start.lost + leg.lost
        self.state = replace(self.state, strictness=strictness, lost=lost, finest=finest)
        self.rejected += leg.ahead is not None
        leg.end, moved = self.t, self.t != start.field.t
        self.failures = 0 if moved else self.failures + 1
        if self.failures > MAX_TRIES:
            raise FloatingPointError
        if moved:
            leg.stay = self._stay(leg, stage)
        leg.seen, forced = [], aliased or any(edges) or not leg.excess <= 1
        if forced or not (self.t == self.interval[1] or self.state.booked or self._due):
            brief = self.state.control.spent < work / 2 or self.state.control.factorised
            self._refit(leg, fitting.ROOM_SHORT if brief else fitting.ROOM_LONG, edges, forced)
        return leg

    def _stay(self, leg: Leg, stage: Stage) -> Stay | None:
        """What a leg that has just ended has needed."""
        u, limits = leg.start.field, replace(leg.limits, finest=self.state.finest)
        span, seen = (abs(u.t - self.began), abs(self.t - self.began)), [u.values[None], *leg.seen]
        return Stay.of(u.mesh, seen, span, limits, self.state.strictness, stage.operator.rates[0])

    @property
    def _due(self) -> bool:
        """Whether a warm start's itinerary is to be consulted. It knows nothing of sources."""
        warm = self.plan.warm and not self.plan.model.structure.sources
        return bool(warm) and abs(self.t - self.began) >= self.state.due * (1 - SAME)

    def _to_booked_mesh(self) -> Leg | None:
        """A leg of no length, which ends on the mesh that a warm start has for this time."""
        if not self._due:
            return None
        state, u = self.state, self.state.field
        limits = Limits.of(self.plan.tol, state.strictness, state.finest)
        booking, due = self.plan.warm.booking(abs(u.t - self.began), u.mesh, u.values, limits)
        self.state = replace(state, due=due, booked=False)
        if booking is None:
            return None
        leg = Leg(state, u.t, state.control, limits)
        self._move(leg, u.mesh, u.values[None], booking.lines, limits.slowed)
        self.state = replace(
            self.state,
            support=self.state.support.maximum(booking.support),
            finest=tuple(map(max, state.finest, booking.finest)),
            strictness=max(state.strictness, booking.strictness),
            booked=True,
        )
        return leg

    def _snapshots(self, end: float, marks: list[float]) -> Snapshots:
        """Of one step. It passes the `marks` only if it can give the values at them."""
        propagator, u, control = self.ready()[0], self.state.field, self.state.control
        first = min((t - u.t for t in (*marks[:1], end)), key=abs)
        interval = self._between_marks()
        most = end - u.t if propagator.equation.steady else first
        asked = Request(u.t, u.values, u.log_scale, most, interval, self.blur, abs(first))
        asked = replace(asked, sure=self.state.booked)
        found, after = propagator.advance(asked, control)
        if abs(found.times[-1]) > abs(first) and not found.between:
            found, after = propagator.advance(replace(asked, most=first), after)
        self.spent += after.spent - control.spent
        self.state = replace(self.state, control=after)
        return found

    def _step(self, leg: Leg, end: float) -> None:
        """Take one step, and keep as much of it as the mesh holds."""
        marks, interval = self._coming(), self._between_marks()
        found, u = self._snapshots(end, marks), self.state.field
        assert self.propagator is not None
        stage = self.propagator.equation.at(u.t + found.times[-1], interval)
        if not (kept := self._kept(leg, found, stage)):
            return
        values, h = found.values[kept - 1], found.times[kept - 1]
        stage.require_defined(values, self.plan.tol)
        near = 4 * math.ulp(abs(u.t) + abs(h))  # a step that falls short by rounding has arrived
        t = min((*marks, end), key=lambda mark: abs(mark - u.t - h))
        t = t if abs(t - u.t - h) <= near else u.t + h
        after = MeshField.of(t, u.mesh, values, u.log_scale)
        if passed := [mark for mark in marks if mark != t and abs(mark - u.t) <= abs(h)]:
            assert found.between is not None
            within = found.between([mark - u.t for mark in passed])
            leg.outputs += [MeshField.of(s, u.mesh, v, u.log_scale) for s, v in zip(passed, within)]
        leg.outputs += [after] * (t in marks)
        self._integrate(leg, found, kept, math.exp(u.log_scale - after.log_scale))
        if self.plan.records:
            # Within a factorised step, values are vouched for only after its first mark.
            between = None if self.state.control.factorised else found.between
            factor = math.exp(u.log_scale - leg.start.field.log_scale)
            leg.steps.append(Step(u.t, found.times[-1], factor, between, found.back, found.held))
        leg.time_error += found.errors[kept - 1] ** 2
        self.state = replace(self.state, field=after)

    def _kept(self, leg: Leg, found: Snapshots, stage: Stage) -> int:
        """How many of the snapshots the mesh holds. An explicit step is too short for much to come
        and go within it, so at first only a few of its snapshots are looked at."""
        count, control, mesh = len(found.times), self.state.control, self.state.field.mesh
        brief = not (control.factorised or cost.factorised_whole(mesh))
        if count > _FEW and brief:
            trial, stride = replace(leg), -(-count // _FEW)
            some = slice((count - 1) % stride, count, stride)
            few = Snapshots(found.times[some], found.values[some], [], found.losses[some])
            if self._judged(trial, few, stage) == len(few.times) and trial.excess <= 1:
                vars(leg).update(vars(trial), seen=[*leg.seen, few.values[-1:].clone()])
                return count
        kept = self._judged(leg, found, stage)
        if not leg.excess <= _BEARABLE:
            self._look_ahead(leg, found, kept)
        leg.seen.append(found.values[kept - 1 if brief and kept else 0 : kept].clone())
        return kept

    def _integrate(self, leg: Leg, found: Snapshots, kept: int, gain: float) -> None:
        """Add the `kept` snapshots to the leg's integrals, which then change units by `gain`."""
        ends, elapsed = [0.0, *map(abs, found.times[:kept])], abs(self.t - self.began)
        spans = [b - a for a, b in pairwise(ends)]
        parts = [int(FEWEST_STEPS * (elapsed + a) / self.plan.duration + 1e-9) for a in ends[:-1]]
        for part in set(parts):
            weights = [span * (own == part) for span, own in zip(spans, parts)]
            time, total = leg.integrals.get(part, (0.0, 0.0))
            added = torch.tensordot(found.values.new_tensor(weights), found.values[:kept], 1)
            leg.integrals[part] = time + sum(weights), added + total
        leg.integrals = {
            part: (time, gain * total) for part, (time, total) in leg.integrals.items()
        }

    def _tail_limits(self, stage: Stage, values: Tensor, seen: list[watch.Reading]) -> list[float]:
        """For each snapshot. They are lower where mass lies on both sides of a valley."""
        plan, mesh = self.plan, self.state.field.mesh
        # In three variables a finer mesh would only hand the run to a train.
        applies = plan.model.density and plan.model.diffusion and mesh.dimension < MAX_DIMENSION
        if not applies or plan.model.gaussian:
            return [math.inf] * len(seen)
        noise = values.new_tensor([max(plan.tol, *reading.tails) for reading in seen])
        factors = watch.leakage(mesh, stage.given.velocity, values, noise, plan.duration)
        return [max(_LEAKED * plan.tol / max(f, 1), plan.floor, fitting.FLOOR) for f in factors]

    def _judged(self, leg: Leg, found: Snapshots, stage: Stage) -> int:
        """As `_kept`, from a look at each of the snapshots."""
        mesh, u = self.state.field.mesh, self.state.field.values
        readings = watch.read(mesh, stage.damping.tapered, found.values)
        shares = found.losses / (u.abs() * mesh.roots).flatten(-mesh.dimension).sum(-1)
        losses = shares.take_along_dim(shares.abs().argmax(1, keepdim=True), 1).flatten().tolist()
        plan, limits, before, begun = self.plan, leg.limits, leg.lost, leg.start.field.t
        share = _ADVANCE + abs(begun - self.began) / plan.duration
        unspent = max(share - abs(leg.start.lost) / (_LOSS * plan.tol), _ADVANCE / 6)
        tails = self._tail_limits(stage, found.values, readings)
        for k, (time, loss, seen) in enumerate(zip(found.times, losses, readings)):
            leg.valley_limit = min(leg.valley_limit, tails[k])
            leg.limits = limits = replace(limits, tail=min(limits.tail, tails[k]))
            # The mass that is lost, and what may be, in units of _LOSS · tol.
            lost = abs(before + loss) / (_LOSS * plan.tol) if limits.edge > fitting.FLOOR else 0.0
            earned = abs(self.t + time - begun) / plan.duration
            leak = lost / (unspent + earned)
            edge = max(seen.edge, seen.tapered / fitting.TAPERED) / limits.edge
            leg.excess = max(max(seen.tails) / limits.tail, edge, leak)
            leg.leaking = lost / (earned + 1e-300) if leak > 1 and edge < 1 else 0.0
            if max(seen.tails) > limits.tail and self.on_shortage:
                self.on_shortage(self, [tail / limits.tail for tail in seen.tails], False)
            if not leg.excess <= _BEARABLE:
                return k
            leg.lost = before + loss
            leg.space_error = max(leg.space_error, math.hypot(*seen.tails) / 2)
            if leg.excess > 1:
                return k + 1
        return len(readings)

    def _look_ahead(self, leg: Leg, found: Snapshots, failed: int) -> None:
        """Note where the solution is going, from the snapshot that has `failed`. That is scaled
        down until its largest spectral tail is at the limit, and so still asks for points."""
        control, mesh = self.state.control, self.state.field.mesh
        values = mesh.normalized(found.values[failed])
        weighed, size = mesh.emphasised(values[None]), mesh.norms(self.state.field.values)
        tails = [
            mesh.norms(mesh.apply(ln.basis.tail, weighed, k)) for k, ln in enumerate(mesh.lines)
        ]
        if (tail := torch.cat(tails).amax(0)).max() < math.inf:
            leg.ahead = values * size / (tail / leg.limits.tail).clamp_min(1.0)
        # Only a leg that moves can narrow a wide start's mesh, whose ripple a valley cannot bear.
        if not control.factorised or (not failed and leg.limits.tail == leg.valley_limit):
            step = abs(found.times[failed]) / (1 if failed else 2)
            self.state = replace(self.state, control=replace(control, step=step))

    def _aliasing(self, leg: Leg) -> tuple[tuple[float, ...], list[tuple[float, ...]], bool]:
        """The wavenumbers and the edges that the coefficients ask of each axis, and whether to take
        the leg again."""
        u, begun, finest = self.state.field, leg.start.field.t, list(self.state.finest)
        edges, totals = [tuple[float, ...]()] * len(finest), []
        if u.t == begun:
            return self.state.finest, edges, False
        limit = max(_ALIASING * self.plan.tol, 100 * torch.finfo(self.plan.model.dtype).eps)
        propagator, stage = self.ready()
        means = torch.stack([total / time for time, total in leg.integrals.values()])
        around = stage.damping.tapered, means, u.log_scale, (begun + u.t) / 2
        for k, line in enumerate(u.mesh.lines):
            totals.append(math.hypot(*(errors := aliasing.errors(propagator.equation, *around, k))))
            if totals[k] > limit:
                finest[k], edges[k] = remedy(line, errors, limit)
            elif totals[k] < limit / 20:
                finest[k] *= 0.85
        if max(totals) > limit and self.on_shortage:
            self.on_shortage(self, [error / limit for error in totals], True)
        leg.space_error = max(leg.space_error, math.hypot(*totals) / 2)
        return tuple(finest), edges, max(totals) > _BEARABLE * limit

    def _refit(self, leg: Leg, room: float, edges: list[tuple[float, ...]], forced: bool) -> None:
        state, u = self.state, self.state.field
        limits = Limits.of(self.plan.tol, state.strictness, state.finest)
        limits = replace(limits, tail=min(limits.tail, leg.valley_limit))
        # Nothing is given up after a failed try, or tries could go round in a circle.
        mesh, values, shrink, shear = u.mesh, u.values[None], u.t != leg.start.field.t, None
        turns = shrink and self.plan.flow.follows and not u.batch
        if turns and (found := sheared(mesh, u.values, limits)):
            mesh, values, shear = found[0], found[1][None], found[2]
        elif leg.ahead is not None:
            values = torch.stack([u.values, 1.5 * leg.ahead])
        goals = [
            replace(limits.goal(line, k, room), shrink=shrink, edges=edges[k])
            for k, line in enumerate(mesh.lines)
        ]
        lines, noise = fitting.fitted_lines(mesh, values, limits, goals)
        fitting.require_room(lines := list(reaching(self.plan, mesh.frame, lines)))
        coarse = any(line.wavenumber < least for line, least in zip(mesh.lines, state.finest))
        if not (forced or shear or coarse or math.prod(ln.n for ln in lines) < _SHRINK * mesh.size):
            return
        self._move(leg, mesh, values, lines, max(limits.slowed, 2 * noise))
        if shear and (move := leg.move):
            leg.move, self.reframes = lambda values: move(shear(values)), self.reframes + 1

    def _move(self, leg: Leg, mesh: Mesh, values: Tensor, lines: list[Line], level: float) -> None:
        """End the leg on other `lines`, with the first of `values` [S, ...] on `mesh` as the field.
        They all make the support, down to this `level`."""
        (mesh, leg.move), u, control = mesh.moved(lines), self.state.field, self.state.control
        values, factorised = leg.move(values), control.factorised
        self.state = replace(
            self.state,
            field=MeshField.of(u.t, mesh, values[0], u.log_scale),
            support=support_of(mesh, values, level),
            control=Control(
                control.step,
                factorised and cost.factorisation(mesh) < math.inf,
                method=control.method,
            ),
            booked=False,
        )
        self.propagator = None
