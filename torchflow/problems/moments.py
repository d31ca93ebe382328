"""Models whose known answer is a few means and variances at the final time."""

from collections.abc import Sequence
from functools import partial

from torch import Tensor

from torchflow.equations import FokkerPlanck
from torchflow.problems.gaussians import normal
from torchflow.problems.problem import Coefficient, Observable, Problem

Estimate = tuple[float, float]  # a value and its uncertainty


def model(
    name: str,
    drift: Coefficient,
    diffusion: float | Tensor | Coefficient,
    *,
    start: Sequence[tuple[float, float]],
    end: float,
    means: Sequence[Estimate],
    variances: Sequence[Estimate],
    autonomous: bool = True,
) -> Problem:
    """A Fokker-Planck problem on open axes, from independent Gaussians (mean, deviation).

    The observables are "mean i" and "variance i" of the first few variables. A variance is taken
    about the known mean, which makes it an expectation and shifts it only at second order.
    """
    observables = {}
    for i, (mean, variance) in enumerate(zip(means, variances, strict=True)):
        observables[f"mean {i}"] = Observable(partial(_moment, i, 0.0, 1), *mean)
        observables[f"variance {i}"] = Observable(partial(_moment, i, mean[0], 2), *variance)
    return Problem(
        name=name,
        dimension=len(start),
        equation=FokkerPlanck(drift, diffusion),
        drift=drift,
        diffusion=diffusion,
        autonomous=autonomous,
        times=(0.0, end),
        initial=normal([mean for mean, _ in start], [deviation**2 for _, deviation in start]),
        observables=observables,
    )


def _moment(axis: int, center: float, power: int, x: Tensor) -> Tensor:
    return (x[..., axis] - center) ** power
