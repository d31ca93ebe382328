"""How far apart two fields are."""

import torch

from torchflow.fields.expansion import Expansion, misfits
from torchflow.fields.statistics.sampling import PROBES, typical_points


@torch.no_grad()
def difference(first: Expansion, second: Expansion) -> float:
    """About the relative L² distance, from points drawn from the second field."""
    if second.zero:
        return 0.0
    y = typical_points(second, 2 * PROBES)
    for k, line in enumerate(second.chart.lines + first.chart.lines):
        if line.layout and any(line.layout.dead):
            y[:, k % y.shape[1]].clamp_(*line.layout.reliable)
    guess = first.in_frame(first.chart.frame.locate(second.chart.frame.place(y))[0])
    return float(misfits(guess, second.in_frame(y)).norm())
