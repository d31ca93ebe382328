"""Diffusions between reflecting or absorbing walls. Every start meets its wall conditions."""

import math

import torch
from torch import Tensor

from torchflow.equations import AdvectionDiffusionReaction, FokkerPlanck
from torchflow.problems.gaussians import log_normal
from torchflow.problems.problem import Observable, Problem
from torchflow.problems.quadrature import box_rule, chain_rule
from torchflow.space import Grid, WalledAxis

_UNIT = (0.0, 1.0)


def reflecting_diffusion(d: int = 2) -> Problem:
    """u_t = Σ ∂i (σ(x_i) ∂i u) with σ(x) = (1 + x)² / 10, between reflecting walls at 0 and 1.

    With s = log(1 + x) and k = π / log 2, the slowest mode on an axis is
    e^{−s/2} (cos ks + sin(ks) / 2k). It decays at the rate (k² + ¼) / 10, and u flattens to 1.
    """
    strength, k = 0.1, math.pi / math.log(2)

    def diffusivity(t: Tensor, x: Tensor) -> Tensor:
        return strength * (1 + x) ** 2

    def sites(t: float, x: Tensor) -> Tensor:
        s = x.log1p()
        mode = torch.exp(-s / 2) * (torch.cos(k * s) + torch.sin(k * s) / (2 * k))
        return 1 + 0.9 * math.exp(-strength * (k**2 + 0.25) * t) * mode

    return Problem(
        name="reflecting_diffusion",
        dimension=d,
        equation=AdvectionDiffusionReaction(diffusivity=diffusivity),
        # In Fokker-Planck form the diffusivity's slope is a drift.
        drift=lambda t, x: 2 * strength * (1 + x),
        diffusion=diffusivity,
        times=(0.0, 0.5, 5.0),
        initial=lambda x: sites(0.0, x).prod(-1),
        grid=Grid([WalledAxis(*_UNIT) for _ in range(d)]),
        reference=lambda t, x: sites(float(t), x).prod(-1),
        quadrature=lambda t: chain_rule([_UNIT] * d, lambda x: sites(t, x).log()),
        observables={"mass": Observable(None, 1.0)},
    )


def wall_layer() -> Problem:
    """Drift −1 and D = 0.1 between reflecting walls at 0 and 1: u tends to a layer ∝ e^{−10x}.

    The transient left at the end is under 1e-5 in relative L² norm.
    """
    diffusion = 0.1

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return -torch.ones_like(x)

    def reference(t: float, x: Tensor) -> Tensor:
        return torch.exp(-x[..., 0] / diffusion) / (-diffusion * math.expm1(-1 / diffusion))

    return Problem(
        name="wall_layer",
        dimension=1,
        equation=FokkerPlanck(drift, diffusion),
        drift=drift,
        diffusion=diffusion,
        times=(0.0, 4.0),
        initial=lambda x: 8 / 3 * torch.sin(math.pi * x[..., 0]) ** 4,
        grid=Grid([WalledAxis(*_UNIT)]),
        reference=reference,
        steady=True,
        quadrature=lambda t: box_rule([_UNIT], 4001),
        observables={"mass": Observable(None, 1.0)},
    )


def absorbing_heat(d: int = 4) -> Problem:
    """u_t = D Δu in the unit cube with u = 0 on its faces: Π sin πx_i decays at the rate dπ²D."""
    diffusion, end = 0.05, 0.5
    rate = d * math.pi**2 * diffusion

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def sites(x: Tensor) -> Tensor:
        return math.pi / 2 * torch.sin(math.pi * x)

    return Problem(
        name="absorbing_heat",
        dimension=d,
        equation=FokkerPlanck(drift, diffusion),
        drift=drift,
        diffusion=diffusion,
        times=(0.0, end),
        initial=lambda x: sites(x).prod(-1),
        grid=Grid([WalledAxis(*_UNIT, boundary="absorbing") for _ in range(d)]),
        reference=lambda t, x: math.exp(-rate * float(t)) * sites(x).prod(-1),
        quadrature=lambda t: chain_rule([_UNIT] * d, lambda x: sites(x).log()),
        observables={"survival": Observable(None, math.exp(-rate * end))},
    )


def first_passage() -> Problem:
    """dx = −½ dt + dW, absorbed at 0, solved by the method of images.

    The start is the law of the survivors a quarter of a time unit after their release at x = 2.
    The second wall is so far away that it changes the density by less than 1e-11.
    """
    speed, release, head_start, end = -0.5, 2.0, 0.25, 2.0
    image, walls = math.exp(-2 * speed * release), (0.0, 12.0)

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return torch.full_like(x, speed)

    def survival(age: float) -> float:
        direct, mirrored = (
            math.erfc(-(source + speed * age) / math.sqrt(2 * age)) / 2
            for source in (release, -release)
        )
        return direct - image * mirrored

    def reference(t: float, x: Tensor) -> Tensor:
        age = head_start + float(t)
        direct, mirrored = (
            log_normal(x[..., 0], source + speed * age, age).exp() for source in (release, -release)
        )
        return (direct - image * mirrored) / survival(head_start)

    return Problem(
        name="first_passage",
        dimension=1,
        equation=FokkerPlanck(drift, 0.5),
        drift=drift,
        diffusion=0.5,
        times=(0.0, 0.5, 1.0, end),
        initial=lambda x: reference(0.0, x),
        grid=Grid([WalledAxis(*walls, boundary="absorbing")]),
        reference=reference,
        quadrature=lambda t: box_rule([walls], 4001),
        observables={
            "survival": Observable(None, survival(head_start + end) / survival(head_start))
        },
    )
