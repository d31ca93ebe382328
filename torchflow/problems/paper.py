"""The three examples of Dektor and Venturi's paper on coordinate-adaptive integration.

The paper writes transport as u_t = f·∇u, so the drift of those two problems is −f.
"""

import csv
import math
from dataclasses import replace
from functools import lru_cache
from importlib.resources import files

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from torchflow.equations import FokkerPlanck, Liouville
from torchflow.problems.characteristics import carry
from torchflow.problems.gaussians import normal, tensor
from torchflow.problems.problem import Problem
from torchflow.problems.quadrature import Quadrature, box_rule, normal_rule

_ALPHA, _SIDE = 4.73, 30.0
_STEP = 5.0  # of the vortex's reference, which is then good to 1e-13
_B = ((0.0, 1.0, 0.0), (-1.0, 0.0, 0.0), (0.0, 1.0, 0.0))
_TIMES_3D = (0.0, 0.1, 0.5, 1.0)
_BOUNDS_3D = ((-12.0, 12.0),) * 3


def vortex() -> Problem:
    """A Gaussian wound up by f = (∂₂ψ, −∂₁ψ), ψ = Θ(x₁)Θ(x₂), with f = 0 outside the box.

    Θ(x) = cos(αx/L) / cos(α/2) − cosh(αx/L) / cosh(α/2), with α = 4.73 and L = 30.
    """
    half, k = _SIDE / 2, _ALPHA / _SIDE
    cos, cosh = math.cos(_ALPHA / 2), math.cosh(_ALPHA / 2)
    bounds, times = ((-half, half),) * 2, tuple(5.0 * i for i in range(8))
    initial = _gaussian(beta=[0.25, 2.0], shift=[3.0, 3.0])

    def drift(t: Tensor, x: Tensor) -> Tensor:
        phase = k * x.clamp(-half, half)
        grow = phase.exp() / (2 * cosh)
        decay = 1 / (4 * cosh**2 * grow)
        theta = phase.cos() / cos - grow - decay
        slope = -k * (phase.sin() / cos + grow - decay)
        f = torch.stack([-theta[..., 0] * slope[..., 1], slope[..., 0] * theta[..., 1]], -1)
        return f * (x.abs() <= half).all(-1, keepdim=True)

    @lru_cache(maxsize=16)
    def traced(t: float) -> Quadrature:
        """The rule, with each point carried back to time 0, from the output time before `t`."""
        if t == 0:
            return box_rule(bounds, 211)  # a prime, to keep the points off the solver's nodes
        before = max((time for time in times if time < t), default=0.0)
        return traced(before).moved(carry(drift, traced(before).points, before - t, step=_STEP))

    def quadrature(t: float) -> Quadrature:
        return replace(traced(0.0), values=initial.log_prob(traced(float(t)).points).exp())

    return Problem(
        name="vortex",
        dimension=2,
        equation=Liouville(drift),
        drift=drift,
        times=times,
        initial=initial,
        bounds=bounds,
        reference=lambda t, x: initial.log_prob(carry(drift, x, -float(t), step=_STEP)).exp(),
        quadrature=quadrature,
    )


def liouville_3d() -> Problem:
    """u_t = (Bx)·∇u with Bx = (x₂, −x₁, x₂), whose solution is u₀(e^{tB} x)."""
    matrix, initial = tensor(_B), _start_3d()

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return -x @ matrix.to(x).T

    def reference(t: float, x: Tensor) -> Tensor:
        return initial.log_prob(x @ torch.matrix_exp(float(t) * matrix).T).exp()

    def quadrature(t: float) -> Quadrature:
        rule = normal_rule(initial.mean, initial.scale_tril)
        return rule.moved(rule.points @ torch.matrix_exp(-t * matrix).T)

    return Problem(
        name="liouville_3d",
        dimension=3,
        equation=Liouville(drift),
        drift=drift,
        times=_TIMES_3D,
        initial=initial,
        bounds=_BOUNDS_3D,
        reference=reference,
        quadrature=quadrature,
    )


def fokker_planck_3d() -> Problem:
    """Drift Bx and D = ¼ diag(exp(−x₂²), exp(−x₃²), exp(−x₁²)).

    There is no closed form, so `reference` is `None`. Errors are taken, with equal weights, at
    200 stored points per output time. Their values come from a 176³ Fourier grid on ±12 with
    450 RK4 steps, and are good to 2e-9.
    """
    matrix, initial = tensor(_B), _start_3d()

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return x @ matrix.to(x).T

    def diffusion(t: Tensor, x: Tensor) -> Tensor:
        return 0.25 * torch.exp(-(x.roll(-1, -1) ** 2))

    def quadrature(t: float) -> Quadrature:
        if t == 0:
            rule = normal_rule(initial.mean, initial.scale_tril)
            return Quadrature(rule.points, rule.log_weights, initial.log_prob(rule.points).exp())
        return _stored(t)

    return Problem(
        name="fokker_planck_3d",
        dimension=3,
        equation=FokkerPlanck(drift, diffusion),
        drift=drift,
        diffusion=diffusion,
        times=_TIMES_3D,
        initial=initial,
        bounds=_BOUNDS_3D,
        quadrature=quadrature,
    )


def _gaussian(beta: list[float], shift: list[float]) -> MultivariateNormal:
    """The density ∝ exp(−Σ (x_j + shift_j)² / β_j)."""
    return normal([-s for s in shift], [b / 2 for b in beta])


def _start_3d() -> MultivariateNormal:
    return _gaussian(beta=[4.0, 0.25, 4.0], shift=[1.0, -1.0, 1.0])


def _stored(t: float) -> Quadrature:
    text = (files("torchflow.problems") / "data" / "fokker_planck_3d.csv").read_text()
    _, *records = csv.reader(text.splitlines())
    table = tensor([[float(entry) for entry in record] for record in records])
    # The margin admits a time that went through float32.
    rows = table[(table[:, 0] - t).abs() < 1e-7]
    if len(rows) == 0:
        raise ValueError(f"fokker_planck_3d is known only at t in {_TIMES_3D}, got t = {t}")
    return Quadrature(rows[:, 1:4], rows.new_zeros(len(rows)), rows[:, 4])
