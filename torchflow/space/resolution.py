"""Measure how well a line resolves a function, and choose a line that does it better.

`adapted` is the one rule, for trains and meshes alike.

A `profile` [n, m] stands for a whole tensor of norm 1: a matrix applied to its axis gives a
result of the same norm as when applied to the profile.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchflow.deterministic import cumsum
from torchflow.space.adaptation import recut
from torchflow.space.bases import LADDER, next_count
from torchflow.space.line import Line, carried, transfer
from torchflow.space.window import SPONGE_CELLS, window, without_ripple

_MAX_MOVES = 8  # in the search for a box's shift and scale
_MARGIN = 1.3  # a snug line's nodes reach this many times as far as the function
_ABOVE_NOISE = 10.0  # a function's reach is measured at this many times its error
_MOST_IN_A_PIECE = 24  # points
FEWEST = 16  # points: a nonlinear coefficient can hide between fewer
_FILL = 0.82  # a new window is sized so that the function uses this share of its wavenumbers
_COARSEN = 0.87  # a window is coarsened only if it then needs under this share of its points


@dataclass(frozen=True)
class Goal:
    """What a line is adapted to. Norms are relative to the function's."""

    tail: float  # the norm that its top modes may have
    shrink: bool = True  # whether it also gives up what the function does not need
    movable: bool = False  # whether an open line or a box may be shifted and scaled
    growth: float = 1.0  # the least factor on its points, if it needs more
    # What it needs in order to see the coefficients: points, and for pieces, edges.
    points: int = 0
    edges: tuple[float, ...] = ()
    # For a window: the norm that may lie in its sponge; and the room that it leaves ahead of a
    # front, as a share of the support's width and as the least number of cells.
    edge: float = 0.0
    room: float = 0.0
    cells: int = 0
    emphasis: Tensor | None = None  # for pieces: factors on their errors, as in `adaptation`


def spectral_tail(line: Line, profile: Tensor) -> float:
    """The norm in the top modes: the largest, for a batch of profiles."""
    return float((line.basis.tail @ profile).norm(dim=(-2, -1)).max())


def lost_tail(line: Line, profile: Tensor) -> float:
    """The norm beyond the top modes, extrapolated from the decay of the last two bands."""
    band = line.basis.band
    top = spectral_tail(line, profile)
    below = float((line.basis.analysis[max(line.n - 2 * band, 0) : line.n - band] @ profile).norm())
    return top * min(top / below, 1.0) if below > 0 else top


def edge(line: Line, profile: Tensor) -> float:
    """The norm on a box's outermost nodes. Other lines have no edge to lose anything at."""
    return float(profile[[0, 1, -1]].norm()) if line.basis.kind == "box" else 0.0


def defect(line: Line, profile: Tensor) -> float:
    return math.hypot(spectral_tail(line, profile), edge(line, profile))


def _strain(source: Line, target: Line, profile: Tensor) -> float:
    """The defect that the function would have on `target`, with what the move would lose."""
    if target == source:
        return defect(source, profile)
    moved = transfer(source, target) @ profile
    volume = math.sqrt(target.scale / source.scale)
    if target.basis.kind == "box":
        # Interpolating back would blame the move for the edge that the source already has.
        outside = target.standard(source.nodes).abs() > math.pi
        return math.hypot(volume * defect(target, moved), float(profile[outside].norm()))
    lost = float((volume**2 * transfer(source, target).T @ moved - profile).norm())
    return math.hypot(volume * defect(target, moved), lost)


def moments(line: Line, profile: Tensor) -> tuple[float, float]:
    """Mean and standard deviation along the axis, under the weight v²."""
    weights = profile.square().sum(1)
    weights = weights / weights.sum()
    mean = weights @ line.basis.nodes
    variance = weights @ (line.basis.nodes - mean) ** 2
    center, spread = torch.stack([mean, variance.sqrt()]).tolist()
    return line.center + line.scale * center, line.scale * spread


