"""Models from the literature in two variables. Their moments come from full grids."""

import math

import torch
from torch import Tensor

from torchflow.problems.gaussians import tensor
from torchflow.problems.moments import model
from torchflow.problems.problem import Problem


def van_der_pol() -> Problem:
    """q″ = (1 − q²) q′ − q with noise on the velocity: the density spreads along a limit cycle."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        q, p = x.unbind(-1)
        return torch.stack([p, (1 - q**2) * p - q], -1)

    return model(
        "van_der_pol",
        drift,
        tensor([0.0, 0.1]),
        start=[(1.0, 0.3), (0.0, 0.3)],
        end=10.0,
        means=[(-1.44833, 1e-5), (0.44353, 1e-5)],
        variances=[(0.40873, 1e-5), (0.95477, 1e-5)],
    )


def forced_duffing() -> Problem:
    """q″ = q − q³ − q′/4 + 0.3 cos t for two periods: the density is folded over both wells."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        q, p = x.unbind(-1)
        return torch.stack([p, q - q**3 - 0.25 * p + 0.3 * torch.cos(t)], -1)

    return model(
        "forced_duffing",
        drift,
        tensor([0.0, 0.05]),
        start=[(1.0, 0.2), (0.0, 0.2)],
        end=4 * math.pi,
        means=[(-0.05473, 1e-5), (0.40378, 1e-5)],
        variances=[(0.80867, 1e-5), (0.29676, 1e-5)],
        autonomous=False,
    )


def fitzhugh_nagumo() -> Problem:
    """A spiking neuron, with a fast voltage v and a slow recovery w."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        v, w = x.unbind(-1)
        return torch.stack([v - v**3 / 3 - w + 0.5, 0.08 * (v + 0.7 - 0.8 * w)], -1)

    return model(
        "fitzhugh_nagumo",
        drift,
        tensor([0.02, 0.0005]),
        start=[(-1.2, 0.15), (-0.6, 0.08)],
        end=40.0,
        means=[(0.0377, 1e-4), (-0.0547, 1e-4)],
        variances=[(1.4270, 1e-4), (0.0895, 1e-4)],
    )


def lotka_volterra() -> Problem:
    """Prey and predators for about one cycle, with noise in proportion to each."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        prey, predators = x.unbind(-1)
        return torch.stack([prey * (1 - predators), predators * (prey - 1)], -1)

    def diffusion(t: Tensor, x: Tensor) -> Tensor:
        return 0.005 * x**2

    return model(
        "lotka_volterra",
        drift,
        diffusion,
        start=[(1.5, 0.1), (1.0, 0.1)],
        end=6.5,
        means=[(1.46904, 1e-5), (1.02684, 1e-5)],
        variances=[(0.11497, 1e-5), (0.10937, 1e-5)],
    )


def muller_brown() -> Problem:
    """Drift −∇V, for V = Σ A exp(a X² + b XY + c Y²): three stiff wells, and slow escape."""
    terms = tensor(
        [  # A, a, b, c, and the origin of X and Y
            [-200, -1, 0, -10, 1.0, 0],
            [-100, -1, 0, -10, 0, 0.5],
            [-170, -6.5, 11, -6.5, -0.5, 1.5],
            [15, 0.7, 0.6, 0.7, -1, 1],
        ]
    )

    def drift(t: Tensor, x: Tensor) -> Tensor:
        height, a, b, c, x0, y0 = terms.to(x).T
        dx, dy = x[..., :1] - x0, x[..., 1:] - y0
        energy = height * torch.exp(a * dx**2 + b * dx * dy + c * dy**2)
        slopes = 2 * a * dx + b * dy, b * dx + 2 * c * dy
        return -torch.stack([(energy * slope).sum(-1) for slope in slopes], -1)

    return model(
        "muller_brown",
        drift,
        15.0,
        start=[(0.62, 0.08), (0.03, 0.08)],
        end=0.5,
        means=[(-0.06163, 1e-5), (0.73988, 1e-5)],
        variances=[(0.31535, 1e-5), (0.43565, 1e-5)],
    )
