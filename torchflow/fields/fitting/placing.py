"""Decide which lines of a function must be in pieces, from its values along the axes.

They must where it jumps or has a kink, is too narrow for its walls, or lives on a half-line.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.errors import FLOAT32_ROUNDING, Breakdown
from torchflow.fields.expansion import Target, log_magnitude, rescaled
from torchflow.fields.fitting.peaks import MAX_ITERATIONS
from torchflow.fields.statistics.sampling import PROBES
from torchflow.randomness import Randomness
from torchflow.space import breaks
from torchflow.space.chart import Chart
from torchflow.space.layout import Layout, points_for
from torchflow.space.line import Line, Lines, within

_OCTAVES = range(-44, 21)  # the function is tried at 2^these times the probes' spread
_ANCHORS = 16  # it is scanned through about _ANCHORS / (2 d) points
_NARROW = 1 / 30  # a function wider than this share of its interval fits a smooth line
# The relative error of the finest smooth line, at a jump and at a kink of unit size.
_JUMP_ERROR, _KINK_ERROR = 0.02, 2e-4
_FINEST = 1024  # points, of that line
NEGLIGIBLE = 1e-3  # a break that costs a smooth line under this share of tol gets no edge


@dataclass(frozen=True)
class Scan:
    """A function of y along each axis through a few `anchors` [A, d]."""

    target: Target
    lines: Lines
    anchors: Tensor
    heights: Tensor  # log |f| there [A]
    widths: Tensor  # [A, d]: the distance over which it hardly changes
    ends: Tensor  # [2, A, d]: beyond them it is negligible

    @property
    def nearby(self) -> Tensor:
        """Other anchors, a little way off on every axis."""
        inward = self.ends.mean(0) - self.anchors
        return self.anchors + inward.sign().add(0.3) * self.widths / 4

    def along(self, anchors: Tensor, axes: Tensor, places: Tensor) -> Tensor:
        """Its values [L, n] over the greatest height, at `places` [L, n] on these `axes` [L]."""
        x = within(self.lines, breaks.on_axes(anchors, axes, places))
        return rescaled(self.target(x.flatten(0, 1)), self.heights.max()).view(places.shape)


def _scanned(target: Target, lines: Lines, seeds: Tensor, probes: Tensor, tol: float) -> Scan:
    """Move a few anchors uphill on the bounded axes, and measure the function around them."""

    def log(x: Tensor) -> Tensor:
        logs = log_magnitude(target(x.flatten(0, -2))).view(x.shape[:-1])
        return logs.nan_to_num(-math.inf, -math.inf, -math.inf)

    count, d, logs = max(_ANCHORS // len(lines) // 2, 1), len(lines), log(probes)
    notable = probes[logs >= logs.max() + math.log(tol)]
    anchors = torch.cat([seeds[:count], notable[:: len(notable) // count + 1][: count - 1]])
    spread = notable.std(0, correction=0)
    spread = torch.where(spread > 0, spread, seeds.new_tensor([line.scale for line in lines]))
    steps = spread[:, None] * seeds.new_tensor([2.0**octave for octave in _OCTAVES])
    bounded = seeds.new_tensor([line.basis.kind != "open" for line in lines]) > 0
    for _ in range(MAX_ITERATIONS):  # only open axes have been climbed so far
        wanted = anchors[..., None] + torch.cat([-steps, steps], 1)
        x = within(
            lines, breaks.on_axes(anchors[:, None], torch.arange(d, device=steps.device), wanted)
        )
        places, heights, logs = x.diagonal(dim1=1, dim2=3).mT, log(anchors), log(x)
        best, index = logs.max(2)
        rising = (best > heights[:, None] + 0.5) & bounded
        moved = torch.where(rising, places.gather(2, index[..., None])[..., 0], anchors)
        steepest = torch.nn.functional.one_hot((best - 1e300 * ~rising).argmax(1), d).bool()
        if not rising.any():
            break
        jointly = log(moved)[:, None] > best.amax(1, keepdim=True)
        anchors = torch.where(jointly | steepest, moved, anchors)
    logs = logs.view(len(anchors), d, 2, -1)
    level = ((logs - heights[:, None, None, None]).abs() < 1).all(2).cumprod(2).sum(2)
    widths = steps.expand(len(anchors), -1, -1).gather(2, (level - 1).clamp_min(0)[..., None])
    heavy = logs + (steps / widths).log().clamp_min(0)[:, :, None] / 2
    reached = (heavy > heights.max() + math.log(tol / 10)).flip(3).cummax(3).values.sum(3)
    reach = 1.3 * spread[:, None] * 2.0 ** (reached + _OCTAVES[0]).to(spread)
    ends = torch.stack([anchors - reach[..., 0], anchors + reach[..., 1]])
    for k, line in enumerate(lines):
        sides = [side for side, end in enumerate(line.domain.ends) if end == "open"]
        if len(sides) == 1 and (reached[:, k, sides] == len(_OCTAVES)).any():
            raise Breakdown("the function does not decay along a half-line", "Give it two walls")
        low, high = line.domain.low, line.domain.high
        if line.domain.periodic:
            low, high = (anchors[:, k] + sign * (high - low) / 2 for sign in (-1, 1))  # type: ignore[assignment]
        ends[:, :, k] = ends[:, :, k].clamp(low, high)
    kept = heights > heights.max() + math.log(tol)
    return Scan(target, lines, anchors[kept], heights[kept], widths[kept, :, 0], ends[:, kept])


def _breaks(scan: Scan) -> list[tuple[int, float, float]]:
    """The jumps and kinks across an axis: the axis, the place and a smooth line's error."""
    (count, d), (low, high) = scan.anchors.shape, scan.ends.flatten(1)
    axes = torch.arange(count * d, device=low.device) % d

    def through(anchors: Tensor) -> list[breaks.Found]:
        rows = anchors.repeat_interleave(d, 0)
        return breaks.find(lambda at, y: scan.along(rows[at], axes[at], y)[..., None], low, high)

    found = [one for one in through(scan.anchors) if one.sharp]
    if found and d > 1:  # an oblique one lies elsewhere on a line nearby
        again = through(scan.nearby)
        found = [one for one in found if any(map(one.matches, again))]
    kinks = (_KINK_ERROR * ((high - low) / 10)).tolist()
    errors = (one.change * (_JUMP_ERROR if one.jump else kinks[one.segment]) for one in found)
    return [(one.segment % d, one.place, error) for one, error in zip(found, errors)]


