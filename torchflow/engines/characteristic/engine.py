"""The frame is the drift's own flow map. Under pure transport the train need not change, and weak
noise changes it little."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from torchflow.calculus import VectorField
from torchflow.control import budget
from torchflow.control.state import Interval, Plan, State
from torchflow.engines.base import Declined, Engine, Step, reserved_for_collocation
from torchflow.engines.characteristic.bundle import Bundle
from torchflow.engines.characteristic.noise import Memory, WeakNoiseFlow, boxed, diffuse
from torchflow.engines.characteristic.scouting import SCOUTS, Labels, survey
from torchflow.equations.model import Model
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion, log_magnitude, rescaled
from torchflow.fields.fitting.approximation import Effort, approximate
from torchflow.fields.fitting.reframing import widths_of
from torchflow.fields.statistics.sampling import typical_points
from torchflow.fields.storage import Record, parts_like, stored_parts
from torchflow.flows.characteristic import CharacteristicFlow
from torchflow.integrate.runge_kutta import clamp_inside, integrate
from torchflow.space.characteristic import CharacteristicFrame, Trajectories, compression
from torchflow.space.chart import Chart
from torchflow.space.flow_box import FlowBoxFrame
from torchflow.space.frames import Frame

_MARGIN = 1.5  # of the box around the scouts' paths
_ALWAYS_CHECKED = 16  # outputs: a round trip costs the whole history, so later ones are spaced out
_STEPS = 3  # in a run with noise, so that callbacks see more than its ends
_ROOMY_POINTS = 24  # with which a refit starts
_ROOMY_FIBRES = 20  # shared among the axes


def _scouts(expansion: Expansion, tol: float) -> Tensor:
    """Points y that reach as far into the tails as matters at this tolerance."""
    y = torch.cat([typical_points(expansion, 64), typical_points(expansion, 192, 0.1)])
    logs = log_magnitude(expansion.in_frame(y))
    return y[logs >= logs[:64].median() + math.log(tol)]


def _explore(
    paths: Trajectories, x: Tensor, times: Sequence[float]
) -> tuple[Tensor, Trajectories, int]:
    """Carry points forward through the `times`: where they end, the `paths` extended in time and
    to a box around all that the points visit, and the number of steps."""
    eps, half = torch.finfo(x.dtype).eps, paths.spread / _MARGIN
    box = torch.stack(
        torch.cat([x, torch.stack([paths.middle - half, paths.middle + half])]).aminmax(dim=0)
    )

    def measure(before: Tensor, after: Tensor, error: Tensor) -> float:
        ratio = float((error.abs() / (paths.accuracy + 8 * eps * after.abs())).max())
        if ratio <= 1:
            box[:] = torch.stack(torch.cat([box, after]).aminmax(dim=0))
        return ratio

    def slope(span: Interval, t: float, x: Tensor) -> Tensor:
        return paths.drift(x.new_tensor(clamp_inside(t, *span, eps)), x)

    steps = 0
    for span in pairwise(times):
        first = abs(span[1] - span[0]) / 16
        x, taken, _ = integrate(partial(slope, span), x, *span, measure, first)
        steps += len(taken) - 1
    spread, times = _MARGIN * (box[1] - box[0]) / 2, (*paths.times, *times[1:])
    return x, replace(paths, times=times, spread=spread, middle=box.mean(0)), steps


def _extend(
    current: Expansion, drift: VectorField, times: Sequence[float], tol: float, check: bool
) -> tuple[CharacteristicFrame, int, float]:
    """The frame carried on from the first of the `times` to the last, the steps taken, and the
    error of a round trip in widths."""
    frame, y, widths = current.chart.frame, _scouts(current, tol), widths_of(current)[1]
    x = frame.scouts if isinstance(frame, CharacteristicFrame) else None
    x = frame.place(y) if x is None or x.shape != y.shape else x
    if isinstance(frame, CharacteristicFrame) and frame.paths.drift is drift:
        base, paths = frame.base, frame.paths
    else:
        thinness = 1 / (frame.matrix / widths[:, None]).norm(dim=0)
        base = frame
        paths = Trajectories(drift, (times[0],), tol * thinness / 30, 0 * x[0], x[0], tol)
    x, paths, steps = _explore(paths, x, times)
    error, previous = 0.0, math.inf
    while check:
        # Stretching magnifies the ODE's error, by a factor that only a round trip can tell.
        returned = base.locate(paths.carry(x[:64], True))[0]
        error = float(((returned - y[:64]) / widths).norm(dim=1).square().mean().sqrt())
        if error <= tol / 2 or (error > previous / 2 and error <= 3 * tol):
            break
        stalled = not error < previous / 2 and not error > 0.1
        if stalled or paths.accuracy.max() < 1e-17 * paths.spread.min():
            raise Breakdown(
                f"the flow has stretched the field so thin that rounding error moves it by "
                f"{error:.1e} of its width (the frame's condition number is too large)",
                "Stop earlier, raise tol, or add diffusion",
            )
        previous = error
        paths = replace(paths, accuracy=paths.accuracy * max(tol / error / 8, 1e-3))
        x = paths.carry(base.place(y), False)
    moved = CharacteristicFrame(base, paths)
    moved.scouts = x
    return moved, steps, error


def _react(
    current: Expansion, frame: CharacteristicFrame, model: Model, tol: float, effort: Effort
) -> Expansion:
    """Refit the train to the values at the ends of the trajectories, for an equation that
    carries values and not mass."""
    paths, d = frame.paths, current.chart.dimension
    earlier, last = replace(paths, times=paths.times[:-1]), replace(paths, times=paths.times[-2:])

    def rider(t: Tensor, x: Tensor, riders: Tensor, divergence: Tensor) -> Tensor:
        rate = 0 * divergence if model.reaction is None else model.reaction(t, x, riders[:, 1])
        return torch.stack([divergence, rate], 1)

    def target(y: Tensor) -> tuple[Tensor, Tensor]:
        x = frame.base.place(y)
        inherited = frame.base.locate(x)[1]
        state = earlier.carry(x, False, compression, x.new_zeros(len(x), 1))
        values = rescaled(current.in_frame(y), state[:, d] - inherited)
        state = last.carry(state[:, :d], False, rider, torch.stack([state[:, d], values], 1))
        return state[:, d + 1] * (state[:, d] - inherited).exp(), torch.zeros_like(values)

    probes = torch.cat([typical_points(current, SCOUTS), typical_points(current, SCOUTS, 0.1)])
    # A round of the fit solves an ODE, whose cost hardly depends on the number of points.
    least = min(_ROOMY_POINTS, effort.max_points)
    lines = (
        line if line.fixed else line.resized(max(line.n, least)) for line in current.chart.lines
    )
    chart = Chart(tuple(lines), Frame.identity(d, current.chart.like))
    effort = replace(effort, extra=max(effort.extra, _ROOMY_FIBRES // d))
    basis = current.chart.transfer(current.detach().train, chart.lines)
    fit = approximate(target, chart, basis, probes, tol, effort)
    if fit.error > 10 * tol * effort.slack:
        raise Breakdown(f"the grid holds the solution only to {fit.error:.1e}", "Give more points")
    return fit.expansion.with_frame(frame)


def _reason(plan: Plan, state: State) -> str:
    if plan.model.diffusive:
        return "the equation is a user's own" if plan.model.custom else "the equation has diffusion"
    if not all(line.free for line in state.expansion.chart.lines):
        return "an axis has a wall or a period"
    if plan.flow.name != "auto":
        return f"flow={plan.flow.name!r} was given"
    return reserved_for_collocation(plan) or "the drift is affine, and so is its flow"


class CharacteristicEngine(Engine):
    """`inner` solves for weak noise in the labels, and must never decline."""

    name = "characteristic"
    takes_pieces = True

    def __init__(self, inner: Engine) -> None:
        self._inner = inner

    def needs_smoothness(self, plan: Plan) -> bool:
        return isinstance(plan.flow, CharacteristicFlow)

    def step(
        self, plan: Plan, state: State, memory: Memory | None, interval: Interval
    ) -> Step | Declined:
        if not isinstance(plan.flow, CharacteristicFlow):
            return Declined(_reason(plan, state))
        if plan.model.diffusion:
            return self._with_noise(plan, state, memory, interval)
        current, model, before = state.expansion, plan.model, state.expansion.chart.frame
        count = len(before.paths.times) if isinstance(before, CharacteristicFrame) else 1
        h = interval[1] - interval[0]
        last = sum(state.totals.covered.values()) + abs(h) >= plan.duration * (1 - 1e-9)
        check = count < _ALWAYS_CHECKED or count & (count - 1) == 0 or last
        drift = model.frozen_drift  # its copies of the parameters keep their graph
        with torch.no_grad():
            frame, steps, error = _extend(current, drift, interval, plan.tol, check)
        if model.density:
            result = current.with_frame(frame)
        else:
            result = _react(current, frame, model, max(plan.tol / 100, 1e-11), plan.effort)
            error += result.tol
        return Step(result, h, space_error=error, count=steps)

    @torch.no_grad()
    def _with_noise(
        self, plan: Plan, state: State, memory: Memory | None, interval: Interval
    ) -> Step | Declined:
        field, frame, flow = state.expansion, state.expansion.chart.frame, plan.flow
        times: tuple[float, ...] = (state.t,)
        box, drift = None, plan.model.frozen_drift
        if isinstance(frame, CharacteristicFrame):
            field = field.with_frame(Frame(frame.matrix, frame.offset))
            box = frame.base.box if isinstance(frame.base, FlowBoxFrame) else None
            jumps = state.t == interval[0] and not plan.model.autonomous
            times = frame.paths.times if jumps else frame.paths.times[:-1]
        if memory is None:
            known = (flow.labels, flow.box) if isinstance(flow, WeakNoiseFlow) else None
            if not (found := known or survey(plan, field, state.t)):
                return Declined("the noise is not weak", pause=plan.max_steps)
            labels, box = found
            field = boxed(plan, field, box) if box else field
            memory = Memory(
                labels, Bundle.start(state.t, labels.points, labels.shape, box), plan.duration
            )
        h = budget.within(plan.duration / _STEPS, interval[1] - state.t)
        last = h == interval[1] - state.t
        times = (*times, interval[1] if last else state.t + h)
        state = replace(state, expansion=field)
        step = diffuse(self._inner, plan, state, memory, box, times, interval)
        field, frame = step.expansion, step.expansion.chart.frame
        field = field.with_frame(FlowBoxFrame(frame.matrix, frame.offset, box)) if box else field
        frame, _, error = _extend(field, drift, times, plan.tol, last)
        return replace(
            step, expansion=field.with_frame(frame), h=h, space_error=step.space_error + error
        )

    def output(self, plan: Plan, state: State, tol: float) -> Expansion:
        if plan.model.diffusion:
            return super().output(plan, state, tol)
        return state.expansion  # it is no larger than the start, and has its own graph

    def encode(self, memory: Memory) -> Record:
        labels, bundle = (stored_parts(vars(part)) for part in (memory.labels, memory.bundle))
        inner = self._inner.encode(memory.inner)
        return {"labels": labels, "bundle": bundle, "leg": memory.leg, "inner": inner}

    def decode(self, record: Record, like: Tensor) -> Memory | None:
        if "labels" not in record:  # format 1 gives every engine the memory of all
            return None
        labels, bundle = (parts_like(record[name], like) for name in ("labels", "bundle"))
        inner = self._inner.decode(record["inner"], like)
        return Memory(Labels(**labels), Bundle(**bundle), record["leg"], inner)
