"""Euler-Maruyama paths of dx = f dt + √(2D) dW, for moments."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from experiments.peers.coefficients import diffusion_entries
from torchflow.problems import Problem
from torchflow.problems.problem import Function

# Paths advance in batches that stay in the processor's cache.
_BATCH_ENTRIES = 2**16


@dataclass(frozen=True)
class Samples:
    """Independent end points `[N, d]`."""

    points: Tensor

    def expectation(self, g: Function) -> Tensor:
        return g(self.points).mean(0)

    def standard_error(self, g: Function) -> Tensor:
        """The sampling error of `expectation(g)`. The time step's bias comes on top."""
        return g(self.points).std(0) / math.sqrt(len(self.points))

    def mean(self) -> Tensor:
        return self.points.mean(0)

    def covariance(self) -> Tensor:
        return torch.atleast_2d(self.points.T.cov())


@torch.no_grad()
def euler_maruyama(problem: Problem, paths: int, dt: float, seed: int = 0) -> Samples:
    """Samples at the final time, for a Gaussian start on open axes and a diagonal D.

    Paths run in float32, whose rounding is far below the sampling error.
    """
    initial = problem.initial
    if not isinstance(initial, MultivariateNormal) or problem.grid is not None:
        raise ValueError(f"sampling needs a Gaussian start on open axes, unlike {problem.name}")
    generator = torch.Generator().manual_seed(seed)
    begin, end = problem.times[0], problem.times[-1]
    steps = math.ceil((end - begin) / dt - 1e-9)
    h = (end - begin) / steps

    z = torch.randn(paths, problem.dimension, generator=generator, dtype=torch.float32)
    points = initial.mean.float() + z @ initial.scale_tril.float().T
    for x in points.split(max(1, _BATCH_ENTRIES // problem.dimension)):
        noise = torch.empty_like(x)
        for step in range(steps):
            t = x.new_tensor(begin + step * h)
            entries = diffusion_entries(problem.diffusion, t, x)
            if entries.ndim != 2:
                raise ValueError(f"sampling needs a diagonal diffusion, unlike {problem.name}")
            x.add_(problem.drift(t, x), alpha=h)
            if entries.any():
                x.addcmul_(noise.normal_(generator=generator), (2 * h * entries).sqrt())
    return Samples(points.double())
