"""Carry Gaussians over a stride of time, and check the equation's form all along their way."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.control.state import Interval
from torchflow.engines.gaussian.transition import NODES, Samples, Transition, transition
from torchflow.equations.diffusion import indefinite
from torchflow.equations.model import Model
from torchflow.fields.mixture import Mixture
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.randomness import Randomness

_CHECKS = 8  # random points around each point of a path
_WIDER = 2.2  # than the solution, so that the points reach its tails
_ROUNDING = 64  # machine epsilons in one term of a sum


class Unfit(Exception):
    """The closed form cannot make this stride. The argument says why."""


@dataclass(frozen=True)
class Stride:
    after: Mixture
    error: float  # relative, in L²
    leap: float  # the longest gap between the points checked, in widths
    distance: float  # travelled, in widths
    widening: float  # the largest |log| of a factor by which a width has changed
    holds: bool  # the drift was affine, and the diffusion uniform, at all those points


def _sampled(model: Model, times: list[Tensor], origin: Tensor, h: float) -> Samples:
    assert model.drift is not None
    slopes = torch.cat([model.drift.jacobians(t, origin) for t in times])
    forces, noises = torch.cat([model.drift(t, origin) for t in times]), torch.zeros_like(slopes)
    if model.diffusion:
        noises = torch.stack([model.diffusion.average(t, origin) for t in times])
    if not (slopes.sum() + forces.sum() + noises.sum()).isfinite():
        raise Unfit("a coefficient is not finite")
    if model.diffusion and (indefinite(noises).any() or (h < 0 and noises.any())):
        raise Unfit("the diffusion is ill-posed")
    return Samples(slopes, forces, (noises + noises.mT) / 2)


def _holds(model: Model, t: Tensor, x: Tensor, origin: Tensor, slope: Tensor) -> Tensor:
    """Whether the drift has this `slope`, and the diffusion is the same, at all the points."""
    assert model.drift is not None
    x = torch.cat([origin, x])
    drift = model.drift(t, x)
    size = drift[0].abs() + (origin.abs() + x.abs()) @ slope.abs().T
    misfit = (drift - torch.addmm(drift[0], x - origin, slope.T)).abs()
    limit = _ROUNDING * (2 + len(slope) ** 0.5) * torch.finfo(x.dtype).eps
    noise = origin if model.diffusion is None else model.diffusion(t, x)
    return (misfit <= limit * size).all() & (noise == noise[:1]).all()


def _moved(model: Model, before: Mixture, law: Transition, units: Tensor) -> Mixture:
    columns = law.propagator @ (before.columns / units[:, None])
    if model.diffusion:
        columns, failed = torch.linalg.cholesky_ex(columns @ columns.mT + law.spread)
        columns = columns.masked_fill(failed[:, None, None] > 0, torch.nan)
    log_masses = before.log_masses if model.density else before.log_masses + law.log_volume
    return Mixture(log_masses, before.means[0] + law.path[-1] * units, columns * units[:, None])


def _distance(first: Mixture, second: Mixture) -> float:
    """About the largest relative L² distance between two close mixtures' components."""
    shift = first.whitened((second.means - first.means)[:, :, None])
    turn = first.whitened(second.columns - first.columns)
    squares = shift.square().sum((1, 2)) / 2 + (turn + turn.mT).square().sum((1, 2)) / 8
    squares = squares + turn.diagonal(dim1=1, dim2=2).sum(1).square() / 4
    return float((squares.sqrt() + (first.log_masses - second.log_masses).abs()).max())


def stride(
    model: Model, before: Mixture, t: float, h: float, interval: Interval, random: Randomness
) -> Stride:
    """From the time t to t + h. All is worked out about the first mean, in its widths."""
    origin, units = before.means[:1], before.widths[0]
    eps, nodes = torch.finfo(units.dtype).eps, NODES[:1] if model.autonomous else NODES
    times = [units.new_tensor(clamp_inside(t + node * h, *interval, eps)) for node in nodes]
    found = _sampled(model, times, origin, h)
    scaled = Samples(
        found.slopes * units / units[:, None],
        found.forces / units,
        found.noises / units / units[:, None],
    )
    means = (before.means - origin) / units
    law = transition(scaled, means, h)
    after, error = _moved(model, before, law, units), 0.0
    if not model.autonomous:
        error = _distance(after, _moved(model, before, transition(scaled, means, h, False), units))
    path, shapes = origin + law.path * units, torch.stack([before.columns, after.columns])
    holds, copies = [], max(_CHECKS // 2 // len(times), 1)
    for now, slope in zip(times, found.slopes, strict=True):
        draws = _WIDER * random.normal(path, *shapes.shape[:2], copies * len(path), len(units))
        x = (draws @ shapes.mT).unflatten(2, (copies, -1)) + path.transpose(0, 1)[:, None]
        holds.append(_holds(model, now, x.flatten(0, 3).nan_to_num(), origin, slope))
    widths = before.widths.minimum(after.widths) / units
    measures = (
        (law.leaps / widths).max(),
        (law.path.diff(dim=0).abs().sum(0) / widths).max(),
        (after.widths / before.widths).log().abs().max(),
        torch.stack(holds).all(),
    )
    leap, distance, widening, held = torch.stack(measures).tolist()
    return Stride(after, error, leap, distance, widening, bool(held))
