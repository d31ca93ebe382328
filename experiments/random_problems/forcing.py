"""Time dependence, added to a steady model."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from experiments.random_problems.draws import Draws
from experiments.random_problems.model import Model
from torchflow.problems.gaussians import tensor

# A Gaussian pulse is cut at these multiples of its width. Beyond them it is under 1e-10.
_PULSE_CUTS = (-5, -3, -1.5, 0, 1.5, 3, 5)


def forced(draws: Draws, model: Model) -> Model:
    """The model with a sine in time, which shakes it, or scales its drift or its noise."""
    half_periods, phase = draws.uniform(1, 5), draws.phase()
    frequency = math.pi * half_periods / model.end
    push = tensor([draws.signed(0.3, 1.2) for _ in model.axes])
    pieces = math.ceil(half_periods)
    timed = replace(model, time_breaks=tuple(model.end * k / pieces for k in range(pieces)))

    def wave(t: Tensor) -> Tensor:
        return torch.sin(frequency * t + phase)

    if draws.chance(0.6):
        return replace(timed, drift=lambda t, x: model.drift(t, x) + push.to(x) * wave(t))
    if draws.chance(0.6):
        return replace(timed, drift=lambda t, x: model.drift(t, x) * (1 + 0.6 * wave(t)))
    return replace(timed, diffusion=lambda t, x: model.diffusion_at(t, x) * (1 + 0.6 * wave(t)))


def pulsed(draws: Draws, model: Model) -> Model:
    """The model with one push, square or Gaussian, that lasts 0.5% to 10% of the run."""
    center = model.end * draws.uniform(0.3, 0.7)
    width, square = model.end * draws.log_uniform(0.0025, 0.05), draws.chance(0.5)
    # Weak noise would leave a layer too thin to resolve, were the density thrown against a wall.
    shift = tensor([draws.signed(0.3, 0.9) * (0.25 if axis.walled else 1) for axis in model.axes])

    def drift(t: Tensor, x: Tensor) -> Tensor:
        s = (t - center) / width
        pulse = (s.abs() < 1).to(x) / 2 if square else torch.exp(-(s**2)) / math.sqrt(math.pi)
        return model.drift(t, x) + shift.to(x) * pulse / width

    cuts = (-1, 1) if square else _PULSE_CUTS
    return replace(model, drift=drift, time_breaks=tuple(center + k * width for k in cuts))
