"""What a march asks of a step, and what one step hands to the next."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchflow.control.state import Interval


@dataclass(frozen=True)
class Control:
    """What one step on a mesh tells the next."""

    step: float = 0.0  # the size to try
    factorised: bool = False
    spent: float = 0.0  # on this mesh
    shift: float = 0.0  # of the factors in hand
    method: str = "exponential"  # of the last step


@dataclass(frozen=True, eq=False)
class Request:
    """A step from exp(log_scale) · u at the time t, of at most the signed length `most`."""

    t: float
    u: Tensor
    log_scale: float
    most: float
    interval: Interval  # within which the coefficients are smooth
    blur: float = 0.0  # a time of diffusion that is sure to pass before the next output
    soonest: float = math.inf  # the least time within the step at which values may be asked for
    sure: bool = False  # the mesh will hardly cut the step short
