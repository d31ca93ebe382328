"""What paths in both directions share: their steps, their noise, and a batch's result."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from torchflow.clock import check_time
from torchflow.control.state import Interval
from torchflow.fields.functional import Logs
from torchflow.fields.statistics import integrals
from torchflow.gradients.problem import Problem
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.randomness import Randomness
from torchflow.sde.paths import HeunStep, diffusion_at, scaled_noise
from torchflow.sde.region import Region

PAIRS = 1024  # of opposite paths, in a batch
BLOCK = 32  # steps whose noise, or whose graph, is held at once
SEEDS = 1 << 12  # that one batch may use
_SPARE = 3  # draws for each column that is whitened, or their law would suffer
# A variance, in widths squared over the run. It gives a singular diffusion a root with a
# derivative, which opposite pairs of paths turn into a second difference.
_FLOOR = 2e-7


@dataclass(frozen=True)
class Block:
    """An even number of steps within an `interval`. Each two in a row are equal."""

    times: tuple[float, ...]
    interval: Interval

    def steps(self, noise: Tensor, coarse: bool) -> Iterator[tuple[Interval, Tensor]]:
        """Each step's ends and its noise [N, d]. A `coarse` step is two, with the same path."""
        noise = (noise[::2] + noise[1::2]) * 0.5**0.5 if coarse else noise
        return zip(pairwise(self.times[:: 1 + coarse]), noise, strict=True)

    def inside(self, t: float, problem: Problem) -> float:
        return clamp_inside(t, *self.interval, torch.finfo(problem.plan.model.dtype).eps)


@dataclass(frozen=True, eq=False)
class Batch:
    gradient: Tensor  # through the coefficients
    start: Logs  # where the paths meet the start
    memory: Tensor  # [d]: the correlation of a path's two ends, or NaN


def whitened(random: Randomness, like: Tensor, count: int, *shape: int) -> Tensor:
    """Normal draws [count, ...] whose sample covariance is exactly the identity, over as many
    neighbouring entries as their number allows. Quadratic functions then have no noise."""
    draws, parts = random.normal(like.float(), count, *shape).to(like).flatten(1), []
    for part in draws.split(max(count // _SPARE, 1), 1):
        factor = torch.linalg.cholesky(part.T @ part / count)
        parts.append(torch.linalg.solve_triangular(factor.T, part, upper=True, left=False))
    return torch.cat(parts, 1).view(count, *shape)


def increments(random: Randomness, like: Tensor, pairs: int, steps: int, d: int) -> Tensor:
    """[steps, 2 pairs, d], with the two of a pair opposite and side by side."""
    half = whitened(random, like, pairs, steps, d).transpose(0, 1)
    return torch.stack([half, -half], 2).flatten(1, 2)


class Stepper:
    """Heun's steps for a problem's paths, in either direction of time."""

    def __init__(self, problem: Problem) -> None:
        start, self._plan = problem.fields[0], problem.plan
        self.region = Region.of(start.chart.lines)
        self.widths = integrals.covariance(start).diagonal().sqrt().double()
        self._floor = _FLOOR * self.widths**2 / self._plan.duration

    def __call__(self, span: Interval, x: Tensor, drift: Tensor, draws: Tensor) -> HeunStep:
        """From standard normal `draws` [N, d]. Without a diffusion, the `span` may run down."""
        (a, b), model, noise = span, self._plan.model, torch.zeros_like(x)
        check_time()
        if model.diffusion is not None:
            diffusion = diffusion_at(model, (a + b) / 2, x)
            noise = scaled_noise(diffusion, draws, self._floor) * abs(b - a) ** 0.5
        return HeunStep(self.region, x, drift, noise, b - a)
