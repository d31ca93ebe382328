"""How far apart two fields are."""

import torch

from torchflow.fields.expansion import Expansion, log_magnitude, rescaled
from torchflow.fields.statistics.sampling import typical_points

_POINTS = 512  # enough to tell the distance within about a tenth


@torch.no_grad()
def difference(first: Expansion, second: Expansion) -> float:
    """About the relative L² distance, from points drawn from the second field."""
    if second.zero:
        return 0.0
    y = typical_points(second, _POINTS)
    truth = second.in_frame(y)
    guess = first.in_frame(first.chart.frame.locate(second.chart.frame.place(y))[0])
    top = log_magnitude(truth).max()
    values = rescaled(truth, top)
    return float((rescaled(guess, top) - values).norm() / values.norm())
