"""Put a run's lines in pieces where they need it, and back on smooth bases once they do not.

Just after a cut, the solution may have detail that no line can resolve. Diffusion damps errors in
pieces shorter than the noise's spread before they reach an output. So during a short initial layer
in time, those pieces are exempt from the test of resolution.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from torchflow.control import budget, spreading
from torchflow.control.roughness import Break
from torchflow.control.state import Interval, Plan, State
from torchflow.equations.checks import affine_reaction
from torchflow.equations.diffusion import diagonal_of
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import refitting
from torchflow.fields.statistics.sampling import FEW, typical_places
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.space import adaptation, resolution
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.layout import Layout, points_for
from torchflow.space.line import Line
from torchflow.space.pieces import fixes_value
from torchflow.tensor.rounding import canonical
from torchflow.tensor.tangent import follow

_SHORTEST = 0.4  # exempt pieces are under this share of the finest length that diffusion leaves
_GROWN = 0.5  # the initial layer ends when the noise has spread over this share of such a piece
_HORIZONS = (1, 8, 64)  # the time to the first output is divided by these, to measure that length
_MANY_BREAKS = 24  # with more breaks, the pieces are short enough for a lower degree
_FEWEST_POINTS = 5  # in a piece
# Shares of the range, from a wall to a zero of the noise. Within the first, the line is cut into
# pieces. Within the second, they cannot resolve the gap, and the zero counts as on the wall.
_NEAR, _APART = 1e-3, (1e-10, 1e-6)  # on a full grid; in a train, whose sweeps are explicit
_FULL_GRID = 3  # axes at most
_E_FOLDS = 5.0  # of distance, that the run must cross at such a wall for its gap to matter
# A line in pieces goes back to a smooth basis if that needs at most so many points.
_SMOOTH, _SMOOTH_WALLS = 96, 48  # on an open line or a circle, and between walls
MAX_SMOOTH = 256  # on any line, where pieces cannot be used


def allowed(plan: Plan, chart: Chart) -> bool:
    """Whether the user's options permit lines in pieces."""
    plain = plan.flow.name in ("auto", "cartesian") and chart.frame.affine
    return plain and not (chart.user_sized or plan.model.custom or plan.method or plan.perturbation)


def on_lines(expansion: Expansion, lines: list[Line]) -> Expansion:
    """The same function on other lines, with its gradient."""
    train = expansion.chart.transfer(expansion.train, tuple(lines))
    train = follow(train, canonical(train.detach()))
    return replace(expansion, train=train, mixture=None).with_lines(lines)


def _aligned(plan: Plan, expansion: Expansion, axes: set[int]) -> Expansion:
    """The same field in a frame with y_k = x_k on the given axes."""
    chart, own = expansion.chart, sorted(axes)
    matrix, d = chart.frame.matrix, chart.dimension
    mixing = matrix - torch.diag(matrix.diagonal())
    if mixing[own].any() or mixing[:, own].any() or (matrix.diagonal()[own] < 0).any():
        identity = Frame.identity(d, chart.like)
        expansion = refitting.in_frame(expansion, identity, plan.tol / 10, plan.effort)
        chart = expansion.chart
    chosen = chart.like.new_tensor([k in axes for k in range(d)]) > 0
    stretch = torch.where(chosen, 1 / chart.frame.matrix.diagonal(), 1.0)
    chart = chart.relabelled(stretch, -stretch * chart.frame.offset * chosen)
    matrix, offset = chart.frame.matrix.clone(), chart.frame.offset * ~chosen
    matrix[own, own] = 1  # exactly
    return replace(expansion, chart=replace(chart, frame=Frame(matrix, offset)))


class Walls(NamedTuple):
    """Of one axis: the first two as in a `Layout`."""

    singular: tuple[bool, bool] = (False, False)
    gaps: tuple[float, float] = (0.0, 0.0)
    felt: bool = False  # a gap is too small to resolve, and yet may change the solution


