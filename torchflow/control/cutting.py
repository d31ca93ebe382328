"""Put a run's lines in pieces where they need it, and back on smooth bases once they do not.

Just after a cut, the solution may have detail that no line can hold. By duality, errors in pieces
shorter than the noise's spread do not reach an output, so during a short initial layer in time
those pieces are not judged.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.control import budget, spreading
from torchflow.control.roughness import Break
from torchflow.control.state import Interval, Plan, State
from torchflow.equations.checks import affine_reaction
from torchflow.equations.diffusion import as_matrices
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import refitting
from torchflow.fields.statistics.sampling import FEW, typical_points
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.space import adaptation, resolution
from torchflow.space.bases import get_basis
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.layout import Layout, points_for
from torchflow.space.line import Line, carried
from torchflow.tensor.rounding import canonical
from torchflow.tensor.tangent import TangentSpace, follow

_SHORTEST = 0.4  # of the finest length that diffusion leaves
_GROWN = 0.5  # of such a piece: the spread at which the initial layer ends
_MANY = 24  # breaks, past which their pieces are short enough for a lower degree
_FEWEST_POINTS = 5
_DEAD = 1e-6  # of the diffusion inside: so little at a wall is none
_SMOOTH = {"open": 96, "periodic": 96}  # the most points of a smooth line worth going back to
_SMOOTH_WALLS = 48


def allowed(plan: Plan, chart: Chart) -> bool:
    """Whether the options leave the run to engines that take lines in pieces."""
    plain = plan.flow.name in ("auto", "cartesian") and chart.frame.affine
    chosen = any(line.fixed or line.basis.kind == "box" for line in chart.lines)
    return plain and not (chosen or plan.model.custom or plan.method or plan.perturbation)


def on_lines(expansion: Expansion, lines: list[Line]) -> Expansion:
    train = expansion.chart.transfer(expansion.train, tuple(lines))
    chart = replace(expansion.chart, lines=tuple(lines))
    return replace(
        expansion, train=follow(train, canonical(train.detach())), chart=chart, mixture=None
    )


def _unmixed(plan: Plan, expansion: Expansion, axes: set[int]) -> Expansion:
    """The field in a frame that leaves those of the user's axes as they are."""
    chart, own = expansion.chart, sorted(axes)
    matrix, d = chart.frame.matrix, chart.dimension
    mixing = matrix - torch.diag(matrix.diagonal())
    if mixing[own].any() or mixing[:, own].any() or (matrix.diagonal()[own] < 0).any():
        expansion = refitting.in_frame(
            expansion, Frame.identity(d, chart.like), plan.tol / 10, plan.effort
        )
        chart = expansion.chart
    chosen = chart.like.new_tensor([k in axes for k in range(d)]) > 0
    stretch = torch.where(chosen, 1 / chart.frame.matrix.diagonal(), 1.0)
    chart = chart.relabelled(stretch, -stretch * chart.frame.offset * chosen)
    matrix, offset = chart.frame.matrix.clone(), chart.frame.offset * ~chosen
    matrix[own, own] = 1  # exactly
    return replace(expansion, chart=replace(chart, frame=Frame(matrix, offset)))


@torch.no_grad()
def singular_walls(plan: Plan, expansion: Expansion, t: float) -> dict[int, tuple[bool, bool]]:
    """The axes with a wall at which a density's noise dies, and which wall it is."""
    model, lines, found = plan.model, expansion.chart.lines, {}
    walled = [k for k, line in enumerate(lines) if not (line.free or line.domain.periodic)]
    if not (walled and model.density and model.diffusion and callable(model.diffusion.given)):
        return {}
    x = expansion.chart.frame.place(typical_points(expansion, 4)).repeat(3, 1, 1)
    for k in walled:
        (low, high), at = (lines[k].domain.low, lines[k].domain.high), x.clone()
        length = (
            high - low
            if high - low < math.inf
            else float((x[0, :, k] - (low if low > -math.inf else high)).abs().max())
        )
        first = low if low > -math.inf else high - length
        at[..., k] = first + length * x.new_tensor([[0.0], [1.0], [0.5]])
        noise = as_matrices(model.diffusion(x.new_tensor(t), at.flatten(0, 1)), len(lines))
        below, above, inside = (
            noise[:, k, k].nan_to_num(0.0).expand(12).view(3, -1).amax(1).tolist()
        )
        dead = (
            low > -math.inf and below < _DEAD * inside,
            high < math.inf and above < _DEAD * inside,
        )
        if any(dead):
            found[k] = dead
    return found


def _for_layer(layout: Layout, shortest: float, coarsen: bool) -> Layout:
    layout = replace(layout, shortest=shortest)
    if not (shortest and coarsen):
        return layout
    layout = layout.reaching(layout.edges[0] - 2 * shortest, layout.edges[-1] + 2 * shortest)
    layout, kept = layout.closed(), list[float]()
    for edge, after in zip(layout.edges, [*layout.edges[1:], math.inf]):
        pinned = not kept or edge in layout.breaks or after == math.inf
        crowded = (
            after in layout.breaks or after == layout.edges[-1]
        ) and after - edge < shortest / 4
        if pinned or (edge - kept[-1] > shortest / 2 and not crowded):
            kept.append(edge)
    return replace(layout, edges=tuple(kept))


