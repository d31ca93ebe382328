"""Weighted sample paths of the equation's SDE, computed independently of the engines.

A path's weight is exp ∫ (rate of growth) dt, times the probability that no wall has absorbed it.
Points are [P, d], or [P, B, d] for the B members of a batch.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchflow.clock import check_time
from torchflow.control.state import Plan
from torchflow.equations.model import Model
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.sampling import PROBES, quantiles
from torchflow.randomness import Randomness
from torchflow.sde.paths import MAX_STIFFNESS, HeunStep, diffusion_at, scaled_noise, variances
from torchflow.sde.region import Region
from torchflow.space.chart import Chart
from torchflow.space.line import Lines

# How far the drift and the noise may carry paths in a step, in their standard deviations.
_BY_DRIFT, _BY_NOISE = 1.5, 0.5
_QUANTILE = 0.9  # the step suits this share of the paths, and ignores the far tails
_FEWEST_STEPS = 16  # in a run
_STEADY, _UNWATCHED = 1.25, 3  # rates that changed by a lesser factor are kept for so many steps
_BLOCK = 16  # steps whose noise is drawn at once
_LEAST_CHARGE = 0.25  # of a step, to the budget of a member that could have taken a longer one


class Sample(NamedTuple):
    """Points x that follow a field, or each member of a batch, and the log of its mass."""

    chart: Chart
    x: Tensor
    log_mass: Tensor


def applies(model: Model, lines: Lines, t: Tensor, x: Tensor) -> bool:
    """Whether the equation is linear, and has paths that plain steps can follow."""
    for line in lines:
        plain = set(line.domain.ends) <= {"open", "periodic", "reflecting", "absorbing"}
        if not plain or line.singular or (line.breaks and not model.density):
            return False
    if model.custom or model.structure.sources or (model.opaque and not model.density):
        return False
    if model.reaction is None:
        return True
    once, twice = (model.reaction(t, x, torch.full_like(x[:, 0], u)) for u in (0.25, 0.5))
    return torch.allclose(2 * once, twice, rtol=1e-5, atol=0)


def latin_hypercube(like: Tensor, count: int, d: int) -> Tensor:
    """Levels [count, d] in (0, 1), evenly spaced in each column."""
    return (Randomness(count).uniform(like, count, d).argsort(0).to(like) + 0.5) / count


def stratified_draws(field: Expansion, count: int) -> Tensor:
    """Points x [count, d] that follow the field, as a Latin hypercube of its quantiles."""
    levels = latin_hypercube(field.chart.like, count, field.chart.dimension)
    coarse = Expansion(field.train.detach(), field.chart, 0.01)
    return field.chart.frame.place(quantiles(coarse, levels))


def _largest(values: Tensor) -> tuple[float, list[float]]:
    """Of the values [P, ...]: the largest, and each member's `_QUANTILE`, kept above zero."""
    top = values.topk(len(values) + 1 - math.ceil(_QUANTILE * len(values)), 0).values
    rows = top.view(len(top), -1)[:: max(len(top) - 1, 1)].tolist()
    return max(rows[0]), [value + 1e-300 for value in rows[-1]]


