"""Weighted sample paths of the equation's SDE. They share nothing with the engines.

A path's weight follows a linear reaction, and the chance that it has not met an absorbing wall.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.control.state import Plan
from torchflow.equations.model import Model
from torchflow.randomness import Randomness
from torchflow.space.line import Lines

_CHANGE = 0.35  # a step times the rate at which the drift changes along it, for most paths
_TRAVEL, _BLUR = 1.5, 0.5  # how far the drift and the noise may carry paths in a step, in spreads
_MOST = 0.9  # of the paths: the few in the far tails do not set the step
_FEWEST_STEPS = 16


def applies(model: Model, lines: Lines, t: Tensor, x: Tensor) -> bool:
    """Whether the equation is linear, and has paths that plain steps can follow."""
    for layout in (line.layout for line in lines if line.layout):
        plain = set(layout.domain.ends) <= {"open", "periodic", "reflecting", "absorbing"}
        if not plain or any(layout.singular) or (layout.breaks and not model.density):
            return False
    if model.custom or (model.opaque and not model.density):
        return False
    if model.reaction is None:
        return True
    once, twice = (model.reaction(t, x, torch.full_like(x[:, 0], u)) for u in (0.25, 0.5))
    return torch.allclose(2 * once, twice, rtol=1e-5, atol=0)


@dataclass(eq=False)
class Paths:
    plan: Plan
    lines: Lines  # for their walls and periods
    t: float
    x: Tensor  # [N, d]
    weights: Tensor  # [N]
    fineness: float = 1.0  # divides every step

    def __post_init__(self) -> None:
        self._random, self._step = Randomness(len(self.x)), math.inf
        self.times: list[float] = []  # stepped to

    def _terms(self, t: float, x: Tensor) -> tuple[Tensor, Tensor | float]:
        """The drift [N, d], and the rate at which weights grow."""
        model, now = self.plan.model, x.new_tensor(t)
        assert model.drift is not None
        if model.density:
            return model.drift(now, x).nan_to_num(0, 0, 0), 0.0
        velocity, growth = model.drift.with_divergence(now, x)
        if (
            model.diffusion
            and (slope := model.diffusion.evaluate(now, x, False, False).slope) is not None
        ):
            velocity = velocity + slope
        if model.reaction is not None:
            growth = growth + model.reaction(now, x, torch.ones_like(x[:, 0]))
        return velocity.nan_to_num(0, 0, 0), growth.nan_to_num(0, 0, 0)

    def _noise(self, t: float) -> tuple[Tensor, Tensor]:
        """Increments [N, d] for a unit of time, in opposite pairs, and their variances."""
        x, diffusion = self.x, self.plan.model.diffusion
        if diffusion is None:
            return 0 * x, 0 * x[:1]
        values, half = (
            2 * diffusion(x.new_tensor(t), x).nan_to_num(0, 0, 0),
            self._random.normal(x, len(x) // 2, x.shape[1]),
        )
        draws = torch.cat([half, -half])
        if values.ndim < 3:
            variances = values.reshape(len(values), -1).clamp_min(0).expand(-1, x.shape[1])
            return draws * variances.sqrt(), variances
        variances = values.diagonal(dim1=1, dim2=2).clamp_min(0)
        ridge = torch.diag_embed(1e-4 * variances + torch.finfo(x.dtype).tiny ** 0.5)
        return (torch.linalg.cholesky_ex(values + ridge).L @ draws[..., None])[..., 0], variances

    def _confined(self, x: Tensor, variances: Tensor | None = None) -> Tensor:
        """Points wrapped or reflected. With the step's `variances`, absorption is weighed too."""
        for k, line in enumerate(self.lines):
            low, high, ends = line.domain.low, line.domain.high, line.domain.ends
            if line.domain.periodic:
                x[:, k] = low + (x[:, k] - low) % (high - low)
                continue
            for wall, kind in zip((low, high), ends):
                if kind == "absorbing" and variances is not None:  # a Brownian bridge's chance
                    gaps = ((self.x[:, k] - wall) * (x[:, k] - wall)).clamp_min(0)
                    stays = -(-2 * gaps / variances[:, k]).expm1().nan_to_num(0.0)
                    self.weights = self.weights * stays
            if not line.free:
                x[:, k] = (
                    x[:, k].maximum(2 * low - x[:, k]).minimum(2 * high - x[:, k]).clamp(low, high)
                )
        return x

    def advance(self, end: float, most_steps: int) -> bool:
        """Heun's steps toward the time `end`. Whether it was reached within so many in all."""
        rank = math.ceil(_MOST * len(self.x))
        while self.t != end and len(self.times) < most_steps:
            self.plan.clock.check()
            inside = self.t + (end - self.t) * 1e-6
            (drift, growth), (noise, variances) = self._terms(inside, self.x), self._noise(inside)
            spread = self.x.std(0) + torch.finfo(self.x.dtype).tiny ** 0.4
            speeds = (drift / spread).abs().amax(1) / _TRAVEL
            rate = speeds.maximum((variances / spread**2).amax(1) / _BLUR**2).kthvalue(rank).values
            longest = min(
                self.plan.duration / _FEWEST_STEPS, 1 / (float(rate) + 1e-300), self._step
            )
            h = math.copysign(min(longest / self.fineness, abs(end - self.t)), end - self.t)
            kick = noise * math.sqrt(abs(h))
            guess = self.x + h * drift + kick
            moved = ((guess - self.x) / spread).norm(dim=1)
            later, later_growth = self._terms(self.t + h * (1 - 1e-6), self._confined(guess))
            change = ((later - drift) / spread).norm(dim=1) / (moved + 1e-30)
            self._step = min(_CHANGE / (float(change.kthvalue(rank).values) + 1e-300), 2 * longest)
            if self._step < longest / 2:
                self.times.append(self.t)
                continue
            # A path on which the step is unstable is slowed, and does not fly off.
            damping = 1 / (abs(h) * change).clamp_min(1)[:, None]
            x = self.x + h / 2 * damping * (drift + torch.where(damping < 1, drift, later)) + kick
            self.x = self._confined(x, variances * abs(h))
            if isinstance(growth, Tensor):
                self.weights = self.weights * (h / 2 * (growth + later_growth)).exp()
            self.t = end if h == end - self.t else self.t + h
            self.times.append(self.t)
        return self.t == end
