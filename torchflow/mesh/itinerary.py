"""What each leg of a march turned out to need, and the meshes that a like march should take.

A search leaves room for wherever the solution may go. With hindsight a mesh needs none, and one
mesh can serve many legs.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchflow.control.state import Interval
from torchflow.mesh import cost, fitting, watch
from torchflow.mesh.fitting import Limits
from torchflow.mesh.mesh import Mesh
from torchflow.mesh.rare.resolving import Hint
from torchflow.space.chart import Chart
from torchflow.space.line import Line
from torchflow.space.resolution import FEWEST, counts_above
from torchflow.space.window import SPONGE_CELLS, window

_SPARE = 0.6  # of the limits: what a planned mesh may reach, so that it suits a nearby problem too
_FILL = 0.89  # of a planned window's wavenumbers; the rest is its tail
_CHANGE = 8e-3  # the cost of a change of mesh
_SLACK = 2.0  # times the limits: what a solution may reach on a planned mesh, as it moves there
_UNLIKE = 3.0  # times the points that are needed now: a plan for more is for another problem
_MOST_NODES = 1 << 18  # past which the search costs next to nothing, and a record much memory
SAME = 1e-9  # relative, for times and frames


def extents(mesh: Mesh, values: Tensor, energy: Tensor, edge: float, tail: float) -> Tensor:
    """[..., d, 3]: on each axis the lowest y, the highest y and the largest wavenumber, beyond
    which each of `values`, of this envelope `energy`, has only the relative norms given."""
    levels, counts, origins, units = values.new_tensor([[edge], [edge], [tail]]), [], [], []
    for k, line in enumerate(mesh.lines):
        along, cell = mesh.marginal(energy, k), line.length / line.n
        modes = mesh.marginal(mesh.apply(line.basis.analysis, values, k).square_(), k)
        counts.append(counts_above(torch.stack([along.flip(-1), along, modes], -2), levels))
        origins.append((*line.span[::-1], 0.0))
        units.append((-cell, cell, math.pi / line.length))
    return values.new_tensor(origins) + values.new_tensor(units) * torch.stack(counts, -2)


@dataclass(frozen=True, eq=False)
class Stay:
    """A leg, by the times since the run began."""

    start: float
    end: float
    chart: Chart
    needs: list[list[float]]  # as `extents`, over all of it
    support: Tensor  # booleans
    speed: float  # its fastest transport, over the sum of its wavenumbers
    finest: tuple[float, ...]
    strictness: float
    batch: bool

    @staticmethod
    def of(
        mesh: Mesh,
        seen: list[Tensor],
        span: Interval,
        limits: Limits,
        strictness: float,
        transport: float,
    ) -> Stay | None:
        """From the snapshots [S, ...] that it has `seen`. None if it could be of no use."""
        if mesh.in_pieces or mesh.size > _MOST_NODES:
            return None
        values = mesh.normalized(torch.cat(seen)).view(-1, *mesh.shape)
        energies = watch.envelope(mesh, values)
        found = extents(mesh, values, energies, _SPARE * limits.edge, _SPARE * limits.tail)
        energy, chart = energies.amax(0), Chart(mesh.lines, mesh.frame)
        support = fitting.support(energy, limits.slowed / float(energy.sum().sqrt()))
        speed = transport / sum(line.wavenumber for line in mesh.lines)
        needs, batch = fitting.joined(found), seen[0].ndim > 1 + mesh.dimension
        return Stay(*span, chart, needs, support, speed, limits.finest, strictness, batch)

    def support_on(self, lines: list[Line], maps: list[list[float]]) -> Tensor:
        """From the nearest nodes, for lines in a frame that has been relabelled by the `maps`."""
        support = self.support
        for k, (old, new, (a, b)) in enumerate(zip(self.chart.lines, lines, maps)):
            middles = (old.nodes[1:] + old.nodes[:-1]) / 2
            support = support.index_select(k, torch.searchsorted(middles, (new.nodes - b) / a))
        return support


def _line(stays: Sequence[Stay], k: int) -> tuple[float, float, int]:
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
    """On one mesh."""
    lines = [_line(stays, k) for k in range(len(stays[0].needs))]
    waves, shape = sum(math.pi * n / (high - low) for low, high, n in lines), [n for *_, n in lines]
    products = max(stay.speed for stay in stays) * waves * (stays[-1].end - stays[0].start)
    members = cost.MEMBERS if stays[0].batch else 1
    price = float(cost.product_on(shape, len(shape) + 1, members))
    return products * price + _CHANGE / math.sqrt(members)


def _relabelling(old: Chart, new: Mesh) -> list[list[float]] | None:
    """For each axis a and b, if the new chart has the old one's axes, with a · y + b for y."""
    domains = [[line.domain for line in chart.lines] for chart in (old, new)]
    if new.in_pieces or domains[0] != domains[1] or old.like.device != new.like.device:
        return None
    matrix = new.frame.matrix @ old.frame.columns
    stretch = matrix.diagonal()
    if not ((matrix - stretch.diag()).abs().amax(1) < SAME * stretch).all():
        return None
    return torch.stack([stretch, new.frame.offset - stretch * old.frame.offset], 1).tolist()


