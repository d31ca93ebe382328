"""Problems at rest, seen from a frame that turns; and problems that have no exact frame.

With x = R y and R = exp(t W), a drift g(y) becomes W x + R g(R⁻¹ x), a diffusion D becomes R D Rᵀ,
and the density is the one at rest, carried by R.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy.linalg import expm
from torch import Tensor
from torch.distributions import MultivariateNormal
from torch.nn.functional import pad

from torchflow import FokkerPlanck

Drift = Callable[[Tensor, Tensor], Tensor]
Density = Callable[[float, Tensor], Tensor]

_WELL_NOISE, _WELL_START = 0.3, 0.4  # the start's mean, and its deviation too
_RADIAL_NOISE, _RADIAL_PULL, _RADIAL_WIDTHS = 0.02, 0.1, (1.0, 0.2)


@dataclass(frozen=True)
class Model:
    drift: Drift
    diffusion: float | Tensor | Drift
    start: MultivariateNormal
    end: float = 1.0
    reference: Density | None = None  # computed without the solver

    @property
    def equation(self) -> FokkerPlanck:
        return FokkerPlanck(self.drift, self.diffusion)


def _normal(mean: list[float], deviations: list[float]) -> MultivariateNormal:
    centre, widths = (torch.tensor(part, dtype=torch.float64) for part in (mean, deviations))
    return MultivariateNormal(centre, torch.diag(widths**2))


def generator(d: int, shear: bool, seed: int = 0) -> Tensor:
    draws = torch.randn(d, d, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    return (draws - draws.T) * math.sqrt(2 / d) + shear * (draws + draws.T) / (4 * math.sqrt(d))


def turned(rest: Model, rate: Tensor) -> Model:
    """The model with a constant diffusion, seen through R = exp(t · `rate`)."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        turn = torch.linalg.matrix_exp(t * rate.to(x))
        return x @ rate.to(x).T + rest.drift(t, x @ turn.inverse().T) @ turn.T

    def diffusion(t: Tensor, x: Tensor) -> Tensor:
        turn = torch.linalg.matrix_exp(t * rate.to(x))
        return (turn * torch.as_tensor(rest.diffusion, dtype=x.dtype, device=x.device)) @ turn.T

    def reference(t: float, x: Tensor) -> Tensor:
        assert rest.reference is not None
        back = torch.linalg.matrix_exp(-t * rate)
        return rest.reference(t, x.cpu() @ back.T) * back.det()

    return Model(drift, diffusion, rest.start, rest.end, rest.reference and reference)


