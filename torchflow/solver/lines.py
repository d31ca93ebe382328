"""Before a step, choose between smooth lines and pieces, to suit the field and the coefficients."""

import torch

from torchflow.control import cutting, roughness
from torchflow.control.mollifying import mollified
from torchflow.control.roughness import BreaksFound
from torchflow.control.state import Interval, Plan, State
from torchflow.errors import Breakdown
from torchflow.fields.statistics.sampling import typical_places
from torchflow.flows.characteristic import CharacteristicFlow
from torchflow.mesh.long_march import LEAP

_HARMLESS = 0.1  # no line is cut at a break whose error is under this share of tol
_MANY_KINKS = 64  # more kinks are a table: each is small, and is cut only if it proves harmful
_NARROW = 1e-3  # a start is very narrow under this share of the variance that the noise adds
_CROWDED = 128  # in several dimensions, pieces are cheaper than a bounded line of so many points


def may_cut(plan: Plan, state: State) -> bool:
    return cutting.allowed(plan, state.expansion.outline) and not state.totals.uncut


def cut_at_breaks(
    plan: Plan, state: State, interval: Interval, error: BreaksFound, fresh: bool = False
) -> State:
    lines = state.expansion.chart.lines
    seams = {one.axis for one in error.breaks if one.place == lines[one.axis].domain.high}
    state = state.with_totals(seams=(*state.totals.seams, *seams))
    return cutting.cut(plan, state, interval, error.breaks, set(error.axes), fresh)


@torch.no_grad()
def _very_narrow(plan: Plan, state: State, interval: Interval) -> bool:
    """Whether a start of one variable is so narrow that pieces save many changes of mesh."""
    model = plan.model
    if model.gaussian or not (model.diffusion and model.linear):
        return False
    x = typical_places(state.expansion, 8)
    variance = model.diffusion(x.new_tensor(state.t), x).min() * (interval[1] - state.t)
    return bool(x.var() < _NARROW * variance)


def _at_the_start(plan: Plan, state: State, interval: Interval) -> State:
    expansion, lines = state.expansion, state.expansion.chart.lines
    every = set(range(len(lines)))
    if not may_cut(plan, state):
        return mollified(plan, state, interval, every)
    found = roughness.find(plan, state.t, interval, [cutting.unbroken(expansion)])
    across = [one for one in found if one.across]
    if len(across) > _MANY_KINKS and all(one.kind == "kink" for one in across):
        across = []
    harmed = {one.axis for one in across if one.sampled > _HARMLESS * plan.tol}
    across = [one for one in across if one.axis in harmed]
    state = mollified(plan, state, interval, every - {one.axis for one in across})
    crowded = [k for k, line in enumerate(lines) if not line.free and line.n >= _CROWDED]
    crowded = crowded if len(lines) > 1 else [0] * _very_narrow(plan, state, interval)
    state = state.with_totals(surveyed=-1 if found else 0)
    needed = across or crowded or state.expansion.outline.in_pieces
    if needed or cutting.singular_walls(plan, expansion, state.t):
        return cut_at_breaks(plan, state, interval, BreaksFound(across, tuple(crowded)), fresh=True)
    return state


def without_pieces(plan: Plan, state: State) -> State:
    """The state on smooth lines for the rest of the run. Raises if none can hold the field."""
    smooth = cutting.smoothed(plan, state, forced=True)
    if smooth.expansion.chart.in_pieces:
        if may_cut(plan, state):
            reasons = [state.declined[e][0] for e in ("dense", "sweeps") if e in state.declined]
            raise Breakdown(
                f"a line in pieces needs a full grid or sweeps, but {', and '.join(reasons)}",
                "Raise tol, add diffusion, or smooth the start and the coefficients",
            )
        raise Breakdown(
            "a rough or very narrow start, a half-line, an outflow or a held value needs a line in "
            "pieces, which these options rule out",
            "Use a built-in equation, and leave flow, method, dt and points at their defaults",
        )
    return smooth.with_totals(uncut=True, layer_end=None, surveyed=-1)


def with_suitable_lines(plan: Plan, state: State, interval: Interval) -> State:
    totals = state.totals
    if not totals.steps:
        state = _at_the_start(plan, state, interval)
    if not state.expansion.outline.in_pieces or isinstance(plan.flow, CharacteristicFlow):
        return state
    if not may_cut(plan, state):
        return without_pieces(plan, state)
    if totals.layer_end is not None and state.t >= totals.layer_end:
        state = cutting.after_layer(state)
    if not totals.steps or state.totals.layer_end is not None or totals.steps & (totals.steps - 1):
        return state
    return state if LEAP in totals.methods else cutting.smoothed(plan, state)
