"""Models from the literature in 3 to 20 variables. Their moments come from sample paths.

An uncertainty covers the sampling error and the last digit given. Beyond a chain's ends the
displacement is zero, and only its first two variables have known moments.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchflow.problems.gaussians import tensor
from torchflow.problems.moments import model
from torchflow.problems.problem import Problem


def lorenz63() -> Problem:
    """Lorenz's convection model with D = 1: the density is pressed onto the attractor."""

    def drift(t: Tensor, state: Tensor) -> Tensor:
        x, y, z = state.unbind(-1)
        return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], -1)

    return model(
        "lorenz63",
        drift,
        1.0,
        start=[(mean, math.sqrt(2)) for mean in (1.509, -1.531, 25.46)],
        end=1.0,
        means=[(-0.19, 0.01), (-0.25, 0.01), (17.29, 0.01)],
        variances=[(14.7, 0.1), (33.0, 0.15), (29.8, 0.15)],
    )


def repressilator() -> Problem:
    """Three genes in a ring, each repressing the next: a limit cycle."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return 10 / (1 + x.roll(1, -1) ** 4) - x

    return model(
        "repressilator",
        drift,
        0.02,
        start=[(1.0, 0.2), (2.0, 0.2), (3.0, 0.2)],
        end=10.0,
        means=[(1.344, 0.004), (1.706, 0.004), (6.103, 0.004)],
        variances=[(0.513, 0.004), (2.86, 0.015), (2.60, 0.015)],
    )


def kepler() -> Problem:
    """One circular orbit, as position and velocity, with weak noise: a thin, curved density."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        r, v = x[..., :2], x[..., 2:]
        return torch.cat([v, -r * r.square().sum(-1, keepdim=True) ** -1.5], -1)

    return model(
        "kepler",
        drift,
        tensor([0.0, 0.0, 1e-6, 1e-6]),
        start=[(mean, 0.01) for mean in (1.0, 0.0, 0.0, 1.0)],
        end=2 * math.pi,
        means=[(0.9641, 6e-4), (-0.0110, 6e-4), (0.0046, 6e-4), (0.9640, 6e-4)],
        variances=[(0.00269, 3e-5), (0.0686, 3e-4), (0.0679, 3e-4), (0.00261, 3e-5)],
    )


def fput() -> Problem:
    """Six damped masses joined by springs of force r + r³, ordered q₁, p₁, q₂, …"""
    masses = 6

    def drift(t: Tensor, x: Tensor) -> Tensor:
        q, p = x[..., 0::2], x[..., 1::2]
        stretch = pad(q, (1, 1)).diff()
        return torch.stack([p, (stretch + stretch**3).diff() - p / 2], -1).flatten(-2)

    bow = [math.sin(math.pi * i / (masses + 1)) for i in range(1, masses + 1)]
    return model(
        "fput",
        drift,
        tensor([0.0, 0.05] * masses),
        start=[pair for q in bow for pair in ((q, 0.2), (0.0, 0.3))],
        end=2.0,
        means=[(0.280, 1e-3), (-0.116, 1e-3)],
        variances=[(0.0529, 3e-4), (0.1002, 5e-4)],
    )


def ginzburg_landau() -> Problem:
    """Sixteen sites of a field in a double well, which leaves the barrier for both sides."""
    sites, width = 16, 0.03

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return width * (sites + 1) ** 2 * _laplacian(x) + x * (1 - x**2) / width

    return model(
        "ginzburg_landau",
        drift,
        8.0,
        start=[(0.0, 0.3)] * sites,
        end=0.25,
        means=[(0.0, 0.0), (0.0, 0.0)],  # by symmetry
        variances=[(0.579, 2e-3), (0.653, 2e-3)],
    )


def forced_chain() -> Problem:
    """Twenty coupled quartic wells, all shaken by sin 2πt."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return 0.5 * _laplacian(x) - x - x**3 + torch.sin(2 * math.pi * t)

    return model(
        "forced_chain",
        drift,
        0.5,
        start=[(0.0, 0.5)] * 20,
        end=1.0,
        means=[(-0.124, 1e-3), (-0.120, 1e-3)],
        variances=[(0.201, 1e-3), (0.209, 1e-3)],
        autonomous=False,
    )


def _laplacian(x: Tensor) -> Tensor:
    return pad(x, (1, 1)).diff(n=2)
