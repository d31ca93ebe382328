"""Diffusions on open axes whose densities are far from Gaussian."""

import math

import torch
from torch import Tensor

from torchflow.equations import FokkerPlanck
from torchflow.problems.gaussians import log_normal, normal, random_matrix, tensor
from torchflow.problems.problem import Observable, Problem
from torchflow.problems.quadrature import Quadrature, chain_rule, normal_rule


def benes() -> Problem:
    """Drift tanh x and D = ½: u ∝ cosh x · N(x; m, s² + t), which splits into two modes."""
    return _benes("benes", tensor([0.3]), tensor([0.5]), tensor([[1.0]]), (0.0, 1.0, 2.0))


def hidden_product(d: int = 5, seed: int = 0) -> Problem:
    """Independent Beneš variables z, seen as x = Qz for a random rotation Q."""
    q, r = torch.linalg.qr(random_matrix(d, seed))
    # Fixing the signs makes Q the same under every LAPACK.
    q = q * r.diagonal().sign()
    q[:, 0] *= torch.linalg.det(q).sign()
    shift = torch.linspace(-0.5, 0.6, d, dtype=torch.float64)
    variance = torch.linspace(0.6, 1.4, d, dtype=torch.float64)
    return _benes("hidden_product", shift, variance, q, (0.0, 1.0))


def geometric_brownian(d: int = 1) -> Problem:
    """dx_i = μ x_i dt + σ x_i dW_i with μ = 0.2, σ = 0.25: log-normal, and ever more skewed."""
    growth, volatility, start_variance = 0.2, 0.25, 0.04

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return growth * x

    def diffusion(t: Tensor, x: Tensor) -> Tensor:
        return 0.5 * (volatility * x) ** 2

    def log_moments(t: float) -> tuple[float, float]:
        return (growth - volatility**2 / 2) * t, start_variance + volatility**2 * t

    def reference(t: float, x: Tensor) -> Tensor:
        z = x.clamp(min=torch.finfo(x.dtype).tiny).log()
        return (log_normal(z, *log_moments(float(t))) - z).sum(-1).exp()

    def quadrature(t: float) -> Quadrature:
        mean, variance = log_moments(t)
        # As a density of log x, u² is Gaussian about mean − variance / 2.
        rule = normal_rule(tensor([mean - variance / 2] * d), tensor([variance**0.5] * d).diag())
        return rule.moved(rule.points.exp(), rule.points.sum(-1))

    return Problem(
        name="geometric_brownian",
        dimension=d,
        equation=FokkerPlanck(drift, diffusion),
        drift=drift,
        diffusion=diffusion,
        times=(0.0, 1.0),
        initial=lambda x: reference(0.0, x),
        center=(1.0,) * d,
        scale=(math.sqrt(start_variance),) * d,
        reference=reference,
        quadrature=quadrature,
    )


def dumbbell() -> Problem:
    """fpcross's polymer in shear flow: drift (x₂, 0, 0) − F/2, F = x (1 − 3.2 exp(−2|x|²)).

    The answer is two stresses, η = E[x₁F₂] and ψ = E[x₁F₁ − x₂F₂], from a full sinc grid of
    spacing 0.2. Their uncertainties are their distances from a grid of spacing 0.25.
    """

    def stiffness(x: Tensor) -> Tensor:
        return 1 - 3.2 * torch.exp(-2 * x.square().sum(-1))

    def drift(t: Tensor, x: Tensor) -> Tensor:
        shear = torch.nn.functional.pad(x[..., 1:2], (0, 2))
        return shear - 0.5 * stiffness(x)[..., None] * x

    def eta(x: Tensor) -> Tensor:
        return stiffness(x) * x[..., 0] * x[..., 1]

    def psi(x: Tensor) -> Tensor:
        return stiffness(x) * (x[..., 0] ** 2 - x[..., 1] ** 2)

    return Problem(
        name="dumbbell",
        dimension=3,
        equation=FokkerPlanck(drift, 0.5),
        drift=drift,
        diffusion=0.5,
        times=(0.0, 10.0),
        initial=normal([0.0] * 3, [1.0] * 3),
        observables={"eta": Observable(eta, 1.03294, 4e-5), "psi": Observable(psi, 2.0726, 3e-4)},
    )


def _benes(
    name: str, shift: Tensor, variance: Tensor, rotation: Tensor, times: tuple[float, ...]
) -> Problem:
    """Each z_i has the density cosh z · N(z; m, v) / (cosh m · e^{v/2}), v = variance + t."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        q = rotation.to(x)
        return torch.tanh(x @ q) @ q.T

    def log_sites(t: float, z: Tensor) -> Tensor:
        m, v = shift.to(z), variance.to(z) + t
        return torch.logaddexp(z, -z) - torch.logaddexp(m, -m) + log_normal(z, m, v) - v / 2

    def reference(t: float, x: Tensor) -> Tensor:
        return log_sites(float(t), x @ rotation.to(x)).sum(-1).exp()

    def quadrature(t: float) -> Quadrature:
        reach = shift.abs() + variance + t + 10 * (variance + t).sqrt()
        rule = chain_rule([(-r, r) for r in reach.tolist()], lambda z: log_sites(t, z))
        return rule.moved(rule.points @ rotation.T)

    return Problem(
        name=name,
        dimension=len(shift),
        equation=FokkerPlanck(drift, 0.5),
        drift=drift,
        diffusion=0.5,
        times=times,
        initial=lambda x: reference(0.0, x),
        reference=reference,
        quadrature=quadrature,
    )
