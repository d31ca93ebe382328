"""Judge an engine's step, and add it to the run's totals."""

import math
from dataclasses import replace

from torchflow.control import roughness
from torchflow.control.roughness import BreaksFound
from torchflow.control.state import Interval, Plan, State, Totals
from torchflow.engines.base import Engine, Step
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.flows.characteristic import CharacteristicFlow
from torchflow.mesh.long_march import LEAP
from torchflow.solver import lines
from torchflow.solver.seeding import held_value
from torchflow.solver.start import fed_by_a_wall

_OVERFLOW = 300.0  # above exp(this), the square of a norm is close to overflow
_RUNAWAY = 300.0  # a growth rate this many times its own average is a blow-up
_SURVEY_EVERY = 32  # breaks are searched for at steps 1, 2, 4, …, and at multiples of this
_LONG = 0.2  # they are also searched for after a step longer than this share of the run
_FIXED_STEP_EFFECT = 1e-3  # the error allowed to a break if tol is only a truncation threshold
_BY_DEFAULT = ", or leave flow, method, dt and points at their defaults"
_WALL_GROWTH = 50.0  # a scalar with no reaction grows by exp(this) only if a wall feeds it
_STALLED_STEPS = 100  # a step is stalled if the run would need this many times max_steps of it
_MAX_STALLED = 300  # consecutive stalled steps are allowed, since a run can recover from a few
# An engine that sees a narrow feature ahead limits the step. That limit then grows by this share of
# each step, since a feature seen from afar is about this share of its distance across.
_RELAXED = 0.25


def _with_growth(plan: Plan, state: State, after: Expansion, h: float, method: str) -> Totals:
    """The totals with the step's change of norm. Raises if the solution blows up."""
    totals, lines = state.totals, after.outline.lines
    growth = after.log_norm - state.expansion.log_norm
    log_scale = after.log_norm - after.outline.log_volume / 2
    rise, elapsed = max(totals.rise + growth, 0.0), sum(totals.covered.values()) + h
    runaway = log_scale > _OVERFLOW or (rise > 2 and growth / h > _RUNAWAY * rise / elapsed)
    if not math.isfinite(log_scale) or (runaway and not plan.model.linear):
        raise Breakdown("the solution blows up", "Stop earlier")
    walls = any("reflecting" in line.domain.ends for line in lines)
    scalar = plan.model.linear and not plan.model.density
    if rise > _WALL_GROWTH and walls and scalar and not held_value(lines):
        raise fed_by_a_wall()
    # A leap counts for itself how far a decay magnifies earlier errors.
    return replace(totals, decay=max(totals.decay - growth * (method != LEAP), 0), rise=rise)


def require_smooth(plan: Plan, state: State, interval: Interval, step: Step | None = None) -> State:
    """Look for breaks in the coefficients, where the solution is or where a `step` has taken it.

    Raises `BreaksFound` if lines can be cut at them. Otherwise one that would change the equation
    is refused, and one that would only cost accuracy is noted.
    """
    if step is None and state.totals.surveyed == state.totals.steps:
        return state
    fields = [state.expansion, step.expansion] if step else [state.expansion]
    found = roughness.find(plan, state.t + (step.h if step else 0), interval, fields)
    tol = _FIXED_STEP_EFFECT if plan.dt else plan.tol + plan.perturbation
    if harmful := [one for one in found if max(one.dropped, one.sampled) > tol]:
        worst = max(harmful, key=lambda one: (one.dropped > tol, one.dropped, one.sampled))
        axes = {one.axis for one in harmful if one.across}
        if axes and lines.may_cut(plan, state):
            raise BreaksFound([one for one in found if one.across and one.axis in axes])
        if worst.dropped > tol:
            raise worst.refusal(_BY_DEFAULT if worst.across else "")
        if not isinstance(plan.flow, CharacteristicFlow) or plan.model.diffusion:
            state = state.with_totals(warning=f"{worst}, which is only sampled")
    return state.with_totals(surveyed=state.totals.steps)


def accept(plan: Plan, state: State, engine: Engine, step: Step, interval: Interval) -> State:
    """The state after a `step` toward the end of `interval`."""
    name, count = engine.name, state.totals.steps + 1
    due = count & (count - 1) == 0 or count % _SURVEY_EVERY == 0
    if engine.needs_smoothness(plan) and (due or abs(step.h) > _LONG * plan.duration):
        state = require_smooth(plan, state, interval, step)
    before, after, totals, h = state.expansion, step.expansion, state.totals, abs(step.h)
    log_mass, correction = None, 0.0
    if step.conserves_mass:
        log_mass = before.log_mass if totals.log_mass is None else totals.log_mass
        correction = log_mass - after.log_mass
        after = after.scaled(correction)
    method = step.method or ("exponential" if step.stiff else "dopri5")
    stalled = not plan.dt and _STALLED_STEPS * plan.max_steps * h < plan.duration
    totals = replace(
        _with_growth(plan, state, after, h, method),
        steps=totals.steps + step.count,
        rejected=totals.rejected + step.rejected,
        stiff_steps=totals.stiff_steps + step.stiff,
        reframes=totals.reframes + step.reframes,
        last_step=step.h,
        covered={**totals.covered, name: totals.covered.get(name, 0.0) + h},
        methods={**totals.methods, method: totals.methods.get(method, 0.0) + h},
        cost=totals.cost + (step.cost or engine.step_cost),
        time_error=totals.time_error + step.time_error ** (1 if plan.dt else 2),
        rank_error=totals.rank_error + step.rank_error**2,
        sampling_error=totals.sampling_error + step.sampling_error,
        space_error=max(totals.space_error, step.space_error),
        log_mass=log_mass,
        mass_correction=totals.mass_correction + correction,
        one_signed=totals.one_signed and step.conserves_mass,
        stalled=totals.stalled + 1 if stalled else 0,
        longest=totals.longest + _RELAXED * h,
    )
    if totals.stalled > _MAX_STALLED:
        raise Breakdown(
            f"the step size has collapsed to {h:.1e}, too short to finish within "
            f"max_steps = {plan.max_steps}: the solution blows up, or is very stiff or rough",
            "Stop earlier, or raise tol or max_steps",
        )
    end = interval[1] if step.end is None else step.end
    t = end if step.h == end - state.t else state.t + step.h
    return State(t, after, totals, name, step.memory, state.declined, state.legs + step.legs)
