"""Random diffusions, linear reactions and starts, in units where all are near one."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from experiments.random_problems.draws import Draws
from experiments.random_problems.model import Coefficient, Interval, Mixture
from torchflow.problems.gaussians import tensor

# Deviations between a start's centre and a wall or a seam, where it is then under 1e-9 of its peak.
_CLEARANCE = 6.5
# By dimension, the ranges of D and of a start's deviation. Weak noise and a wide start call for
# many points on every axis.
_NOISE = {1: (0.03, 0.6), 2: (0.05, 0.6), 3: (0.25, 0.6)}
_DEVIATION = {1: (0.2, 0.8), 2: (0.3, 0.6), 3: (0.35, 0.5)}


def random_diffusion(
    draws: Draws, axes: Sequence[Interval], noiseless: Sequence[bool], varying: bool, mixing: str
) -> Tensor | Coefficient:
    """D = S C S for a diagonal S. `mixing` makes C "correlated", of "rank-one", or the identity."""
    d = len(axes)
    levels = tensor([0.0 if quiet else draws.log_uniform(*_NOISE[d]) for quiet in noiseless])
    matrix = None
    if mixing:
        signs = tensor([draws.signed(1, 1) for _ in axes])
        correlation = signs.outer(signs) if mixing == "rank-one" else _correlation(draws, d, 0.8)
        matrix = correlation * levels.sqrt().outer(levels.sqrt())
    if not varying:
        return levels if matrix is None else matrix
    sources = [i if draws.chance(0.6) else draws.index(d) for i in range(d)]
    profiles = [_profile(draws, axes[j], j) for j in sources]

    def diffusion(t: Tensor, x: Tensor) -> Tensor:
        factors = torch.stack([profile(t, x) for profile in profiles], -1)
        if matrix is None:
            return levels.to(x) * factors
        roots = factors.sqrt()
        return matrix.to(x) * (roots[..., :, None] * roots[..., None, :])

    return diffusion


def random_rate(draws: Draws, axes: Sequence[Interval]) -> Coefficient:
    """A bounded rate of growth or decay, the same everywhere in a third of the problems."""
    level, j, phase = draws.uniform(-1, 0.5), draws.index(len(axes)), draws.phase()
    swing = 0.0 if draws.chance(1 / 3) else draws.uniform(0.3, 1.0)
    return lambda t, x: level + swing * torch.sin(x[..., j] + phase)


def random_start(draws: Draws, axes: Sequence[Interval], components: int) -> Mixture:
    tilted = draws.chance(0.4)
    means, factors = [], []
    for _ in range(components):
        mean, deviation = zip(*(_placed(draws, axis, len(axes)) for axis in axes))
        correlation = _correlation(draws, len(axes), 0.6 if tilted else 0.0)
        means.append(mean)
        factors.append(tensor(deviation)[:, None] * torch.linalg.cholesky(correlation))
    weights = tensor([draws.uniform(0.2, 1) for _ in means])
    return Mixture(weights / weights.sum(), tensor(means), torch.stack(factors))


def _placed(draws: Draws, axis: Interval, d: int) -> tuple[float, float]:
    if axis.open:
        return draws.uniform(-1.2, 1.2), draws.uniform(*_DEVIATION[d])
    deviation = (axis.high - axis.low) * draws.uniform(0.045, 0.07)
    margin = _CLEARANCE * deviation
    return draws.uniform(axis.low + margin, axis.high - margin), deviation


def _correlation(draws: Draws, d: int, largest: float) -> Tensor:
    """The correlations of a Markov chain, which are positive definite whatever its links."""
    links = [draws.signed(largest / 3, largest) for _ in range(d - 1)]
    return tensor([[math.prod(links[min(i, j) : max(i, j)]) for j in range(d)] for i in range(d)])


def _profile(draws: Draws, axis: Interval, j: int) -> Coefficient:
    """A positive factor that depends on the variable `j`."""
    shape, swing, phase = draws.index(3), draws.signed(0.3, 0.7), draws.phase()
    if axis.periodic or shape == 0:
        return lambda t, x: 1 + swing * torch.sin(x[..., j] + phase)
    if shape == 1:
        return lambda t, x: 1 + swing * torch.tanh(x[..., j])
    return lambda t, x: torch.sqrt(1 + abs(swing) * x[..., j] ** 2)
