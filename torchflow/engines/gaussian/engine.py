"""The step of a Gaussian, or of a mixture, under an affine drift and a uniform diffusion.

Each component stays Gaussian. A step is a row of strides, each short enough to be accurate in time
and to look at the coefficients once in every width that the solution travels.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.control import budget
from torchflow.control.state import Interval, Plan, State
from torchflow.engines.base import Declined, Engine, Step, reserved_for_collocation
from torchflow.engines.gaussian.stride import Stride, Unfit, stride
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import normal
from torchflow.fields.mixture import Mixture
from torchflow.fields.storage import Record
from torchflow.flows.affine import AffineFlow
from torchflow.randomness import Randomness
from torchflow.space.frames import Frame

_STEPS = 4  # in a run, so that callbacks see more than its ends
_PURITY = 1 / 30  # of tol: what a Gaussian start may have in its higher modes
_PRECISION = 1 / 300  # of tol: what rounding may cost in a thin frame
_FIT = 1 / 10  # of tol: the error of a mixture's train, which no later step inherits
# The gap between checks is a width, or on a longer journey this share of it, which bounds the cost.
_FINEST = 2.0**-13
_WIDENING = math.log(8)  # in one stride, since the checks are drawn from its two ends alone
_LEAST_SHARE = 1e-3  # of tol, for the shortest stride, so that it can cross a jump in time
_OVERSTATED = 4.0  # the coarse scheme's error over the fine one's, at the least
_ORDER, _SAFETY, _MOST_CHANGE = 4, 0.8, 16.0  # of the strides' control
_MAX_REJECTIONS = 60  # in a row
_THIN = "the Gaussian is too thin for a covariance to describe it"


def _obstacle(plan: Plan, expansion: Expansion) -> str | None:
    model = plan.model
    if not model.linear or model.drift is None:
        return "the equation is a user's own" if model.custom else "the equation has a reaction"
    if not model.structure.affine:
        return f"the {model.drift.name} is not affine in x"
    if not model.gaussian:
        return "the diffusion varies in x"
    if any(line.basis.kind != "open" for line in expansion.chart.lines):
        return "an axis is not open"
    if reserved := reserved_for_collocation(plan):
        return reserved
    return None if isinstance(plan.flow, AffineFlow) else f"flow={plan.flow.name!r} was given"


def _single(expansion: Expansion, tol: float) -> Mixture | None:
    """The Gaussian that is the first mode of the field's chart, if the field is no more."""
    chart, train = expansion.chart.standardized(), expansion.train
    if max(train.ranks) > 1:
        return None
    pairs = zip(chart.lines, train.cores, strict=True)
    rest = torch.cat([line.basis.analysis[1:] @ core.flatten() for line, core in pairs])
    if not rest.norm() < _PURITY * tol:
        return None
    columns = chart.frame.columns[None]
    return Mixture(columns.new_zeros(1), -columns @ chart.frame.offset, columns)


def _carried(expansion: Expansion, gaussian: Mixture) -> Expansion:
    """A single Gaussian's train stays as it is, in a new frame."""
    chart = expansion.chart.standardized()
    after = replace(chart, frame=Frame.spanned(gaussian.columns[0], gaussian.means[0]))
    gain = chart.log_volume - after.log_volume + float(gaussian.log_masses[0])
    return Expansion(expansion.train.scaled(gain), after, expansion.tol)


def _precise(plan: Plan, mixture: Mixture) -> bool:
    shapes = mixture.columns / mixture.widths[:, :, None]
    if not (shapes.isfinite().all() and mixture.heights.isfinite().all()):
        return False
    condition = float(torch.linalg.cond(shapes).max()) ** (2 if plan.model.diffusion else 1)
    return condition * torch.finfo(shapes.dtype).eps < _PRECISION * plan.tol


@dataclass
class _Journey:
    """The strides of one step."""

    plan: Plan
    mixture: Mixture
    t: float
    error: float = 0.0
    distance: float = 0.0  # in widths

    def _excess(self, tried: Stride, h: float) -> float:
        """How many times too long the stride is."""
        mixture, plan = self.mixture, self.plan
        noise = torch.finfo(mixture.means.dtype).eps * (1 + mixture.means.abs() / mixture.widths)
        allowed = plan.tol * max(abs(h) / plan.duration, _LEAST_SHARE) + 300 * float(noise.norm())
        excesses = (
            (tried.error / allowed) ** (1 / _ORDER),
            tried.leap / max(1.0, _FINEST * self.distance),
            tried.widening / _WIDENING,
        )
        return max(excesses) if math.isfinite(sum(excesses)) else math.inf

    def go(self, end: float, interval: Interval, random: Randomness) -> Declined | None:
        """Stride on to the time `end`, or as far as the closed form holds."""
        size, rejected = abs(end - self.t), 0
        while self.t != end:
            self.plan.clock.check()
            h = budget.within(size, end - self.t)
            if rejected > _MAX_REJECTIONS or self.t + h == self.t:
                return Declined("the coefficients or the Gaussian change too abruptly")
            try:
                tried = stride(self.plan.model, self.mixture, self.t, h, interval, random)
            except Unfit as error:
                return Declined(str(error))
            excess = self._excess(tried, h)
            size = abs(h) * min(max(_SAFETY / (excess + 1e-9), 1 / _MOST_CHANGE), _MOST_CHANGE)
            if excess > 1:
                rejected += 1
            elif not tried.holds:
                if max(tried.distance, tried.widening) <= 1:
                    reason = "further on, the drift is not affine in x or the diffusion varies"
                    return Declined(reason, pause=self.plan.max_steps, longest=abs(h))
                size, rejected = abs(h) / 2, rejected + 1
            elif not _precise(self.plan, tried.after):
                return Declined(_THIN)
            else:
                self.mixture, self.t = tried.after, end if h == end - self.t else self.t + h
                self.error += tried.error / _OVERSTATED
                self.distance, rejected = self.distance + tried.distance, 0
        return None


class GaussianEngine(Engine):
    """Its memory is the mixture, if there is more than one component."""

    name = "gaussian"

    @torch.no_grad()
    def step(
        self, plan: Plan, state: State, memory: Mixture | None, interval: Interval
    ) -> Step | Declined:
        start, steps = state.expansion, state.totals.steps
        if obstacle := _obstacle(plan, start):
            return Declined(obstacle)
        mixture = memory or _single(start, plan.tol)
        if mixture is None and (steps or not (mixture := normal.mixture_in(start))):
            return Declined("the field is neither a Gaussian nor a known mixture of them")
        remaining, journey = interval[1] - state.t, _Journey(plan, mixture, state.t)
        h = budget.within(plan.duration / _STEPS, remaining)
        end = interval[1] if h == remaining else state.t + h
        if declined := journey.go(end, interval, Randomness(steps)):
            if journey.t == state.t:
                return declined
            h = journey.t - state.t
        after, density = journey.mixture, plan.model.density
        if len(after.means) == 1:
            return Step(_carried(start, after), h, None, density, journey.error, stiff=True)
        try:
            tol = budget.attainable(_FIT * plan.tol, start.chart)
            result = normal.fitted(after, tol, plan.effort)
        except Breakdown as error:
            return Declined(f"the mixture has no train: {error.cause}", pause=plan.max_steps)
        return Step(result, h, after, density, journey.error, space_error=result.tol, stiff=True)

    def encode(self, memory: Mixture) -> Record:
        return {name: part.cpu() for name, part in vars(memory).items()}

    def decode(self, record: Record, like: Tensor) -> Mixture | None:
        # Format 1 gives every engine the memory of all.
        return Mixture(**record).to(like) if "means" in record else None