class WeightedPaths:
    """An even `count` of paths from the field `start` at the time t, or those from a sample of it.
    All take the same adaptive steps, which are divided by `fineness`, and members share the noise.

    Heun's step begins from the drift that the last one ended with, and predicts as Adams and
    Bashforth do. So it evaluates the drift once, wherever that is stable.
    """

    def __init__(
        self,
        plan: Plan,
        start: Expansion | Sample,
        t: float,
        count: int = PROBES,
        fineness: float = 1.0,
    ) -> None:
        self.plan, self.t = plan, t
        self.x = start.x if isinstance(start, Sample) else stratified_draws(start, count)
        self.weights = torch.ones_like(self.x[..., 0])
        self.times: list[float] = []  # t after each step, whether accepted or rejected
        self.steps = 0.0  # their number, as the member that needs the fewest is charged for them
        self._region, self._random = Region.of(start.chart.lines), Randomness(len(self.x))
        self._draws: list[Tensor] = []
        self._fineness, self._longest, self._rates = fineness, math.inf, [math.inf]
        self._varying = callable(plan.model.diffusion and plan.model.diffusion.given)
        self._absorbing = any(kind == "absorbing" for *_, kind in self._region.walls)
        self._unwatched = 0  # steps until the rates are measured again
        # From the last step: its final terms, and the drift's change over its length.
        self._last: tuple[Tensor, Tensor | float, Tensor, float] | None = None

    def _terms(self, t: float, points: Tensor) -> tuple[Tensor, Tensor | float]:
        """The drift at the points, and the rate at which weights grow."""
        model, now, x = self.plan.model, points.new_full((), t), points.flatten(0, -2)
        assert model.drift is not None
        if model.density:
            return model.drift(now, x).nan_to_num(0, 0, 0).view_as(points), 0.0
        velocity, growth = model.drift.with_divergence(now, x)
        slope = model.diffusion.evaluate(now, x, False, False).slope if model.diffusion else None
        velocity = velocity if slope is None else velocity + slope
        if model.reaction is not None:
            growth = growth + model.reaction(now, x, torch.ones_like(x[:, 0]))
        growth = growth.nan_to_num(0, 0, 0).expand(len(x)).view_as(self.weights)
        return velocity.nan_to_num(0, 0, 0).view_as(points), growth

    def _noise(self) -> Tensor:
        """σ times antithetic normal draws. A constant σ is applied to a block of them at once."""
        if not self._draws:
            count, *members, d = self.x.shape
            draws = self._random.normal(self.x, _BLOCK, count // 2, *[1] * len(members), d)
            draws = torch.cat([draws, -draws], 1)
            self._draws = list(draws if self._varying else scaled_noise(self._diffusion, draws))
        draws = self._draws.pop()
        return scaled_noise(self._diffusion, draws) if self._varying else draws

    def _measure(self, drift: Tensor, variance: Tensor) -> None:
        """The paths' spread, and the rates at which they move by that much."""
        x, before = self.x, max(self._rates)
        self._spread = x.std(0) + torch.finfo(x.dtype).tiny ** 0.4
        by_noise = variance / (_BY_NOISE * self._spread).square()
        by_drift = drift.abs() / (_BY_DRIFT * self._spread)
        self._rates = _largest(by_drift.maximum(by_noise).amax(-1))[1]
        gradual = self.plan.model.autonomous or not self._varying  # no noise is switched on
        self._unwatched = _UNWATCHED * (
            gradual and 1 / _STEADY < max(self._rates) / before < _STEADY
        )

    def _step(self, end: float) -> None:
        """One step toward the time `end`, or none if it proves too long."""
        inside = self.t + (end - self.t) * 1e-6
        drift, growth, change, span = self._last or (*self._terms(inside, self.x), None, 1.0)
        self._last, self._unwatched = None, self._unwatched - 1
        if self._varying or not self.times:
            flat = diffusion_at(self.plan.model, inside, self.x.flatten(0, -2)).nan_to_num(0, 0, 0)
            self._diffusion = flat.unflatten(0, self.weights.shape) if len(flat) > 1 else flat
            self._variance = variances(self._diffusion, self.x.shape[-1])
        if self._unwatched < 0:
            self._measure(drift, self._variance)
        size = min(self.plan.duration / _FEWEST_STEPS, self._longest, 1 / max(self._rates))
        h = math.copysign(min(size / self._fineness, abs(end - self.t)), end - self.t)
        lead = None if change is None else change * (h / span)
        step = HeunStep(self._region, self.x, drift, self._noise() * math.sqrt(abs(h)), h, lead)
        later, later_growth = self._terms(self.t + h * (1 - 1e-6), step.predicted)
        stiffest, typical = _largest(stiffness := step.stiffness(later, self._spread))
        needs = [max(rate, own / MAX_STIFFNESS) for rate, own in zip(self._rates, typical)]
        self.steps += max(_LEAST_CHARGE, min(needs) / max(needs))
        self._longest = min(MAX_STIFFNESS / max(typical), 2 * size)
        if self._longest < size / 2:
            self._unwatched = 0
            return
        if h and abs(h) * stiffest <= 1:
            self._last = later, later_growth, later - drift, h
        else:  # where it is unstable, the drift acts only for its own time scale, 1 / stiffness
            excess = abs(h) * stiffness[..., None]
            later = torch.where(excess > 1, (2 / excess - 1) * drift, later)
        self.x = step.corrected(later)
        if self._absorbing:
            self.weights = self.weights * step.survival(later, self._variance)
        if isinstance(growth, Tensor):
            self.weights = self.weights * (h / 2 * (growth + later_growth)).exp()
        self.t = end if h == end - self.t else self.t + h

    def advance(self, end: float, most_steps: float) -> bool:
        """Step toward the time `end`. Say whether it was reached within so many `steps` in all."""
        self._last, self._unwatched = None, 0  # a coefficient may jump here
        while self.t != end and self.steps < most_steps:
            check_time()
            self._step(end)
            self.times.append(self.t)
        return self.t == end