@torch.no_grad()
def singular_walls(plan: Plan, expansion: Expansion, t: float) -> dict[int, Walls]:
    """For each axis on which a density's diffusion dies at a wall, or just past it. A zero lies
    within the distance s of a wall if D doubles from the wall to there."""
    model, lines, found = plan.model, expansion.chart.lines, {}
    walled = [k for k, line in enumerate(lines) if not (line.free or line.domain.periodic)]
    if not (walled and model.density and model.diffusion and callable(model.diffusion.given)):
        return {}
    x, swept = typical_places(expansion, 4).double().repeat(3, 2, 1, 1), len(lines) > _FULL_GRID
    for k in walled:
        domain, at, inward = lines[k].domain, x.clone(), x.new_tensor([1.0, -1.0])
        ends = x.new_tensor(domain.truncated(float((x[0, 0, :, k] - domain.walls[0]).abs().max())))
        length, rounding = ends.diff().expand(2), 4 * torch.finfo(model.dtype).eps * ends.abs()
        least = rounding.maximum(_APART[swept] * length)
        at[..., k] = (ends + inward * torch.stack([0 * least, least, _NEAR * length]))[..., None]
        values = model.values(x.new_tensor(t), at.flatten(0, 2))
        noise = diagonal_of(values.diffusion, len(lines))[:, k].nan_to_num(0.0)
        wall, beside, near = noise.expand(len(values.drift)).view(3, 2, -1).amax(2)
        singular = (2 * wall <= near) & noise.any() & x.new_tensor(lines[k].limits).isfinite()
        apart = singular & (2 * wall > beside)
        if (singular & ~apart if swept else singular).any():
            # Where D goes as s^m, a gap g counts as g^(f s / D + 1 − m), or if the wall absorbs, as
            # about g^((1 − f s / D)(2 − m)).
            drift = (values.drift[:, k].view(3, 2, -1)[1] * inward[:, None]).amin(1)
            slope = beside / least
            push, m = drift / slope, (near / beside).log() / (_NEAR * length / least).log()
            fixed = x.new_tensor([*map(fixes_value, domain.ends)]) > 0
            power = torch.where(fixed, (1 - push).abs() * (2 - m), push + 1 - m).clamp_min(0)
            felt = (wall > rounding * slope) & ((wall / slope / length) ** power > plan.tol)
            felt &= singular & ~apart & ((slope + drift.abs()) * plan.duration > _E_FOLDS * least)
            gaps = (least * wall / (beside - wall).abs()).minimum(_NEAR * length).where(apart, 0.0)
            found[k] = Walls(tuple(singular.tolist()), tuple(gaps.tolist()), bool(felt.any()))
    return found


