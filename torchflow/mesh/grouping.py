"""Divide a batch, where members that need very different meshes or steps would slow each other."""

from __future__ import annotations

import math
from itertools import pairwise

import torch
from torch import Tensor

from torchflow.mesh import cost
from torchflow.space.resolution import FEWEST
from torchflow.space.window import SPONGE_CELLS

_OWN_WORK = 0.01  # that a group costs before its first step
_NO_GAIN = 0.9  # of the work


class Apart(Exception):
    """The members at each of these lists of places are to begin again, as a batch of their own. If
    there is none, each is to be solved alone. That leaves about this `share` of the work."""

    def __init__(self, parts: list[list[int]], share: float = 1.0) -> None:
        super().__init__()
        self.parts, self.share = parts, share

    @staticmethod
    def in_parts(count: int, parts: int) -> Apart:
        edges = [count * k // parts for k in range(parts + 1)]
        return Apart([list(range(*ends)) for ends in pairwise(edges) if ends[0] < ends[1]])

    @staticmethod
    def check(misfits: Tensor) -> None:
        """Raise for the members [B] that a route cannot take."""
        if any(wrong := misfits.tolist()):
            parts = [[k for k, own in enumerate(wrong) if own == side] for side in (False, True)]
            raise Apart(parts if parts[0] else [])

    @staticmethod
    def at_best(extents: Tensor, speeds: Tensor, duration: float) -> Apart:
        share, parts = _division(extents, speeds, duration)
        return Apart(parts if share < _NO_GAIN else [], share)


def _division(extents: Tensor, speeds: Tensor, duration: float) -> tuple[float, list[list[int]]]:
    """The best way to take some members apart: the share of the work that is then left, and the
    places of both parts.

    Each has its `extents` [B, d, 3], and `speeds` [B]: the products that it needs in a unit of
    time, over the sum of its wavenumbers. Members are ordered by each of those numbers in turn,
    and a group's needs are the running maxima.
    """
    count, d, _ = extents.shape
    needs = torch.cat([(extents * extents.new_tensor([-1, 1, 1])).flatten(1), speeds[:, None]], 1)
    orders = needs.argsort(dim=0, stable=True).T
    ordered = torch.stack([needs[orders], needs[orders].flip(1)]).cummax(2).values
    below, above, waves = ordered[..., :-1].unflatten(-1, (d, 3)).unbind(-1)
    points = ((below + above) * waves / math.pi + 2 * SPONGE_CELLS).clamp_min(FEWEST)
    members = torch.arange(1, count + 1, device=needs.device).to(needs)
    price = members * cost.product_on(points.unbind(-1), d + 1, members)
    first, rest = price * ordered[..., -1] * waves.sum(-1) * duration + _OWN_WORK
    shares = (first[:, :-1] + rest[:, :-1].flip(1)) / first[:, -1:]
    share, best = shares.nan_to_num(1.0).flatten().min(0)
    order, size = divmod(int(best), count - 1)
    places = orders[order].tolist()
    return float(share), [sorted(places[: size + 1]), sorted(places[size + 1 :])]
