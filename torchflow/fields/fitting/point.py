"""A unit mass at a point, held as a bump a billionth as wide as its place is far from 0.

A solver knows it by that width, and starts from a bump as wide as its tolerance allows.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchflow.errors import FLOAT32_ROUNDING
from torchflow.fields.deferred import exact_mixture
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics import integrals
from torchflow.space import adaptation
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.layout import Domain, Layout, points_for
from torchflow.space.line import Line, Lines
from torchflow.tensor.rounding import canonical
from torchflow.tensor.tangent import follow
from torchflow.tensor.train import Train

_WIDTH = 2.0**-30 / 1.1  # of the place; not a round number, so that no other field has it
_AT_ZERO = 2.0**-30  # stands for the place 0 on the line
_MARKS = (-12, -8, -5, -2.5, 0, 2.5, 5, 8, 12)  # in widths: the first edges of a bump in pieces


def _width(domain: Domain, place: float) -> float:
    return _WIDTH * (max(map(abs, [place, *domain.walls])) or _AT_ZERO)


def _product(lines: Lines, factors: list[Tensor], tol: float) -> Expansion:
    """From each line's values, with unit mass."""
    cores = [(values * line.basis.roots).view(1, -1, 1) for line, values in zip(lines, factors)]
    train, frame = Train(cores), Frame.identity(len(lines), cores[0].detach())
    chart = Chart(lines, frame).standardized()
    return integrals.normalized(Expansion(follow(train, canonical(train.detach())), chart, tol))


def _bell(line: Line, place: Tensor, width: float) -> Tensor:
    gaps = line.scale * line.basis.nodes + (line.center - place)
    if line.domain.periodic:
        gaps = gaps - line.domain.length * (gaps / line.domain.length).round()
    return torch.exp(-((gaps / width) ** 2) / 2)


def _profile(place: Tensor, width: float, line: Line) -> Tensor:
    return (_bell(line, place, width) * line.basis.roots)[:, None]


def _inside(domain: Domain, k: int, place: float) -> float:
    if domain.periodic:
        return domain.low + (place - domain.low) % domain.length
    inside = min(max(place, domain.low), domain.high)
    if abs(inside - place) > FLOAT32_ROUNDING * _width(domain, inside) / _WIDTH:
        raise ValueError(f"x[{k}] = {place:g} lies outside [{domain.low:g}, {domain.high:g}]")
    if (inside, "absorbing") in zip((domain.low, domain.high), domain.ends):
        raise ValueError(f"x[{k}] = {place:g} lies on an absorbing wall, which takes all the mass")
    return inside


def expansion_of(x: Tensor, chart: Chart, tol: float) -> Expansion:
    lines, factors = [], []
    for k, (line, given, place) in enumerate(zip(chart.lines, x, x.tolist(), strict=True)):
        if line.basis.kind == "box":
            raise ValueError("grid must not be a Fourier box; use PeriodicAxis or OpenAxis")
        domain, place = line.domain, _inside(line.domain, k, place)
        width = _width(domain, place)
        if line.free:
            line = replace(line if line.fixed else line.resized(4), center=place, scale=width)
            factors.append(_bell(line, given, width))
        else:
            low = min(max(place - width / 2, domain.low), domain.high - width)
            line = Line.in_pieces(Layout(domain, (low, low + width), 4), x)
            # The slope is nil, but carries the derivative of the mean.
            factors.append(1 + 3 * (given - given.detach()) / line.scale * line.basis.nodes)
        lines.append(line)
    return _product(tuple(lines), factors, tol)


def place_of(expansion: Expansion) -> Tensor | None:
    """x [d], if the field is a point."""
    if exact_mixture(expansion):
        return None
    chart = expansion.chart
    if max(expansion.train.ranks) > 1 or not (chart.frame.affine and chart.frame.diagonal):
        return None
    for line in chart.linearized().lines:
        width = line.layout.extent if line.layout else line.scale
        if not math.isclose(width, _width(line.domain, line.center), rel_tol=1e-4):
            return None
    return None if expansion.zero else integrals.mean(expansion)


def widened(point: Expansion, x: Tensor, widths: list[float], tol: float) -> Expansion:
    """A Gaussian of the same mass at the point's place x."""
    lines = []
    for line, given, width in zip(point.chart.lines, x.detach(), widths, strict=True):
        domain, place = line.domain, float(given)
        if line.free:
            lines.append(replace(line, center=place, scale=width))
            continue
        marks = [place + width * mark for mark in _MARKS]
        if domain.periodic and not domain.low < marks[0] < marks[-1] < domain.high:
            marks = [domain.low, *(_inside(domain, 0, mark) for mark in marks)]
        layout = Layout.covering(domain, marks, points_for(tol))
        lines.append(adaptation.fitted(layout, partial(_profile, given, width), tol, given))
    bump = _product(tuple(lines), list(map(_bell, lines, x, widths)), tol)
    mass, log = point.chart.mass(point.train)
    size = float(mass.detach().abs())
    return replace(bump, train=bump.train.times(mass / size).scaled(log + math.log(size)))
