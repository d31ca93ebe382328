"""Meshes made from others: for the next try, and for the adjoint's meeting with the start."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchflow.control import cutting
from torchflow.control.state import State
from torchflow.engines.dense import fitting
from torchflow.engines.dense.axes import Axis, Segments, axis_for
from torchflow.engines.dense.engine import MAX_DIMENSION
from torchflow.engines.dense.mesh import Mesh
from torchflow.fields.adjoint import Values
from torchflow.fields.expansion import Expansion
from torchflow.gradients.grid import sources
from torchflow.space.layout import Layout
from torchflow.space.line import Line

_EVEN = math.pi / 2  # Gauss points that do the work of one evenly spaced point
_ROUGHER = 1.5  # than the start, that a change of it may be


def _lattice(axes: Sequence[Axis], factor: float) -> list[float]:
    """Edges over all that those axes cover, `factor` times as close as their longest piece's."""
    low, high, longest = min(a.low for a in axes), max(a.high for a in axes), 0.0
    for axis in axes:
        if isinstance(axis, Segments):
            guards = [end == "open" for end in axis.ends]
            lengths = axis.layout.lengths
            longest = max([longest, *lengths[guards[0] : len(lengths) - guards[1]]])
    count = math.ceil(factor * (high - low) / longest) if longest else 1
    return [low + (high - low) * k / count for k in range(1, count)]


def refined(start: State, meshes: Sequence[Mesh], factor: float) -> tuple[State, tuple[float, ...]]:
    """The start and the least wavenumbers for a march `factor` times as fine as the one on those
    `meshes`. Pieces are kept short by edges that no merging removes."""
    lines, finest = list(start.expansion.chart.lines), [0.0] * start.expansion.chart.dimension
    for k, axes in enumerate(zip(*(mesh.axes for mesh in meshes), strict=True)):
        if (layout := lines[k].layout) is None:
            finest[k] = factor * min(map(fitting.wavenumber, axes))
        else:
            lines[k] = Line.in_pieces(layout.broken(_lattice(axes, factor)), lines[k].nodes)
    if tuple(lines) != start.expansion.chart.lines:
        start = replace(start, expansion=cutting.on_lines(start.expansion, lines))
    return start, tuple(finest)


def _shared(line: Line, other: Axis, aligned: bool) -> Axis:
    """A quadrature for a function on the `line` times one on the `other` axis."""
    own = axis_for(line)[0]
    if not (aligned and isinstance(other, Segments)):
        return own
    points = other.layout.points
    if (layout := line.layout) is None:
        count = math.ceil(_EVEN * own.n / points)
        marks = (own.low + own.length * k / count for k in range(count + 1))
        layout = Layout.covering(line.domain, marks, points)
    layout = replace(layout, points=max(points, layout.points))
    return Segments.of(layout.cut(other.layout.edges), other.device)


def on_start(mesh: Mesh, adjoint: Tensor, start: Expansion) -> Values:
    """The adjoint as weights at points. Beside pieces, the first mesh may be far too coarse for the
    start, since the noise soon hides its detail. The start's own lines then give the points."""
    chart, factor = start.chart, _ROUGHER if mesh.dimension < MAX_DIMENSION else 1
    cut = any(ln.layout for ln in chart.lines) or any(isinstance(a, Segments) for a in mesh.axes)
    if not (cut and chart.frame.affine):
        fine, adjoint = mesh.carried(adjoint, sources.finer(mesh, factor).axes)
        return Values(fine.points, (adjoint * fine.weights).flatten())
    chart = chart.to(adjoint)
    aligned = chart.frame.diagonal and bool((chart.frame.matrix.diagonal() > 0).all())
    chart = chart.linearized() if aligned else chart
    axes = (_shared(line, axis, aligned) for line, axis in zip(chart.lines, mesh.axes, strict=True))
    own = sources.finer(Mesh(tuple(axes), chart.frame), factor)
    volume = math.exp(own.frame.log_volume - mesh.frame.log_volume)
    values = sources.gathered(mesh, mesh.frame.locate(own.points)[0], adjoint)
    return Values(own.points, values * own.weights.flatten() * volume)
