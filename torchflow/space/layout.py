"""Where a line's variable may go, and how the line is cut into pieces."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

# "open", "periodic", "reflecting", "absorbing", "outflow", or the value held at a wall.
End = str | float

_GROWTH = 1.4  # each piece that is added at an end is this many times as long as the last
_STRETCH = 1.5  # a new piece goes on to a break or a wall within this many times its length
_SAME = 1e-11  # edges nearer than this share of the extent count as one
_FINEST = 2.0**-42  # a piece under this share of its distance from 0 has no distinct nodes
# Where the noise vanishes at a wall, a density may be infinite. Pieces there are not split below
# this share of the extent, at which they hold the right mass.
_SINGULAR = 2.0**-13
_THIN = 2.0**-8  # of the extent: a piece at a wall that is shorter lies in a layer


@dataclass(frozen=True)
class Domain:
    low: float = -math.inf
    high: float = math.inf
    ends: tuple[End, End] = ("open", "open")

    @property
    def periodic(self) -> bool:
        return self.ends[0] == "periodic"

    @property
    def length(self) -> float:
        return self.high - self.low

    @property
    def walls(self) -> list[float]:
        """The places of the ends that are finite; for a circle, its seam twice over."""
        return [end for end in (self.low, self.high) if math.isfinite(end)]

    def truncated(self, length: float) -> tuple[float, float]:
        """The two ends, with a half-line cut off at that distance from its wall."""
        low = self.low if self.low > -math.inf else self.high - length
        return low, self.high if self.high < math.inf else low + length

    @property
    def kind(self) -> str | None:
        """The kind of smooth basis that fits this domain, if there is one."""
        low, high = self.ends
        if low == high and low in ("open", "periodic"):
            return str(low)
        return f"{low}/{high}" if {low, high} <= {"reflecting", "absorbing"} else None


def points_for(tol: float) -> int:
    """The points in each piece. Higher degrees pay as tol falls, but are stiffer."""
    return min(max(round(1.25 * -math.log10(tol)) + 4, 6), 16)


@dataclass(frozen=True)
class Layout:
    """Polynomials between the `edges`, and nil beyond them.

    Short of a wall the outermost piece is a guard, on which the function must be negligible.
    """

    domain: Domain
    edges: tuple[float, ...]
    points: int  # in each piece
    breaks: tuple[float, ...] = ()  # the coefficients' breaks: edges, once the pieces reach them
    shortest: float = 0.0  # pieces up to this length are exempt, since diffusion damps their errors
    singular: tuple[bool, bool] = (False, False)  # whether the noise dies at or just past a wall
    gaps: tuple[float, float] = (0.0, 0.0)  # how far past; 0 if pieces cannot resolve that

    @staticmethod
    def covering(domain: Domain, marks: Iterable[float], points: int) -> Layout:
        """With an edge at each of the `marks` that the domain holds."""
        edges = [min(max(mark, domain.low), domain.high) for mark in marks]
        return Layout(domain, (min(edges), max(edges)), points).cut(edges).closed()

    @property
    def count(self) -> int:
        return len(self.edges) - 1

    @property
    def extent(self) -> float:
        return self.edges[-1] - self.edges[0]

    @cached_property
    def lengths(self) -> list[float]:
        return [b - a for a, b in pairwise(self.edges)]

    @property
    def ends(self) -> tuple[End, End]:
        """The domain's where the pieces reach them, and otherwise "open"."""
        (low, high), domain = self.domain.ends, self.domain
        return (
            low if self.edges[0] == domain.low else "open",
            high if self.edges[-1] == domain.high else "open",
        )

    @property
    def dead(self) -> list[bool]:
        """For each end: whether it lies on a zero of the noise, where a density may be infinite."""
        ends = zip(self.ends, self.singular, self.gaps)
        return [singular and not gap and end != "open" for end, singular, gap in ends]

    @property
    def layered(self) -> bool:
        """Whether the pieces resolve a thin layer at a wall with a gap."""
        ends = zip(self.gaps, self.ends, (self.lengths[0], self.lengths[-1]))
        return any(gap and end != "open" and h < _THIN * self.extent for gap, end, h in ends)

    @property
    def reliable(self) -> tuple[float, float]:
        """The range in which values are right. Nearer to a dead end, only the mass may be."""
        (below, above), margin = self.dead, 8 * _SINGULAR * self.extent
        return self.edges[0] + margin if below else -math.inf, self.edges[
            -1
        ] - margin if above else math.inf

    @cached_property
    def exempt(self) -> list[bool]:
        """The pieces that need not resolve the function."""
        (low, high), floor = self.reliable, _SINGULAR * self.extent
        return [
            b - a <= max(self.shortest, floor * (a < low or a > high))
            for a, b in pairwise(self.edges)
        ]

    def cut(self, places: Iterable[float]) -> Layout:
        """With more edges, at those `places` that lie well within a piece."""
        edges = list(self.edges)
        for place in places:
            k, near = bisect.bisect(edges, place), max(_SAME * self.extent, _FINEST * abs(place))
            if 0 < k < len(edges) and edges[k - 1] + near < place < edges[k] - near:
                edges.insert(k, place)
        return replace(self, edges=tuple(edges))

    def graded(self, end: int) -> Layout:
        """With the first piece (0) or the last (−1) halved again and again toward a singular wall,
        until it spans about the gap or is exempt."""
        least, length = 2 * self.gaps[end] or _SINGULAR * self.extent, self.lengths[end]
        count = math.ceil(math.log2(length / least)) if self.ends[end] != "open" else 0
        # The tail may fall only as a power, and so hold the moments as far as the other wall.
        walls = self.domain.walls if self.gaps[end] and count > 0 else self.edges[:1]
        return self.reaching(min(walls), max(walls)).cut(
            self.edges[end] + (2 * end + 1) * length / 2 ** (k + 1) for k in range(count)
        )

    def broken(self, places: Iterable[float]) -> Layout:
        """With more `breaks`. One that an edge all but meets is taken to be that edge."""
        marks, near = [*self.edges, *self.breaks], _SAME * self.extent
        inside = (place for place in places if self.domain.low < place < self.domain.high)
        found = {next((m for m in marks if abs(m - place) <= near), place) for place in inside}
        return replace(self.cut(found), breaks=tuple(sorted({*self.breaks, *found})))

    def extended(self, side: int) -> Layout:
        """With one more piece below (−1) or above (+1)."""
        end, wall = (0, self.domain.low) if side < 0 else (-1, self.domain.high)
        edge, length = self.edges[end], max(_GROWTH * self.lengths[end], 0.9 * self.shortest)
        if edge == wall:
            return self
        ahead = (mark for mark in (*self.breaks, wall) if side * (mark - edge) > 0)
        mark = min(ahead, key=lambda mark: abs(mark - edge))
        new = mark if abs(mark - edge) < _STRETCH * length else edge + side * length
        return replace(self, edges=(new, *self.edges) if side < 0 else (*self.edges, new))

    def reaching(self, low: float, high: float) -> Layout:
        """Extended until it holds that range, as far as the domain does."""
        layout = self
        while layout.edges[0] > max(low, self.domain.low):
            layout = layout.extended(-1)
        while layout.edges[-1] < min(high, self.domain.high):
            layout = layout.extended(1)
        return layout

    def coarsened(self) -> Layout:
        """With two `shortest` pieces' room beyond each end, and without the edges that would
        leave a piece far shorter than that. Breaks stay."""
        shortest, kept = self.shortest, list[float]()
        wider = self.reaching(self.edges[0] - 2 * shortest, self.edges[-1] + 2 * shortest).closed()
        pinned = {wider.edges[0], wider.edges[-1], *self.breaks}
        for edge, after in pairwise([*wider.edges, math.inf]):
            crowded = after in pinned and after - edge < shortest / 4
            if edge in pinned or (edge - kept[-1] > shortest / 2 and not crowded):
                kept.append(edge)
        return replace(wider, edges=tuple(kept))

    def closed(self) -> Layout:
        """A circle that is covered up to its seam is covered all round."""
        return self.reaching(-math.inf, math.inf) if "periodic" in self.ends else self