def _first_layout(plan: Plan, line: Line, places: list[float], fresh: bool) -> Layout:
    known = () if fresh else line.breaks
    points = points_for(plan.tol)
    if len(places) + len(known) > _MANY:
        points = max(points * 2 // 3, _FEWEST_POINTS)
    if not line.layout:
        layout = adaptation.first_layout(line, places, points)
    else:
        layout = replace(line.layout, points=points, breaks=known).broken(places)
    # Something may come in from any wall that holds a value, or from a source anywhere.
    ends = zip(
        (layout.domain.low, layout.domain.high), layout.domain.ends, layout.edges[:: layout.count]
    )
    fed = [
        wall
        if math.isfinite(wall) and (not isinstance(end, str) or not plan.model.linear)
        else edge
        for wall, end, edge in ends
    ]
    return layout.reaching(*fed).closed()


@torch.no_grad()
def cut(
    plan: Plan,
    state: State,
    interval: Interval,
    found: list[Break],
    axes: set[int],
    fresh: bool = False,
) -> State:
    """The state with those `axes` in pieces, and with edges at the breaks `found`. A `fresh` run
    owes nothing to the breaks of the one that made its start."""
    t = clamp_inside(state.t, *interval, state.expansion.chart.eps)
    singular = singular_walls(plan, state.expansion, t)
    axes = axes | {one.axis for one in found} | set(singular)
    axes |= {k for k, line in enumerate(state.expansion.chart.lines) if line.layout}
    expansion = _unmixed(plan, state.expansion.detach(), axes)
    chart, lines, layer = expansion.chart, list(expansion.chart.lines), 0.0
    x = chart.frame.place(
        torch.cat([typical_points(expansion, 1, 1.0), typical_points(expansion, FEW)])
    )
    spread = spreading.spread(plan, chart.lines, x, (state.t, interval[1]))
    # A reaction acts on what a projection has changed, so its pieces must be finer.
    affine = plan.model.linear or bool(affine_reaction(plan.model, x.new_tensor(t), x))
    share = _SHORTEST if affine else min(_SHORTEST, 3 * plan.tol ** (1 / 3))
    target, profiles = budget.tail_target(plan, chart) / 2, TangentSpace(expansion.train).profiles
    for k in axes:
        line, shortest = lines[k], 0.0
        layout = _first_layout(plan, line, [one.place for one in found if one.axis == k], fresh)
        if spread and spread.finest[k]:
            extent = (layout.domain.high - layout.domain.low) / 2
            shortest, reached = (
                share * min(size[k], extent) for size in (spread.finest, spread.widths)
            )
            layer = max(
                layer, spread.time * (_GROWN * reached / spread.widths[k]) ** (1 / spread.powers[k])
            )
        layout = _for_layer(
            replace(layout, singular=singular.get(k, (False, False))), shortest, affine
        )
        lines[k] = adaptation.in_pieces(line, profiles[k], layout, target)
    totals = replace(state.totals, layer_end=state.t + layer if layer else None)
    return replace(
        state,
        expansion=on_lines(expansion, lines),
        totals=totals,
        engine="",
        memory=None,
        declined={},
    )


def unbroken(line: Line) -> Line:
    return Line.in_pieces(replace(line.layout, breaks=()), line.nodes) if line.layout else line


def after_layer(state: State) -> State:
    """The state with every piece judged again."""
    chart = state.expansion.chart
    lines = (line.after_layer() for line in chart.lines)
    expansion = replace(state.expansion, chart=replace(chart, lines=tuple(lines)))
    return replace(
        state,
        expansion=expansion,
        totals=replace(state.totals, layer_end=None),
        engine="",
        memory=None,
    )


def _smooth_line(line: Line, profile: Tensor, target: float, most: int) -> Line | None:
    domain, kind, like = line.domain, str(line.domain.kind), profile
    basis = get_basis(kind, most, like.dtype, like.device)
    if kind == "open":
        center, width = resolution.moments(line, profile)
        options = [Line(basis, center, width * factor) for factor in (0.35, 0.5, 0.7, 1.0, 1.4)]
    else:
        options = [
            Line(
                basis, (domain.low + domain.high) / 2, (domain.high - domain.low) / 2 / basis.reach
            )
        ]
    for option in options:
        moved = carried(line, option, profile)
        lost = (carried(option, line, moved) - profile).norm()
        if math.hypot(resolution.defect(option, moved), lost) < target:
            return resolution.trimmed(option, moved, target, kind == "open")
    return None


@torch.no_grad()
def smoothed(plan: Plan, state: State, forced: bool = False) -> State:
    """The state on smooth lines wherever a small one holds it, or if `forced`, any one."""
    expansion, lines = state.expansion, list(state.expansion.outline.lines)
    axes = [
        k
        for k, line in enumerate(lines)
        if (layout := line.layout) and layout.domain.kind
        and (forced or not (layout.breaks or any(layout.singular) or k in state.totals.seams))
    ]  # fmt: skip
    if not axes:
        return state
    lines = list(expansion.chart.lines)
    target = plan.tol if forced else budget.tail_target(plan, expansion.chart) / 2
    profiles = TangentSpace(expansion.train.detach()).profiles
    for k in axes:
        kind = str(lines[k].domain.kind)
        most = 256 if forced else _SMOOTH.get(kind, _SMOOTH_WALLS)
        lines[k] = _smooth_line(lines[k], profiles[k], target, most) or lines[k]
    if tuple(lines) == expansion.chart.lines:
        return state
    with torch.enable_grad() if expansion.train.requires_grad else torch.no_grad():
        return replace(
            state, expansion=on_lines(expansion, lines), engine="", memory=None, declined={}
        )