def _end_defect(scan: Scan, k: int) -> float:
    """About what the finest smooth line would miss where the support ends across axis k. The
    function may meet zero there like any power, which need be no jump or kink."""
    low, high = scan.ends[:, :, k, None]
    places = low.lerp(high, torch.arange(_FINEST, device=low.device).to(low) / _FINEST)
    axes = torch.full_like(scan.heights, k, dtype=torch.long)

    def at_ends(anchors: Tensor) -> Tensor:
        """The values within two points of where a stretch of zeros ends; elsewhere 0."""
        values = scan.along(anchors, axes, places).nan_to_num(0, 0, 0).abs()
        return torch.max_pool1d(values, 5, 1, 1) * (torch.max_pool1d(values, 2, 1) == 0).diff()

    if (sizes := at_ends(scan.anchors)).any():  # an oblique end lies elsewhere on a line nearby
        sizes = sizes * (at_ends(scan.nearby) > 0)
    return _JUMP_ERROR * float(sizes.max())


def _smooth_defect(scan: Scan, k: int) -> float:
    """About what the finest smooth line between walls, or on a circle, would miss."""
    line, axes = scan.lines[k], torch.full_like(scan.heights, k, dtype=torch.long)
    (low, high), ends = line.span, line.domain.ends
    inset = FLOAT32_ROUNDING * (high - low) * line.domain.periodic
    walls = line.nodes.new_tensor([low + inset, high - inset]).expand(len(axes), 2)
    values = scan.along(scan.anchors, axes, walls).nan_to_num(0, 0, 0)
    absorbed = values * values.new_tensor([end == "absorbing" for end in ends])
    missed = _JUMP_ERROR * float((values.diff() if inset else absorbed).abs().max())
    if scan.widths[:, k].min() > _NARROW * (high - low):
        return missed
    finest = line.resized(line.basis.max_points)
    values = scan.along(scan.anchors, axes, finest.nodes.expand(len(axes), -1)).nan_to_num(0, 0, 0)
    if not values.abs().max() > 0.1:
        return math.inf
    profile = (values * finest.basis.roots).T
    return max(missed, float((finest.basis.tail @ profile).norm() / profile.norm()))


