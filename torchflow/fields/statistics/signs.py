"""Whether a field has one sign, so that its mass is a fair measure of its size."""

import torch
from torch import Tensor

from torchflow.fields.expansion import Expansion, log_magnitude, rescaled
from torchflow.fields.statistics.sampling import typical_points

_DIP = 0.02  # of the peak: a dip below zero that is this shallow is taken for noise


def deepest_dip(tol: float) -> float:
    """The share of the peak that is taken for noise, in values that are right to `tol`."""
    return min(_DIP + 10 * tol, 0.5)


def one_signed(values: Tensor, tol: float) -> Tensor:
    """[...], for each function's `values` [..., N], which are right to `tol`."""
    low, high = values.aminmax(dim=-1)
    return (-low).minimum(high) <= deepest_dip(tol) * (-low).maximum(high)


@torch.no_grad()
def is_one_signed(u: Expansion) -> bool:
    values = u.in_frame(typical_points(u))
    return bool(one_signed(rescaled(values, log_magnitude(values).max()), 0.0))
