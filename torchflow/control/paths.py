"""Weighted sample paths of the equation's SDE, computed independently of the engines.

A path's weight is exp ∫ (rate of growth) dt, times the probability that no wall has absorbed it.
"""

import math

import torch
from torch import Tensor

from torchflow.clock import check_time
from torchflow.control.state import Plan
from torchflow.equations.model import Model
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.sampling import quantiles
from torchflow.randomness import Randomness
from torchflow.sde.paths import MAX_STIFFNESS, HeunStep, diffusion_at, scaled_noise, variances
from torchflow.sde.region import Region
from torchflow.space.line import Lines

# How far the drift and the noise may carry paths in a step, in their standard deviations.
_BY_DRIFT, _BY_NOISE = 1.5, 0.5
_QUANTILE = 0.9  # the step suits this share of the paths, and ignores the far tails
_FEWEST_STEPS = 16  # in a run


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


def stratified_draws(field: Expansion, count: int) -> Tensor:
    """Points x [count, d] that follow the field, as a Latin hypercube of its quantiles."""
    like, random = field.chart.like, Randomness(count)
    strata = random.uniform(like, count, field.chart.dimension).argsort(0)
    coarse = Expansion(field.train.detach(), field.chart, 0.01)
    return field.chart.frame.place(quantiles(coarse, (strata.to(like) + 0.5) / count))


class WeightedPaths:
    """An even `count` of paths from the field `start` at the time t. All take the same adaptive
    steps, which are divided by `fineness`."""

    def __init__(
        self, plan: Plan, start: Expansion, t: float, count: int, fineness: float = 1.0
    ) -> None:
        self.plan, self.t, self.x = plan, t, stratified_draws(start, count)
        self.weights = torch.ones_like(self.x[:, 0])
        self.times: list[float] = []  # t after each step, whether accepted or rejected
        self._region, self._random = Region.of(start.chart.lines), Randomness(count)
        self._fineness, self._longest = fineness, math.inf

    def _terms(self, t: float, x: Tensor) -> tuple[Tensor, Tensor | float]:
        """The drift [N, d], and the rate at which weights grow."""
        model, now = self.plan.model, x.new_tensor(t)
        assert model.drift is not None
        if model.density:
            return model.drift(now, x).nan_to_num(0, 0, 0), 0.0
        velocity, growth = model.drift.with_divergence(now, x)
        slope = model.diffusion.evaluate(now, x, False, False).slope if model.diffusion else None
        velocity = velocity if slope is None else velocity + slope
        if model.reaction is not None:
            growth = growth + model.reaction(now, x, torch.ones_like(x[:, 0]))
        return velocity.nan_to_num(0, 0, 0), growth.nan_to_num(0, 0, 0)

    def _quantile(self, values: Tensor) -> float:
        """The `_QUANTILE` of the values [N], kept above zero."""
        return float(values.sort().values[math.ceil(_QUANTILE * len(values)) - 1]) + 1e-300

    def _step(self, end: float) -> None:
        """One step toward the time `end`, or none if it proves too long."""
        x, (count, d), inside = self.x, self.x.shape, self.t + (end - self.t) * 1e-6
        drift, growth = self._terms(inside, x)
        diffusion = diffusion_at(self.plan.model, inside, x).nan_to_num(0, 0, 0)
        spread, variance = x.std(0) + torch.finfo(x.dtype).tiny ** 0.4, variances(diffusion, d)
        rates = (drift.abs() / (_BY_DRIFT * spread)).maximum(variance / (_BY_NOISE * spread) ** 2)
        longest = min(self.plan.duration / _FEWEST_STEPS, self._longest)
        size = min(longest, 1 / self._quantile(rates.amax(1)))
        h = math.copysign(min(size / self._fineness, abs(end - self.t)), end - self.t)
        draws = self._random.normal(x, count // 2, d) * math.sqrt(abs(h))
        noise = scaled_noise(diffusion, torch.cat([draws, -draws]))
        step = HeunStep(self._region, x, drift, noise, h)
        later, later_growth = self._terms(self.t + h * (1 - 1e-6), step.predicted)
        stiffness = step.stiffness(later, spread)
        self._longest = min(MAX_STIFFNESS / self._quantile(stiffness), 2 * size)
        if self._longest < size / 2:
            return
        # Where the step is unstable, the drift acts only for its own time scale, 1 / stiffness.
        excess = abs(h) * stiffness[:, None]
        later = torch.where(excess > 1, (2 / excess - 1) * drift, later)
        self.x, self.weights = step.corrected(later), self.weights * step.survival(later, variance)
        if isinstance(growth, Tensor):
            self.weights = self.weights * (h / 2 * (growth + later_growth)).exp()
        self.t = end if h == end - self.t else self.t + h

    def advance(self, end: float, most_steps: int) -> bool:
        """Step toward the time `end`. Say whether it was reached within so many steps in all."""
        while self.t != end and len(self.times) < most_steps:
            check_time()
            self._step(end)
            self.times.append(self.t)
        return self.t == end
