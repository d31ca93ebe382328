"""Starts and walls as people write them, put in place of a smooth model's own."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from experiments.random_problems.draws import Draws
from experiments.random_problems.model import Interval, Mixture, Model
from torchflow.problems.gaussians import tensor

STARTS = {"": 3.5, "point": 3, "uniform": 2.5, "narrow": 1}
WALLS = {
    "": 6,
    "half-line": 2,
    "dying-noise": 1.5,
    "seam": 1,
    "far-walls": 0.7,
    "outflow": 1,
    "held": 1,
}
# The reference's elements shrink toward a wall where the noise dies, and u goes as a power.
_GRADING = 1e-4, 1e-3, 1e-2, 0.1


def restarted(draws: Draws, model: Model, shape: str) -> Model:
    """On a circle, a start may lie across the seam."""
    means, widths = [], []
    for axis, deviation in zip(model.axes, model.start.factors[0].norm(dim=-1).tolist()):
        low, high = max(axis.low, -1.5), min(axis.high, 1.5)
        mean = low + (high - low) * draws.uniform(0.15, 0.85)
        room = min(mean - low, high - mean)
        if shape == "uniform":
            whole = axis.walled and math.isfinite(axis.high) and draws.chance(0.4)
            mean = (axis.low + axis.high) / 2 if whole else mean
            width = (axis.high - axis.low) / 2 if whole else room * draws.uniform(0.2, 1)
        elif shape:
            width = draws.log_uniform(1e-6, 2e-2)
        elif axis.periodic:
            mean, width = draws.uniform(axis.low, axis.high), draws.uniform(0.3, 1.0)
        else:
            width = min(deviation, room / 7) if axis.walled else deviation
        means.append(mean)
        widths.append(width)
    shape = shape or "wrapped" * model.axes[0].periodic
    start = Mixture(tensor([1.0]), tensor([means]), tensor(widths).diag()[None], shape)
    return replace(model, start=start)


def rewalled(draws: Draws, model: Model, kind: str) -> Model:
    """The first axis is replaced, and the coefficients are made to suit it."""
    if not kind:
        return model
    low, high, wall = -draws.uniform(0.5, 1.5), draws.uniform(1, 2), draws.index(2)
    absorbing = ("reflecting", "absorbing")[wall]
    if kind == "dying-noise":
        return _dying_noise(draws, model, low)
    if kind == "far-walls":
        axis = Interval(far_walls=(-draws.log_uniform(30, 1e3), draws.log_uniform(30, 1e3)))
    elif kind == "half-line":
        axis = Interval((absorbing, "absorbing"), low, math.inf)
    elif kind == "seam":  # the drift is that of a line, so it jumps there
        axis = Interval(("periodic", "periodic"), -2.0, 2.0, (0.0,))
        model = replace(model, diffusion=model.diffusion_at(tensor(0.0), model.start.means)[0])
    else:
        speed, swing = draws.uniform(0.3, 2), draws.uniform(-0.6, 0.6)
        inlet = draws.signed(0.3, 2) if kind == "held" else "absorbing"
        outlet = ("outflow", draws.uniform(0, 1))[wall and kind == "held"]
        axis = Interval((inlet, outlet), low, high)
        model = replace(model, advective=True, drift=lambda t, x: speed * (1 + swing * x.sin()))
    return replace(model, axes=(axis, *model.axes[1:]))


def _dying_noise(draws: Draws, model: Model, low: float) -> Model:
    """As in Cox, Ingersoll and Ross's model: u goes as the distance from the wall to `power`."""
    slope, power, spring = draws.uniform(0.1, 0.5), draws.uniform(-0.2, 3), draws.uniform(0.5, 2)
    levels = model.matrix_at(tensor(0.0), model.start.means)[0].diagonal()

    def drift(t: Tensor, x: Tensor) -> Tensor:
        height, others = x[..., :1] - low, model.drift(t, x)[..., 1:]
        return torch.cat([(1 + power) * slope - spring * height * (1 + 0.1 * height), others], -1)

    def diffusion(t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([slope * (x[..., :1] - low), levels[1:] + 0 * x[..., 1:]], -1)

    axis = Interval(("reflecting", "absorbing"), low, math.inf, tuple(low + s for s in _GRADING))
    return replace(model, axes=(axis, *model.axes[1:]), drift=drift, diffusion=diffusion)
