"""One accepted step: try, judge, and try again with a shorter step, more fibres or more points."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchflow.errors import Breakdown
from torchflow.ode import clamp_inside
from torchflow.stepping import budget, galerkin, gaussian, selection, upkeep
from torchflow.stepping.outcome import Outcome
from torchflow.stepping.outset import Outset
from torchflow.stepping.state import Plan, Replay, State
from torchflow.stepping.trial import adaptive_trial, fixed_trial
from torchflow.tensor.tangent import TangentSpace

_MAX_ATTEMPTS = 60
_MAX_LEAKS = 2  # refinements in one step
_SURVEY_EVERY = 16


@dataclass(frozen=True)
class Advance:
    state: State
    replays: list[Replay]
    leaves: list[Tensor]  # the parameters that the step depended on


def _prepare(
    plan: Plan, state: State, interval: tuple[float, float]
) -> tuple[State, list[Replay], TangentSpace]:
    """The state in the frame, and on the lines, to step from."""
    replays: list[Replay] = []
    ranks, steps = state.expansion.train.ranks, state.tally.steps
    if sum(ranks) > 1.5 * state.control.reframe_size and max(ranks) >= 8:
        state, replays = upkeep.reframe(plan, state)
    space = TangentSpace(state.expansion.train)
    state, moves = upkeep.refit_lines(plan, state, space.profiles)
    due = steps & (steps - 1) == 0 or steps % _SURVEY_EVERY == 0
    if due and not state.control.swept:  # sweeps look along their own path
        now = clamp_inside(state.t, *interval, state.expansion.chart.eps)
        state, finer = upkeep.see_coefficients(plan, state, now)
        moves += finer
    return state, replays + moves, TangentSpace(state.expansion.train) if moves else space


def advance(plan: Plan, state: State, interval: tuple[float, float]) -> Advance:
    """One step toward the end of `interval`."""
    if gaussian.suits(plan, state) and (exact := gaussian.step(plan, state, interval[1])):
        return Advance(exact, [], [])
    state, replays, space = _prepare(plan, state, interval)
    extra = state.control.extra or (budget.least_extra(plan),) * (plan.dimension - 1)
    step, rejected, leaks, reframed = state.control.step, 0, 0, False
    for attempt in range(_MAX_ATTEMPTS):
        outset = Outset(plan, state, space, extra, interval, attempt)
        if not attempt and galerkin.suits(outset):
            if swept := galerkin.step(outset):
                return Advance(swept, [], [])
            wait = 2 * state.tally.steps + 8
            outset.state = state = replace(state, control=replace(state.control, wait=wait))
        if selection.should_start_stiff(outset):
            state = replace(state, control=replace(state.control, stiff=True))
            outset = Outset(plan, state, space, extra, interval, attempt)
        if state.control.swept and not attempt:
            step = 0.0
        if plan.stepper and plan.dt:
            trial = fixed_trial(outset, plan.stepper, plan.dt)
        else:
            trial = adaptive_trial(outset, step)
        outcome, step, rejected = Outcome(outset, trial), abs(trial.h), rejected + trial.rejected
        if outcome.unstable:
            rejected, step = rejected + 1, step * (0.5 if trial.stepper.count == 1 else 0.75)
            continue
        lines = upkeep.overrun(plan, outcome.chart, outcome.profiles, outcome.slack)
        if lines == outcome.chart.lines and leaks < _MAX_LEAKS and outcome.leaks:
            lines, leaks = upkeep.finer(lines, outcome.profiles), leaks + 1
            state = replace(state, control=replace(state.control, next_trim=state.tally.steps + 4))
        if outcome.capped:
            state, moves = (state, []) if reframed else upkeep.reframe(plan, state, urgent=True)
            reframed = True
            if not moves:
                budget.check_rank_loss(plan, state.tally, outcome.rounded.discarded)
                break
        elif any(outcome.starved) or lines != outcome.chart.lines:
            lines = upkeep.anticipating(
                plan, outcome.chart, lines, space.profiles, outcome.profiles
            )
            state, moves = upkeep.on_lines(replace(state, guide=outcome.next_guide()), lines)
            extra, step = outcome.more_fibres(), step / 2 if attempt >= 4 else step
        else:
            break
        rejected, replays = rejected + 1, replays + moves
        space = TangentSpace(state.expansion.train) if moves else space
    else:
        raise Breakdown("the ranks and points did not settle in a step", "Raise tol or lower dt")
    state = outcome.accept(rejected)
    if plan.nudge:
        replays.append(outset.replay(trial.system, trial.stepper, trial.h, state.expansion.train))
    return Advance(state, replays, outset.leaves)
