"""How the one tolerance is shared out, and when a run has overspent it."""

import math
from dataclasses import replace

from torchflow.errors import Breakdown
from torchflow.stepping.state import Control, Plan, Tally
from torchflow.stepping.system import Stepper
from torchflow.tensor.train import Train

# Fibres are too few when they miss this many times the truncation threshold.
SHORTFALL = 5.0
# A fixed step is the user's own choice of accuracy, and is refused only for a gross error.
_GROSS = 0.2


def time_error(plan: Plan, h: float, stepper: Stepper) -> float:
    """The local error estimate that a step may have.

    An estimate of lower order than the result overstates it, so such steps share `tol` in
    squares. The floor lets a step cross a jump in a coefficient.
    """
    share = abs(h) / plan.duration
    if stepper.extrapolates:
        return plan.tol * max(math.sqrt(share), 0.03)
    return plan.tol * max(2 * share, 1e-4) * (0.1 if stepper.name == "hold" else 1)


def truncation(plan: Plan, h: float, like: Train) -> float:
    """What a step may discard at each bond."""
    share = (
        0.2 * math.sqrt(min(plan.dt / plan.duration, 0.1))
        if plan.dt
        else min(max(3 * abs(h) / plan.duration, 0.01), 0.3)
    )
    if plan.nudge:  # the nudge mixes all the parameters, and each one's part has to survive
        share *= 0.07
    return max(plan.tol * share / math.sqrt(max(len(like.cores) - 1, 1)), 30 * like.eps)


def least_extra(plan: Plan) -> int:
    """The fewest random fibres at a bond. A short train has few bonds to notice a new direction,
    and more fibres cost it little."""
    return 4 if plan.dimension <= 4 else 2


def longest_step(plan: Plan) -> float:
    """A coefficient that changes in time must be looked at often enough."""
    return plan.duration / (3 if plan.model.autonomous else 12)


def first_step(plan: Plan, speed: float, resting: bool) -> float:
    # The first step's fibres have not yet met the nudge's directions, so little rests on it.
    longest = longest_step(plan) / (10 if plan.nudge else 1)
    return longest / 4 if resting else min(longest / 4, plan.tol**0.2 / (speed + 1e-300) / 2)


def within(step: float, remaining: float, fixed: bool) -> float:
    """The signed step, which leaves no sliver before the output time."""
    if step >= abs(remaining) * (1 - 1e-9 if fixed else 0.92):
        return remaining
    halve = not fixed and 2 * step > abs(remaining)
    return remaining / 2 if halve else math.copysign(step, remaining)


def estimate(plan: Plan, tally: Tally) -> float:
    """The relative L² error so far, if the dynamics neither damp nor magnify it."""
    time = tally.time_error if plan.dt else math.sqrt(tally.time_error)
    return math.hypot(time, math.sqrt(tally.rank_error), tally.space_error, mass_error(plan, tally))


def mass_error(plan: Plan, tally: Tally) -> float:
    """The error that the mass corrections point to. Each axis, and each relaxation time, adds
    its own leak, and the corrections undo most of it."""
    return abs(tally.mass_correction) / (2 * math.sqrt(plan.dimension) * max(tally.steps / 50, 1))


def check_rank_loss(plan: Plan, tally: Tally, discarded: float) -> None:
    """Stop unless a step at the rank limit may discard this much and still meet the tolerance."""
    # Such losses have the same direction at each step, so they add up in full.
    total = math.sqrt((tally.rank_error + discarded**2) * (tally.steps + 1))
    if (discarded if plan.dt else total / 3) > plan.tol:
        raise Breakdown(
            f"the solution needs a rank above max_rank = {plan.max_rank}",
            "Raise max_rank or tol, or try another flow",
        )


def bearable(tally: Tally, error: float) -> bool:
    """Whether a fixed step with this error estimate leaves the run short of a gross error."""
    return tally.time_error + error + abs(tally.mass_correction) < _GROSS


def check_progress(plan: Plan, control: Control) -> Control:
    """Stop a run that cannot end within `max_steps`, without waiting for them all."""
    crawling = control.crawling + 1 if 100 * plan.max_steps * control.step < plan.duration else 0
    if crawling > 300 and not plan.dt:
        raise Breakdown(
            f"the step size has collapsed to {control.step:.1e}, too short to finish within "
            f"max_steps = {plan.max_steps}: the solution blows up, or is very stiff or rough",
            "Stop earlier, or raise tol or max_steps",
        )
    return replace(control, crawling=crawling)
