"""Where the pieces of a shared mesh lie: short near the data and at rough coefficients."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.transitions.coefficients import Sde
from torchflow.transitions.pairs import Pairs
from torchflow.transitions.reach import Reach, along_axis, natural_end, turns_back

_PIECE = 3.0  # the length of a piece at the data, in standard deviations
_GROWTH = 0.7  # of a piece's length with its distance from the data
_MARGIN = 5.0  # standard deviations beyond the data, at least
_NEAR_AN_END = 0.5  # of the way to a natural end, where a density is often singular
_EXTENSION = 0.3  # of an axis's length
_MAX_PIECES = 400
_SAMPLES, _DEGREE = 48, 7  # in a piece, and of the polynomial that must describe them
_ROUGH = 1e-3  # the change of a log density that a coefficient's misfit in a piece may cause
_SPLITS = 4  # of a rough piece, before the solution is looked at
_LINES = 3  # through the data, on which the coefficients are looked at
_ZOOMS = 10  # on a jump, which end at rounding error
_JUMP = 0.25  # of a step between two samples: what must be left of it at rounding error
_FLAT = 1e-8  # of a coefficient: a smaller step may be rounding error, which no zoom would shrink
_SLIVER = 1e-7  # of a piece: a jump so near its edge is that edge


@dataclass(frozen=True)
class Cuts:
    """Of one axis. Besides walls, an end may be "natural", where the coefficients end, or "open",
    where only the mesh does."""

    edges: Tensor
    ends: tuple[str, str]


@dataclass(frozen=True, eq=False)
class Layout:
    sde: Sde
    pairs: Pairs
    widths: Tensor  # [N, 2, d], at x0 and at x1
    times: Tensor  # [N]: how long each pair's noise takes to spread so far

    @property
    def _points(self) -> Tensor:
        return torch.stack([self.pairs.x0, self.pairs.x1], 1)

    def _end(self, k: int, side: int, limit: float) -> tuple[float, str]:
        """The place and the kind of an end that is to lie at about `limit`."""
        axis, sign, points = self.sde.domain.sides[k], 2 * side - 1, self._points.flatten(0, 1)
        wall, last = (axis.low, axis.high)[side], int((sign * points[:, k]).argmax())
        if axis.periodic:
            return wall, "periodic"
        t = (self.pairs.t0 + self.pairs.duration / 2)[last // 2]
        if sign * (limit - wall) + abs(limit - float(points[last, k])) / 2 >= 0:
            idle = axis.ends[side] == "reflecting" and turns_back(
                self.sde, t, points[last], k, wall
            )
            return wall, "natural" if idle else str(axis.ends[side])
        end = natural_end(self.sde, t, points[last], k, limit)
        return (limit, "open") if end is None else (end, "natural")

    def local_widths(self, k: int, cuts: Cuts) -> Tensor:
        """[N, 2], on axis k."""
        widths = self.widths[..., k]
        for end, kind in zip(cuts.edges[[0, -1]], cuts.ends):
            if kind == "natural":
                distance = _NEAR_AN_END * (self._points[..., k] - end).abs()
                widths = widths.minimum(distance).where(distance > 0, widths)
        return widths

    def _graded(self, k: int, cuts: Cuts) -> Tensor | None:
        widths, (low, high) = self.local_widths(k, cuts), cuts.edges.tolist()
        x0, x1 = self.pairs.x0, self.pairs.x1
        middle = self.sde.domain.folded((x0 + self.sde.domain.nearest(x1, x0)) / 2)
        x = torch.cat([self._points[..., k].flatten(), middle[:, k]])
        lengths = _PIECE / self.sde.fineness * torch.cat([widths.flatten(), widths.mean(1)])
        if period := self.sde.domain.periods[k]:
            x, lengths = torch.cat([x - period, x, x + period]), lengths.repeat(3)
        edges, longest = [low], (high - low) / 2
        while edges[-1] < high:
            gaps = x - edges[-1]
            room = lengths + _GROWTH * (gaps.abs() - lengths / 2).relu()
            room = torch.where(gaps > 0, (room / (1 + _GROWTH)).maximum(lengths), room)
            length, left = min(float(room.min()), longest), high - edges[-1]
            edges.append(high if left < 1.1 * length else edges[-1] + min(length, left / 2))
            if len(edges) > _MAX_PIECES:
                return None
        return x.new_tensor(edges)

    def first(self, k: int, reach: Reach) -> Cuts | None:
        """For axis k, or None if it would take too many pieces."""
        x, margin = self._points[..., k], _MARGIN * self.widths[..., k]
        low = self._end(k, 0, float(reach.low[k].minimum((x - margin).min())))
        high = self._end(k, 1, float(reach.high[k].maximum((x + margin).max())))
        cuts = Cuts(x.new_tensor([low[0], high[0]]), (low[1], high[1]))
        if (edges := self._graded(k, cuts)) is None:
            return None
        cuts = replace(cuts, edges=edges)
        for _ in range(_SPLITS):
            if not (rough := self._rough(k, cuts.edges)).any():
                break
            cuts = self.split(k, cuts, rough)
        return cuts

    def _sample(self, k: int, positions: Tensor) -> Tensor:
        """The coefficients [pieces, samples, m] on a few lines along axis k, in units of their
        effect on a log density."""
        pairs, d = self.pairs, self.pairs.dimension
        count = 1 if d == 1 and self.sde.steady else _LINES
        some = torch.linspace(0, len(pairs) - 1, count, device=positions.device).long()
        x = torch.stack([along_axis(point, k, positions.flatten()) for point in pairs.x0[some]])
        drift, noise, _ = self.sde.sound((pairs.t0 + pairs.duration / 2)[some], x)
        time, width = self.times.median(), self.widths.flatten(0, 1).median(0).values
        parts = drift / width, (noise / width / width[:, None]).flatten(2)
        return time * torch.cat(parts, 2).transpose(0, 1).reshape(*positions.shape, -1)

    def _rough(self, k: int, edges: Tensor) -> Tensor:
        """Which pieces near the data hold coefficients that a polynomial does not describe."""
        shares = (torch.arange(_SAMPLES, dtype=edges.dtype, device=edges.device) + 0.5) / _SAMPLES
        values = self._sample(k, edges[:-1, None].lerp(edges[1:, None], shares))
        basis = torch.linalg.qr(torch.linalg.vander(2 * shares - 1, N=_DEGREE + 1)).Q
        misfit = (values - basis @ (basis.T @ values)).abs().mean(1).amax(1)
        x, margin = self._points[..., k], _PIECE * self.widths[..., k]
        near = (edges[1:] > (x - margin).min()) & (edges[:-1] < (x + margin).max())
        return near & (misfit > _ROUGH * self.pairs.dimension**2)

    def split(self, k: int, cuts: Cuts, marked: Tensor) -> Cuts:
        """With each `marked` piece cut in two: at a coefficient's jump, or else in the middle."""
        if not marked.any():
            return cuts
        start, end = low, high = cuts.edges[:-1][marked], cuts.edges[1:][marked]
        shares = torch.linspace(_SLIVER, 1 - _SLIVER, _SAMPLES, dtype=low.dtype, device=low.device)
        rows, first = torch.arange(len(low), device=low.device), None
        for _ in range(_ZOOMS):
            positions = low[:, None].lerp(high[:, None], shares)
            values = self._sample(k, positions)
            steps = values.diff(dim=1)
            size, at = (steps - steps.median(1, keepdim=True).values).norm(dim=2).max(1)
            low, high = positions[rows, at], positions[rows, at + 1]
            first = size.maximum(_FLAT * values.abs().amax((1, 2))) if first is None else first
            shares = torch.linspace(0, 1, _SAMPLES, dtype=low.dtype, device=low.device)
            if not (jump := size > _JUMP * first).any():
                break
        edges = torch.cat([cuts.edges, torch.where(jump, high, (start + end) / 2)])
        return replace(cuts, edges=edges.unique())

    def extended(self, k: int, cuts: Cuts, side: int) -> Cuts:
        """With one more piece at an open end."""
        last, length = float(cuts.edges[-side]), float(cuts.edges[-1] - cuts.edges[0])
        end, kind = self._end(k, side, last + math.copysign(_EXTENSION * length, side - 0.5))
        ends = (cuts.ends[0], kind) if side else (kind, cuts.ends[1])
        edges = torch.cat([cuts.edges, cuts.edges.new_tensor([end])]).unique()
        return Cuts(edges[edges <= end] if side else edges[edges >= end], ends)