def _layout(scan: Scan, k: int, places: list[float], tol: float) -> Layout:
    """Pieces that double in length away from each anchor."""
    domain, marks, covered = scan.lines[k].domain, list(places), list[tuple[float, float]]()
    table = torch.stack([scan.anchors[:, k], scan.widths[:, k], *scan.ends[:, :, k]], 1)
    for anchor, width, low, high in table.tolist():
        if not any(a <= anchor <= b for a, b in covered):
            covered.append((low, high))
            octaves = range(1, math.ceil(math.log2((high - low) / width)))
            steps = [side * width * 2**j for j in octaves for side in (-1, 1)]
            marks += [low, high, *(anchor + step for step in steps)]
            marks = [m for m in marks if m in places or any(a <= m <= b for a, b in covered)]
    if domain.periodic:
        if not domain.low < min(marks) < max(marks) < domain.high:
            marks += [domain.low]
        marks = [domain.low + (mark - domain.low) % domain.length for mark in marks]
    return Layout.covering(domain, [*places, *marks], points_for(tol))


@torch.no_grad()
def placed(
    target: Target, chart: Chart, seeds: Tensor, probes: Tensor, tol: float, allowed: float
) -> tuple[Chart, Tensor, Tensor]:
    """The chart, with lines in pieces wherever a smooth one would miss more than is `allowed`;
    and better seeds and probes for them."""
    lines = list(chart.lines)
    loose = [k for k, line in enumerate(lines) if not line.fixed and line.basis.kind != "box"]
    if not loose:
        return chart, seeds, probes
    scan = _scanned(target, chart.lines, seeds, probes, tol)
    found = _breaks(scan)
    for k in loose:
        own, line = [(place, size) for axis, place, size in found if axis == k], lines[k]
        missed = max((size for _, size in own), default=0.0)
        rough = line.layout or missed > allowed or (line.free and _end_defect(scan, k) > tol)
        if rough or (not line.free and _smooth_defect(scan, k) > allowed):
            places = [place for place, size in own if size > tol * NEGLIGIBLE]
            lines[k] = Line.in_pieces(_layout(scan, k, places, tol), seeds)
    if all(line.basis.kind == "open" for line in lines):
        return chart, seeds, probes
    draws = Randomness().normal(seeds, PROBES // len(scan.anchors), *scan.anchors.shape)
    probes = torch.cat([(scan.anchors + scan.widths * draws).flatten(0, 1), probes])
    # On an end or an edge, a value says nothing of the function nearby.
    for k, line in enumerate(lines):
        if line.basis.kind != "open":
            low, high = line.limits
            edges = probes.new_tensor(line.layout.edges if line.layout else [math.inf])
            clear = (probes[:, k, None] - edges).abs().amin(1) > FLOAT32_ROUNDING * line.scale
            fit = clear & (probes[:, k] >= low) & (probes[:, k] <= high)
            probes[~fit, k] = probes[fit, k].median() if fit.any() else line.center
    best = scan.anchors[scan.heights.argmax()][None]
    return replace(chart, lines=tuple(lines)), torch.cat([best, seeds]), probes
