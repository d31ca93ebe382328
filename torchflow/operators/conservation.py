"""Stop an open line from making or losing mass at its ends.

Sampling gives −f ∂v − (∂f) v, which differs from −∂(f v) on a line's top modes. Under a strong
drift that difference is unstable, and leaks tens of times the spectral tail. The matrices here
cancel it for a polynomial fit of the drift. They vanish on a resolved function, whatever the fit.
"""

from functools import lru_cache

import torch
from torch import Tensor

from torchflow.operators.sample import Tendency
from torchflow.space.bases import Basis
from torchflow.space.line import Line

_MILD = 3.0  # a drift that squeezes by fewer e-folds in the whole run needs no correction
_DEGREE = 5  # of the fit


@lru_cache(maxsize=32)
def _smoother(basis: Basis) -> Tensor:
    """The matrices [2, n, n] from values at the nodes to a fit's values and slopes there."""
    reach = basis.nodes[-1]
    s, degrees = basis.nodes[:, None] / reach, torch.arange(_DEGREE + 1).to(reach)
    values, slopes = s**degrees, degrees * s ** (degrees - 1).clamp_min(0) / reach
    return torch.stack([values, slopes]) @ torch.linalg.pinv(values)


def _applies(line: Line) -> bool:
    """An open line, with a few more points than the fit has terms."""
    return line.basis.kind == "open" and line.n > _DEGREE + 2


def middle(values: Tensor) -> Tensor:
    """The mean over a line's middle nodes. This much of a drift is left alone, since it flows
    out at one end, and closing an outflow is unstable."""
    return values[len(values) // 4 : -(len(values) // 4)].mean(0)


def _squeeze(line: Line, velocity: Tensor) -> float:
    """The fastest rate at which a drift [n] changes lengths along a line."""
    return float((velocity.diff() / line.nodes.diff()).abs().max()) if _applies(line) else 0.0


def _correction(line: Line, velocity: Tensor, diffusivity: Tensor) -> Tensor:
    """The matrix [n, n] to add to the equation, given its mean coefficients [n] along a line."""
    if not _applies(line):
        return velocity.new_zeros(line.n, line.n)
    drift, slope = _smoother(line.basis) @ (velocity / line.scale)
    drift = drift - middle(drift)
    _, first, second = line.basis.operators.chunk(3)
    _, closed_first, closed_second = line.basis.conservative.chunk(3)
    least = diffusivity.min().clamp_min(0) / line.scale**2
    return (
        drift[:, None] * first
        + torch.diag(slope)
        - closed_first * drift
        + least * (closed_second - second)
    )


def corrections(tendency: Tendency) -> list[Tensor] | None:
    """One for each line. A fixed step gets none, as they could move its limit of stability."""
    plan, dynamics = tendency.sample.plan, tendency.sample.dynamics
    if plan.dt or not (dynamics.in_flux_form and any(map(_applies, dynamics.lines))):
        return None
    pairs = list(zip(dynamics.lines, tendency.averages, strict=True))
    if max(_squeeze(line, mean.velocity) for line, mean in pairs) * plan.duration < _MILD:
        return None
    return [_correction(line, mean.velocity, mean.diffusivity) for line, mean in pairs]
