"""A march that leaps once only slow changes are left.

Plain steps keep their errors small beside the peak. Over many relaxation times that is not enough,
and their count and their rounding grow with the time. So they follow only the transient.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.control.state import Interval, Plan
from torchflow.mesh.coefficients import Coefficients
from torchflow.mesh.fitting import Limits
from torchflow.mesh.leg import Leg, MeshField, MeshState
from torchflow.mesh.march import March
from torchflow.mesh.rare import resolving
from torchflow.mesh.rare.leap import Leap
from torchflow.mesh.request import Control, Request

LEAP = "leap"
LONG = 200.0  # relaxation times: over fewer, plain steps are used throughout
_FIRST_LOOK = 12.0  # relaxation times
_WIDENINGS = 2.0  # times that, in the time in which the noise widens a narrow field
_GLANCE = 4.0  # relaxation times, over which a settled field changes along a straight line
_RANGE = 1e6  # of the times in one leap: rounding grows with its root
_SHORTER = 8.0  # the factor on a leap that has failed
_WORK = 0.5  # that a leap counts for, and the transient too, so that each is a step of the run
_FINEST = 1e-10  # tol


def can_leap(plan: Plan) -> bool:
    model, small = plan.model, plan.dimension <= resolving.MAX_DIMENSION
    steady = model.density and model.linear and model.autonomous and model.diffusion is not None
    return steady and small and plan.tol >= _FINEST


def transient(
    plan: Plan, interval: Interval, began: float, state: MeshState
) -> tuple[Plan, Interval]:
    """What comes before a leap is a short run of its own, in its budgets and in its schemes."""
    if not 0 < state.look < math.inf:
        return plan, interval
    until = min(began + state.look, interval[1])
    return replace(plan, duration=2 * state.look), (interval[0], until)


def relaxation_rates(given: Coefficients, u: MeshField) -> Tensor:
    """[2, ...], for each member: about the fastest rate at which the drift or the walls shape the
    field, and that at which the noise widens it."""
    mesh, weights, rates = u.mesh, (u.values * u.mesh.roots).abs(), []
    weights = weights / weights.flatten(-mesh.dimension).sum(-1)[(..., *[None] * mesh.dimension)]

    def mean(values: Tensor | float) -> Tensor:
        return (weights * values).sum(tuple(range(-mesh.dimension, 0)), keepdim=True)

    for k, (line, velocity) in enumerate(zip(mesh.lines, given.velocity)):
        y, walls = mesh.spread(line.nodes, k), line.domain.walls
        speed, width = (mean((v - mean(v)).square()).sqrt() for v in (velocity, y))
        gap = mean((y - walls[0]).abs()) if len(walls) == 1 else line.domain.length
        noise = mean(given.diffusion.get((k, k), 0.0))
        passing = 0.0 if line.free else (mean(velocity.abs()) + noise / gap) / gap
        rates.append(torch.stack([speed / width + passing, noise / width**2]))
    return torch.stack(rates).amax(0).flatten(1)


@dataclass(eq=False)
class LongMarch(March):
    def _rates(self) -> tuple[float, float]:
        """The `relaxation_rates`, or zeros if no leap could follow the field."""
        u = self.state.field
        if u.mesh.holds_a_value or not can_leap(self.plan):
            return 0.0, 0.0
        shaping, widening = relaxation_rates(self.ready()[1].given, u).flatten().tolist()
        return shaping, widening

    @property
    def long(self) -> bool:
        rest = self.began + self.plan.duration - self.t
        if self.state.look > self.t - self.began or self.state.control.method == LEAP:
            return self.state.look < math.inf
        return self._rates()[0] * rest > LONG

    def leg(self, end: float) -> Leg:
        if leg := self._to_booked_mesh():
            return leg
        if not self.long:
            return super().leg(end)
        whole, elapsed = (self.plan, self.interval), self.t - self.began
        if elapsed >= self.state.look:
            rate, widening = self._rates()
            if self.state.control.method == LEAP or self._settled(rate):
                return self._leap(end, rate) or super().leg(end)
            # A narrow start's first steps are best chosen for its own short times.
            narrow = 0 if self.state.field.mesh.in_pieces else widening / _WIDENINGS
            stage = max(_FIRST_LOOK / max(rate, narrow), elapsed / 2)
            self.state = replace(self.state, look=elapsed + stage)
        until = self.began + self.state.look
        self.plan, self.interval = transient(*whole, self.began, self.state)
        if self.propagator and self.propagator.plan.duration != self.plan.duration:
            self.propagator = None
        try:
            leg = super().leg(min(end, until))
        finally:
            self.plan, self.interval = whole
        if self.t == until:
            self.state, self.propagator = replace(self.state, look=0.0), None
            self.spent += _WORK
        return leg

    def _settled(self, rate: float) -> bool:
        """Whether nothing fast is left. A leap could not tell a lasting oscillation from decay."""
        u, span = self.state.field, _GLANCE / rate
        if u.t - self.began < span:
            return False
        brief = replace(self, plan=replace(self.plan, duration=span), propagator=None)
        asked = Request(u.t, u.values, u.log_scale, span, (u.t, u.t + span))
        values = brief.ready()[0].evenly(asked, Control())[0].flatten(1)
        first, middle, last = (row / row.norm() for row in values[2::3])
        return bool((first - 2 * middle + last).norm() < 2 * self.plan.tol)

    def _leap(self, end: float, rate: float) -> Leg | None:
        """Through as many marks as one leap can pass. If none can be had, none is tried again."""
        start, u, leap = self.state, self.state.field, None
        times = sorted({end, *(mark for mark in self.marks if u.t < mark < end)})
        times = [t for t in times if t - u.t <= _RANGE * (times[0] - u.t)]
        hint = self.plan.warm and self.plan.warm.leap
        try:
            while not (
                leap := Leap.of(self.plan, u.mesh, u.values, [t - u.t for t in times], hint)
            ):
                times = times[: len(times) // 2] or [u.t + (times[0] - u.t) / _SHORTER]
                if (times[-1] - u.t) * rate < LONG:
                    raise FloatingPointError
        except FloatingPointError:
            self.state = replace(start, look=math.inf, control=Control())
            return None
        mesh = resolving.apart(leap.fine.mesh)
        answers = zip(times, leap.fine.answers)
        fields = [MeshField.of(t, mesh, v.view(mesh.shape), u.log_scale) for t, v in answers]
        control = Control(method=LEAP)
        support = torch.ones_like(mesh.roots)
        self.state = MeshState(fields[-1], support, start.finest, control, lost=start.lost)
        self.propagator, self.failures = None, 0
        self.spent += _WORK
        leg = Leg(start, times[-1], control, Limits.of(self.plan.tol, 1.0, start.finest), leap=leap)
        leg.outputs, leg.time_error = [v for v in fields if v.t in self.marks], leap.error**2
        return leg
