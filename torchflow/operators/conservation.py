"""Stop an open line from making or losing mass at its ends.

Sampling gives −f ∂v − (∂f) v, which differs from −∂(f v) on a line's top modes. Under a strong
drift that difference is unstable, and leaks tens of times the spectral tail. The matrices here
cancel it for a smooth fit of the drift. They vanish on a resolved function, whatever the fit.
"""

import math

import torch
from torch import Tensor

from torchflow.operators.sample import Tendency
from torchflow.space.bases import Basis
from torchflow.space.cache import cached
from torchflow.space.line import Line

_LEAST_POINTS = 8  # fewer do not determine the fit
_MILD = 3.0  # a drift that squeezes by fewer e-folds in the whole run needs no correction
# The fit is a polynomial of this degree, plus waves up to this share of the highest wavenumber.
_DEGREE, _WAVES = 5, 0.5
_RIDGE = 0.03  # on the waves, so that a polynomial needs none


@cached
def _smoother(basis: Basis) -> Tensor:
    """The matrices [2, n, n] from values at the nodes to a fit's values and slopes there."""
    reach = basis.nodes[-1]
    s, degrees = basis.nodes[:, None] / reach, torch.arange(_DEGREE + 1).to(reach)
    count = int(_WAVES * basis.stiffness[0] * float(reach) / (math.pi / 1.5))
    waves = torch.arange(1, count + 1).to(reach) * (math.pi / 1.5)
    cosines, sines = (waves * s).cos(), (waves * s).sin()
    values = torch.cat([s**degrees, cosines, sines], 1)
    slopes = torch.cat(
        [degrees * s ** (degrees - 1).clamp_min(0), -waves * sines, waves * cosines], 1
    )
    ridge = torch.diag(torch.cat([0 * degrees, waves, waves]) * (_RIDGE * 1.5 / math.pi))
    fit = torch.linalg.pinv(torch.cat([values, ridge]))[:, : basis.n]
    return torch.stack([values, slopes / reach]) @ fit


def _applies(line: Line) -> bool:
    return line.basis.kind == "open" and line.n >= _LEAST_POINTS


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
