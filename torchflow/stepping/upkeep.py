"""Between steps: keep the solution resolved, in a good frame, and within its limits."""

import math
from dataclasses import replace

from torch import Tensor

from torchflow.errors import Breakdown
from torchflow.fields import refitting
from torchflow.fields.expansion import Expansion
from torchflow.space import resolution
from torchflow.space.chart import Chart
from torchflow.space.line import Line, Lines
from torchflow.stepping import features
from torchflow.stepping.state import Plan, Replay, State
from torchflow.tensor.rounding import canonical
from torchflow.tensor.tangent import TangentSpace, follow
from torchflow.tensor.train import Train

# With a fixed step `tol` is a truncation threshold, often far below the error that the user's
# grid and step can give, so their faults are judged against at least this.
FIXED_STEP_LIMIT = 5e-4
# A nonlinear coefficient can hide between fewer nodes than this.
_LEAST_POINTS = 16
_OVERRUN = 6.0  # times the target tail: a step that ends above this is taken again


def tail_target(plan: Plan, chart: Chart, sealed: bool = False) -> float:
    """Tails add in squares. Unless the lines are `sealed`, they also leak mass, and leaks add in
    full."""
    share = 0.5 / chart.dimension**0.5 if sealed else 0.4 / chart.dimension**0.8
    return max(share * plan.tol, 300 * chart.eps)


def movable(plan: Plan, line: Line) -> bool:
    return line.basis.kind == "open" or (line.basis.kind == "box" and plan.flow.follows)


def _least_points(plan: Plan) -> int:
    model = plan.model
    uniform = model.diffusion is None or model.diffusion.uniform
    simple = model.linear and uniform and model.drift is not None and model.drift.affine
    return 0 if simple and not plan.nudge else _LEAST_POINTS


def on_lines(state: State, lines: Lines) -> tuple[State, list[Replay]]:
    """The state moved to other lines."""
    chart, expansion = state.expansion.chart, state.expansion
    if lines == chart.lines:
        return state, []
    train = canonical(chart.transfer(expansion.train, lines))
    guide = state.guide and canonical(chart.transfer(state.guide, lines))
    moved = replace(expansion, train=train, chart=Chart(lines, chart.frame))
    return replace(state, expansion=moved, guide=guide, history=()), [
        lambda trains: [follow(chart.transfer(trains[0], lines), train)]
    ]


def _noise(plan: Plan, line: Line, profile: Tensor, target: float) -> float:
    """The size of a tail that is over its target but is only the steps' own noise; else 0.

    It is dropped. On more points it would spread to the new top modes, and so on without end.
    """
    if line.fixed or line.absorbs or line.reflects or line.n < _LEAST_POINTS:
        return 0.0
    if resolution.spectral_tail(line, profile) <= target:
        return 0.0
    size = resolution.plateau(line, profile)
    return size if size < _OVERRUN * target else 0.0


def see_coefficients(
    plan: Plan, state: State, t: float, around: Expansion | None = None
) -> tuple[State, list[Replay]]:
    """Give more points, for good, to lines whose nodes miss a feature of the coefficients.

    They are looked at where the solution is, or at first `around` another function on its lines.
    """
    replays: list[Replay] = []
    tol = max(plan.tol + plan.nudge, 1e3 * state.expansion.chart.eps)
    while blind := features.blind_axes(plan.model, around or state.expansion, t, tol):
        lines, around = state.expansion.chart.lines, None
        more = tuple(resolution.larger(ln, 2) if k in blind else ln for k, ln in enumerate(lines))
        if more == lines:
            break
        least = state.control.least or (0,) * len(lines)
        least = tuple(ln.n if k in blind else least[k] for k, ln in enumerate(more))
        state, moves = on_lines(replace(state, control=replace(state.control, least=least)), more)
        chart, profiles = state.expansion.chart, TangentSpace(state.expansion.train).profiles
        snug = (
            resolution.placed_for(line, profiles[k], tail_target(plan, chart), snug=True)
            if k in blind and line.basis.kind == "open"
            else line
            for k, line in enumerate(more)
        )
        state, placing = on_lines(state, tuple(snug))
        replays += moves + placing
    return state, replays


