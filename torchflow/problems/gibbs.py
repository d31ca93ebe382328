"""Problems whose answer is a steady state e^{−V} / Z, with V a sum along a chain.

Each start shares the symmetry x → −x of its equation, so the slow odd modes are never excited.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from torchflow.equations import FokkerPlanck
from torchflow.problems.gaussians import log_normal, normal, tensor
from torchflow.problems.problem import Coefficient, Function, Problem
from torchflow.problems.quadrature import Bounds, Quadrature, chain_rule, midpoints
from torchflow.space import Grid, OpenAxis, PeriodicAxis

_CIRCLE = (-math.pi, math.pi)


def duffing() -> Problem:
    """A noisy double well, drift (p, q − 0.1q³ − 0.4p) and D = diag(0, 0.4).

    V = p²/2 − q²/2 + q⁴/40. The transient left at the end is 9e-6 in relative L² norm.
    """

    def drift(t: Tensor, x: Tensor) -> Tensor:
        q, p = x.unbind(-1)
        return torch.stack([p, q - 0.1 * q**3 - 0.4 * p], -1)

    def log_sites(x: Tensor) -> Tensor:
        q, p = x.unbind(-1)
        return torch.stack([q**2 / 2 - q**4 / 40, -(p**2) / 2], -1)

    density, initial = _Gibbs([(-10.0, 10.0)] * 2, log_sites), normal([0.0, 0.0], [0.5, 0.5])
    return density.problem("duffing", drift, tensor([0.0, 0.4]), 35.0, initial)


def quartic_chain(d: int = 10) -> Problem:
    """Drift −∇V and D = I, with V = Σ (x_i²/2 + x_i⁴/4) + ¼ Σ (x_{i+1} − x_i)².

    The transient left at the end is under 3e-5 (relative L²) at d = 3, and grows with d.
    """

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return -x - x**3 + _net_force(0.5 * x.diff(dim=-1))

    density = _Gibbs(
        [(-5.0, 5.0)] * d, lambda x: -(x**2) / 2 - x**4 / 4, lambda a, b: -((b - a) ** 2) / 4
    )
    return density.problem("quartic_chain", drift, 1.0, 2.0, normal([0.0] * d, [0.49] * d))


def pendulum() -> Problem:
    """An angle and its momentum, drift (p, −sin θ − p) and D = diag(0, 1).

    V = p²/2 − cos θ. The transient left at the end is 7e-6 in relative L² norm.
    """

    def drift(t: Tensor, x: Tensor) -> Tensor:
        angle, p = x.unbind(-1)
        return torch.stack([p, -angle.sin() - p], -1)

    def log_sites(x: Tensor) -> Tensor:
        return torch.stack([x[..., 0].cos(), -(x[..., 1] ** 2) / 2], -1)

    def initial(x: Tensor) -> Tensor:
        return torch.exp(_log_von_mises(x[..., 0], 3.0) + log_normal(x[..., 1], 0.0, 0.5))

    density = _Gibbs([_CIRCLE, (-10.0, 10.0)], log_sites)
    grid = Grid([PeriodicAxis(*_CIRCLE), OpenAxis()])
    return density.problem("pendulum", drift, tensor([0.0, 1.0]), 16.0, initial, grid)


def rotor_chain(d: int = 6) -> Problem:
    """Overdamped angles, drift −∇V and D = I, with V = −Σ cos θ_i − ½ Σ cos(θ_{i+1} − θ_i).

    The transient left at the end is 8e-5 (relative L²) at d = 3, and grows with d.
    """

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return -x.sin() + _net_force(0.5 * x.diff(dim=-1).sin())

    def initial(x: Tensor) -> Tensor:
        return _log_von_mises(x, 2.0).sum(-1).exp()

    density = _Gibbs([_CIRCLE] * d, torch.cos, lambda a, b: 0.5 * (b - a).cos())
    grid = Grid([PeriodicAxis(*_CIRCLE) for _ in range(d)])
    return density.problem("rotor_chain", drift, 1.0, 8.0, initial, grid)


def _net_force(tension: Tensor) -> Tensor:
    """Forces `[N, d]` on a chain's sites from the tensions `[N, d − 1]` of its links."""
    return pad(tension, (0, 1)) - pad(tension, (1, 0))


def _log_von_mises(angle: Tensor, concentration: float) -> Tensor:
    log_z = torch.log(2 * math.pi * torch.special.i0(angle.new_tensor(concentration)))
    return concentration * angle.cos() - log_z


@dataclass(frozen=True)
class _Gibbs:
    """The density ∝ Π site_i(x_i) Π bond(x_i, x_{i+1}), periodic or negligible at `bounds`."""

    bounds: Bounds
    log_sites: Callable[[Tensor], Tensor]
    log_bond: Callable[[Tensor, Tensor], Tensor] | None = None

    def __call__(self, t: float, x: Tensor) -> Tensor:
        log_u = self.log_sites(x).sum(-1)
        if self.log_bond is not None:
            log_u = log_u + self.log_bond(x[..., :-1], x[..., 1:]).sum(-1)
        return torch.exp(log_u - self.log_z)

    def problem(
        self,
        name: str,
        drift: Coefficient,
        diffusion: float | Tensor,
        end: float,
        initial: Distribution | Function,
        grid: Grid | None = None,
    ) -> Problem:
        """The Fokker-Planck problem that has reached this density by the time `end`."""
        return Problem(
            name=name,
            dimension=len(self.bounds),
            equation=FokkerPlanck(drift, diffusion),
            drift=drift,
            diffusion=diffusion,
            times=(0.0, end),
            initial=initial,
            grid=grid,
            reference=self,
            steady=True,
            quadrature=self.quadrature,
        )

    def quadrature(self, t: float) -> Quadrature:
        return chain_rule(self.bounds, self.log_sites, self.log_bond)

    @cached_property
    def log_z(self) -> float:
        """By transfer matrices on the midpoint rule, which converges spectrally here."""
        nodes, width = midpoints(self.bounds, 200)
        sites = (self.log_sites(nodes) + width.log()).T
        message = sites[0]
        for left, right, site in zip(nodes.T[:-1], nodes.T[1:], sites[1:]):
            bond = 0.0 if self.log_bond is None else self.log_bond(left[:, None], right)
            message = site + (message[:, None] + bond).logsumexp(0)
        return float(message.logsumexp(0))
