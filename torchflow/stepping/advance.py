"""One accepted step: try, judge, and try again with a shorter step, more fibres or more points."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.flows.closure import Closure
from torchflow.ode import clamp_inside, step_factor
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.stepping import budget, selection, upkeep
from torchflow.stepping.dynamics import Unsound
from torchflow.stepping.explicit import Hold
from torchflow.stepping.exponential import Exponential
from torchflow.stepping.outset import Outset
from torchflow.stepping.state import Plan, Replay, State
from torchflow.stepping.system import Past, Proposal, Stepper, System
from torchflow.tensor.rounding import Rounded, round_train
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import Train

_HOLD = Hold()
_MAX_ATTEMPTS = 60
_LEAST_EXTRA = 2
_SPARE = 1
_MAX_LEAKS = 2  # refinements in one step
_SURVEY_EVERY = 16
_ESTIMATE_EVERY = 8  # fixed steps


@dataclass(frozen=True)
class Advance:
    state: State
    replays: list[Replay]
    leaves: list[Tensor]  # the parameters that the step depended on


@dataclass(frozen=True)
class _Trial:
    stepper: Stepper
    system: System
    proposal: Proposal
    h: float
    next_step: float
    rejected: int


def _fit_in_interval(step: float, remaining: float, fixed: bool) -> float:
    """The signed step, which leaves no sliver before the output time."""
    if step >= abs(remaining) * (1 - 1e-9 if fixed else 0.92):
        return remaining
    halve = not fixed and 2 * step > abs(remaining)
    return remaining / 2 if halve else math.copysign(step, remaining)


def _try_steps(outset: Outset, step: float) -> _Trial:
    """Shorten the step until its time error is within the budget."""
    plan, state = outset.plan, outset.state
    remaining, steps = outset.interval[1] - state.t, state.tally.steps
    stepper = plan.stepper or selection.current(state.control)
    resting = not (plan.stepper or plan.nudge) and outset.speed * plan.duration < plan.tol / 30
    estimate = plan.dt is None or steps % _ESTIMATE_EVERY == 0 or plan.duration < 500 * plan.dt
    step = step or budget.first_step(plan, outset.speed, resting)
    failure = Breakdown(
        "the step size collapsed: the solution blows up, or a coefficient is singular or too rough",
        "Stop before that time, or make the time of a jump an output time",
    )
    for rejected in range(_MAX_ATTEMPTS):
        h, scheme = _fit_in_interval(step, remaining, plan.dt is not None), _HOLD if resting else stepper
        system = outset.system(budget.truncation(plan, h, outset.guide) / 10, isinstance(scheme, Exponential))
        try:
            proposal = scheme.step(system, h, estimate)
            ratio = proposal.error / budget.time_error(plan, h, scheme)
        except (FloatingPointError, torch.linalg.LinAlgError, Breakdown) as error:
            ratio = math.nan
            failure = error if isinstance(error, Breakdown) else failure
        if plan.dt is not None:
            if not math.isfinite(ratio):
                outset.require_sound(h)
                raise failure if isinstance(failure, Unsound) else budget.bad_fixed_step(plan)
            return _Trial(scheme, system, proposal, h, step, 0)
        # With far too few fibres the estimate measures their error, which no shorter step cures.
        starved = max(proposal.shortfall, default=0) > 100 * system.floor * budget.SHORTFALL if math.isfinite(ratio) else False
        if starved and ratio > 1 and not rejected and outset.attempt < 2:
            return _Trial(scheme, system, proposal, h, step, 0)
        if ratio <= 1:
            factor = 5.0 if resting else step_factor(ratio, scheme.error_order - (not scheme.extrapolates))
            longer = abs(h) * min(factor, 1.0 if rejected else scheme.max_growth)
            next_step = max(longer, step) if abs(h) < step and factor >= 1 else longer
            return _Trial(scheme, system, proposal, h, min(next_step, budget.longest_step(plan)), rejected)
        if resting and math.isfinite(ratio):
            resting, step = False, min(step, max(3 / (outset.stiffness + 1e-300), step / 5))
        else:
            step = abs(h) * min(step_factor(ratio, scheme.error_order - 1), 0.8)
        if step < 8 * state.expansion.chart.eps * abs(state.t) or (
            isinstance(failure, Unsound) and step < 1e-4 * plan.duration and math.isnan(ratio) and rejected > 3
        ):
            break
    outset.require_sound(h)
    raise failure


def _starts_stiff(outset: Outset) -> bool:
    plan = outset.plan
    reach = budget.first_step(plan, outset.speed, False) * outset.stiffness
    moving = isinstance(outset.motion, Closure)
    return not moving and (outset.separable or (plan.model.diffusive and reach > 5))


def _leaks(outset: Outset, frame: Frame, train: Train) -> bool:
    """Whether a step lost or gained more mass than its tolerance: a sign of aliasing, which the
    tail does not always show."""
    plan, before = outset.plan, outset.state.expansion
    if plan.dt is not None or not outset.conserving:
        return False
    change = Chart(before.chart.lines, frame).log_mass(train) - before.chart.log_mass(before.train)
    return abs(change) > (plan.tol + 3 * plan.nudge) * math.sqrt(plan.dimension)


def advance(plan: Plan, state: State, interval: tuple[float, float]) -> Advance:
    """One step toward the end of `interval`."""
    replays: list[Replay] = []
    ranks = state.expansion.train.ranks
    if sum(ranks) > 1.5 * state.control.reframe_size and max(ranks) >= 8:
        state, replays = upkeep.reframe(plan, state)
    space = TangentSpace(state.expansion.train)
    state, moves = upkeep.refit_lines(plan, state, space.profiles, list(state.control.slack or [1.0] * len(space.right)))
    replays += moves
    steps = state.tally.steps
    if steps & (steps - 1) == 0 or steps % _SURVEY_EVERY == 0:
        now = clamp_inside(state.t, *interval, state.expansion.chart.eps)
        state, finer = upkeep.see_coefficients(plan, state, now)
        replays, moves = replays + finer, moves + finer
    guide, rejected, reframed, leaks = state.guide, 0, False, 0
    extra = state.control.extra or (_LEAST_EXTRA,) * (len(ranks) - 2)
    step = plan.dt or state.control.step
    for attempt in range(_MAX_ATTEMPTS):
        train, chart = state.expansion.train, state.expansion.chart
        space = TangentSpace(train) if moves else space
        outset = Outset(plan, state, space, guide or train, extra, interval, attempt)
        if not (plan.stepper or state.tally.steps or state.control.stiff) and _starts_stiff(outset):
            state = replace(state, control=replace(state.control, stiff=True))
            outset = Outset(plan, state, space, guide or train, extra, interval, attempt)
        trial, moves = _try_steps(outset, step), []
        proposal, rejected = trial.proposal, rejected + trial.rejected
        allowed = budget.truncation(plan, trial.h, train)
        # Directions below the fit's own error are noise, and would only feed on themselves.
        noise = math.hypot(*(max(gap, allowed) for gap in proposal.shortfall), 0.0)
        noise = min(noise, budget.SHORTFALL * allowed * len(extra) ** 0.5)
        rounded = round_train(proposal.train, noise, spare=_SPARE, max_rank=plan.max_rank)
        starved = [gap > budget.SHORTFALL * allowed for gap in proposal.shortfall]
        profiles = TangentSpace(rounded.train).profiles
        slack = outset.slack(abs(interval[1] - state.t - trial.h))
        lines = upkeep.overrun(plan, chart, profiles, slack)
        if lines == chart.lines and leaks < _MAX_LEAKS and _leaks(outset, proposal.frame, rounded.train):
            lines, leaks = upkeep.finer(lines, profiles), leaks + 1
            state = replace(state, control=replace(state.control, next_trim=steps + 4))
        capped = max(rounded.needed, default=1) > plan.max_rank and rounded.discarded > budget.SHORTFALL * allowed * len(extra) ** 0.5
        if plan.dt is not None:
            budget.check_fixed_step(plan, state.tally, proposal.error)
        near_limit = plan.dt is None and abs(trial.h) * outset.stiffness > 1.5 * trial.stepper.count
        # A step that hardly changes the solution cannot truly double its tail.
        quiet = abs(trial.h) * outset.speed < 0.02 * trial.stepper.count
        if near_limit and quiet and upkeep.excited(plan, chart, space.profiles, profiles):
            rejected, step = rejected + 1, abs(trial.h) * (0.5 if trial.stepper.count == 1 else 0.75)
            continue
        if not (capped or any(starved) or lines != chart.lines):
            break
        rejected, step = rejected + 1, plan.dt or abs(trial.h)
        if capped and (reframed or not (found := upkeep.reframe(plan, state, urgent=True))[1]):
            if not budget.tolerable(plan, state.tally, rounded.discarded):
                raise Breakdown(
                    f"the solution needs a rank above max_rank = {plan.max_rank}",
                    "Raise max_rank or tol, or try another flow",
                )
            rejected -= 1
            break
        if capped:
            (state, moves), guide, reframed = found, None, True
        else:
            # The failed step's result shows where the solution is going.
            state = replace(state, guide=round_train(proposal.guide or proposal.train, noise, spare=_SPARE, max_rank=max(outset.guide.ranks) * 3 // 2 + 4).train)
            lines = upkeep.anticipating(plan, chart, lines, space.profiles, profiles)
            state, moves = upkeep.on_lines(state, lines)
            guide = state.guide
            extra = tuple(
                min(e + max(2, e // 2), rank + 8) if s else e
                for e, s, rank in zip(extra, starved, rounded.needed, strict=True)
            )
            if plan.dt is None and attempt >= 4:
                step /= 2
        replays += moves
    else:
        raise Breakdown("the ranks and points did not settle within a step", "Raise tol or lower dt")
    extra = tuple(
        min(max(e + (gap > 2 * allowed) - (gap < allowed), _LEAST_EXTRA), 4 + rank // 2)
        for e, gap, rank in zip(extra, proposal.shortfall, rounded.needed, strict=True)
    )
    state = replace(state, control=replace(state.control, extra=extra, slack=tuple(slack)))
    state = _accept(outset, state, trial, rounded, profiles, rejected)
    if plan.nudge:
        replays.append(outset.replay(trial.system, trial.stepper, trial.h, state.expansion.train))
    return Advance(state, replays, outset.leaves)


def _accept(
    outset: Outset, state: State, trial: _Trial, rounded: Rounded, profiles: list[Tensor], rejected: int
) -> State:
    plan, control, tally, before = outset.plan, state.control, state.tally, state.expansion
    proposal, h, train = trial.proposal, trial.h, rounded.train
    chart = Chart(before.chart.lines, proposal.frame)
    upkeep.check_frame(plan, chart)
    try:
        unheld = upkeep.space_error(plan, chart, profiles, list(control.slack))
    except Breakdown as error:
        unstable = plan.dt is not None and plan.dt * outset.stiffness > 2
        raise Breakdown(error.cause, error.remedy + "; or lower dt, as the step may be unstable" * unstable) from None
    log_mass, correction = None, 0.0
    # A fixed step tolerates ripples at a box's edges. Their mass is no fault of the interior's.
    rippled = plan.dt is not None and unheld > plan.tol and any(ln.basis.kind == "box" for ln in chart.lines)
    if outset.conserving and not rippled:
        log_mass = before.chart.log_mass(before.train) if control.log_mass is None else control.log_mass
        correction = log_mass - chart.log_mass(train)
        train = train.scaled(correction)
    if not abs(train.log_scale) < 1e5 or (not plan.model.linear and train.log_scale > 300):
        raise Breakdown("the solution blows up", "Stop earlier")
    growth = train.log_scale - before.train.log_scale + (chart.log_volume - before.chart.log_volume) / 2
    error = proposal.error or (control.last_error * abs(h) if plan.dt else 0.0)
    tally = replace(
        tally,
        steps=tally.steps + 1,
        rejected=tally.rejected + rejected,
        stiff_steps=tally.stiff_steps + isinstance(trial.stepper, Exponential),
        time_error=tally.time_error + (error if plan.dt else error**2),
        rank_error=tally.rank_error + rounded.discarded**2,
        space_error=max(tally.space_error, unheld),
        mass_correction=tally.mass_correction + correction,
        peak_norm=max(tally.peak_norm - growth, 0.0),
        rise=max(tally.rise + growth, 0.0),
        elapsed=tally.elapsed + abs(h),
        one_signed=tally.one_signed and log_mass is not None,
    )
    # Growth that outruns its own average so far is faster than any exponential.
    if not plan.model.linear and tally.rise > 2 and growth / abs(h) > 300 * tally.rise / tally.elapsed:
        raise Breakdown("the solution blows up", "Stop earlier")
    end = outset.interval[1]
    t = end if h == end - state.t else state.t + h
    control = replace(control, step=trial.next_step, last_step=h, last_error=error / abs(h), log_mass=log_mass)
    control = budget.check_progress(plan, control, tally)
    if plan.stepper is None and trial.stepper is not _HOLD and plan.model.diffusive:
        control = selection.reconsider(control, outset.stiffness, plan.duration, proposal.guide is None)
    history = (Past(state.t, before.train, trial.system.motion.start), *state.history)
    guide = None
    if proposal.guide is not None and isinstance(trial.stepper, Exponential):
        depth = 2 * budget.SHORTFALL * budget.truncation(plan, h, train) * len(profiles) ** 0.5
        guide = round_train(proposal.guide, depth, spare=_SPARE, max_rank=max(train.ranks) * 3 // 2 + 2).train
    return State(
        t, Expansion(train, chart, before.tol), control, tally, guide,
        history[: trial.stepper.memory if t != end or plan.model.autonomous else 0],
    )  # fmt: skip