def refit_lines(plan: Plan, state: State, profiles: list[Tensor]) -> tuple[State, list[Replay]]:
    """Give more room to lines that need it, and now and then take it from those that do not."""
    chart, control, steps = state.expansion.chart, state.control, state.tally.steps
    target, lines, trimmed = tail_target(plan, chart, control.swept), [], False
    slack = control.slack or (1.0,) * plan.dimension
    trim, filtered, dropped = steps >= control.next_trim, list(chart.lines), 0.0
    for k, (line, profile, factor) in enumerate(zip(chart.lines, profiles, slack, strict=True)):
        needed = control.least[k] if control.least else 0
        least, better, loose = max(_least_points(plan), needed), line, movable(plan, line)
        if line.n < least and not line.fixed:
            better = line.resized(least)
        elif not control.stiff and (noise := _noise(plan, line, profile, target)):
            filtered[k], dropped = line.resized(line.n - line.n // 4), dropped + noise**2
        elif line.fixed and line.basis.kind == "open" and control.stiff:
            # Fine detail costs the exponential stepper nothing, but far corners do.
            better = resolution.placed_for(line, profile, target, snug=True)
        elif resolution.defect(line, profile) > target * factor:
            if not line.fixed or trim:
                better = resolution.repaired(line, profile, target * factor, loose, snug=needed > 0)
        elif trim:
            better = resolution.trimmed(line, profile, target, loose and not needed, least)
        trimmed = trimmed or better != line
        lines.append(better)
    if trim:
        gap = 2 if trimmed else min(2 * control.trim_gap, 16)
        state = replace(state, control=replace(control, next_trim=steps + gap, trim_gap=gap))
    state = replace(state, tally=replace(state.tally, rank_error=state.tally.rank_error + dropped))
    state, first = on_lines(state, tuple(filtered))
    state, second = on_lines(state, tuple(lines))
    return state, first + second


def overrun(plan: Plan, chart: Chart, profiles: list[Tensor], slack: list[float]) -> Lines:
    """The lines that a step must be taken again on, having ended with these profiles."""
    target, lines = _OVERRUN * tail_target(plan, chart), []
    for line, profile, factor in zip(chart.lines, profiles, slack, strict=True):
        excess = resolution.spectral_tail(line, profile) / (target * factor)
        lines.append(
            resolution.larger(line, 1 + (excess > 30) + (excess > 1e3)) if excess > 1 else line
        )
    return tuple(lines)


def anticipating(
    plan: Plan, chart: Chart, lines: Lines, before: list[Tensor], after: list[Tensor]
) -> Lines:
    """The larger `lines`, placed to suit both ends of a failed step."""
    target = tail_target(plan, chart)
    parts = zip(chart.lines, lines, before, after, strict=True)
    return tuple(resolution.anticipating(*part, target) for part in parts)


def finer(lines: Lines, profiles: list[Tensor]) -> Lines:
    """More points on the lines with the largest tails."""
    tails = list(map(resolution.spectral_tail, lines, profiles))
    pairs = zip(lines, tails, strict=True)
    return tuple(
        resolution.larger(ln) if tail > max(tails) / 10 and ln.n < 256 else ln for ln, tail in pairs
    )


def excited(plan: Plan, chart: Chart, before: list[Tensor], after: list[Tensor]) -> bool:
    """Whether a step has raised a line's top modes as an instability does: all of them alike.

    More points would chase that noise, and make the problem stiffer still.
    """
    target = tail_target(plan, chart)
    for line, old, new in zip(chart.lines, before, after, strict=True):
        tail = resolution.spectral_tail(line, new)
        if tail > target and not (line.absorbs or line.reflects):
            flat = resolution.lost_tail(line, new) > 0.6 * tail
            if flat and tail > 2 * resolution.spectral_tail(line, old):
                return True
    return False


def space_error(plan: Plan, chart: Chart, profiles: list[Tensor], slack: list[float]) -> float:
    """What the lines fail to hold. Raises if it is too much and cannot be repaired."""
    limit = max(
        10 * (plan.tol + plan.nudge),
        FIXED_STEP_LIMIT if plan.dt else 0,
        tail_target(plan, chart) * 25,
    )
    total = 0.0
    for k, (line, profile, factor) in enumerate(zip(chart.lines, profiles, slack, strict=True)):
        edge, tail = resolution.edge(line, profile), resolution.lost_tail(line, profile) / factor
        # Aliased waves run to a box's edges too, so a fixed step's looser limit allows for them.
        ripple = min(10 * resolution.spectral_tail(line, profile), 10 * limit) if plan.dt else 0.0
        if edge > max(limit, ripple, tail):
            raise Breakdown(
                f"the solution has reached the edge of the box on axis {k} "
                f"({edge:.1e} of its norm)",
                "Widen the box or leave the grid out; for a torus use flow='cartesian'",
            )
        if tail > limit and edge > limit:
            raise Breakdown(
                f"the solution has reached the edge of the box on axis {k}, or is not resolved by "
                f"its {line.n} points (spectral tail {tail:.1e})",
                "Widen the box and give more points, or leave the grid out",
            )
        if tail > limit:
            raise Breakdown(
                f"the solution is not resolved by {line.n} points on axis {k} "
                f"(spectral tail {tail:.1e})",
                "Give more points or leave them to the solver"
                if line.fixed
                else "Raise tol, add "
                "diffusion, or change variables to remove the sharp feature or the heavy tail",
            )
        total += edge**2 + tail**2
    return math.sqrt(total)


def check_frame(plan: Plan, chart: Chart) -> None:
    condition = chart.frame.condition(chart.placement[1])
    eps = chart.eps
    if not condition * eps < max(plan.tol, 1e3 * eps) * 3 or not math.isfinite(chart.log_volume):
        raise Breakdown(
            f"the frame's condition number has reached {condition:.1e}: the solution is too thin "
            "for this precision",
            "Stop earlier, raise tol, or add diffusion",
        )


def reframe(plan: Plan, state: State, urgent: bool = False) -> tuple[State, list[Replay]]:
    """Let the flow jump to another frame."""
    current = state.expansion
    state = replace(state, control=replace(state.control, reframe_size=sum(current.train.ranks)))
    frame = plan.flow.reconsider(current, plan.model, plan.tol, urgent)
    if frame is None:
        return state, []
    try:
        moved = refitting.in_frame(current, frame, plan.tol / 10, plan.effort)
    except Breakdown:
        return state, []

    def replay(trains: list[Train]) -> list[Train]:
        return [refitting.with_derivative(moved, replace(current, train=trains[0]))]

    control = replace(state.control, reframe_size=sum(moved.train.ranks), extra=())
    tally = replace(state.tally, reframes=state.tally.reframes + 1)
    return State(state.t, Expansion(moved.train, moved.chart, current.tol), control, tally), [
        replay
    ]
