"""The part of an operator that acts on one axis at a time, and how stiff the whole is."""

import torch
from torch import Tensor

from torchflow.flows.motion import Pose
from torchflow.space.line import Lines
from torchflow.stepping.dynamics import Dynamics
from torchflow.stepping.operator import Operator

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


def damping(lines: Lines, operators: list[Operator]) -> list[float]:
    """For each line, the least rate at which diffusion kills its top modes."""
    least = torch.stack([operator.diffusivities().amin(1) for operator in operators]).amin(0)
    return [
        max(rate, 0.0) * (ln.n / ln.scale / 2) ** 2
        for rate, ln in zip(least.tolist(), lines, strict=True)
    ]


def _averaged(
    dynamics: Dynamics, operator: Operator, group: range, y: Tensor, values: Tensor, pose: Pose
) -> list[Tensor]:
    moving = pose.velocity(y)
    velocity = operator.velocity if moving is None else operator.velocity + moving
    carried = velocity if operator.carried is None else operator.carried.T
    parts = values, operator.growth, velocity, operator.diffusivities(), carried
    blocks = [
        dynamics.fibres.by_block(part.expand(*part.shape[:-1], len(values)), group)
        for part in parts
    ]
    result = []
    for k, samples, growth, speed, diffusivity, carry in zip(group, *blocks, strict=True):
        line, weights = dynamics.lines[k], samples.square().sum(1, keepdim=True)
        weights = weights / weights.sum()
        c, b, a, flux = (
            (part * weights).sum((0, 2))[:, None]
            for part in (growth, speed[k], diffusivity[k], carry[k])
        )
        a = a.maximum(_ENVELOPE * diffusivity[k].amax((0, 2))[:, None])
        if line.reflects:
            wall = line.wall_weight(line.nodes)[:, None]
            c, b = c + wall * flux, b + wall * a
        identity, first, second = line.operators.chunk(3)
        result.append(c * identity - b * first + a * second)
    return result


def mean_operators(
    dynamics: Dynamics,
    operators: list[Operator],
    pose: Pose,
    values: Tensor,
    profiles: list[Tensor],
) -> list[Tensor]:
    """For each axis the matrix L_k [n, n] of its coefficients averaged over the other axes,
    shifted so that ⟨v, L_k v⟩ = 0. If the equation is separable, Σ L_k is all of it."""
    groups = zip(
        operators,
        dynamics.fibres.groups,
        dynamics.points,
        dynamics.fibres.by_group(values),
        strict=True,
    )
    matrices = [matrix for group in groups for matrix in _averaged(dynamics, *group, pose)]
    for matrix, profile in zip(matrices, profiles, strict=True):
        matrix.diagonal().sub_((profile * (matrix @ profile)).sum())
    return matrices
