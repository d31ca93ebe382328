"""Problems in one variable that tabulate their own solutions, and know how far to trust them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from experiments.random_problems.long.cells import Cells, Span, coefficients
from experiments.random_problems.model import Model

_COUNTS = (80, 112, 160, 224, 320, 448, 640, 896)  # of cells, level by level
_EXTRAPOLATED = 4  # levels, which leaves an error of order eight
_AIM = 0.1  # of tol, for the gap
_PANELS, _PANEL_POINTS = 36, 5
_DEPTH = 22.0  # an open end is cut this many kT above every well and the start
_REACH = 6.5  # and beyond this many deviations of the start
_SEARCHED = 15.0  # every well is within this distance of zero
# Beside a zero of D the manual promises the mass, but not the values. This share of the range at
# each wall is left out of the norm.
_LAYER = 1e-3


class Table(NamedTuple):
    """A quadrature's `points` `[N, d]` and `weights`, and the solution there at K times.

    `values` is `[K, N]` and `masses` is `[K]`. `gap` estimates their largest relative error.
    """

    points: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    masses: np.ndarray
    gap: float


class Factor(Protocol):
    model: Model

    def tabulate(self, times: Sequence[float], tol: float) -> Table:
        """The solution at these times, of which infinity stands for the steady state."""


def panels(low: float, high: float, count: int = _PANELS) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's points and weights on equal panels."""
    nodes, weights = np.polynomial.legendre.leggauss(_PANEL_POINTS)
    width = (high - low) / count
    points = low + width * (np.arange(count)[:, None] + (nodes + 1) / 2)
    return points.ravel(), np.tile(weights * width / 2, count)


def distance(values: np.ndarray, truth: np.ndarray, weights: np.ndarray) -> float:
    """The largest relative L² distance between rows."""
    return float(np.sqrt(((values - truth) ** 2 @ weights) / (truth**2 @ weights)).max())


@dataclass(frozen=True)
class Chain:
    """Steady coefficients. With a `top`, D vanishes at zero, and perhaps at `top`."""

    model: Model
    top: float | None = None

    def tabulate(self, times: Sequence[float], tol: float) -> Table:
        """Extrapolate to cells of no width, until one more level changes little."""
        s, weights = panels(0, 1)
        x, stretch = self.span.place(s)
        weights, (axis,) = weights * stretch, self.model.axes
        if self.top:
            margin = _LAYER * (axis.high - axis.low)
            weights = weights * ((axis.low + margin < x) & (x < axis.high - margin))
        levels, last, gap = [], None, math.inf
        for k, count in enumerate(_COUNTS, 1):
            cells = Cells(self.model, self.span, count)
            laws = self._laws(cells, times)
            levels.append(np.column_stack([cells.density(laws, s), laws[:, :-1].sum(1)]))
            squares = (_COUNTS[0] / np.array(_COUNTS[:k][-_EXTRAPOLATED:])) ** 2
            best = BarycentricInterpolator(squares, levels[-_EXTRAPOLATED:])(0) if k > 1 else None
            if k >= _EXTRAPOLATED:
                gap = distance(last[:, :-1], best[:, :-1], weights)
                gap = max(gap, np.abs(last[:, -1] / best[:, -1] - 1).max())
            if gap <= _AIM * tol:
                break
            last = best
        values = best[:, :-1]
        cut = np.abs(values[:, [0, -1]]) @ np.isinf([axis.low, axis.high]) / values.max(1)
        return Table(x[:, None], weights, values, best[:, -1], gap + cut.max())

    def slowest_time(self) -> float:
        """To two digits, so that rounding does not change a seed's problem."""
        return float(f"{Cells(self.model, self.span, _COUNTS[0]).slowest_time():.1e}")

    @cached_property
    def span(self) -> Span:
        (axis,), start = self.model.axes, self.model.start
        if math.isfinite(axis.high - axis.low):
            return Span(axis.low, axis.high, self.top)
        x = np.linspace(max(axis.low, -_SEARCHED), min(axis.high, _SEARCHED), 6001)
        mean, reach = float(start.means), _REACH * float(start.factors) * (start.shape != "point")
        held = [mean - reach, mean + reach]
        for t in self._phases():
            slope = -np.divide(*coefficients(self.model, t, x))
            potential = np.cumsum(slope) * (x[1] - x[0])
            wells = potential[1:][(slope[:-1] < 0) & (slope[1:] >= 0)]
            held += list(x[potential < max([*wells, np.interp(mean, x, potential)]) + _DEPTH])
        low = min(held) if math.isinf(axis.low) else axis.low
        return Span(low, max(held) if math.isinf(axis.high) else axis.high)

    def _phases(self) -> tuple[float, ...]:
        """A time for each value that the coefficients take."""
        return (0.0,)

    def _laws(self, cells: Cells, times: Sequence[float]) -> np.ndarray:
        return cells.evolve(cells.start(), times)


