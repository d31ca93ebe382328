"""Make lines, and a train's fibres, reach the source wherever the solution itself is."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch.nn.functional import normalize

from torchflow.control.state import Plan
from torchflow.fields.expansion import Expansion, log_magnitude
from torchflow.fields.fitting.orientation import hermite_line
from torchflow.fields.statistics.sampling import FEW, typical_places
from torchflow.space.frames import Frame
from torchflow.space.line import Line, Lines
from torchflow.space.window import SPONGE_CELLS, window
from torchflow.tensor.rounding import round_train
from torchflow.tensor.train import Train, add

_PIECE, _MOST_PIECES = 3.0, 32  # over a source: a new piece's length in widths, and their number
_SHOWN = 30.0  # times tol, of its peak: a train with this much at a place has fibres through it
_MOST_BUMPS = 8  # each adds a rank


def _widened(line: Line, low: float, high: float, width: float, sigmas: float) -> Line:
    """A line that also spans [low, high], where a source has peaks of this `width`, which count
    out to so many `sigmas`."""
    (first, last), like = line.span, line.basis.nodes
    if layout := line.layout:
        low, high = max(low, layout.domain.low), min(high, layout.domain.high)
        count = min(math.ceil((high - low) / width / _PIECE), _MOST_PIECES)
        marks = (low + (high - low) * k / count for k in range(count + 1))
        wider = layout.reaching(low, high).cut(m for m in marks if not first <= m <= last)
        return line if wider == layout else Line.in_pieces(wider, like)
    if line.basis.kind == "window":
        spacing = min(line.length / line.n, math.pi * width / sigmas)
        room = (SPONGE_CELLS + 1) * spacing
        if first + room / 2 <= low and high <= last - room / 2:
            return line
        first -= spacing * max(math.ceil((first - low + room) / spacing), 0)
        n = math.ceil((max(last, high + room) - first) / spacing - 1e-9) | 1
        return window(first, first + n * spacing, n, like)
    # A train's lines are trimmed to the solution, and from half way out they follow its flank.
    slack = sigmas * width / 2
    if line.basis.kind != "open" or (first <= low + slack and high - slack <= last):
        return line
    reach = line.scale * max(line.basis.reach, sigmas + 1)
    low, high = min(low, line.center - reach), max(high, line.center + reach)
    return hermite_line(line, low, high, max(reach / line.scale**2, sigmas / width), 0)


def reaching(plan: Plan, frame: Frame, lines: Sequence[Line]) -> Lines:
    """The lines, each widened to wherever the source is above tol of its peak at any time."""
    if (peaks := plan.model.structure.sources) is None:
        return tuple(lines)
    depth, like = -math.log(plan.tol), frame.offset
    places = frame.locate(peaks.places.to(like))[0]
    widths = (frame.matrix @ peaks.shapes.to(like)).norm(dim=2)
    reach = widths * (2 * (depth + peaks.heights - peaks.heights[0])).clamp_min(1).sqrt()[:, None]
    table = torch.stack([(places - reach).amin(0), (places + reach).amax(0), widths.amin(0)], 1)
    return tuple(
        _widened(line, low, high, width, math.sqrt(2 * depth)) if width > 0 else line
        for line, (low, high, width) in zip(lines, table.tolist())
    )


def with_bumps(plan: Plan, u: Expansion) -> Expansion | None:
    """u plus as large a bump at each peak of the source that u has yet to show, if there is one.
    Fibres that are chosen from u alone would all pass such a peak by."""
    if (peaks := plan.model.structure.sources) is None:
        return None
    top = log_magnitude(u(typical_places(u, FEW))).max()
    peaks = peaks[log_magnitude(u(peaks.places)) < top + math.log(_SHOWN * plan.tol)][:_MOST_BUMPS]
    if not len(peaks.places):
        return None
    frame, bumps = u.chart.frame, []
    for place, widths in zip(
        frame.locate(peaks.places)[0], (frame.matrix @ peaks.shapes).norm(dim=2)
    ):
        gaps = ((ln.nodes - y) / (w or math.inf) for ln, y, w in zip(u.chart.lines, place, widths))
        cores = [(-(z**2) / 2).exp() * line.basis.roots for z, line in zip(gaps, u.chart.lines)]
        bumps.append(
            Train([normalize(core, dim=0).view(1, -1, 1) for core in cores], u.train.log_scale)
        )
    return replace(
        u, train=round_train(add([u.train, *bumps], [1.0] * (len(bumps) + 1)), plan.floor).train
    )
