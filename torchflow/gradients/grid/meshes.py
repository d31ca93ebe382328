"""Meshes made from others: for the next try, and for the adjoint's meeting with the start."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchflow.control import cutting
from torchflow.control.state import State
from torchflow.fields.expansion import Expansion
from torchflow.fields.functional import Values
from torchflow.mesh import functional
from torchflow.mesh.mesh import MAX_DIMENSION, Mesh
from torchflow.space import adaptation, window
from torchflow.space.line import Line

FINER = 1.5  # the points on an axis, from one quadrature or one try to the next


def finest_after(meshes: Sequence[Mesh], d: int) -> tuple[float, ...]:
    """The least wavenumbers on smooth lines, for a march finer than one on those `meshes`."""
    used = ([0.0 if ln.layout else ln.wavenumber for ln in mesh.lines] for mesh in meshes)
    return tuple(FINER * min(axis) for axis in zip(*used)) or (0.0,) * d


def refined(start: State, meshes: Sequence[Mesh]) -> tuple[State, tuple[float, ...]]:
    """The start and the least wavenumbers for a march that is finer than the one on those
    `meshes`."""
    lines = list(start.expansion.chart.lines)
    for k, used in enumerate(zip(*(mesh.lines for mesh in meshes), strict=True)):
        if lines[k].layout:
            lines[k] = adaptation.with_lattice(lines[k], used, FINER)
    if tuple(lines) != start.expansion.chart.lines:
        start = replace(start, expansion=cutting.on_lines(start.expansion, lines))
    return start, finest_after(meshes, len(lines))


def _quadrature(line: Line, other: Line, aligned: bool) -> Line:
    """For a function on the `line` times one on the `other`."""
    own = window.around(line) if line.basis.kind == "open" else line
    return adaptation.with_edges_of(own, other) if aligned else own


def on_start(mesh: Mesh, adjoint: Tensor, start: Expansion) -> Values:
    """The adjoint as weights at points. Beside pieces, the first mesh may be far too coarse for the
    start, since the noise soon hides its detail. The start's own lines then give the points."""
    chart, factor = start.chart, FINER if mesh.dimension < MAX_DIMENSION else 1
    if not ((chart.in_pieces or mesh.in_pieces) and chart.frame.affine):
        fine, move = mesh.moved(functional.finer(mesh, factor).lines)
        return Values(fine.points, (move(adjoint) * fine.roots).flatten())
    chart = chart.to(adjoint)
    aligned = chart.frame.diagonal and bool((chart.frame.matrix.diagonal() > 0).all())
    chart = chart.linearized() if aligned else chart
    lines = (_quadrature(*pair, aligned) for pair in zip(chart.lines, mesh.lines, strict=True))
    own = functional.finer(Mesh(tuple(lines), chart.frame), factor)
    values = functional.gathered(mesh, mesh.frame.locate(own.points)[0], adjoint)
    weights = own.roots.flatten().square() * math.exp(own.log_volume - mesh.log_volume)
    return Values(own.points, values * weights)
