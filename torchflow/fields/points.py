"""Evaluate at a user's points, which may hold NaN."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchflow.calling import finite_rows


def sound_rows(x: Tensor) -> tuple[Tensor, Tensor]:
    """Points [..., d] as finite rows [N, d], and which of them [N] held NaN.

    Such a point would spoil the steps and the gradients that all points share. Another of the
    user's stands in, since a drift may be singular at the origin. Nothing here branches on
    values, so that `torch.vmap` can pass.
    """
    rows = finite_rows(x)
    unknown = rows.isnan().any(1)
    sound = (~unknown).to(rows.dtype).topk(min(len(rows), 1)).indices
    stand_in = rows.detach()[sound].nan_to_num()
    return torch.where(unknown[:, None], stand_in, rows), unknown


def at_points(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """`function`, from [N, d] to [N], at x [..., d]. A point that holds NaN gives NaN."""
    rows, unknown = sound_rows(x)
    return function(rows).masked_fill(unknown, math.nan).view(x.shape[:-1])
