"""One turn of the time loop: ask the engines in order, and take the first step offered."""

from collections.abc import Sequence
from dataclasses import replace

from torchflow.clock import check_time
from torchflow.control import budget
from torchflow.control.roughness import BreaksFound
from torchflow.control.state import Interval, Plan, State
from torchflow.engines.base import Declined, Engine, Replay
from torchflow.errors import Breakdown
from torchflow.fields.deferred import exact_mixture
from torchflow.solver import lines, seeding, sources
from torchflow.solver.acceptance import accept, require_smooth

_MAX_CUTS = 12  # how often the lines may be cut before one step


def advance(
    plan: Plan, engines: Sequence[Engine], interval: Interval, state: State
) -> tuple[State, Replay | None]:
    steps = state.totals.steps
    check_time()
    if steps >= plan.max_steps:
        raise Breakdown(
            f"the run has used its max_steps = {plan.max_steps}", "Raise max_steps or tol"
        )
    if state.expansion.zero:
        reach = budget.reach(plan, state, interval)
        if (seed := seeding.seed(plan, state.expansion, reach)) is None:
            return replace(state, t=reach[1]), None
        state = replace(state, expansion=seed)
    if not exact_mixture(state.expansion):
        state = lines.with_suitable_lines(plan, state, interval)
    state = state if steps else sources.cut_for_source(plan, state, interval)
    for _ in range(_MAX_CUTS):
        try:
            state, replay = _first_offer(plan, engines, interval, state)
        except BreaksFound as error:
            state = lines.cut_at_breaks(plan, state, interval, error)
            continue
        if state.totals.steps > steps:
            return state, replay
        state = lines.without_pieces(plan, state)
    raise Breakdown("the coefficients have ever more jumps or kinks", "Smooth them, or raise tol")


def _first_offer(
    plan: Plan, engines: Sequence[Engine], interval: Interval, state: State
) -> tuple[State, Replay | None]:
    """The state after the first step that an engine offers. If the lines are in pieces and all
    decline, it is the state before, with their reasons."""
    steps, pieces = state.totals.steps, state.expansion.outline.in_pieces
    for engine in engines:
        if steps < state.declined.get(engine.name, ("", 0))[1]:
            continue
        if pieces and not engine.takes_pieces:
            note = "a line is in pieces", 0
            state = replace(state, declined={**state.declined, engine.name: note})
            continue
        reach, going_on = budget.reach(plan, state, interval), state.engine == engine.name
        if engine.needs_smoothness(plan) and not going_on:
            state = require_smooth(plan, state, reach)
        answer = engine.step(plan, state, state.memory if going_on else None, reach)
        if not isinstance(answer, Declined):
            return accept(plan, state, engine, answer, reach), answer.replay
        note = answer.reason, steps + (0 if pieces else answer.pause)
        state = state.with_totals(longest=min(state.totals.longest, answer.longest))
        state = replace(state, declined={**state.declined, engine.name: note})
    if pieces:
        return state, None
    reasons = "; ".join(f"{name}: {reason}" for name, (reason, _) in state.declined.items())
    raise Breakdown(f"every engine has declined ({reasons})", "Keep the collocation engine last")
