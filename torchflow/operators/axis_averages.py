"""The part of an operator that acts on one axis at a time, and how stiff the whole is."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.flows.motion import Pose
from torchflow.operators.dynamics import Dynamics
from torchflow.operators.operator import Operator
from torchflow.space.line import Line

# An implicit part damps an explicit one only if it is over half as strong.
_ENVELOPE = 0.6


def stiffness(dynamics: Dynamics, operators: list[Operator], pose: Pose) -> float:
    """About the fastest rate on any one axis, which bounds an explicit step."""
    like = operators[0].velocity
    first, second = like.new_tensor(
        [
            (ln.basis.stiffness[0] / ln.scale, ln.basis.stiffness[1] / ln.scale**2)
            for ln in dynamics.lines
        ]
    ).T
    rates = []
    for operator, y in zip(operators, dynamics.points, strict=True):
        moving = pose.velocity(y)
        speeds = (operator.velocity if moving is None else operator.velocity + moving).abs().amax(1)
        rates.append((speeds * first).maximum(operator.diffusivities().amax(1) * second).max())
    return float(torch.stack(rates).max())


@dataclass(frozen=True)
class Averages:
    """One axis's own coefficients [n], averaged over the other axes with the weight v²."""

    growth: Tensor
    velocity: Tensor
    diffusivity: Tensor  # raised toward its largest value
    carried: Tensor


def _averaged(
    dynamics: Dynamics, operator: Operator, group: range, y: Tensor, values: Tensor, pose: Pose
) -> Iterator[Averages]:
    moving = pose.velocity(y)
    velocity = operator.velocity if moving is None else operator.velocity + moving
    carried = velocity if operator.carried is None else operator.carried.T
    parts = values, operator.growth, velocity, operator.diffusivities(), carried
    blocks = [
        dynamics.fibres.by_block(part.expand(*part.shape[:-1], len(values)), group)
        for part in parts
    ]
    for k, samples, growth, speed, diffusivity, carry in zip(group, *blocks, strict=True):
        weights = samples.square().sum(1, keepdim=True)
        own = torch.stack([growth, speed[k], diffusivity[k], carry[k]])
        c, b, a, flux = (own * (weights / weights.sum())).sum((1, 3))
        yield Averages(c, b, a.maximum(_ENVELOPE * own[2].amax((0, 2))), flux)


def averages(
    dynamics: Dynamics, operators: list[Operator], pose: Pose, values: Tensor
) -> list[Averages]:
    groups = zip(
        operators,
        dynamics.fibres.groups,
        dynamics.points,
        dynamics.fibres.by_group(values),
        strict=True,
    )
    return [mean for group in groups for mean in _averaged(dynamics, *group, pose)]


def mean_operator(line: Line, mean: Averages, profile: Tensor) -> Tensor:
    """An axis's matrix L [n, n], shifted so that ⟨v, L v⟩ = 0. If the equation is separable, the
    sum of these over the axes is all of it."""
    c, b, a = mean.growth, mean.velocity, mean.diffusivity
    if line.reflects:
        wall = line.wall_weight(line.nodes)
        c, b = c + wall * mean.carried, b + wall * a
    matrix = (torch.stack([c, -b, a])[:, :, None] * line.operators.view(3, line.n, -1)).sum(0)
    matrix.diagonal().sub_((profile * (matrix @ profile)).sum())
    return matrix
