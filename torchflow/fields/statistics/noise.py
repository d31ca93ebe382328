"""How large an expansion's error is at a point."""

import math

import torch
from torch import Tensor

from torchflow.fields.expansion import Expansion

NOISIEST = 0.03  # the share of a product or a slice that may be the field's noise


def log_noise(expansion: Expansion, y: Tensor) -> Tensor:
    """log of the typical error [N] at points y, if it is spread evenly over all the modes."""
    chart = expansion.chart
    tiny = torch.finfo(y.dtype).tiny
    densities = [modes.square().mean(1).clamp_min(tiny).log() for modes in chart.modes(y)]
    return torch.stack(densities).sum(0) / 2 + expansion.train.log_scale + math.log(expansion.tol)


def log_doubt(expansion: Expansion, y: Tensor) -> Tensor:
    """`log_noise`, held level beyond the nodes: the modes fall off there, but not the doubt."""
    ends = torch.stack([line.nodes[[0, -1]] for line in expansion.chart.lines])
    return log_noise(expansion, y.detach().clamp(ends[:, 0], ends[:, 1]))
