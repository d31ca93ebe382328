"""How large an expansion's error is at a point."""

import math

import torch
from torch import Tensor

from torchflow.fields.expansion import Expansion


def log_noise(expansion: Expansion, y: Tensor) -> Tensor:
    """log of the typical error [N] at points y, if it is spread evenly over all the modes."""
    chart = expansion.chart
    tiny = torch.finfo(y.dtype).tiny
    densities = [modes.square().mean(1).clamp_min(tiny).log() for modes in chart.modes(y)]
    return torch.stack(densities).sum(0) / 2 + expansion.train.log_scale + math.log(expansion.tol)
