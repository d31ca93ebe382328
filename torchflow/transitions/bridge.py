"""Gaussian approximations, which say where to put nodes and stand in for the far tail."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchflow.calculus import stencil
from torchflow.sde import linear
from torchflow.sde.linear import Law
from torchflow.transitions import schedule
from torchflow.transitions.coefficients import Sde
from torchflow.transitions.pairs import Pairs

_STEPS = 16  # in an interval
_ITERATIONS = 12
_SETTLED = 0.02  # the relative change of the action at which a path is good enough
_ABOVE_ROUNDING = 1e-8  # of a coordinate: the least length by which to take a difference
_DIFFERENCE = 0.01  # of a natural unit: the step of a difference quotient


@torch.no_grad()
def natural_units(sde: Sde, pairs: Pairs) -> Tensor:
    """For each pair and axis, a rough length [N, d] of its motion."""
    drift, noise, _ = sde.sound(pairs.t0 + pairs.duration / 2, pairs.x0[:, None], pairs.rows)
    points, duration = torch.cat([pairs.x0, pairs.x1]), pairs.duration[:, None]
    spread = (points.amax(0) - points.amin(0)).expand_as(pairs.x0)
    unit = (2 * noise[:, 0].diagonal(dim1=1, dim2=2) * duration).sqrt()
    unit = torch.where(spread > 0, unit.minimum(spread), unit)
    travel = (pairs.x1 - pairs.x0).abs() + drift[:, 0].abs() * duration
    for other in (travel.minimum(spread), spread, travel, torch.ones_like(unit)):
        unit = torch.where(unit > 0, unit, other)
    return unit.maximum(_ABOVE_ROUNDING * pairs.x0.abs())


def _linearised(
    sde: Sde, t: Tensor, x: Tensor, rows: Tensor, unit: Tensor
) -> tuple[Tensor, Tensor]:
    """The generators at x [B, d] in `unit`s, and whether the coefficients exist there [B]."""
    points = stencil(x, (_DIFFERENCE * unit).maximum(x.abs() * 2.0**-40))
    drift, noise, good = sde.sound(t, points, rows)
    drift = drift.where(good.all(1)[:, None, None], drift[:, :1])  # no slope across their end
    return linear.linearised(drift, noise[:, 0], points, unit), good[:, 0]


def _rates(generator: Tensor) -> Tensor:
    """The real parts of the slope's eigenvalues."""
    slope = linear.unpacked(generator)[0]
    if slope.shape[-1] == 1:
        return slope[..., 0]
    return torch.linalg.eigvals(slope.nan_to_num(0, 0, 0)).real


@dataclass(frozen=True)
class Spread:
    """What the SDE does over each pair's interval, if it is linearised at one point."""

    widths: Tensor  # [N, d]: the standard deviation on each axis, given the others
    relaxations: Tensor  # [N]: the duration, in units of the fastest growth or decay
    action: Tensor  # [N]: half the squared distance of x1, in standard deviations
    regular: Tensor  # [N]: whether the noise reaches every direction


@torch.no_grad()
def spread_from(sde: Sde, pairs: Pairs, x: Tensor, unit: Tensor) -> Spread:
    generator, _ = _linearised(sde, pairs.t0 + pairs.duration / 2, x, pairs.rows, unit)
    rates = _rates(generator) * pairs.duration[:, None]
    # Growth is followed for one e-folding only, since nonlinear terms would end it.
    law = linear.law_after(generator * (pairs.duration / rates.amax(1).clamp_min(1))[:, None, None])
    root, regular = linear.factor(law.covariance)
    whitening = torch.linalg.inv(root)
    mean = x + unit * law.shift[..., 0]
    gap = whitening @ ((sde.domain.nearest(pairs.x1, mean) - mean) / unit)[..., None]
    widths = unit / whitening.norm(dim=1)
    return Spread(widths, rates.abs().amax(1), gap.square().sum((1, 2)) / 2, regular)


@dataclass(frozen=True)
class Bridge:
    """The likeliest path from x0 to x1, and the linear SDE around it, in z = (x − x0) / unit."""

    unit: Tensor  # [N, d]
    end: Tensor  # [N, d]: x1, with its angles unwrapped
    edges: Tensor  # [N, S + 1], as shares of the interval
    path: Tensor  # [N, S + 1, d]
    costate: Tensor  # [N, S + 1, d]: minus the slope of the log density on the path
    propagators: Tensor  # [N, S, d, d], of each step
    covariances: Tensor  # [N, S + 1, d, d], from the start
    action: Tensor  # [N]
    regular: Tensor  # [N]: whether all this is finite
    settled: Tensor  # [N]: whether the search for the path has converged
    relaxations: Tensor  # [N]
    evenness: Tensor  # [N]: the least noise on the path over the largest, in amplitude

    def __getitem__(self, index: Tensor) -> Bridge:
        return Bridge(*(part[index] for part in vars(self).values()))


