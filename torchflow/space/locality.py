"""Probe many axes in one point, where a function's columns depend only on the axes near them.

A function takes points [N, d] to B blocks of d columns. Its reach is w if column j of each block
depends only on the axes from j − w to j + w. Probing every axis then takes a number of points that
does not grow with d.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchflow.errors import ROUNDING
from torchflow.randomness import Randomness

Columns = Callable[[Tensor], Tensor]

_REACHES = 1, 2, 3, 5, 8, 16
_GAIN = 16  # a reach is worth using if there are this many times more axes


class NotLocal(Exception):
    """A column depends on an axis beyond the reach."""


def _differ(first: Tensor, second: Tensor) -> Tensor:
    """Where two [N, B, d] differ by more than rounding."""
    first, second = first.nan_to_num(0, 0, 0), second.nan_to_num(0, 0, 0)
    return (first - second).abs() > ROUNDING * torch.finfo(first.dtype).eps * first.abs().amax(0)


def find_reach(function: Columns, x: Tensor) -> int | None:
    """The reach at the points x [..., N, d], if it is short. Each point keeps the axes near a few
    random columns, and takes the others from the next point."""
    (count, d), random = x.shape[-2:], Randomness()
    if d < _GAIN or (values := function(x)).shape[1] % d:
        return None
    values = values.reshape(count, -1, d)
    for reach in (reach for reach in _REACHES if _GAIN * reach <= d):
        chosen = random.uniform(x, count, d) < 1 / (4 * reach + 2)
        kept = torch.max_pool1d(chosen.to(x), 2 * reach + 1, 1, reach) > 0
        mixed = function(torch.where(kept, x, x.roll(1, -2))).reshape_as(values)
        if not (_differ(values, mixed) & chosen[:, None]).any():
            return reach
    return None


def offsets(axes: Tensor, d: int, half: int) -> Tensor:
    """[K, d]: with probes on one of `axes` [K] and on every (2 `half` + 1)th axis from it, how far
    each axis lies beyond its nearest probe."""
    return (torch.arange(d, device=axes.device) - axes[:, None] + half) % (2 * half + 1) - half


def scan(function: Columns, anchors: Tensor, axes: Tensor, places: Tensor, reach: int) -> Tensor:
    """The columns [L, n, B (2 `reach` + 1)] near each of `axes` [L], as it runs through its
    `places` [L, n]. Axes that are equal modulo 2 `reach` + 1 must have equal `anchors` [L, d].

    Raises `NotLocal` unless the columns are the same when the probes take their places out of step.
    """
    stride, (count, n), d = 2 * reach + 1, places.shape, anchors.shape[1]
    ordered, order = axes.sort(stable=True)
    repeats = torch.arange(count, device=axes.device) - torch.searchsorted(ordered, ordered)
    keys, rows = (repeats[order.argsort()] * stride + axes % stride).unique(return_inverse=True)
    x = anchors.new_empty(len(keys), 1, d).index_copy_(0, rows, anchors[:, None]).repeat(1, n, 1)
    x[rows, :, axes] = places
    lags = (torch.arange(d, device=axes.device) - offsets(keys, d, reach)) // stride
    turns = (torch.arange(n, device=axes.device)[:, None] + lags[:, None]) % n
    values, turned = (
        function(points.flatten(0, 1)).reshape(len(keys), n, -1, d)
        for points in (x, x.gather(1, turns))
    )
    expected = values.gather(1, turns[:, :, None].expand_as(values))
    if _differ(expected.flatten(0, 1), turned.flatten(0, 1)).any():
        raise NotLocal
    near = torch.nn.functional.pad(values, (reach, reach)).unfold(3, stride, 1)
    return near[rows, :, :, axes].flatten(2)
