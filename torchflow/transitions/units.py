"""The lengths by which each pair's motion is measured."""

import torch
from torch import Tensor

from torchflow.transitions.coefficients import Sde
from torchflow.transitions.pairs import Pairs

_ABOVE_ROUNDING = 1e-8  # of a coordinate: the least length by which to take a difference


@torch.no_grad()
def natural_units(sde: Sde, pairs: Pairs) -> Tensor:
    """For each pair and axis, a rough length [N, d] of its motion."""
    drift, noise, _ = sde.sound(pairs.t0 + pairs.duration / 2, pairs.x0[:, None])
    points, duration = torch.cat([pairs.x0, pairs.x1]), pairs.duration[:, None]
    spread = (points.amax(0) - points.amin(0)).expand_as(pairs.x0)
    unit = (2 * noise[:, 0].diagonal(dim1=1, dim2=2) * duration).sqrt()
    unit = torch.where(spread > 0, unit.minimum(spread), unit)
    travel = (pairs.x1 - pairs.x0).abs() + drift[:, 0].abs() * duration
    for other in (travel.minimum(spread), spread, travel, torch.ones_like(unit)):
        unit = torch.where(unit > 0, unit, other)
    return unit.maximum(_ABOVE_ROUNDING * pairs.x0.abs())
