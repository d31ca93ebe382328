"""One turn of the time loop: ask the engines in order, and take the first step offered."""

from collections.abc import Sequence
from dataclasses import replace

from torchflow.control import budget
from torchflow.control.state import Interval, Plan, State
from torchflow.engines.base import Declined, Engine
from torchflow.errors import Breakdown
from torchflow.gradients.tape import Replay
from torchflow.solver.acceptance import accept
from torchflow.solver.start import require_no_source


def _within_reach(state: State, interval: Interval) -> Interval:
    """The interval, cut short if a longer step could jump over something."""
    remaining = interval[1] - state.t
    h = budget.within(state.totals.longest, remaining)
    return interval if h == remaining else (state.t, state.t + h)


def advance(
    plan: Plan, engines: Sequence[Engine], interval: Interval, state: State
) -> tuple[State, Replay | None]:
    steps = state.totals.steps
    plan.clock.check()
    if steps >= plan.max_steps:
        raise Breakdown(
            f"the run has used its max_steps = {plan.max_steps}", "Raise max_steps or tol"
        )
    if state.expansion.zero:
        require_no_source(plan.model, state.expansion, interval)
        return replace(state, t=interval[1]), None
    for engine in engines:
        if steps < state.declined.get(engine.name, ("", 0))[1]:
            continue
        memory = state.memory if state.engine == engine.name else None
        reach = _within_reach(state, interval)
        answer = engine.step(plan, state, memory, reach)
        if not isinstance(answer, Declined):
            return accept(plan, state, engine.name, answer, reach[1]), answer.replay
        note = answer.reason, steps + answer.pause
        totals = replace(state.totals, longest=min(state.totals.longest, answer.longest))
        state = replace(state, totals=totals, declined={**state.declined, engine.name: note})
    reasons = "; ".join(f"{name}: {reason}" for name, (reason, _) in state.declined.items())
    raise Breakdown(f"every engine has declined ({reasons})", "Keep the collocation engine last")