def _fourier(half: float, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An odd `count` of nodes on ±`half`, their wavenumbers, and the derivative's matrix."""
    waves = np.fft.fftfreq(count, half / math.pi / count)
    derivative = np.fft.ifft(1j * waves[:, None] * np.fft.fft(np.eye(count), axis=0), axis=0).real
    return (np.arange(count) / count * 2 - 1) * half, waves, derivative


def _modes(points: Tensor, half: float, waves: np.ndarray) -> np.ndarray:
    """[..., count]: what each Fourier coefficient gives at the points, and nothing off the box."""
    y = points.numpy()[..., None]
    return np.exp(1j * waves * (y + half)) / len(waves) * (abs(y) < half)


def _gaussian(y: np.ndarray, deviation: float) -> np.ndarray:
    return np.exp(-0.5 * (y / deviation) ** 2) / (deviation * math.sqrt(2 * math.pi))


def _product_of_wells(t: float, x: Tensor) -> Tensor:
    y, waves, derivative = _fourier(half := 4.0, 161)
    operator = derivative @ (_WELL_NOISE * derivative - np.diag(y - y**3))
    factor = expm(t * operator) @ _gaussian(y - _WELL_START, _WELL_START)
    return torch.from_numpy((_modes(x, half, waves) @ np.fft.fft(factor)).real.prod(1))


def wells(d: int) -> Model:
    start = _normal([_WELL_START] * d, [_WELL_START] * d)
    return Model(lambda t, y: y - y**3, _WELL_NOISE, start, reference=_product_of_wells)


def chain(d: int) -> Model:
    def drift(t: Tensor, y: Tensor) -> Tensor:
        return 0.5 * pad(y, (1, 1)).diff(n=2) - y - y**3

    return Model(drift, _WELL_NOISE, wells(d).start)


_RADIAL_GRID = (6.5, 97), (1.9, 49)


@cache
def _radial_coefficients(t: float) -> np.ndarray:
    """The density depends on the radii a and b of two triples of axes. For w = a b u, which is odd
    in both, w_t = D Δw + c (a² + b²) (6 w + a w_a + b w_b)."""
    (a, _, along_a), (b, _, along_b) = (_fourier(*axis) for axis in _RADIAL_GRID)
    a, (wide, thin) = a[:, None], _RADIAL_WIDTHS
    w = a * b * _gaussian(a, wide) * _gaussian(b, thin) / (2 * math.pi * wide * thin) ** 2
    # The pull fades where there is no mass, or it would magnify rounding errors at the box's edge.
    fading = np.exp(-((a / 5.8) ** 20) - (b / 1.65) ** 20)

    def rate(w: np.ndarray) -> np.ndarray:
        w_a, w_b = along_a @ w, w @ along_b.T
        pulled = _RADIAL_PULL * fading * (a**2 + b**2) * (6 * w + a * w_a + b * w_b)
        return _RADIAL_NOISE * (along_a @ w_a + w_b @ along_b.T) + pulled

    steps = math.ceil(1000 * t)
    for _ in range(steps):
        stage = w
        for order in 4, 3, 2, 1:  # RK4, in Horner's form
            stage = w + t / steps / order * rate(stage)
        w = stage
    return np.fft.fft2(w)


def _radial_density(t: float, x: Tensor) -> Tensor:
    radii = x[:, ::2].norm(dim=1), x[:, 1::2].norm(dim=1)
    a, b = (_modes(r, half, _fourier(half, n)[1]) for r, (half, n) in zip(radii, _RADIAL_GRID))
    return torch.from_numpy(((a @ _radial_coefficients(t)) * b).sum(1).real) / (radii[0] * radii[1])


def radial() -> Model:
    def drift(t: Tensor, y: Tensor) -> Tensor:
        return -_RADIAL_PULL * y.square().sum(1, keepdim=True) * y

    start = _normal([0.0] * 6, [*_RADIAL_WIDTHS] * 3)
    return Model(drift, _RADIAL_NOISE, start, reference=_radial_density)


def _mechanical(velocity: Drift, force: Drift, noise: float, start: MultivariateNormal) -> Model:
    """For the axes q₁, p₁, q₂, p₂, …, with noise on the momenta. Both functions take (q, p)."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        q, p = x[:, ::2], x[:, 1::2]
        return torch.stack([velocity(q, p), force(q, p)], 2).flatten(1)

    return Model(drift, start.mean.new_tensor([0.0, noise]).repeat(len(start.mean) // 2), start)


def oscillators(cubic: float) -> Model:
    """Three coupled Duffing oscillators, which make about two turns."""
    rates = torch.tensor([10.0, 11.3, 12.6], dtype=torch.float64)

    def force(q: Tensor, p: Tensor) -> Tensor:
        return 0.5 * pad(q, (1, 1)).diff(n=2) - rates * q - 0.2 * p - cubic * q**3

    return _mechanical(
        lambda q, p: rates * p, force, 0.1, _normal([1.0, 0.0] * 3, [0.14, 0.45] * 3)
    )


def fput(masses: int, cubic: float) -> Model:
    def force(q: Tensor, p: Tensor) -> Tensor:
        stretch = pad(q, (1, 1)).diff()
        return (stretch + cubic * stretch**3).diff() - 0.1 * p

    start = _normal([0.5] + [0.0] * (2 * masses - 1), [0.17] * (2 * masses))
    model = _mechanical(lambda q, p: p, force, 0.02, start)
    return Model(model.drift, model.diffusion, start, 2.0)


def shear_flow(ripple: float) -> Model:
    """Each of four axes is sheared by the next, from a stretched start."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        following = pad(x, (0, 1))[:, 1:]
        return 2 * following + ripple * torch.sin(2 * following) - 0.2 * x

    return Model(drift, 0.02, _normal([0.0] * 4, [0.14, 0.7] * 2), 1.5)


def limit_cycles() -> Model:
    """Three coupled Stuart-Landau oscillators."""
    rates = torch.tensor([10.0, 11.3, 12.6], dtype=torch.float64)

    def pulled(a: Tensor, b: Tensor) -> Tensor:
        return (1 - a**2 - b**2) * a + 0.2 * pad(a, (1, 1)).diff(n=2)

    start = _normal([1.0, 0.0] * 3, [0.3] * 6)
    model = _mechanical(
        lambda q, p: pulled(q, p) + rates * p, lambda q, p: pulled(p, q) - rates * q, 0.1, start
    )
    return Model(model.drift, 0.1, start)
