"""Nonlinear drifts without noise, solved along their characteristics."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchflow.equations import AdvectionDiffusionReaction, Liouville
from torchflow.problems.characteristics import carry
from torchflow.problems.gaussians import normal
from torchflow.problems.problem import Observable, Problem
from torchflow.problems.quadrature import Quadrature, box_rule, normal_rule

# The average over 262,144 Sobol trajectories.
_LORENZ_MEAN = (-0.054, -0.969, 0.842, 2.439, 4.114, 3.511)


def banana(width: float = 1e-2) -> Problem:
    """N(0, diag(1, width²)) bent by the drift (0, x₁²) into u₀(x₁, x₂ − t x₁²)."""
    initial = normal([0.0, 0.0], [1.0, width**2])

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return torch.stack([torch.zeros_like(x[..., 0]), x[..., 0] ** 2], -1)

    def bend(t: float, x: Tensor) -> Tensor:
        return x + t * drift(x.new_zeros(()), x)

    def quadrature(t: float) -> Quadrature:
        rule = normal_rule(initial.mean, initial.scale_tril)
        return rule.moved(bend(t, rule.points))

    return Problem(
        name="banana",
        dimension=2,
        equation=Liouville(drift),
        drift=drift,
        times=(0.0, 1.0),
        initial=initial,
        reference=lambda t, x: initial.log_prob(bend(-float(t), x)).exp(),
        quadrature=quadrature,
    )


def lorenz96() -> Problem:
    """f_i = (x_{i+1} − x_{i−2}) x_{i−1} − x_i + 4 in six dimensions, where ∇·f = −6."""
    d, step = 6, 0.02
    initial = normal([4.5] + [4.0] * (d - 1), [0.04] * d)

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + 4

    def reference(t: float, x: Tensor) -> Tensor:
        t = float(t)
        values = torch.exp(initial.log_prob(carry(drift, x, -t, step)) + d * t)
        # Only trajectories that come from far outside the start's support overflow.
        return values.masked_fill(values.isnan() & x.isfinite().all(-1), 0.0)

    def quadrature(t: float) -> Quadrature:
        rule = normal_rule(initial.mean, initial.scale_tril)
        return rule.moved(carry(drift, rule.points, t, step), -d * t)

    def coordinate(i: int) -> Callable[[Tensor], Tensor]:
        return lambda x: x[..., i]

    return Problem(
        name="lorenz96",
        dimension=d,
        equation=Liouville(drift),
        drift=drift,
        times=(0.0, 1.3),
        initial=initial,
        reference=reference,
        quadrature=quadrature,
        observables={
            f"mean_{i + 1}": Observable(coordinate(i), mean, 1e-3)
            for i, mean in enumerate(_LORENZ_MEAN)
        },
    )


def logistic_growth() -> Problem:
    """u_t + w·∇u = u(1 − u) with w = (x₂, −sin x₁): a logistic curve on each trajectory."""

    def velocity(t: Tensor, x: Tensor) -> Tensor:
        return torch.stack([x[..., 1], -x[..., 0].sin()], -1)

    def reaction(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return u * (1 - u)

    def initial(x: Tensor) -> Tensor:
        return 0.5 * torch.exp(-2 * (x[..., 0] - 0.5) ** 2 - 4 * x[..., 1] ** 2)

    def reference(t: float, x: Tensor) -> Tensor:
        seed = initial(carry(velocity, x, -float(t), step=0.2))
        return seed / (seed + (1 - seed) * math.exp(-float(t)))

    return Problem(
        name="logistic_growth",
        dimension=2,
        equation=AdvectionDiffusionReaction(velocity=velocity, reaction=reaction),
        drift=velocity,
        reaction=reaction,
        times=(0.0, 1.0),
        initial=initial,
        reference=reference,
        quadrature=lambda t: box_rule([(-5.0, 5.0)] * 2, 127),
    )
