"""Find where a source acts, so that the lines can be made to reach it.

Lines follow the solution, and would never find a source that lies apart from it.
"""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.control import roughness
from torchflow.control.reaching import reaching
from torchflow.control.roughness import Break, BreaksFound
from torchflow.control.state import Interval, Plan, State
from torchflow.equations.timeline import Timeline
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import point
from torchflow.fields.fitting.peaks import MAX_PEAKS, Peaks, find_peaks
from torchflow.fields.fitting.refitting import unbounded
from torchflow.flows.characteristic import CharacteristicFlow
from torchflow.mesh.mesh import MAX_DIMENSION
from torchflow.randomness import Randomness
from torchflow.solver.lines import cut_at_breaks, may_cut
from torchflow.space.line import Lines, within

_SCATTERED = 1 << 14  # points at which a source is looked for
_ROWS = 64  # that are looked at together
_DECADES = 7  # of their distances, in widths of the start; most of them lie in the first few
_TIMES = 256  # over which they are shared out, if the source may change
_SHAPES = 8  # times, at most, at which the source's peaks are then found
_COARSE = 1e-2  # the error of a bump that only shows where to look for breaks
_ROOM = 2  # a smooth line must be able to grow by this factor
_MISSED = 3.0  # the log of a value over its expected one, past which it counts as another peak


def _unbounded(lines: Lines) -> list[int]:
    return [k for k, line in enumerate(lines) if math.isinf(line.limits[1] - line.limits[0])]


def _logs(plan: Plan, lines: Lines, t: Tensor, x: Tensor) -> Tensor:
    """log |source| [T, P] at the times [T] and the points [T, P, d] or [P, d]."""
    model, inside = plan.model, within(lines, x := x.expand(len(t), -1, -1))
    values = model.evaluated(lambda t, x: [model.source(t, x)[:, None]], t, inside)[0][..., 0]
    return (values * (inside == x)[..., _unbounded(lines)].all(-1)).nan_to_num(0, 0, 0).abs().log()


def _scattered(plan: Plan, lines: Lines, x: Tensor) -> tuple[Tensor, Tensor]:
    """Times [T] of the run, and points [T, P, d] far around x [N, d]."""
    assert plan.timeline is not None
    random, times = Randomness(), plan.timeline.times
    t = x.new_tensor(times[:: len(times) // (1 if plan.model.autonomous else _TIMES)])
    shape = len(t), _SCATTERED // len(t)
    reach = x.std(0) * 10 ** (_DECADES * random.uniform(x, *shape, 1) ** 2)
    points = x.mean(0) + reach * (2 * random.uniform(x, *shape, len(lines)) - 1)
    for k in set(range(len(lines))) - set(_unbounded(lines)):
        low, high = lines[k].limits
        points[..., k] = low + (high - low) * random.uniform(x, *shape)
    return t, points


@torch.no_grad()
def anywhere(plan: Plan, lines: Lines) -> bool:
    """Whether any of the model's rows has a source."""
    if plan.model.linear or not plan.timeline:
        return False
    t, points = _scattered(plan, lines, plan.timeline.x)
    parts = points.split(max(_SCATTERED * _ROWS // len(t) // plan.model.members, 1), 1)
    each = (part.repeat_interleave(plan.model.members, 1) for part in parts)
    return any((_logs(plan, lines, t, x) > -math.inf).any() for x in each)


def _peaks(plan: Plan, lines: Lines, x: Tensor) -> Peaks | None:
    """Those of the source at any time."""
    t, points = _scattered(plan, lines, x)
    seen = (logs := _logs(plan, lines, t, points)) > -math.inf
    if not seen.any():
        return None
    t, points, logs = t[:, None].expand_as(seen)[seen], points[seen], logs[seen]
    # A few times at which, between them, the source is about as large as it was seen anywhere.
    chosen, envelope = t[:0], torch.full_like(logs, -math.inf)
    while len(chosen) < _SHAPES and (missed := logs > envelope + _MISSED).any():
        chosen = torch.cat([chosen, t[missed][logs[missed].argmax()][None]])
        envelope = envelope.maximum(_logs(plan, lines, chosen[-1:], points)[0])

    def log(x: Tensor) -> Tensor:
        return _logs(plan, lines, chosen, x).amax(0)

    axes, depth = _unbounded(lines), -math.log(plan.tol)
    peaks = find_peaks(log, (points, envelope), axes, x.std(0), depth)
    # What their Gaussians leave out, such as the way of a source that moves, stands for more peaks.
    expected = (peaks.heights[:, None] - peaks.distances(points, axes) / 2).amax(0)
    more = (logs > (expected + _MISSED).clamp_min(peaks.heights[0] - depth / 2)).nonzero()[:, 0]
    more = more[:: len(more) // MAX_PEAKS + 1]
    parts = points[more], logs[more], peaks.shapes[:1].expand(len(more), -1, -1)
    return Peaks(*map(torch.cat, zip(vars(peaks).values(), parts)))


def located(plan: Plan, start: Expansion, x: Tensor) -> Plan:
    """The plan, with the source's peaks in its model's structure. The start lives at points x."""
    lines, peaks, timeline = start.outline.lines, None, plan.timeline
    if not plan.model.linear and _unbounded(lines):
        # A source need not decay, nor a function be defined that far out.
        with torch.no_grad(), suppress(ArithmeticError, IndexError, RuntimeError, ValueError):
            peaks = _peaks(plan, lines, x)
    if peaks is None:
        return plan
    if not plan.model.autonomous:  # a source may be switched where the start does not see it
        timeline = Timeline.of(plan.model, plan.outputs, x, peaks.places)
    return plan.knowing(replace(plan.model.structure, sources=peaks), timeline)


@torch.no_grad()
def cut_for_source(plan: Plan, state: State, interval: Interval) -> State:
    """The start, in pieces on each axis where the source jumps, or where even points could not
    span both it and the source."""
    peaks = plan.model.structure.sources
    if not (peaks and plan.timeline):
        return state
    chart, found = state.expansion.chart, list[Break]()
    if isinstance(plan.flow, CharacteristicFlow):
        return state.with_totals(warning="lines that follow the velocity may miss the source")
    if plan.dimension > MAX_DIMENSION or not may_cut(plan, state):
        return state
    pairs = enumerate(zip(chart.lines, reaching(plan, chart.frame, chart.lines)))
    axes = [k for k, (old, new) in pairs if old != new and _ROOM * new.n > new.basis.max_points]
    times = chart.like.new_tensor(plan.timeline.times[:: len(plan.timeline.times) // _TIMES + 1])
    strongest = times[_logs(plan, chart.lines, times, peaks.places[:_SHAPES]).argmax(0)].tolist()
    for t, place, widths in zip(strongest, peaks.places, peaks.shapes.norm(dim=2).tolist()):
        widths = [width or line.scale for width, line in zip(widths, chart.lines)]
        with suppress(ValueError):  # its peak may lie on an absorbing wall
            bump = point.widened(
                point.expansion_of(place, unbounded(chart), _COARSE), place, widths, _COARSE
            )
            found += roughness.find(plan, t, (t, t), [bump])
    found = [one for one in found if one.across and one.sampled > plan.tol]
    if not (found or axes):
        return state
    return cut_at_breaks(plan, state, interval, BreaksFound(found, tuple(axes)))
