"""Find the jumps and kinks of a function from its values along segments.

Under repeated zooming, a second difference stays as it is at a jump, shrinks with the step at a
kink, and shrinks with its square where a function is smooth, however steep.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.deterministic import median
from torchflow.errors import ROUNDING

# The values [L, n, m] at places [L, n] on some of the segments [L].
Along = Callable[[Tensor, Tensor], Tensor]

_MESH = 192  # points on a segment in the first scan
_APART = 7  # of breaks within so many cells, one is found; a later search finds the rest
_PARTS = 16  # each zoom splits the four cells around a candidate, so it gains 4
_TO_TELL, _TO_PLACE = 5, 22  # zooms: to tell a break from a steep place, and to reach rounding
_INSIDE = 1e-7  # this share of a segment is left out at each end
_AT_AN_END = 1e-4  # a break within this share of a segment from its end is not reported
_CARRIED = 0.03  # of ROUNDING: the epsilons of a place that can show in a fourth difference


@dataclass(frozen=True)
class Found:
    segment: int
    column: int
    place: float
    jump: bool
    change: float  # of the value at a jump, or of the slope at a kink
    uncertainty: float  # of the place
    sharp: bool  # False if it proved smooth at the last zooms, though far too steep for a mesh

    def matches(self, other: "Found") -> bool:
        near = abs(self.place - other.place) <= self.uncertainty + other.uncertainty
        return near and self.segment == other.segment


def on_axes(anchors: Tensor, axes: Tensor, places: Tensor) -> Tensor:
    """The points [..., n, d] that differ from `anchors` [..., d] on `axes` [...], by `places`
    [..., n]."""
    own = axes[..., None, None] == torch.arange(anchors.shape[-1], device=axes.device)
    return torch.where(own, places[..., None], anchors[..., None, :])


def _simplest(place: float, uncertainty: float) -> float:
    """The number of fewest digits that near: what the user is likeliest to have written."""
    digits = math.ceil(-math.log10(uncertainty))
    rounded = (round(place, count) for count in range(digits - 15, digits + 1))
    return next((value + 0.0 for value in rounded if abs(value - place) <= uncertainty), place)


def find(along: Along, low: Tensor, high: Tensor) -> list[Found]:
    """On the segments from `low` [L] to `high` [L]."""
    device, noise = low.device, ROUNDING * torch.finfo(low.dtype).eps
    segments, offsets = torch.arange(len(low), device=device), low.new_tensor(range(_PARTS + 1))
    inside = max(_INSIDE, noise / 100)
    shares = inside + (1 - 2 * inside) / (_MESH - 1) * torch.arange(_MESH, device=device).to(low)
    places = torch.lerp(low[:, None], high[:, None], shares)
    values = along(segments, places).double()
    sizes = values.nan_to_num(0, 0, 0).abs().amax((0, 1)) + 1e-300
    sharpness = (values / sizes).diff(n=4, dim=1).nan_to_num(0, 0, 0).abs().amax(2)
    # Far from 0 a place is rounded too, and the slope carries that into the values.
    slopes = (
        (values / sizes).diff(dim=1).nan_to_num(0, 0, 0).abs().amax(2).sort(1).values[:, _MESH // 2]
    )
    floors = noise * (1 + _CARRIED * slopes * _MESH * places.abs().amax(1) / (high - low))
    highest = torch.max_pool1d(sharpness, _APART, 1, _APART // 2)
    segments, cells = ((sharpness > floors[:, None]) & (sharpness == highest)).nonzero().T
    middle, step = places[segments, cells + 2], (high - low)[segments] / (_MESH - 1)
    # In float32 the last zooms would show only rounding.
    to_tell = _TO_TELL if low.dtype == torch.float64 else 2
    before = told = values[:0, 0]
    for zoom in range(_TO_PLACE):
        if not len(segments):
            return []
        start = (middle - 2 * step).clamp(places[segments, 0], places[segments, -1] - 4 * step)
        finer = start[:, None] + step[:, None] / 4 * offsets
        second = (along(segments, finer).double() / sizes).diff(n=2, dim=1).nan_to_num(0, 0, 0)
        second = (second - median(second, 1)[:, None]).abs()
        bends, (height, cell) = second.sum(1), second.amax(2).max(1)
        seen = (height > floors[segments]) & (step > noise / 100 * middle.abs())
        middle = torch.where(seen, finer.gather(1, cell[:, None] + 1)[:, 0], middle)
        step = torch.where(seen, step / 4, step)
        size, column = bends.max(1)
        shrinking = size / before.gather(1, column[:, None])[:, 0] if zoom else size
        if zoom == to_tell - 1:
            change = size * sizes[column] / torch.where(shrinking > 1 / 2, 2.0, step)
            seen = seen & (shrinking > 1 / 8)
            told = torch.stack([column, shrinking > 1 / 2, change, seen], 1)[seen]
        before = bends
        if zoom < to_tell:
            segments, middle, step, before = segments[seen], middle[seen], step[seen], bends[seen]
        elif seen.any():
            told[:, 3] *= ~(seen & (shrinking < 1 / 12) & (height > 10 * floors[segments]))
        else:
            break
    gaps = (middle - low[segments]).minimum(high[segments] - middle) / (high - low)[segments]
    table = torch.cat([torch.stack([segments, middle, step, gaps], 1).double(), told], 1)
    return [
        Found(int(k), int(column), _simplest(at, 2 * h), bool(jump), change, 8 * h, bool(sharp))
        for k, at, h, gap, column, jump, change, sharp in table.tolist()
        if gap > _AT_AN_END
    ]