def shape_of(lines: Sequence[Line], profiles: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The `moments` along all the axes: the centres [d] and the widths [d]."""
    centres, widths = profiles[0].new_tensor(list(map(moments, lines, profiles))).T
    return centres, widths


def _place_box(line: Line, profile: Tensor) -> Line:
    """Walk downhill in shift and scale."""
    strain = defect(line, profile)
    for _ in range(_MAX_MOVES):
        moves = (line.moved(*move) for move in ((0, 1.06), (0, 1 / 1.06), (0.1, 1), (-0.1, 1)))
        lowest, best = min(((_strain(line, to, profile), to) for to in moves), key=lambda o: o[0])
        if not lowest < 0.8 * strain:
            break
        line, profile, strain = best, carried(line, best, profile), lowest
    return line


def _place_open(line: Line, profile: Tensor, level: float, snug: bool = False) -> Line:
    """Balance the function's reach in y against its reach in wavenumber, both taken at `level`.

    The level lies above the noise, which fills a line of any width.
    """
    points, values, waves = line.basis.phase_space
    densities = torch.stack([values @ profile, *(waves @ profile)]).square().sum(2)
    densities = torch.stack([densities[0], densities[0].flip(0), densities[1] + densities[2]])
    ends = points[(cumsum(densities, 1) < level**2).sum(1).clamp_max(len(points) - 1)]
    low, high, wavenumber = ends.tolist()
    high, wavenumber = -high, -wavenumber
    if not (high > low and wavenumber > 0):
        return line
    stretch = math.sqrt((high - low) / 2 / wavenumber)
    if snug:
        stretch = min(stretch, _MARGIN * (high - low) / 2 / float(line.basis.nodes[-1]))
    # Rounded, so that small gains are passed over and the same few matrices recur.
    stretch = 1.06 ** round(math.log(stretch, 1.06))
    return line.moved(round((low + high) / 2 / 0.25) * 0.25, stretch)


def placed_for(line: Line, profile: Tensor, target: float, snug: bool = False) -> Line:
    """The line shifted and scaled to suit the function, if that loses no more than noise.

    A `snug` line spends its spare points on finer detail, and none on a wider reach.
    """
    if line.basis.kind == "box":
        return _place_box(line, profile)
    noise = max(defect(line, profile), target)
    placed = _place_open(line, profile, min(_ABOVE_NOISE * noise, 0.05), snug)
    return placed if _strain(line, placed, profile) < 4 * noise else line


def larger(line: Line, rungs: int = 1) -> Line:
    """The line with more points, or as it is if its count is fixed or at the limit."""
    if layout := line.layout:
        layout = replace(layout, points=layout.points + 2 * rungs).extended(-1).extended(1)
        more = Line.in_pieces(layout.closed(), line.nodes)
        allowed = layout.points <= _MOST_IN_A_PIECE and more.n <= more.basis.max_points
        return more if allowed else line
    above = [n for n in LADDER if line.n < n <= line.basis.max_points][:rungs]
    return line.resized(above[-1]) if above and not line.fixed else line


def finer_line(line: Line, factor: float) -> Line:
    """Over the same span, with about `factor` times the points, as far as it can have them."""
    most = max(line.basis.max_points, line.n)
    if not (layout := line.layout):
        n = min(math.ceil(line.n * factor), most)
        return line.resized(
            n if line.free or factor == 1 else min(m for m in (*LADDER, most) if m >= n)
        )
    parts = max(min(math.ceil(factor), most // 2 // line.n), 1)
    edges = (a + (b - a) * k / parts for a, b in pairwise(layout.edges) for k in range(1, parts))
    return Line.in_pieces(layout.cut(edges), line.nodes)


def repaired(line: Line, profile: Tensor, target: float, movable: bool, snug: bool = False) -> Line:
    """A line with more room, for a function whose defect has passed `target`."""
    if line.layout:
        better = recut(line, profile, target, False)
        return better if better.n <= line.basis.max_points else line
    placed = placed_for(line, profile, target, snug) if movable else line
    if defect(placed, carried(line, placed, profile)) <= target / 2:
        return placed
    return larger(placed)


def anticipating(line: Line, bigger: Line, before: Tensor, after: Tensor, target: float) -> Line:
    """`bigger`, placed for where a function is going, if it still holds where it is now.

    More points at the old scale would also widen the line, into corners that are stiff.
    """
    if bigger == line or line.basis.kind != "open":
        return bigger
    placed = placed_for(line, after, target).resized(bigger.n)
    holds = _strain(line, placed, before) < max(target, 2 * defect(line, before))
    return placed if holds else bigger


def trimmed(line: Line, profile: Tensor, target: float, movable: bool, least: int = 0) -> Line:
    """The smallest line found on which the defect stays well under `target`."""
    if line.layout:
        return min(line, recut(line, profile, target, True), key=lambda option: option.n)
    least = max(least, line.basis.min_points)
    if line.fixed or line.n <= least:
        return line
    placed = placed_for(line, profile, target) if movable else line
    moved, best = carried(line, placed, profile), line
    energies = (placed.basis.analysis @ moved).square().sum(1)
    tails = cumsum(energies.flip(0)).flip(0).sqrt().tolist()  # the norm from each mode up
    for n in reversed([n for n in LADDER if least <= n <= line.n]):
        smaller = placed.resized(n)
        if tails[n - smaller.basis.band] > target / (2 if n < line.n else 1):
            break
        best = smaller
    return best


def smooth_line(line: Line, profile: Tensor, target: float, most: int) -> Line:
    """For a line in pieces, a smooth one of at most so many points that holds the function to
    within `target`; or else the line itself."""
    kind = str(line.domain.kind)
    if line.free:
        center, width = moments(line, profile)
        scales = (width * factor for factor in (0.35, 0.5, 0.7, 1.0, 1.4))
        options = [Line.hermite(most, profile, center, scale) for scale in scales]
    else:
        options = [Line.between(*line.limits, kind, most, profile)]
    for option in options:
        moved = carried(line, option, profile)
        lost = (carried(option, line, moved) - profile).norm()
        if math.hypot(defect(option, moved), lost) < target:
            return trimmed(option, moved, target, line.free)
    return line


def counts_above(energy: Tensor, level: Tensor | float) -> Tensor:
    """How many leading entries of `energy` [..., n] leave at most the share level² in the rest."""
    rest = cumsum(energy.flip(-1), -1)
    return (rest > level**2 * rest[..., -1:]).sum(-1)


def count_above(energy: Tensor, level: float) -> int:
    return int(counts_above(energy, level).max())


def hugging(line: Line, profile: Tensor, goal: Goal, fresh: bool = False) -> Line:
    """A window around the function's support, with as few points as resolve it. A `fresh` one
    ignores the old one's spacing, and has room on both sides. It suits all of a batch."""
    used = count_above((line.basis.analysis @ profile).square().sum(-1), goal.tail)
    ratio = max((used + 1) / _FILL, goal.points) / line.n
    if used > line.n - line.basis.band:
        ratio = max(ratio, goal.growth)
    elif not fresh and (ratio > _COARSEN or not goal.shrink) and goal.points <= line.n:
        ratio = 1.0
    energy = (profile if fresh else without_ripple(profile, -2)).square().sum(-1)
    last, first = (count_above(side, goal.edge) for side in (energy, energy.flip(-1)))
    first, width = line.n - first, (last + first - line.n) * ratio
    room, cells = max(goal.room * width, goal.cells), []  # beyond the support, on each side
    for present in (first * ratio, (line.n - last) * ratio):
        if fresh or present < SPONGE_CELLS * ratio + 0.5:
            present = SPONGE_CELLS + room / (2 if fresh else 1)
        elif present > SPONGE_CELLS + 1.3 * room and goal.shrink:
            present = SPONGE_CELLS + 1 + room / 8
        cells.append(max(round(present), SPONGE_CELLS + 1))
    n, spacing = max(math.ceil(width) + sum(cells), FEWEST) | 1, line.length / line.n
    if ratio == 1 and n == line.n and cells[0] == first:
        return line
    low = line.span[0] + (first - cells[0] / ratio) * spacing
    return window(low, low + n * spacing / ratio, n, profile)


def adapted(line: Line, profile: Tensor, goal: Goal) -> Line:
    """A line that meets the goal for this function, or comes nearer to it.

    Its count may pass the basis's `max_points` only if it is a window or in pieces, or if the goal
    asks for that many. Of a batch of profiles [B, n, m], the least resolved one decides.
    """
    if line.basis.kind == "window":
        return hugging(line, profile, goal)
    if profile.ndim > 2:
        upper = line.basis.analysis[-2 * line.basis.band :] @ profile
        profile = profile[upper.norm(dim=(1, 2)).argmax()]
    if line.layout:
        layout = recut(line, profile, goal.tail, goal.shrink, goal.emphasis).layout
        assert layout is not None
        return Line.in_pieces(layout.broken(goal.edges), profile)
    if line.n < goal.points and not line.fixed:
        return line.resized(max(next_count(goal.points), goal.points))
    seeing = goal.points > FEWEST  # the line's spacing is then not to grow
    if defect(line, profile) > goal.tail:
        better = repaired(line, profile, goal.tail, goal.movable, snug=seeing)
        while line.n < better.n < goal.growth * line.n and (more := larger(better)) != better:
            better = more
        return better
    if not goal.shrink:
        return line
    return trimmed(line, profile, goal.tail, goal.movable and not seeing, goal.points)
