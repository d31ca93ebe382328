"""Long steps in a still frame, for a linear equation whose operator is a train of low rank.

Neither stability nor a time error limits such a step: it is as long as a few sweeps can settle.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.control import budget, refinement
from torchflow.control.refinement import Refinement
from torchflow.control.state import Interval, Plan, State
from torchflow.engines.base import Declined, Engine, Step, from_record, reserved_for_collocation
from torchflow.engines.sweeps.path import Path, TooLong
from torchflow.engines.sweeps.symbol import Symbol
from torchflow.errors import Breakdown
from torchflow.fields.storage import Record
from torchflow.flows.closure import Closure
from torchflow.operators.sample import Sample, Tendency, fibres_for, least_oversampling
from torchflow.tensor.sweeps import PathTooWide

_MAX_REJECTIONS = 4
# Past this ratio of the fastest rate to the solution's own, Krylov spaces grow too large.
_TOO_STIFF = 3000.0
# A moving frame wins if it leaves less than this share of the solution's change. The gap between
# the two keeps a run from going to and fro. Once steps on fibres are known to be long, the third.
_LEFT_TO_START, _LEFT_TO_STAY, _LEFT_IF_LONG = 0.01, 0.002, 0.2
_NEGLIGIBLE = 0.01  # of tol: what terms left out of the operator may add up to in the run
_PAUSE = 8  # steps after a failure, and as many again as the run has taken


@dataclass(frozen=True)
class Memory:
    step: float  # the size to try next
    least: tuple[int, ...] = ()  # points on each line, to see the coefficients


def _obstacle(plan: Plan, state: State) -> str | None:
    model, chart = plan.model, state.expansion.chart
    if not model.linear:
        return "the equation is a user's own" if model.custom else "the equation has a reaction"
    if not model.autonomous:
        return "the coefficients change in time"
    if chart.dimension == 1:
        return "there is only one axis"
    if any(line.absorbs or line.reflects for line in chart.lines):
        return "an axis has a wall"
    if plan.flow.insists or not chart.frame.affine:
        return f"the {plan.flow.name} flow moves the frame"
    return reserved_for_collocation(plan)


def _better_on_fibres(sample: Sample, speed: float, last_step: float, swept: bool) -> str | None:
    """`speed` is the solution's rate of change in a still frame."""
    if not sample.dynamics.in_flux_form:
        return "the velocity is not free of divergence"
    motion = sample.plan.flow.motion(sample.situation)
    moving = Tendency(sample, motion.start)
    if swept or not last_step:
        share = _LEFT_TO_STAY if swept else _LEFT_TO_START
    else:
        share = _LEFT_IF_LONG if abs(last_step) * speed > 0.5 else 0.0
    if isinstance(motion, Closure) or moving.speed < share * speed:
        return "a moving frame undoes most of the change"
    if swept:
        return None
    if not moving.stiffness < _TOO_STIFF * max(speed, 3 / sample.plan.duration):
        return "the equation is too stiff"
    return "the axes evolve independently" if moving.separable else None


class SweepEngine(Engine):
    name = "sweeps"

    @torch.no_grad()
    def step(
        self, plan: Plan, state: State, memory: Memory | None, interval: Interval
    ) -> Step | Declined:
        if obstacle := _obstacle(plan, state):
            return Declined(obstacle)
        steps, d = state.totals.steps, plan.dimension
        field = Refinement(plan, state.expansion, memory.least if memory else ())
        field.adapt(steps, conservative=memory is not None)
        if memory is None:  # later, each step looks along its own path
            field.resolve_coefficients(state.t)
        fibres = fibres_for(field.space, (least_oversampling(d),) * (d - 1), 64 * steps)
        sample = Sample(plan, state.t, interval, field.expansion, field.space, fibres)
        speed = sample.situation.change(sample.rate)
        if reason := _better_on_fibres(sample, speed, state.totals.last_step, memory is not None):
            return Declined(reason, pause=steps // 2 + 4)
        # In a long train, the first sweep sees so little of the path that it must be short.
        step = memory.step if memory else min(max(12 / d, 0.5), 3) / (speed + 1e-300)
        try:
            answer = _step(field, state, interval[1], step)
        except Breakdown as error:
            answer = error.cause
        if isinstance(answer, str):
            return Declined(answer, pause=steps + _PAUSE)
        return replace(answer, conserves_mass=sample.conserves_mass)

    def decode(self, record: Record, like: Tensor) -> Memory:
        return from_record(Memory, record)


def _step(field: Refinement, state: State, end: float, step: float) -> Step | str:
    """A step of about this size, or why there is none."""
    plan, start, seed = field.plan, field.expansion, state.totals.steps
    negligible = _NEGLIGIBLE * plan.tol / plan.duration
    symbol = Symbol.find(plan.model, start.chart, state.t, field.space.profiles, negligible / 10)
    if symbol is None:
        return "the coefficients couple the axes in too many ways"
    for rejected in range(_MAX_REJECTIONS):
        h, trial = budget.within(step, end - state.t), Refinement(plan, start, field.least)
        path = Path(trial, symbol, h, seed, economical=not rejected)
        try:
            path.settle()
        except PathTooWide:
            step = abs(h) * path.shrinkage
            continue
        except (TooLong, FloatingPointError, torch.linalg.LinAlgError):
            step = abs(h) / 3
            continue
        result, discarded = path.end()
        lines, profiles = trial.lines, path.profiles
        if not symbol.misfit(lines, profiles, seed) < 10 * negligible:
            return "further on, the coefficients couple the axes in too many ways"
        trial.resolve_coefficients(state.t, around=path.mean())
        if trial.lines != lines:
            field, start = trial, trial.expansion
            continue
        # A step cut short by an output time says nothing against the longer one.
        after = max(path.next_step, step) if path.next_step > abs(h) else path.next_step
        return Step(
            result,
            h,
            Memory(after, trial.least),
            time_error=path.error,
            rank_error=discarded,
            space_error=refinement.space_error(plan, result.chart, profiles),
            rejected=rejected,
            stiff=True,
        )
    return "the sweeps did not settle"
