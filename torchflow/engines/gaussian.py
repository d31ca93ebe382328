"""The exact step of a Gaussian under a steady affine drift and a constant diffusion.

With f = A (x − m) + f(m), the mean and the covariance move by matrix exponentials, so the step
costs the same however stiff A is. Only the frame changes.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.control import budget
from torchflow.control.state import Interval, Plan, State
from torchflow.engines.base import Declined, Engine, Step, reserved_for_collocation
from torchflow.equations.model import Model
from torchflow.fields.expansion import Expansion
from torchflow.flows.affine import AffineFlow
from torchflow.randomness import Randomness
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame

_STEPS = 4  # in a run, so that callbacks see more than its ends
_LEVELS = 7  # the coefficients are checked at 2^this times in a step
_CHECKS = 8  # and at this many points at each
_WIDER = 2.2  # than the solution, so that the points reach its tails
_PURITY = 1 / 30  # of tol: what a Gaussian start may have in its higher modes
_PRECISION = 1 / 300  # of tol: what rounding may cost in a thin frame


def _obstacle(plan: Plan, expansion: Expansion) -> str | None:
    model, chart, train = plan.model, expansion.chart, expansion.train
    if not model.linear or model.drift is None:
        return "the equation is a user's own" if model.custom else "the equation has a reaction"
    if not model.drift.affine:
        return f"the {model.drift.name} is not affine in x"
    if not model.gaussian:
        return "the diffusion varies in x"
    if not model.autonomous:
        return "the coefficients change in time"
    if any(line.basis.kind != "open" for line in chart.lines):
        return "an axis is not open"
    if reserved := reserved_for_collocation(plan):
        return reserved
    if not isinstance(plan.flow, AffineFlow):
        return f"flow={plan.flow.name!r} was given"
    if max(train.ranks) == 1:
        pairs = zip(chart.lines, train.cores, strict=True)
        rest = torch.cat([line.basis.analysis[1:] @ core.flatten() for line, core in pairs])
        if rest.norm() < _PURITY * plan.tol:
            return None
    return "the field is not a Gaussian"


def _flow(rates: Tensor, noise: Tensor, h: float) -> tuple[Tensor, Tensor, Tensor]:
    """For z' = rates · (z, 1) from z = 0: the propagator, the covariance that `noise` adds, and z
    at evenly spaced times up to h, as rows."""
    d = len(noise)
    slope, size = rates[:, :d], abs(h) * float(rates[:, :d].abs().sum(1).max())
    levels = max(_LEVELS, math.ceil(math.log2(size + 1e-300)))
    # Van Loan's block exponential. Its last columns are scaled, since they may be of any size.
    loads = torch.cat([2 * noise, rates[:, d:]], 1) * (h * 2.0**-levels)
    units = loads.abs().amax(0).clamp_min(torch.finfo(noise.dtype).tiny)
    units[:d] = units[:d].max()
    block = torch.block_diag(slope, -slope.T, slope.new_zeros(1, 1)) * (h * 2.0**-levels)
    block[:d, d:] = loads / units
    top = torch.linalg.matrix_exp(block)[:d]
    propagator, loads = top[:, :d], top[:, d:] * units
    spread, path = loads[:, :d] @ propagator.T, loads[:, d:].T
    for level in range(levels):
        later = torch.addmm(path[-1], path, propagator.T)
        path = torch.cat([path, later]) if level >= levels - _LEVELS else later
        spread = torch.addmm(spread, propagator @ spread, propagator.T)
        propagator = propagator @ propagator
    return propagator, spread, path


def _holds(model: Model, t: Tensor, x: Tensor, mean: Tensor, slope: Tensor) -> bool:
    """Whether the drift has this `slope`, and the diffusion is the same, at all the points."""
    assert model.drift is not None
    x = torch.cat([mean[None], x])
    drift = model.drift(t, x)
    size = drift[0].abs() + (mean.abs() + x.abs()) @ slope.abs().T
    misfit = (drift - torch.addmm(drift[0], x - mean, slope.T)).abs()
    if not (misfit <= 64 * (2 + len(mean) ** 0.5) * torch.finfo(x.dtype).eps * size).all():
        return False
    noise = x[:1] if model.diffusion is None else model.diffusion(t, x)
    return bool((noise == noise[:1]).all())


class GaussianEngine(Engine):
    name = "gaussian"

    @torch.no_grad()
    def step(self, plan: Plan, state: State, memory: None, interval: Interval) -> Step | Declined:
        obstacle = _obstacle(plan, state.expansion)
        return Declined(obstacle) if obstacle else _step(plan, state, interval[1])


def _step(plan: Plan, state: State, end: float) -> Step | Declined:
    thin = Declined("the Gaussian is too thin for a covariance to describe it")
    model, chart = plan.model, state.expansion.chart.standardized()
    assert model.drift is not None
    h, t = budget.within(plan.duration / _STEPS, end - state.t), chart.like.new_tensor(state.t)
    before, d = chart.frame.columns, chart.dimension
    mean = -before @ chart.frame.offset
    slope, units = model.drift.jacobians(t, mean[None])[0], before.norm(dim=1)[:, None]
    rates = torch.cat([slope * units.T, model.drift(t, mean[None]).T], 1) / units
    noise = model.diffusion.average(t, mean[None]) if model.diffusion else torch.zeros_like(slope)
    if not (rates.sum() + noise.sum()).isfinite():
        return Declined("a coefficient is not finite")
    propagator, spread, path = _flow(rates, (noise + noise.T) / (2 * units * units.T), h)
    columns = propagator @ (before / units)
    if model.diffusion:
        columns, failed = torch.linalg.cholesky_ex(torch.addmm(spread, columns, columns.T))
        if failed:
            return thin
    columns, path = columns * units, mean + path * units.T
    draws = _WIDER * Randomness(state.totals.steps).normal(path, 2, _CHECKS // 2 * len(path), d)
    x = (draws @ torch.stack([before, columns]).mT).view(-1, *path.shape) + path
    if not (x.isfinite().all() and _holds(model, t, x.flatten(0, 1), mean, slope)):
        return Declined("further on, the drift is not affine in x or the diffusion varies")
    try:
        after = replace(chart, frame=Frame.spanned(columns, path[-1]))
    except torch.linalg.LinAlgError:
        return thin
    if not _precise(plan, after, 2 if model.diffusion else 1):
        return thin
    gain = chart.log_volume - after.log_volume + (0 if model.density else h * float(slope.trace()))
    result = Expansion(state.expansion.train.scaled(gain), after, state.expansion.tol)
    return Step(result, h, conserves_mass=model.density, stiff=True)


def _precise(plan: Plan, chart: Chart, power: int) -> bool:
    condition = chart.frame.condition(torch.ones_like(chart.like))
    return math.isfinite(chart.log_volume) and condition**power * chart.eps < _PRECISION * plan.tol