@dataclass(frozen=True)
class Switched(Chain):
    """Each `period` ends with a pulse of this `width`, if it `fires`. The first one does."""

    period: float = 1.0
    width: float = 0.0
    fires: tuple[bool, ...] = ()

    def _phases(self) -> tuple[float, ...]:
        return (self.period - self.width) / 2, self.period - self.width / 2

    def _laws(self, cells: Cells, times: Sequence[float]) -> np.ndarray:
        (off, on), identity = self._phases(), np.eye(cells.count + 1)
        rest, missed = cells.evolve(identity, [self.period - self.width, self.width], off)
        (pulse,), laws = cells.evolve(identity, [self.width], on), [cells.start()]
        for fires in self.fires:
            laws.append((pulse if fires else missed) @ (rest @ laws[-1]))
        return np.stack([laws[round(t / self.period)] for t in times])


@dataclass(frozen=True)
class Observed(Chain):
    """At even times up to the end, a product with exp(−(x − reading)²/2 noise²), normalised."""

    readings: tuple[float, ...] = ()
    noise: float = 1.0

    def _laws(self, cells: Cells, times: Sequence[float]) -> np.ndarray:
        interval = self.model.end / len(self.readings)
        (matrix,), laws = cells.evolve(np.eye(cells.count + 1), [interval]), [cells.start()]
        for reading in self.readings:
            likelihood = np.exp(-(((cells.x - reading) / self.noise) ** 2) / 2)
            law = matrix @ laws[-1] * np.append(likelihood, 0)
            laws.append(law / law.sum())
        return np.stack([laws[round(t / interval)] for t in times])


@dataclass(frozen=True)
class Kicked:
    """f = −rate·x and pulses, in closed form at times between them.

    After the pulse at `centres[j]`, the mean has gained `shifts[j]`·exp(−rate·(t − centres[j])).
    """

    model: Model
    rate: float
    centres: tuple[float, ...]
    shifts: tuple[float, ...]

    def tabulate(self, times: Sequence[float], tol: float) -> Table:
        t, start = np.array(times)[:, None], self.model.start
        ages, kept = t - self.centres, np.exp(-self.rate * t)
        gains = np.exp(-self.rate * np.abs(ages)) * (ages > 0) * self.shifts
        mean = float(start.means) * kept + gains.sum(1, keepdims=True)
        variance = float(self.model.diffusion) / self.rate * (1 - kept**2)
        variance += (start.shape != "point") * (float(start.factors) * kept) ** 2
        reach = _REACH * np.sqrt(variance)
        x, weights = panels((mean - reach).min(), (mean + reach).max())
        values = np.exp(-((x - mean) ** 2) / (2 * variance)) / np.sqrt(2 * math.pi * variance)
        gap = np.abs(values @ weights - 1).max()
        return Table(x[:, None], weights, values, np.ones(len(t)), gap)