def _first_layout(plan: Plan, line: Line, places: list[float], fresh: bool) -> Layout:
    known = () if fresh else line.breaks
    points = points_for(plan.tol)
    if len(places) + len(known) > _MANY_BREAKS:
        points = max(points * 2 // 3, _FEWEST_POINTS)
    if not line.layout:
        layout = adaptation.first_layout(line, places, points)
    else:
        layout = replace(line.layout, points=points, breaks=known).broken(places)
    # The pieces must reach a wall that holds a value, and every wall if there may be a source.
    reach = [layout.edges[0], layout.edges[-1]]
    for side, (wall, end) in enumerate(zip(line.limits, line.domain.ends)):
        if math.isfinite(wall) and not (isinstance(end, str) and plan.model.linear):
            reach[side] = wall
    return layout.reaching(*reach).closed()


@torch.no_grad()
def cut(
    plan: Plan,
    state: State,
    interval: Interval,
    found: list[Break],
    axes: set[int],
    fresh: bool = False,
) -> State:
    """The state with those `axes` in pieces, and with edges at the breaks `found`. With `fresh`,
    the breaks that the lines have from an earlier run are forgotten."""
    t = clamp_inside(state.t, *interval, state.expansion.chart.eps)
    singular = singular_walls(plan, state.expansion, t)
    axes = axes | {one.axis for one in found} | set(singular)
    axes |= {k for k, line in enumerate(state.expansion.chart.lines) if line.layout}
    expansion = _aligned(plan, state.expansion.detach(), axes)
    chart, lines, layer = expansion.chart, list(expansion.chart.lines), 0.0
    x = torch.cat([typical_places(expansion, 1, 1.0), typical_places(expansion, FEW)])
    # Paths that come near a zero of the noise see only fine detail, so fewer may show more.
    ends = [state.t + (interval[1] - state.t) / n for n in _HORIZONS[: None if singular else 1]]
    spreads = filter(None, (spreading.spread(plan, chart.lines, x, (state.t, end)) for end in ends))
    spread = max(spreads, key=lambda one: math.prod(one.finest[k] for k in axes), default=None)
    # A nonlinear reaction acts on the projection error too, so it needs shorter pieces.
    affine = plan.model.linear or bool(affine_reaction(plan.model, x.new_tensor(t), x))
    share = _SHORTEST if affine else min(_SHORTEST, 3 * plan.tol ** (1 / 3))
    target, profiles = budget.tail_target(plan, chart) / 2, expansion.profiles()
    for k in axes:
        line, shortest = lines[k], 0.0
        walls, places = singular.get(k, Walls()), [one.place for one in found if one.axis == k]
        layout = _first_layout(plan, line, places, fresh)
        if any(walls.gaps) and len(lines) == 1:  # it costs little to hold a power law's whole tail
            layout = layout.reaching(line.domain.walls[0], line.domain.walls[-1])
        if walls.felt:
            warning = f"a wall of axis {k} is too near a zero of the diffusion to be told from it"
            state = state.with_totals(warning=f"{warning}; put it on the zero, or further off")
        if spread and spread.finest[k]:
            width, extent = spread.widths[k], layout.domain.length / 2
            shortest, reached = share * min(spread.finest[k], extent), share * min(width, extent)
            layer = max(layer, spread.time * (_GROWN * reached / width) ** (1 / spread.powers[k]))
        layout = replace(layout, shortest=shortest, singular=walls.singular, gaps=walls.gaps)
        layout = layout.coarsened() if shortest and affine else layout
        lines[k] = adaptation.in_pieces(line, profiles[k], layout, target)
    state = state.restarted(on_lines(expansion, lines))
    return state.with_totals(layer_end=state.t + layer if layer else None)


def unbroken(expansion: Expansion) -> Expansion:
    """The same field with its lines' breaks forgotten, so that a search finds them again."""
    return expansion.with_lines(line.with_layout(breaks=()) for line in expansion.chart.lines)


def after_layer(state: State) -> State:
    """The state at the end of the initial layer, when no piece is exempt for being short."""
    expansion = state.expansion.with_lines(map(Line.after_layer, state.expansion.chart.lines))
    return replace(state, expansion=expansion, engine="", memory=None).with_totals(layer_end=None)


@torch.no_grad()
def smoothed(plan: Plan, state: State, forced: bool = False) -> State:
    """The state with pieces replaced by smooth lines wherever a small one resolves the field.

    With `forced`, lines with breaks are replaced too, and more points and error are allowed.
    """
    expansion, seams = state.expansion, state.totals.seams
    axes = [
        k
        for k, line in enumerate(expansion.outline.lines)
        if line.layout and line.domain.kind
        and (forced or not (line.breaks or line.singular or k in seams))
    ]  # fmt: skip
    if not axes:
        return state
    lines, profiles = list(expansion.chart.lines), expansion.detach().profiles()
    target = plan.tol if forced else budget.tail_target(plan, expansion.chart) / 2
    for k in axes:
        walled = lines[k].domain.kind not in ("open", "periodic")
        most = MAX_SMOOTH if forced else _SMOOTH_WALLS if walled else _SMOOTH
        lines[k] = resolution.smooth_line(lines[k], profiles[k], target, most)
    if tuple(lines) == expansion.chart.lines:
        return state
    with torch.set_grad_enabled(expansion.train.requires_grad):
        return state.restarted(on_lines(expansion, lines))
