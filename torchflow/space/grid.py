"""What the user says about each variable: open, periodic or between walls."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchflow.calling import as_tensor
from torchflow.space.bases import Basis, Legendre, get_basis
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.line import Line

_BOUNDARIES = ("reflecting", "absorbing")
_FIRST_POINTS = 16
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

    @property
    def _kind(self) -> str:
        return "open"


@dataclass(frozen=True)
class _Interval:
    low: float
    high: float
    points: int | None = None

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            try:
                object.__setattr__(self, name, float(getattr(self, name)))
            except (TypeError, ValueError):
                raise TypeError(f"{name} must be a number, got {getattr(self, name)!r}") from None
        if not -math.inf < self.low < self.high < math.inf:
            raise ValueError(f"an axis needs finite low < high, got ({self.low}, {self.high})")
        _check_points(self, _MAX_FIXED_POINTS)


@dataclass(frozen=True)
class PeriodicAxis(_Interval):
    """An angle: `low` and `high` are the same point."""

    @property
    def _kind(self) -> str:
        return "periodic"


@dataclass(frozen=True)
class BoxAxis(_Interval):
    """One side of `Grid.periodic`."""

    @property
    def _kind(self) -> str:
        return "box"


@dataclass(frozen=True)
class WalledAxis(_Interval):
    """An interval whose ends are "reflecting" (no flux) or "absorbing" (u = 0), or a pair."""

    boundary: str | tuple[str, str] = "reflecting"

    def __post_init__(self) -> None:
        super().__post_init__()
        ends = self.boundary if isinstance(self.boundary, (list, tuple)) else [self.boundary] * 2
        if len(ends) != 2 or any(end not in _BOUNDARIES for end in ends):
            raise ValueError(
                f"boundary must be one of {_BOUNDARIES} or a pair of them, got {self.boundary!r}"
            )
        object.__setattr__(self, "boundary", ends[0] if ends[0] == ends[1] else tuple(ends))

    @property
    def _kind(self) -> str:
        return "/".join([self.boundary] * 2 if isinstance(self.boundary, str) else self.boundary)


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

    @classmethod
    def periodic(cls, bounds: Any, points: int | Sequence[int] | None) -> Grid:
        """A Fourier box, from `bounds` [d, 2] and one number of points, or one per axis.

        It is a torus in a fixed frame with periodic coefficients. Otherwise it stands for all
        of space: the solution must vanish at its edges, and is zero beyond them.
        """
        pairs = as_tensor(bounds, "bounds", torch.empty(0, dtype=torch.float64, device="cpu"))
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise ValueError(f"bounds must be a list of (low, high), got shape {list(pairs.shape)}")
        given: Any = points.tolist() if hasattr(points, "tolist") else points  # type: ignore[union-attr]
        counts = list(given) if isinstance(given, Iterable) else [given] * len(pairs)
        if len(counts) != len(pairs):
            raise ValueError(f"points must be one number or {len(pairs)}, got {len(counts)}")
        sides = zip(pairs.tolist(), counts, strict=True)
        return cls(BoxAxis(low, high, n) for (low, high), n in sides)

    def __len__(self) -> int:
        return len(self.axes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self.axes == other.axes

    def __hash__(self) -> int:
        return hash(self.axes)

    def __repr__(self) -> str:
        return f"Grid({list(self.axes)})"


def chart_of(grid: Grid, like: Tensor, shape: Sequence[int] | None = None) -> Chart:
    """The grid's first discretisation, in the user's coordinates."""
    lines = []
    for k, axis in enumerate(grid.axes):
        n = axis.points or (shape[k] if shape else _FIRST_POINTS)
        basis = get_basis(axis._kind, n, like.dtype, like.device)
        center, scale = 0.0, 1.0
        if not isinstance(axis, OpenAxis):
            center, scale = (axis.low + axis.high) / 2, (axis.high - axis.low) / 2 / basis.reach
        lines.append(Line(basis, center, scale, fixed=axis.points is not None))
    return Chart(tuple(lines), Frame.identity(len(lines), like))


def grid_of(chart: Chart) -> Grid:
    """The public description of a chart."""
    axes: list[Axis] = []
    for line in chart.lines:
        points, basis = line.n if line.fixed else None, line.basis
        low, high = (line.center + line.scale * end for end in basis.bounds)
        if basis.kind == "open":
            axes.append(OpenAxis(points))
        elif isinstance(basis, Legendre):
            first, second = basis.kind.split("/")
            axes.append(WalledAxis(low, high, points, (first, second)))
        else:
            axes.append((BoxAxis if basis.kind == "box" else PeriodicAxis)(low, high, points))
    grid = Grid(axes)
    grid._chart = chart
    return grid
