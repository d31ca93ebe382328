"""Seeded nonlinear Fokker-Planck problems, with their answers from a full grid."""

import torch
from torch.distributions import MultivariateNormal

from experiments.peers import solve_on_grid

DURATION = 0.6


def random_problem(d, seed):
    """A confining drift with random couplings, a diagonal diffusion and a Gaussian start."""
    generator = torch.Generator().manual_seed(1000 * d + seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    linear = 0.5 * normal(d, d) - torch.eye(d)
    inner, outer, phase = 0.7 * normal(d, d), 0.5 * normal(d, d), normal(d)
    cubic, diffusion = 0.05 * normal(d).abs(), 0.15 + 0.2 * normal(d).abs()
    shape = 0.55 * torch.eye(d) + 0.1 * normal(d, d)

    def drift(t, x):
        return x @ linear.T + torch.sin(x @ inner.T + phase) @ outer.T - cubic * x**3

    return drift, diffusion, MultivariateNormal(0.3 * normal(d), shape @ shape.T)


def grid_error(u, drift, diffusion, start):
    """The relative L² error at `DURATION`, on the nodes of a coarser mesh."""
    d = len(diffusion)
    truth = solve_on_grid(
        drift, diffusion, lambda x: start.log_prob(x).exp(), [(-6.5, 6.5)] * d,
        96 if d == 2 else 60, [0.0, DURATION], autonomous=True,
    )[-1]  # fmt: skip
    side = torch.linspace(-4.5, 4.5, 41 if d == 2 else 19, dtype=torch.float64)
    x = torch.cartesian_prod(*[side] * d)
    values = truth(x)
    return float((u(x) - values).norm() / values.norm())
