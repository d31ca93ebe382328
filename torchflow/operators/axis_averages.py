"""The part of an operator that acts on one axis at a time, and how stiff the whole is."""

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
    # The norms of the first and second derivative on each line.
    norms = operators[0].velocity.new_tensor([line.basis.stiffness for line in dynamics.lines])
    scales = norms.new_tensor([line.scale for line in dynamics.lines])
    first, second = norms[:, 0] / scales, norms[:, 1] / scales**2
    rates = []
    for operator, y in zip(operators, dynamics.points, strict=True):
        speeds = operator.velocity_in(pose, y).abs().amax(1)
        rates.append((speeds * first).maximum(operator.diffusivities().amax(1) * second).max())
    return float(torch.stack(rates).max())


@dataclass(frozen=True)
class Averages:
    """One axis's own coefficients [n], averaged over the other axes with the weight v²."""

    growth: Tensor
    velocity: Tensor
    diffusivity: Tensor  # raised toward its largest value
    carried: Tensor


def averages(
    dynamics: Dynamics, operators: list[Operator], pose: Pose, values: Tensor
) -> list[Averages]:
    """For each axis, from the samples `values` [N] of v."""
    fibres, found = dynamics.fibres, []
    groups = zip(operators, fibres.groups, dynamics.points, fibres.by_group(values), strict=True)
    for operator, group, y, v in groups:
        velocity = operator.velocity_in(pose, y)
        carried = velocity if operator.carried is None else operator.carried.T
        parts = v, operator.growth, velocity, operator.diffusivities(), carried
        blocks = [fibres.by_block(part.expand(*part.shape[:-1], len(v)), group) for part in parts]
        for k, samples, growth, speed, diffusivity, carry in zip(group, *blocks, strict=True):
            weights = samples.square().sum(1, keepdim=True)
            own = torch.stack([growth, speed[k], diffusivity[k], carry[k]])
            c, b, a, flux = (own * (weights / weights.sum())).sum((1, 3))
            found.append(Averages(c, b, a.maximum(_ENVELOPE * own[2].amax((0, 2))), flux))
    return found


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