def _steps(sde: Sde, pairs: Pairs, unit: Tensor, edges: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """The exponents of the steps between `edges`, linearised at z [N, S, d] if they exist."""
    t = pairs.times((edges[:, 1:] + edges[:, :-1]) / 2)
    x = pairs.x0.detach()[:, None] + unit[:, None] * z
    units = unit.repeat_interleave(t.shape[1], 0)
    found = _linearised(sde, t.flatten(), x.flatten(0, 1), pairs.rows, units)
    generators, good = (part.unflatten(0, t.shape) for part in found)
    slope, drift, noise = linear.unpacked(generators)
    h = (edges.diff(dim=1) * pairs.duration[:, None])[..., None, None]
    return h * linear.packed(slope, drift - (slope @ z[..., None])[..., 0], noise), good


def _free_path(sde: Sde, pairs: Pairs, unit: Tensor, edges: Tensor) -> Tensor:
    path = [torch.zeros_like(unit)[:, None]]
    for k in range(edges.shape[1] - 1):
        law = linear.law_after(_steps(sde, pairs, unit, edges[:, k : k + 2], path[-1])[0])
        after = (law.propagator @ path[-1][..., None] + law.shift)[..., 0]
        path.append(after.where(after.isfinite(), path[-1]))
    return torch.cat(path, 1)


def _conditioned(laws: Law, target: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The path, costate, covariances and action of linear steps that end at `target` [N, d]."""
    means, covariances = (pad(part, (0, 0, 0, 0, 1, 0)) for part in laws.running()[1:])
    root, regular = linear.factor(covariances[:, -1])
    gap = target[..., None] - means[:, -1]
    pulls = [torch.cholesky_solve(gap, root)]
    for propagator in reversed(laws.propagator.unbind(1)):
        pulls.append(propagator.mT @ pulls[-1])
    costate = torch.stack(pulls[::-1], 1)
    path, action = (means + covariances @ costate)[..., 0], (gap * pulls[0]).sum((1, 2)) / 2
    return path, costate[..., 0], covariances, action, regular & path.sum((1, 2)).isfinite()


@torch.no_grad()
def bridge_for(sde: Sde, pairs: Pairs, unit: Tensor) -> Bridge:
    """By the Gauss-Newton iteration, from the path without noise."""
    edges = schedule.edges(pairs, max(math.ceil(_STEPS / (pairs.knots.shape[1] - 1)), 4))
    guess = _free_path(sde, pairs, unit, edges)
    end = sde.domain.nearest(pairs.x1, pairs.x0 + unit * guess[:, -1])
    target, before = (end - pairs.x0) / unit, torch.full_like(pairs.t0, math.inf)
    chord = edges[..., None] * target[:, None]
    for iteration in range(_ITERATIONS):
        exponents, good = _steps(sde, pairs, unit, edges, (guess[:, 1:] + guess[:, :-1]) / 2)
        laws = linear.law_after(exponents)
        path, costate, covariances, action, regular = _conditioned(laws, target)
        regular &= good.all(1)
        settled = regular & ((action - before).abs() <= _SETTLED * (1 + action))
        if settled.all():
            break
        # Later steps are halved, or a path far from linear would swing to and fro.
        better = path if iteration < 2 else (path + guess) / 2
        guess, before = torch.where(regular[:, None, None], better, chord), action
    path = torch.where(regular[:, None, None], path, chord)
    noise = linear.unpacked(exponents)[2].diagonal(dim1=2, dim2=3) / edges.diff(dim=1)[..., None]
    noise = noise.where(noise.isfinite(), noise.nan_to_num(0, 0, 0).amax(1, keepdim=True))
    evenness = (noise.amin(1) / noise.amax(1)).nan_to_num(1.0).amin(1).sqrt()
    relaxations = _rates(exponents).abs().amax(2).sum(1)
    geometry = unit, end, edges, path, costate, laws.propagator, covariances
    return Bridge(*geometry, action, regular, settled, relaxations, evenness)


def stand_in(sde: Sde, pairs: Pairs, bridge: Bridge) -> Tensor:
    """The log density [N] of the SDE that is linearised along the bridge, with gradients."""
    unit, origin = bridge.unit, pairs.x0.detach()
    middles = (bridge.path[:, 1:] + bridge.path[:, :-1]) / 2
    exponents, _ = _steps(sde, pairs, unit, bridge.edges, middles)
    z0 = ((pairs.x0 - origin) / unit)[..., None]
    z1 = ((sde.domain.nearest(pairs.x1, bridge.end) - origin) / unit)[..., None]
    with torch.no_grad():
        regular = linear.factor(linear.law_after(exponents).in_turn().covariance)[1]
    # Where that law overflows or is singular, Euler's takes over, with noise on every axis.
    (slope, force, noise), lost = linear.unpacked(exponents), ~regular[:, None, None, None]
    force = force + (slope * lost @ middles[..., None])[..., 0]
    noise = noise + lost * torch.diag(torch.ones_like(unit[0])) / slope.shape[1]
    law = linear.law_after(linear.packed(slope * ~lost, force, noise)).in_turn()
    gap = z1 - law.propagator @ z0 - law.shift
    return linear.log_normal(linear.factor(law.covariance)[0], gap) - unit.log().sum(1)
