"""What the user says about each variable: open, periodic or between walls."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchflow.calling import as_double
from torchflow.space.bases import Basis
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.layout import Domain, End, Layout
from torchflow.space.learnt_walls import Shift, Wall, Walls
from torchflow.space.line import Line
from torchflow.space.resolution import FEWEST

_BOUNDARIES = ("reflecting", "absorbing", "outflow")
_MAX_FIXED_POINTS = 4096


def _check_points(axis: Any, most: int) -> None:
    if axis.points is None:
        return
    try:
        points = operator.index(axis.points)
    except TypeError:
        raise TypeError(f"points must be an integer or None, got {axis.points!r}") from None
    if not 4 <= points <= most:
        raise ValueError(f"points must be between 4 and {most}, got {points}")
    object.__setattr__(axis, "points", points)


@dataclass(frozen=True)
class OpenAxis:
    """The real line, for a solution that decays. `points=None` lets the solver choose."""

    points: int | None = None

    def __post_init__(self) -> None:
        _check_points(self, Basis.max_points)


@dataclass(frozen=True)
class _Interval:
    low: float
    high: float
    points: int | None = None

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            end = getattr(self, name)
            if learnt := isinstance(end, Tensor) and end.requires_grad:
                self._learn(name, end)
            try:
                object.__setattr__(self, name, float(end.detach() if learnt else end))
            except (TypeError, ValueError):
                raise TypeError(f"{name} must be a number, got {end!r}") from None
        finite = math.isfinite(self.low) + math.isfinite(self.high)
        if not self.low < self.high or finite < (1 if isinstance(self, WalledAxis) else 2):
            raise ValueError(
                "an axis needs finite low < high, or for a WalledAxis one infinite end, got "
                f"({self.low}, {self.high})"
            )
        _check_points(self, _MAX_FIXED_POINTS)

    def _learn(self, name: str, end: Tensor) -> None:
        if isinstance(self, WalledAxis):
            vars(self).setdefault("_learnt", {})[name] = end
        elif torch.is_grad_enabled():
            raise ValueError(f"{name} must not require a gradient: only a wall can be learnt")


@dataclass(frozen=True)
class PeriodicAxis(_Interval):
    """An angle: `low` and `high` are the same point."""

    _kind = "periodic"


@dataclass(frozen=True)
class BoxAxis(_Interval):
    """One side of `Grid.periodic`."""

    _kind = "box"


@dataclass(frozen=True)
class WalledAxis(_Interval):
    """An interval, or with one infinite end a half-line.

    `boundary` is "reflecting" (no flux), "absorbing" (u = 0), "outflow" (no diffusive flux), the
    number that u is held at, or a pair of these. An end may be a tensor that needs a gradient.
    """

    boundary: End | tuple[End, End] = "reflecting"

    def __post_init__(self) -> None:
        super().__post_init__()
        given: Any = self.boundary
        ends = [*map(_end, given if isinstance(given, (list, tuple)) else [given] * 2)]
        if len(ends) != 2 or None in ends:
            raise ValueError(
                f"boundary must be one of {_BOUNDARIES}, a finite number, or a pair of them, got "
                f"{given!r}"
            )
        ends = [end for end, at in zip(ends, (self.low, self.high)) if math.isfinite(at)]
        object.__setattr__(self, "boundary", ends[0] if ends[0] == ends[-1] else tuple(ends))

    @property
    def _domain(self) -> Domain:
        low, high = self.boundary if isinstance(self.boundary, tuple) else [self.boundary] * 2
        ends = "open" if self.low == -math.inf else low, "open" if self.high == math.inf else high
        return Domain(self.low, self.high, ends)

    @property
    def _kind(self) -> str:
        return self._domain.kind or "pieces"


def _end(given: Any) -> End | None:
    if isinstance(given, str):
        return given if given in _BOUNDARIES else None
    if isinstance(given, Tensor) and given.requires_grad:
        raise ValueError("boundary must not require a gradient; a held value is a plain number")
    if isinstance(given, bool) or not hasattr(given, "__float__") or np.ndim(given):
        return None
    return float(given) if math.isfinite(given) else None


Axis = OpenAxis | PeriodicAxis | BoxAxis | WalledAxis


class Grid:
    """One axis per variable. A field's own grid also remembers where its nodes lie."""

    def __init__(self, axes: Iterable[Axis]) -> None:
        self.axes = tuple(axes) if isinstance(axes, Iterable) else ()
        if not self.axes or not all(isinstance(axis, Axis) for axis in self.axes):
            raise TypeError(
                "axes must be a non-empty list of OpenAxis, PeriodicAxis or WalledAxis, "
                f"got {self.axes or axes!r}"
            )
        self._chart: Chart | None = None
        walls = [
            Wall(end, getattr(axis, side), k, side, axis.high - axis.low)
            for k, axis in enumerate(self.axes)
            if isinstance(axis, WalledAxis)
            for side, end in vars(axis).get("_learnt", {}).items()
        ]
        self._learnt_walls = Walls(partial(_shifted, self.axes, walls), walls) if walls else None

    @classmethod
    def periodic(cls, bounds: Any, points: int | Sequence[int] | None) -> Grid:
        """A Fourier box, from `bounds` [d, 2] and one number of points, or one per axis.

        It is a torus in a fixed frame with periodic coefficients. Otherwise it stands for all
        of space: the solution must vanish at its edges, and is zero beyond them.
        """
        pairs = as_double(bounds, "bounds")
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise ValueError(f"bounds must be a list of (low, high), got shape {list(pairs.shape)}")
        given: Any = points.tolist() if hasattr(points, "tolist") else points  # type: ignore[union-attr]
        counts = list(given) if isinstance(given, Iterable) else [given] * len(pairs)
        if len(counts) != len(pairs):
            raise ValueError(f"points must be one number or {len(pairs)}, got {len(counts)}")
        sides = zip(pairs, counts, strict=True)
        return cls(BoxAxis(low, high, n) for (low, high), n in sides)

    def __len__(self) -> int:
        return len(self.axes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self.axes == other.axes

    def __hash__(self) -> int:
        return hash(self.axes)

    def __repr__(self) -> str:
        return f"Grid({list(self.axes)})"


def _shifted(axes: Sequence[Any], own: list[Wall], shift: Shift) -> Grid:
    (wall, inward), plain = shift, [replace(axis) for axis in axes]
    if wall in own:
        place = wall.value + (inward if wall.side == "low" else -inward)
        plain[wall.axis] = replace(axes[wall.axis], **{wall.side: place})
    return Grid(plain)


def chart_of(grid: Grid, like: Tensor, shape: Sequence[int] | None = None) -> Chart:
    """The grid's first discretisation, in the user's coordinates."""
    lines = []
    for k, axis in enumerate(grid.axes):
        n = axis.points or (shape[k] if shape else FEWEST)
        if isinstance(axis, OpenAxis):
            line = Line.hermite(n, like)
        elif isinstance(axis, WalledAxis) and axis._kind == "pieces":
            edges = axis._domain.truncated(1 + abs(axis._domain.walls[0]))
            lines.append(Line.in_pieces(Layout(axis._domain, edges, FEWEST), like))
            continue
        else:
            line = Line.between(axis.low, axis.high, axis._kind, n, like)
        lines.append(replace(line, fixed=axis.points is not None))
    return Chart(tuple(lines), Frame.identity(len(lines), like))


def grid_of(chart: Chart) -> Grid:
    """The public description of a chart."""
    axes: list[Axis] = []
    for line in chart.lines:
        points, domain = line.n if line.fixed else None, line.domain
        if line.basis.kind == "box":
            axes.append(BoxAxis(*line.span, points))
        elif line.free:
            axes.append(OpenAxis(points))
        elif domain.periodic:
            axes.append(PeriodicAxis(domain.low, domain.high, points))
        else:
            walls = [end for end in domain.ends if end != "open"]
            axes.append(WalledAxis(domain.low, domain.high, points, (walls[0], walls[-1])))
    grid = Grid(axes)
    grid._chart = chart
    return grid