def _suits(line: Line, now: list[float], then: list[float]) -> bool:
    """Whether a planned window holds a function of the `extents` now, which needs about as many
    points as the one that it was planned for needed then."""
    (low, high, waves), margin = now, (SPONGE_CELLS - 1) * line.length / line.n
    holds = line.span[0] + margin <= low and high <= line.span[1] - margin
    points, planned = ((b - a) * top / math.pi for a, b, top in (now, then))
    return holds and waves <= line.wavenumber and planned < _UNLIKE * points + FEWEST


@dataclass(frozen=True, eq=False)
class Booking:
    """A mesh in the present frame, with what a `MeshState` needs beside it."""

    lines: list[Line]
    support: Tensor
    finest: tuple[float, ...]
    strictness: float

    @staticmethod
    def of(stays: Sequence[Stay], mesh: Mesh, values: Tensor, limits: Limits) -> Booking | None:
        """None if it does not suit the `values`."""
        if not (maps := _relabelling(stays[0].chart, mesh)):
            return None
        values, lines = values.view(-1, *mesh.shape), []
        levels = _SLACK * limits.edge, _SLACK * limits.tail
        needs = fitting.joined(extents(mesh, values, watch.envelope(mesh, values), *levels))
        for k, (line, (a, b)) in enumerate(zip(mesh.lines, maps)):
            low, high, n = _line(stays, k)
            if n > line.basis.max_points:
                return None
            if k in mesh.windows:
                lines.append(window(a * low + b, a * high + b, n, values))
                suits = _suits(lines[-1], needs[k], stays[0].needs[k])
            else:
                lines.append(line.resized(n))
                suits = needs[k][2] <= lines[-1].wavenumber and n < _UNLIKE * line.n
            if not suits:
                return None
        support = torch.stack([stay.support_on(lines, maps) for stay in stays]).any(0)
        finest = tuple(max(stay.finest[k] for stay in stays) / a for k, (a, _) in enumerate(maps))
        return Booking(lines, support, finest, min(stay.strictness for stay in stays))


@dataclass(frozen=True, eq=False)
class Itinerary:
    stays: tuple[Stay, ...]
    leap: Hint | None  # of the first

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

    def booking(
        self, elapsed: float, mesh: Mesh, values: Tensor, limits: Limits
    ) -> tuple[Booking | None, float]:
        """For the time `elapsed` since the run began; and the time at which to ask again."""
        now = elapsed * (1 + SAME)
        coming = ([stay for stay in stretch if stay.end > now] for stretch in self._stretches)
        if not (stays := next(filter(None, coming), None)):
            return None, math.inf
        if stays[0].start > now:
            return None, stays[0].start
        return Booking.of(stays, mesh, values, limits), stays[-1].end
