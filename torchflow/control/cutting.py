"""Put a run's lines in pieces where they need it, and back on smooth bases once they do not.

Just after a cut, the solution may have detail that no line can resolve. Diffusion damps errors in
pieces shorter than the noise's spread before they reach an output. So during a short initial layer
in time, those pieces are exempt from the test of resolution.
"""

import math
from dataclasses import replace

import torch

from torchflow.control import budget, spreading
from torchflow.control.roughness import Break
from torchflow.control.state import Interval, Plan, State
from torchflow.equations.checks import affine_reaction
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import refitting
from torchflow.fields.statistics.sampling import FEW, typical_places
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.space import adaptation, resolution
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.layout import Layout, points_for
from torchflow.space.line import Line
from torchflow.tensor.rounding import canonical
from torchflow.tensor.tangent import follow

_SHORTEST = 0.4  # exempt pieces are under this share of the finest length that diffusion leaves
_GROWN = 0.5  # the initial layer ends when the noise has spread over this share of such a piece
_MANY_BREAKS = 24  # with more breaks, the pieces are short enough for a lower degree
_FEWEST_POINTS = 5  # in a piece
_VANISHING = 1e-6  # diffusion at a wall counts as zero under this share of its value inside
# A line in pieces goes back to a smooth basis if that needs at most so many points.
_SMOOTH, _SMOOTH_WALLS = 96, 48  # on an open line or a circle, and between walls
MAX_SMOOTH = 256  # on any line, where pieces cannot be used


def allowed(plan: Plan, chart: Chart) -> bool:
    """Whether the user's options permit lines in pieces."""
    plain = plan.flow.name in ("auto", "cartesian") and chart.frame.affine
    chosen = any(line.fixed or line.basis.kind == "box" for line in chart.lines)
    return plain and not (chosen or plan.model.custom or plan.method or plan.perturbation)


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


@torch.no_grad()
def singular_walls(plan: Plan, expansion: Expansion, t: float) -> dict[int, tuple[bool, bool]]:
    """For each axis with a wall where a density's diffusion vanishes: (low wall?, high wall?)."""
    model, lines, found = plan.model, expansion.chart.lines, {}
    walled = [k for k, line in enumerate(lines) if not (line.free or line.domain.periodic)]
    if not (walled and model.density and model.diffusion and callable(model.diffusion.given)):
        return {}
    x = typical_places(expansion, 4).repeat(3, 1, 1)
    for k in walled:
        domain, at = lines[k].domain, x.clone()
        low, high = domain.truncated(float((x[0, :, k] - domain.walls[0]).abs().max()))
        at[..., k] = low + (high - low) * x.new_tensor([[0.0], [1.0], [0.5]])
        noise = model.diffusion.diagonal(x.new_tensor(t), at.flatten(0, 1))[:, k]
        *ends, inside = noise.nan_to_num(0.0).view(3, -1).amax(1).tolist()
        small = [value < _VANISHING * inside for value in ends]
        below, above = (tiny and end != "open" for tiny, end in zip(small, domain.ends))
        if below or above:
            found[k] = below, above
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
    spread = spreading.spread(plan, chart.lines, x, (state.t, interval[1]))
    # A nonlinear reaction acts on the projection error too, so it needs shorter pieces.
    affine = plan.model.linear or bool(affine_reaction(plan.model, x.new_tensor(t), x))
    share = _SHORTEST if affine else min(_SHORTEST, 3 * plan.tol ** (1 / 3))
    target, profiles = budget.tail_target(plan, chart) / 2, expansion.profiles()
    for k in axes:
        line, shortest = lines[k], 0.0
        layout = _first_layout(plan, line, [one.place for one in found if one.axis == k], fresh)
        if spread and spread.finest[k]:
            width, extent = spread.widths[k], layout.domain.length / 2
            shortest, reached = share * min(spread.finest[k], extent), share * min(width, extent)
            layer = max(layer, spread.time * (_GROWN * reached / width) ** (1 / spread.powers[k]))
        layout = replace(layout, shortest=shortest, singular=singular.get(k, (False, False)))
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
