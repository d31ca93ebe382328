"""Nonlinear SDEs whose transition densities are known. Nothing here calls the solver."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow import FokkerPlanck

_BESSEL_TERMS = 1000  # around the largest, and far enough apart to span 100 of their deviations


@dataclass(frozen=True)
class Law:
    """Each function takes the parameters first."""

    parameters: tuple[float, ...]
    start: tuple[float, ...]
    equation: Callable[[Tensor], FokkerPlanck]
    log_density: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]  # of x0, x1 and the durations
    draw: Callable[[Tensor, Tensor, Tensor], Tensor]  # x1, from x0 and the durations

    def theta(self) -> Tensor:
        return torch.tensor(self.parameters, dtype=torch.float64, requires_grad=True)

    @torch.no_grad()
    def series(self, durations: Tensor, seed: int = 0, length: int = 50) -> tuple[Tensor, Tensor]:
        """x0 and x1 [N, d], from exact paths of so many transitions each."""
        x0 = torch.tensor(self.start, dtype=torch.float64).repeat(len(durations), 1)
        x1 = x0.clone()
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            for k in range(min(length, len(durations))):
                if k:
                    x0[k::length] = x1[k - 1 : -1 : length]
                x1[k::length] = self.draw(self.theta(), x0[k::length], durations[k::length, None])
        return x0, x1


def _log_normal(gap: Tensor, variance: Tensor) -> Tensor:
    return -(gap.square() / variance + (2 * math.pi * variance).log()).sum(1) / 2


def _benes_density(theta: Tensor, x0: Tensor, x1: Tensor, dt: Tensor) -> Tensor:
    a, variance = theta[0], theta[1] ** 2 * dt[:, None]
    tilt = (a * x1).logaddexp(-a * x1) - (a * x0).logaddexp(-a * x0) - a**2 * variance / 2
    return _log_normal(x1 - x0, variance) + tilt.sum(1)


def _benes_draw(theta: Tensor, x: Tensor, dt: Tensor) -> Tensor:
    a, variance = theta[0], theta[1] ** 2 * dt
    sign = 2 * torch.bernoulli(torch.sigmoid(2 * a * x)) - 1
    return x + sign * a * variance + variance.sqrt() * torch.randn_like(x)


# dx = a σ² tanh(a x) dt + σ dW
BENES = Law(
    (1.0, 0.8),
    (0.0,),
    lambda p: FokkerPlanck(
        lambda t, x: p[0] * p[1] ** 2 * (p[0] * x).tanh(), lambda t, x: p[1] ** 2 / 2
    ),
    _benes_density,
    _benes_draw,
)


def _ou_moments(theta: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
    speed, force, noise = theta
    mean = x * (-speed * dt).exp() - force * torch.expm1(-speed * dt) / speed
    return mean, noise**2 * -torch.expm1(-2 * speed * dt) / (2 * speed)


def _ou_density(theta: Tensor, x0: Tensor, x1: Tensor, dt: Tensor) -> Tensor:
    mean, variance = _ou_moments(theta, x0, dt[:, None])
    return _log_normal(x1 - mean, variance)


def _ou_draw(theta: Tensor, x: Tensor, dt: Tensor) -> Tensor:
    mean, variance = _ou_moments(theta, x, dt)
    return mean + variance.sqrt() * torch.randn_like(x)


# dx = (b − κ x) dt + σ dW
OU = Law(
    (1.0, 0.0, 0.7),
    (0.0,),
    lambda p: FokkerPlanck(lambda t, x: p[1] - p[0] * x, lambda t, x: p[2] ** 2 / 2),
    _ou_density,
    _ou_draw,
)


def _cir_mixture(theta: Tensor, x0: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """x1 has a gamma law of this rate, whose shape is the last plus a Poisson count."""
    speed, mean, noise = theta
    rate = 2 * speed / (noise**2 * -torch.expm1(-speed * dt))
    return rate, rate * x0 * (-speed * dt).exp(), 2 * speed * mean / noise**2


def _cir_density(theta: Tensor, x0: Tensor, x1: Tensor, dt: Tensor) -> Tensor:
    rate, intensity, shape = _cir_mixture(theta, x0, dt[:, None])
    largest = (((shape - 1) ** 2 / 4 + intensity * rate * x1).sqrt() - (shape - 1) / 2).detach()
    stride = (100 * largest.sqrt() / _BESSEL_TERMS).floor().clamp_min(1)
    first = (largest - stride * _BESSEL_TERMS / 2).relu().floor()
    counts = first + stride * torch.arange(_BESSEL_TERMS, dtype=torch.float64)
    chance = torch.distributions.Poisson(intensity).log_prob(counts) + stride.log()
    return (chance + torch.distributions.Gamma(shape + counts, rate).log_prob(x1)).logsumexp(1)


def _cir_draw(theta: Tensor, x: Tensor, dt: Tensor) -> Tensor:
    rate, intensity, shape = _cir_mixture(theta, x, dt)
    return torch.distributions.Gamma(shape + torch.poisson(intensity), rate).sample()


# dx = κ (μ − x) dt + σ √x dW
CIR = Law(
    (1.0, 0.6, 0.7),
    (0.6,),
    lambda p: FokkerPlanck(
        lambda t, x: p[0] * (p[1] - x), lambda t, x: (p[2] * x.sqrt()).square() / 2
    ),
    _cir_density,
    _cir_draw,
)


def transformed_ou(
    d: int,
    forward: Callable[[Tensor], Tensor],
    inverse: Callable[[Tensor], Tensor],
    jets: Callable[[Tensor], tuple[Tensor, Tensor]],
    parameters: tuple[float, float, float] = (1.0, 0.8, 0.7),
) -> Law:
    """x = forward(y), where dy = (−κ y + ω J y) dt + σ dW and J turns the first two axes.

    `jets(y)` gives the map's Jacobian [N, d, d] and its Laplacian [N, d].
    """
    turn = torch.zeros(d, d, dtype=torch.float64)
    if d > 1:
        turn[0, 1], turn[1, 0] = -1, 1

    def equation(p: Tensor) -> FokkerPlanck:
        def drift(t: Tensor, x: Tensor) -> Tensor:
            y = inverse(x)
            jacobian, laplacian = jets(y)
            force = p[2] * y @ turn.T - p[0] * y
            return (jacobian * force[:, None]).sum(2) + p[1] ** 2 / 2 * laplacian

        def diffusion(t: Tensor, x: Tensor) -> Tensor:
            jacobian = jets(inverse(x))[0]
            return p[1] ** 2 / 2 * jacobian @ jacobian.mT

        return FokkerPlanck(drift, diffusion)

    def moments(p: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        turned = torch.linalg.matrix_exp(p[2] * dt[..., None] * turn) @ inverse(x)[..., None]
        variance = p[1] ** 2 * -torch.expm1(-2 * p[0] * dt) / (2 * p[0])
        return turned[..., 0] * (-p[0] * dt).exp(), variance

    def log_density(p: Tensor, x0: Tensor, x1: Tensor, dt: Tensor) -> Tensor:
        (mean, variance), y = moments(p, x0, dt[:, None]), inverse(x1)
        return _log_normal(y - mean, variance) - jets(y)[0].det().abs().log()

    def draw(p: Tensor, x: Tensor, dt: Tensor) -> Tensor:
        mean, variance = moments(p, x, dt)
        return forward(mean + variance.sqrt() * torch.randn_like(x))

    start = forward(torch.zeros(1, d, dtype=torch.float64))[0]
    return Law(parameters, tuple(start.tolist()), equation, log_density, draw)


def sinh_ou(d: int) -> Law:
    return transformed_ou(d, torch.sinh, torch.asinh, lambda y: (y.cosh().diag_embed(), y.sinh()))


def bent_ou(d: int, bend: float = 0.4) -> Law:
    """The second axis is raised by `bend` times the square of the first."""
    lift = bend * torch.eye(d, dtype=torch.float64)[1]

    def jets(y: Tensor) -> tuple[Tensor, Tensor]:
        first = torch.eye(d, dtype=torch.float64)[0]
        shear = 2 * y[:, :1, None] * torch.outer(lift, first)
        return torch.eye(d, dtype=torch.float64) + shear, 2 * lift.expand_as(y)

    return transformed_ou(
        d, lambda y: y + lift * y[:, :1] ** 2, lambda x: x - lift * x[:, :1] ** 2, jets
    )


@dataclass(frozen=True)
class Map:
    """x = forward(y) in each variable, with its first two derivatives in y."""

    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]
    bend: Callable[[Tensor], Tensor]


def seen_through(law: Law, change: Map) -> Law:
    """By Itô's formula. The diffusion of y must be a number or a diagonal."""

    def equation(p: Tensor) -> FokkerPlanck:
        plain = law.equation(p)

        def drift(t: Tensor, x: Tensor) -> Tensor:
            y = change.inverse(x)
            return change.slope(y) * plain.drift(t, y) + change.bend(y) * plain.diffusion(t, y)

        def diffusion(t: Tensor, x: Tensor) -> Tensor:
            y = change.inverse(x)
            return change.slope(y).square() * plain.diffusion(t, y)

        return FokkerPlanck(drift, diffusion)

    def log_density(p: Tensor, x0: Tensor, x1: Tensor, dt: Tensor) -> Tensor:
        y0, y1 = change.inverse(x0), change.inverse(x1)
        return law.log_density(p, y0, y1, dt) - change.slope(y1).abs().log().sum(1)

    def draw(p: Tensor, x: Tensor, dt: Tensor) -> Tensor:
        return change.forward(law.draw(p, change.inverse(x), dt))

    start = change.forward(torch.tensor(law.start, dtype=torch.float64))
    return Law(law.parameters, tuple(start.tolist()), equation, log_density, draw)


LAWS = {
    "benes": BENES,
    "cir": CIR,
    "sinh_ou": sinh_ou(1),
    "benes_2d": Law(BENES.parameters, (0.0, 0.0), BENES.equation, _benes_density, _benes_draw),
    "bent_ou_2d": bent_ou(2),
    "sinh_ou_2d": sinh_ou(2),
}
