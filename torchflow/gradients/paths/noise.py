"""What paths in both directions share: their steps, their noise, and a batch's result."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from torchflow.control.state import Interval
from torchflow.equations.diffusion import as_matrices
from torchflow.fields.adjoint import Logs
from torchflow.gradients.problem import Problem
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.randomness import Randomness

BLOCK = 32  # steps whose noise, or whose graph, is held at once
SEEDS = 1 << 12  # that one batch may use
_SPARE = 3  # draws for each column that is whitened, or their law would suffer
# Of a width squared over the run. It gives a singular diffusion a root with a derivative, which
# opposite pairs of paths turn into a second difference.
_RIDGE = 1e-7


@dataclass(frozen=True)
class Block:
    """An even number of steps within an `interval`. Each two in a row are equal."""

    times: tuple[float, ...]
    interval: Interval

    def steps(self, noise: Tensor, coarse: bool) -> Iterator[tuple[float, float, Tensor]]:
        """Each step's ends and its noise [N, d]. A `coarse` step is two, with the same path."""
        noise = (noise[::2] + noise[1::2]) * 0.5**0.5 if coarse else noise
        for (a, b), draws in zip(pairwise(self.times[:: 1 + coarse]), noise, strict=True):
            yield a, b, draws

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


def kick(problem: Problem, t: float, x: Tensor, draws: Tensor, h: float, widths: Tensor) -> Tensor:
    """√(2 D |h|) times the `draws` [N, d]."""
    model = problem.plan.model
    if model.diffusion is None:
        return torch.zeros_like(x)
    given, ridge = x.to(model.dtype), _RIDGE * widths**2 / problem.plan.duration
    values = model.diffusion(given.new_tensor(t), given).to(x)
    if values.ndim < 3:
        return draws * (2 * abs(h) * (values.reshape(len(values), -1) + ridge)).sqrt()
    if not values.requires_grad and (values == values[:1]).all():
        values = values[:1]
    values = as_matrices(values, len(widths))
    rounding = 10 * torch.finfo(model.dtype).eps * values.detach().diagonal(dim1=1, dim2=2)
    factor = torch.linalg.cholesky_ex(values + values.mT + torch.diag_embed(ridge + rounding)).L
    kicks = draws @ factor[0].T if len(factor) == 1 else (factor @ draws[..., None])[..., 0]
    return kicks * abs(h) ** 0.5
