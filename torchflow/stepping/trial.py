"""Find a step size whose time error is within the budget."""

from dataclasses import dataclass

import torch

from torchflow.errors import Breakdown
from torchflow.ode import step_factor
from torchflow.stepping import budget, selection
from torchflow.stepping.dynamics import Unsound
from torchflow.stepping.exponential import Exponential
from torchflow.stepping.outset import Outset
from torchflow.stepping.system import Proposal, Stepper, System

_MAX_REJECTIONS = 60
_FLOOR = 0.7  # of the truncation threshold: what the stages drop
_ESTIMATE_EVERY = 8  # fixed steps, in a long run
_FAULTS = (FloatingPointError, torch.linalg.LinAlgError, Breakdown)


@dataclass(frozen=True)
class Trial:
    stepper: Stepper
    system: System
    proposal: Proposal
    h: float
    next_step: float
    rejected: int = 0


def _take(outset: Outset, stepper: Stepper, h: float, estimate: bool) -> tuple[System, Proposal]:
    floor = budget.truncation(outset.plan, h, outset.guide) * _FLOOR
    if not (stepper is selection.HOLD or stepper.memory or outset.plan.dt):
        outset.motion.expect(h)
    system = outset.system(floor, isinstance(stepper, Exponential))
    return system, stepper.step(system, h, estimate)


def fixed_trial(outset: Outset, stepper: Stepper, dt: float) -> Trial:
    plan, state = outset.plan, outset.state
    h = budget.within(dt, outset.interval[1] - state.t, True)
    estimate = state.tally.steps % _ESTIMATE_EVERY == 0 or plan.duration < 500 * dt
    try:
        system, proposal = _take(outset, stepper, h, estimate)
    except Unsound:
        raise
    except _FAULTS:
        proposal = None
    if proposal is None or not budget.bearable(state.tally, proposal.error):
        outset.require_sound(h)
        raise Breakdown(
            f"the fixed step dt = {dt:g} is unstable or far too long, or the solution blows up",
            "Lower dt, or leave it to the solver",
        )
    return Trial(stepper, system, proposal, h, dt)


def adaptive_trial(outset: Outset, step: float) -> Trial:
    """Shorten `step`, or the first step if it is 0, until it passes."""
    plan, state = outset.plan, outset.state
    stepper = plan.stepper or selection.current(state.control)
    resting = not (plan.stepper or plan.nudge) and outset.speed * plan.duration < plan.tol / 30
    step = step or budget.first_step(plan, outset.speed, resting)
    failure = Breakdown(
        "the step size collapsed: the solution blows up, or a coefficient is singular or too rough",
        "Stop before that time, or make the time of a jump an output time",
    )
    for rejected in range(_MAX_REJECTIONS):
        h = budget.within(step, outset.interval[1] - state.t, False)
        scheme = selection.HOLD if resting else stepper
        try:
            system, proposal = _take(outset, scheme, h, True)
        except _FAULTS as error:
            failure, step = error if isinstance(error, Breakdown) else failure, abs(h) / 5
            if isinstance(error, Unsound) and step < 1e-4 * plan.duration and rejected > 3:
                break
        else:
            ratio = proposal.error / budget.time_error(plan, h, scheme)
            if ratio <= 1:
                after = _next_step(scheme, ratio, abs(h), step, rejected > 0)
                return Trial(
                    scheme, system, proposal, h, min(after, budget.longest_step(plan)), rejected
                )
            # With far too few fibres the estimate measures their error, which no shorter step
            # cures. The caller sees the shortfall, and tries again with more.
            starved = max(proposal.shortfall, default=0) > 15 * budget.SHORTFALL * system.floor
            if starved and not rejected and outset.attempt < 2:
                return Trial(scheme, system, proposal, h, step)
            if resting:
                resting, step = False, min(step, max(3 / (outset.stiffness + 1e-300), step / 5))
            else:
                step = abs(h) * min(step_factor(ratio, scheme.error_order - 1), 0.8)
        if step < 8 * state.expansion.chart.eps * abs(state.t):
            break
    outset.require_sound(h)
    raise failure


def _next_step(scheme: Stepper, ratio: float, taken: float, wanted: float, shaken: bool) -> float:
    if scheme is selection.HOLD:
        return max(scheme.max_growth * taken, wanted)
    factor = step_factor(ratio, scheme.error_order - (not scheme.extrapolates))
    longer = taken * min(factor, 1.0 if shaken else scheme.max_growth)
    # A step cut short by an output time says nothing against the longer one.
    return max(longer, wanted) if taken < wanted and factor >= 1 else longer
