"""Whether a field has one sign, so that its mass is a fair measure of its size."""

import torch
from torch import Tensor

from torchflow.fields.expansion import Expansion, log_magnitude, rescaled
from torchflow.fields.statistics.sampling import typical_points

DIP = 0.02  # of the peak: a dip below zero that is this shallow is taken for noise


def one_signed(values: Tensor, tol: float) -> bool:
    """For a function's `values`, which are right to `tol`."""
    low, high = torch.stack(values.aminmax()).tolist()
    return min(-low, high) <= min(DIP + 10 * tol, 0.5) * max(-low, high)


@torch.no_grad()
def is_one_signed(u: Expansion) -> bool:
    values = u.in_frame(typical_points(u))
    return one_signed(rescaled(values, log_magnitude(values).max()), 0.0)
