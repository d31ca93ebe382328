"""Enter an accepted step in the run's accounts, and make the next state."""

import math
from dataclasses import dataclass, replace

from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.space.chart import Chart
from torchflow.stepping import budget
from torchflow.stepping.state import Plan, State, Tally
from torchflow.tensor.train import Train


@dataclass(frozen=True)
class Entry:
    """A step's result, with its relative errors."""

    train: Train
    chart: Chart
    h: float
    next_step: float
    conserving: bool  # the mass is to be restored
    time_error: float = 0.0
    rank_error: float = 0.0
    space_error: float = 0.0
    rejected: int = 0
    stiff: bool = False


def leaks(plan: Plan, before: Expansion, chart: Chart, train: Train) -> bool:
    """Losing or gaining mass is a sign of aliasing, which the tail does not always show."""
    change = chart.log_mass(train) - before.chart.log_mass(before.train)
    return abs(change) > (plan.tol + 3 * plan.nudge) * math.sqrt(plan.dimension)


def _with_growth(plan: Plan, state: State, after: Expansion, h: float) -> Tally:
    before, tally, log_scale = state.expansion, state.tally, after.train.log_scale
    growth = log_scale - before.train.log_scale
    growth += (after.chart.log_volume - before.chart.log_volume) / 2
    rise, elapsed = max(tally.rise + growth, 0.0), tally.elapsed + h
    # Growth that so outruns its own average is faster than any exponential.
    runaway = log_scale > 300 or (rise > 2 and growth / h > 300 * rise / elapsed)
    if not log_scale < 1e5 or (runaway and not plan.model.linear):
        raise Breakdown("the solution blows up", "Stop earlier")
    return replace(tally, peak_norm=max(tally.peak_norm - growth, 0), rise=rise, elapsed=elapsed)


def enter(plan: Plan, state: State, end: float, entry: Entry) -> State:
    """The state after `entry`, a step toward the time `end`."""
    before, tally, h = state.expansion, state.tally, entry.h
    log_mass, correction = None, 0.0
    if entry.conserving:
        held = state.control.log_mass
        log_mass = before.chart.log_mass(before.train) if held is None else held
        correction = log_mass - entry.chart.log_mass(entry.train)
    after = Expansion(entry.train.scaled(correction), entry.chart, before.tol)
    tally = replace(
        _with_growth(plan, state, after, abs(h)),
        steps=tally.steps + 1,
        rejected=tally.rejected + entry.rejected,
        stiff_steps=tally.stiff_steps + entry.stiff,
        time_error=tally.time_error + entry.time_error ** (1 if plan.dt else 2),
        rank_error=tally.rank_error + entry.rank_error**2,
        space_error=max(tally.space_error, entry.space_error),
        mass_correction=tally.mass_correction + correction,
        one_signed=tally.one_signed and entry.conserving,
    )
    control = replace(
        state.control,
        step=entry.next_step,
        last_step=h,
        last_error=entry.time_error / abs(h),
        log_mass=log_mass,
    )
    t = end if h == end - state.t else state.t + h
    return State(t, after, budget.check_progress(plan, control), tally)
