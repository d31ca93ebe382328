"""What each leg of a march turned out to need, and the meshes that a like march should take.

A search leaves room for wherever the solution may go. With hindsight a mesh needs none, and one
mesh can serve many legs.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchflow.mesh import cost, fitting, watch
from torchflow.mesh.fitting import Limits
from torchflow.mesh.mesh import Mesh
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.line import Line
from torchflow.space.resolution import FEWEST, counts_above
from torchflow.space.window import SPONGE_CELLS, window

_SPARE = 0.6  # of the limits: what a planned mesh may reach, so that it suits a nearby problem too
_FILL = 0.89  # of a planned window's wavenumbers; the rest is its tail
_CHANGE = 8e-3  # the cost of a change of mesh
_UNLIKE = 2.0  # times the points that are needed now: a plan for more is for another problem
_MOST_NODES = 1 << 18  # past which the search costs next to nothing, and a record much memory
_SAME = 1e-9  # relative, for frames


def extents(mesh: Mesh, values: Tensor, energy: Tensor, edge: float, tail: float) -> Tensor:
    """[..., d, 3]: on each axis the lowest y, the highest y and the largest wavenumber, beyond
    which each of `values`, of this envelope `energy`, has only the relative norms given."""
    found = []
    for k, line in enumerate(mesh.lines):
        along, modes = (
            mesh.marginal(energy, k),
            mesh.apply(line.basis.analysis, values, k).square_(),
        )
        sides = torch.stack([along.flip(-1), along, mesh.marginal(modes, k)], -2)
        found.append(counts_above(sides, values.new_tensor([[edge], [edge], [tail]])))
    table = [
        (ln.span[1], ln.span[0], 0, -ln.length / ln.n, ln.length / ln.n, math.pi / ln.length)
        for ln in mesh.lines
    ]
    origins, units = values.new_tensor(table).chunk(2, 1)
    return origins + units * torch.stack(found, -2)


@dataclass(frozen=True, eq=False)
class Stay:
    """A leg, by the times since the run began."""

    start: float
    end: float
    chart: Chart
    needs: list[list[float]]  # as `extents`, over all of it
    support: Tensor  # booleans
    speed: float  # its products for each unit of time, over the sum of its wavenumbers
    finest: tuple[float, ...]
    strictness: float
    members: int

    @staticmethod
    def of(mesh: Mesh, seen: Tensor, limits: Limits, *details: Any) -> Stay | None:
        """From the snapshots [S, ...] that it has `seen`. None if it could be of no use."""
        if mesh.in_pieces or mesh.size > _MOST_NODES:
            return None
        start, end, products, strictness = details
        values = mesh.normalized(seen).view(-1, *mesh.shape)
        energy = watch.envelope(mesh, values)
        found = extents(mesh, values, energy, _SPARE * limits.edge, _SPARE * limits.tail)
        needs = fitting.joined(found)
        energy = energy.amax(0)
        support = fitting.support(energy, limits.slowed / float(energy.sum().sqrt()))
        speed = products / (end - start) / sum(line.wavenumber for line in mesh.lines)
        members = len(values) // len(seen)
        chart = Chart(mesh.lines, mesh.frame)
        return Stay(start, end, chart, needs, support, speed, limits.finest, strictness, members)


def _lines(stays: Sequence[Stay], k: int) -> tuple[float, float, int]:
    """The ends of the line on axis k that serves all these stays, and its points."""
    lines = [stay.chart.lines[k] for stay in stays]
    if lines[0].basis.kind != "window":
        return *lines[0].span, max(line.n for line in lines)
    waves = max(max(stay.needs[k][2] / _FILL, stay.finest[k]) for stay in stays)
    low, high = min(stay.needs[k][0] for stay in stays), max(stay.needs[k][1] for stay in stays)
    n = max(math.ceil((high - low) * waves / math.pi) + 2 * SPONGE_CELLS, FEWEST) | 1
    half = n * math.pi / waves / 2
    return (low + high) / 2 - half, (low + high) / 2 + half, n


def _cost(stays: Sequence[Stay]) -> float:
    lines = [_lines(stays, k) for k in range(len(stays[0].needs))]
    waves, shape = sum(math.pi * n / (high - low) for low, high, n in lines), [n for *_, n in lines]
    products = max(stay.speed for stay in stays) * waves * (stays[-1].end - stays[0].start)
    members = cost.MEMBERS if stays[0].members > 1 else 1
    return products * cost.product_on(shape, len(shape) + 1, members) + _CHANGE / members**0.5


def _relabelling(old: Frame, new: Frame) -> list[list[float]] | None:
    """For each axis a and b, if y in the new frame is a · y + b in the old."""
    matrix = new.matrix @ old.columns
    stretch = matrix.diagonal()
    aligned = (matrix - stretch.diag()).abs().amax(1) < _SAME * stretch
    return (
        torch.stack([stretch, new.offset - stretch * old.offset], 1).tolist()
        if aligned.all()
        else None
    )


@dataclass(frozen=True, eq=False)
class Booking:
    """A mesh in the present frame, which should serve until the time `end` since the run began."""

    lines: list[Line]
    support: Tensor
    finest: tuple[float, ...]
    strictness: float
    end: float


@dataclass(frozen=True, eq=False)
class Itinerary:
    stays: tuple[Stay, ...] = ()
    leap: Any = None  # the hint of the first

    @cached_property
    def _stretches(self) -> list[list[Stay]]:
        """Runs of stays for which one mesh costs less than several."""
        found: list[list[Stay]] = []
        for stay in self.stays:
            last = found[-1] if found else []
            joins = last and last[-1].end == stay.start and last[-1].chart.frame is stay.chart.frame
            if joins and _cost([*last, stay]) <= _cost(last) + _cost([stay]):
                last.append(stay)
            else:
                found.append([stay])
        return found

    def booked(self, elapsed: float, mesh: Mesh, values: Tensor, limits: Limits) -> Booking | float:
        """The mesh for this time, if it holds the `values` and they need about as much as the
        earlier ones did. Or else the time at which to ask again."""
        stays = next((part for part in self._stretches if part[-1].end > elapsed * (1 + _SAME)), [])
        stays = [stay for stay in stays if stay.end > elapsed * (1 + _SAME)]
        if not stays or mesh.in_pieces or not _same_axes(stays[0].chart, mesh):
            return stays[-1].end if stays else math.inf
        if stays[0].start > elapsed * (1 + _SAME):
            return stays[0].start
        if not (maps := _relabelling(stays[0].chart.frame, mesh.frame)):
            return stays[-1].end
        values = values.view(-1, *mesh.shape)
        found = extents(
            mesh, values, watch.envelope(mesh, values), 2 * limits.edge, 2 * limits.tail
        )
        needs = fitting.joined(found)
        lines = []
        for k, (line, (a, b), (low, high, waves)) in enumerate(zip(mesh.lines, maps, needs)):
            first, last, n = _lines(stays, k)
            if k not in mesh.windows:
                new, alike = line.resized(n), n < _UNLIKE * line.n + FEWEST
            else:
                new, (lowest, highest, most) = (
                    window(a * first + b, a * last + b, n, values),
                    stays[0].needs[k],
                )
                alike = (highest - lowest) * most < _UNLIKE**2 * (
                    high - low
                ) * waves + FEWEST * math.pi
                margin = (SPONGE_CELLS - 1) * new.length / new.n
                alike &= new.span[0] + margin <= low and high <= new.span[1] - margin
            if not alike or waves > new.wavenumber or n > new.basis.max_points:
                return stays[-1].end
            lines.append(new)
        support = torch.stack([_nearest(stay, maps, lines) for stay in stays]).any(0)
        finest = tuple(max(stay.finest[k] for stay in stays) / a for k, (a, _) in enumerate(maps))
        return Booking(
            lines, support, finest, min(stay.strictness for stay in stays), stays[-1].end
        )


def _same_axes(chart: Chart, mesh: Mesh) -> bool:
    domains = [[line.domain for line in one.lines] for one in (chart, mesh)]
    return domains[0] == domains[1] and chart.like.device == mesh.like.device


def _nearest(stay: Stay, maps: list[list[float]], lines: list[Line]) -> Tensor:
    """Its support at the nodes of other lines."""
    support = stay.support
    for k, (old, new, (a, b)) in enumerate(zip(stay.chart.lines, lines, maps)):
        nodes, y = old.nodes, (new.nodes - b) / a
        support = support.index_select(k, torch.searchsorted((nodes[1:] + nodes[:-1]) / 2, y))
    return support
