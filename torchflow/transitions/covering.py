"""The first layout of a shared mesh: its pieces are short near the data, and end at breaks."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchflow.deterministic import median
from torchflow.space import breaks
from torchflow.space.layout import Domain, End, Layout
from torchflow.space.line import Line, carried
from torchflow.space.pieces import Pieces
from torchflow.space.resolution import Goal, adapted, finer_line
from torchflow.transitions.answers import USABLE
from torchflow.transitions.coefficients import Sde
from torchflow.transitions.pairs import Pairs, evenly
from torchflow.transitions.reach import Reach, closed_for_all, natural_end

PIECE = 3.0  # the length of a piece at the data, in standard deviations
_GROWTH = 0.7  # of a piece's length with its distance from the data
_MARGIN = 5.0  # standard deviations beyond the data, at least
_NEAR_AN_END = 0.5  # of the way to a natural end, where a density is often singular
_LINES = 3  # through the data, on which the coefficients are looked at
_ROWS = 8  # of `args`, with each of which they are looked at
_ROUGH = 1e-3  # the spectral tail that the coefficients may have, as a change of a log density
_SPLITS = 4  # of a piece with rough coefficients, before the solution is looked at
_FINER = 4  # than the nodes: the samples of the coefficients, so that a narrow feature is seen
_AT_A_WALL = 1e-6  # of its distance from the data: a natural end so near a wall is that wall


def between_walls(layout: Layout, like: Tensor) -> Line:
    """The line on which `adapted` only splits pieces. It would extend an open one."""
    walled = Domain(layout.edges[0], layout.edges[-1], ("reflecting", "reflecting"))
    return Line.in_pieces(replace(layout, domain=walled), like)


def split(layout: Layout, line: Line, profile: Tensor, tail: float) -> Layout:
    """The layout, with pieces split where a profile on `line` has more than its share of `tail`."""
    finer = adapted(line, profile, Goal(tail, shrink=False)).layout
    assert finer is not None
    return layout.cut(finer.edges)


@dataclass(frozen=True, eq=False)
class Covering:
    """The pairs that one mesh is to cover."""

    sde: Sde
    pairs: Pairs
    widths: Tensor  # [N, 2, d]: standard deviations at x0 and at x1
    times: Tensor  # [N]: how long each pair's noise takes to spread so far

    def __getitem__(self, index: Tensor) -> Covering:
        return Covering(self.sde, self.pairs[index], self.widths[index], self.times[index])

    @property
    def _points(self) -> Tensor:
        return torch.stack([self.pairs.x0, self.pairs.x1], 1)

    def _end(self, k: int, side: int, limit: float) -> tuple[float, End, bool] | None:
        """The place and the kind of one end of axis k, and whether the density may be singular
        there. It is the grid's end, unless the coefficients end before that and before `limit`.
        None if the rows differ in that."""
        axis, sign, points = self.sde.domain.sides[k], 2 * side - 1, self._points.flatten(0, 1)
        wall, last = (axis.low, axis.high)[side], int((sign * points[:, k]).argmax())
        t, limit = (
            (self.pairs.t0 + self.pairs.duration / 2)[last // 2],
            (max, min)[side](limit, wall),
        )
        row = self.pairs.rows[last // 2]
        if axis.periodic or not (found := natural_end(self.sde, t, points[last], row, k, limit)):
            return wall, axis.ends[side], False
        place, closed = found
        if abs(place - wall) <= _AT_A_WALL * abs(place - float(points[last, k])):
            return wall, axis.ends[side], closed
        if closed and not (self.pairs.alike or closed_for_all(self.sde, self.pairs, k, place)):
            return None
        return place, "reflecting" if closed else "open", True

    def local_widths(self, k: int, layout: Layout) -> Tensor:
        """The `widths` [N, 2] on axis k, which shrink near a singular end."""
        widths = self.widths[..., k]
        for end, singular in zip((layout.domain.low, layout.domain.high), layout.singular):
            if singular:
                distance = _NEAR_AN_END * (self._points[..., k] - end).abs()
                widths = widths.minimum(distance).where(distance > 0, widths)
        return widths

    def _graded(self, k: int, layout: Layout) -> Layout | None:
        """The layout's span, cut at its breaks and into pieces that grow away from the data."""
        widths, low, high = self.local_widths(k, layout), layout.edges[0], layout.edges[-1]
        x0, x1 = self.pairs.x0, self.pairs.x1
        middle = self.sde.domain.folded((x0 + self.sde.domain.nearest(x1, x0)) / 2)
        x = torch.cat([self._points[..., k].flatten(), middle[:, k]])
        lengths = PIECE / self.sde.fineness * torch.cat([widths.flatten(), widths.mean(1)])
        if period := self.sde.domain.periods[k]:
            x, lengths = torch.cat([x - period, x, x + period]), lengths.repeat(3)
        edges = [low]
        for stop in (*layout.breaks, high):
            while edges[-1] < stop:
                gaps = x - edges[-1]
                room = lengths + _GROWTH * (gaps.abs() - lengths / 2).relu()
                room = torch.where(gaps > 0, (room / (1 + _GROWTH)).maximum(lengths), room)
                length, left = min(float(room.min()), (high - low) / 2), stop - edges[-1]
                edges.append(stop if left < 1.1 * length else edges[-1] + min(length, left / 2))
                if len(edges) * layout.points > Pieces.max_points:
                    return None
        return replace(layout, edges=tuple(edges))

    def first(self, k: int, reach: Reach, points: int) -> Layout | None:
        """For axis k, or None if it would take too many pieces, or cannot serve all the rows."""
        x, margin = self._points[..., k], _MARGIN * self.widths[..., k]
        low = float(reach.low[k].minimum((x - margin).min()))
        high = float(reach.high[k].maximum((x + margin).max()))
        below, above = self._end(k, 0, 2 * low - high), self._end(k, 1, 2 * high - low)
        if not (below and above):
            return None
        domain = Domain(below[0], above[0], (below[1], above[1]))
        # An end that is nearly reached is taken in.
        low = domain.low if low - domain.low <= (float(x.min()) - low) / 2 else low
        high = domain.high if domain.high - high <= (high - float(x.max())) / 2 else high
        span = (domain.low, domain.high) if domain.periodic else (low, high)
        layout = self._graded(k, Layout(domain, span, points, singular=(below[2], above[2])))
        if not layout or (places := self.breaks(k, layout)) is None:
            return None
        layout = self._graded(k, replace(layout, breaks=places)) if places else layout
        return layout and self._resolving(k, layout)

    @cached_property
    def _lines(self) -> Pairs:
        """Through their x0 and at their t0, the coefficients are sampled along each axis. Those
        times differ even within one interval, so that a moving jump is not taken for a break.
        The lines are repeated for each of a few rows."""
        pairs, count = self.pairs, 1 if self.pairs.dimension == 1 and self.sde.steady else _LINES
        rows = pairs.some_rows(_ROWS)
        lines = pairs[evenly(len(pairs), count, rows).repeat(len(rows))]
        shares = (torch.arange(len(lines), device=rows.device) % count + 0.5) / count
        t0, rows = lines.t0 + shares * lines.duration, rows.repeat_interleave(count, 0)
        return replace(lines, t0=t0, rows=rows)

    @cached_property
    def width(self) -> Tensor:
        """A typical one [d] of the `widths`."""
        return median(self.widths.flatten(0, 1))

    def _effects(self, k: int, lines: Pairs, positions: Tensor) -> Tensor:
        """The coefficients [L, n, m] at `positions` [L, n] on axis k, in units of log density."""
        x = breaks.on_axes(lines.x0, positions.new_tensor([k]), positions)
        found, good = self.sde.effects(lines.t0, x, lines.rows, self.width)
        return self.times.median() * found.where(good[..., None], math.nan)

    def understatement(self, k: int, layout: Layout) -> float:
        """The error over the difference between p and p + 2 points in a piece, if that is above 1.

        At a distance s from an absorbing wall where the noise dies, the chance to survive goes as
        s^ν, with ν = 1 − f s / D. The error then falls only as p^(−2|ν|).
        """
        lines, domain, gain = self._lines if self.pairs.alike else self.pairs, layout.domain, 1.0
        for wall, end, singular in zip((domain.low, domain.high), layout.ends, layout.singular):
            if singular and end == "absorbing":
                s = _AT_A_WALL * (self._points[..., k].mean() - wall)
                x = breaks.on_axes(lines.x0, s.new_tensor([k]), (wall + s).view(1, 1))
                drift, noise, _ = self.sde.sound(lines.t0, x, lines.rows)
                power = float((1 - drift[..., k] * s / noise[..., k, k]).abs().nan_to_num(1).min())
                gain = min(gain, (1 + 2 / layout.points) ** (2 * min(power, 2)) - 1)
        return 1 / max(gain, USABLE)

    def _resolving(self, k: int, layout: Layout) -> Layout:
        """With the pieces near the data split, until they resolve the coefficients."""
        x, margin = self._points[..., k], PIECE * self.widths[..., k]
        for _ in range(_SPLITS):
            line = between_walls(layout, x)
            fine = finer_line(line, _FINER)
            values = self._effects(k, self._lines, fine.nodes.expand(len(self._lines), -1))
            values = values.nan_to_num(0, 0, 0).transpose(0, 1).flatten(1)
            profile = carried(fine, line, values * fine.basis.roots[:, None])
            edges = x.new_tensor(layout.edges)
            near = (edges[1:] > (x - margin).min()) & (edges[:-1] < (x + margin).max())
            profile = profile * near.repeat_interleave(layout.points)[:, None]
            before, layout = layout, split(layout, line, profile, _ROUGH * self.pairs.dimension**2)
            if layout == before:
                break
        return layout

    def breaks(self, k: int, layout: Layout) -> tuple[float, ...] | None:
        """The places on axis k, other than the layout's breaks, at which a coefficient jumps on
        every line through the data. Kinks count too, unless they are as many as in a network.
        None if a jump moves with the row, and the rows are too many to look at each."""
        edges, count = self.times.new_tensor(layout.edges), len(self._lines)

        def effects(segments: Tensor, positions: Tensor) -> Tensor:
            return self._effects(k, self._lines[segments % count], positions)

        # Each segment spans two pieces, so that a jump beside an edge is seen.
        found = breaks.find(effects, *(e.repeat_interleave(count) for e in (edges[:-2], edges[2:])))
        if len(found) > count * layout.count:
            found = [one for one in found if one.jump]
        width, tol = float(self.width[k]), self.sde.plan.tol
        found = [one for one in found if one.change * (1 if one.jump else width) > tol]
        places, kinds = list(layout.breaks), len(self.pairs.kinds.unique())
        each = count // min(kinds, _ROWS)  # lines for a row
        for one in found:
            near = {o.segment % count for o in found if abs(o.place - one.place) <= one.uncertainty}
            rows = list(Counter(line // each for line in near).values()).count(each)
            if rows == 1 and kinds > _ROWS:
                if one.jump:
                    return None
            elif rows and all(abs(p - one.place) > one.uncertainty for p in places):
                places.append(one.place)
        return tuple(sorted(places[len(layout.breaks) :]))
