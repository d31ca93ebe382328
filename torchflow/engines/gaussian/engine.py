"""The step of a Gaussian, or of a mixture, under an affine drift and a uniform diffusion.

Each component stays Gaussian. A step is a row of strides, each short enough to be accurate in time
and to look at the coefficients once in every width that the solution travels.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.calculus import is_affine
from torchflow.clock import MAX_TRIES
from torchflow.control import budget
from torchflow.control.state import Interval, Plan, State
from torchflow.engines.base import Declined, Engine, Step, reserved_for_collocation
from torchflow.equations.diffusion import indefinite
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import normal
from torchflow.fields.mixture import Mixture
from torchflow.fields.storage import Record
from torchflow.flows.affine import AffineFlow
from torchflow.randomness import Randomness
from torchflow.sde.gaussians import OVERSTATED, Stride, single_gaussian
from torchflow.sde.linear import unpacked
from torchflow.space.frames import Frame

_PRECISION = 1 / 300  # of tol: what rounding may cost in a thin frame
_FIT = 1 / 10  # of tol: the error of a mixture's train, which no later step inherits
_LEVELS = 7  # the means' path is checked at 2^this points in each exponential
_CHECKS = 4  # pairs of random points around each of those, over all times of a stride
# The gap between checks is a width, or this share of the distance so far, which bounds the cost.
_FINEST = 2.0**-13
_WIDENING = math.log(8)  # in one stride, since the checks are drawn from its two ends alone
_LEAST_SHARE = 1e-3  # of tol, for the shortest stride, so that it can cross a jump in time
_ORDER, _SAFETY, _MOST_CHANGE = 4, 0.8, 16.0  # of the strides' control


def _obstacle(plan: Plan, expansion: Expansion) -> str | None:
    """Why the closed form does not apply, if it does not."""
    model = plan.model
    if not model.linear or model.drift is None:
        return "the equation is a user's own" if model.custom else "the equation has a reaction"
    if not model.structure.affine:
        return f"the {model.drift.name} is not affine in x"
    if not model.gaussian:
        return "the diffusion varies in x"
    if any(line.basis.kind not in ("open", "window") for line in expansion.outline.lines):
        return "an axis is not open"
    if reserved := reserved_for_collocation(plan):
        return reserved
    return None if isinstance(plan.flow, AffineFlow) else f"flow={plan.flow.name!r} was given"


def _carried(expansion: Expansion, gaussian: Mixture) -> Expansion:
    """A single Gaussian's train stays as it is, in a new frame."""
    chart = expansion.chart.standardized()
    after = replace(chart, frame=Frame.spanned(gaussian.columns[0], gaussian.means[0]))
    gain = chart.log_volume - after.log_volume + float(gaussian.log_masses[0])
    return Expansion(expansion.train.scaled(gain), after, expansion.tol)


def _precise(plan: Plan, mixture: Mixture) -> bool:
    """Whether rounding spares the thinnest direction. A covariance squares the condition."""
    shapes = mixture.columns / mixture.widths[:, :, None]
    if not (shapes.isfinite().all() and mixture.heights.isfinite().all()):
        return False
    condition = float(torch.linalg.cond(shapes).max()) ** (2 if plan.model.diffusion else 1)
    return condition * torch.finfo(shapes.dtype).eps < _PRECISION * plan.tol


def _distance(first: Mixture, second: Mixture) -> float:
    """About the largest relative L² distance between two close mixtures' components."""
    shift = first.whitened((second.means - first.means)[:, :, None])
    turn = first.whitened(second.columns - first.columns)
    squares = shift.square().sum((1, 2)) / 2 + (turn + turn.mT).square().sum((1, 2)) / 8
    squares = squares + turn.diagonal(dim1=1, dim2=2).sum(1).square() / 4
    return float((squares.sqrt() + (first.log_masses - second.log_masses).abs()).max())


def _ill_posed(stride: Stride) -> str | None:
    if not stride.generators.sum().isfinite():
        return "a coefficient is not finite"
    noise = unpacked(stride.generators)[2]
    if stride.model.diffusion and (indefinite(noise).any() or (stride.h < 0 and noise.any())):
        return "the diffusion is ill-posed"
    return None


def _linear_along(stride: Stride, path: Tensor, random: Randomness) -> bool:
    """Whether the drift has the stride's slope, and the diffusion is uniform, around the path."""
    slopes = unpacked(stride.generators)[0] * stride.unit[:, None] / stride.unit
    path = path.repeat(max(_CHECKS // len(slopes), 1), 1, 1)
    for t, slope in zip(stride.times, slopes, strict=True):
        x = torch.cat([stride.origin[None], stride.cloud(path, random).nan_to_num()])
        found = stride.model.values(t, x)
        if not is_affine(found.drift, x, slope) & (found.diffusion == found.diffusion[0]).all():
            return False
    return True


@dataclass
class _March:
    """The adaptive strides of one step."""

    plan: Plan
    mixture: Mixture
    t: float
    error: float = 0.0
    distance: float = 0.0  # that the means have travelled, in widths

    def _allowed_error(self, h: float) -> float:
        means, widths, plan = self.mixture.means, self.mixture.widths, self.plan
        rounding = torch.finfo(means.dtype).eps * float((1 + means.abs() / widths).norm())
        return plan.tol * max(abs(h) / plan.duration, _LEAST_SHARE) + 300 * rounding

    def advance(self, end: float, interval: Interval, random: Randomness) -> Declined | None:
        """Stride on to the time `end`, or as far as the closed form holds."""
        plan, size, rejected = self.plan, abs(end - self.t), 0
        while self.t != end:
            plan.clock.check()
            before, h = self.mixture, budget.within(size, end - self.t)
            if rejected > MAX_TRIES or self.t + h == self.t:
                return Declined("the coefficients or the Gaussian change too abruptly")
            stride = Stride(plan.model, before, self.t, h, interval)
            if reason := _ill_posed(stride):
                return Declined(reason)
            after, (path, gaps) = stride.after, stride.path(_LEVELS)
            error = 0.0 if plan.model.autonomous else _distance(after, stride.coarse())
            widths = before.widths.minimum(after.widths)
            distance = float((path.diff(dim=0).abs().sum(0) / widths).max())
            widening = float((after.widths / before.widths).log().abs().max())
            # How many times too long the stride is, by each measure.
            excesses = (
                (error / self._allowed_error(h)) ** (1 / _ORDER),
                float((gaps / widths).max()) / max(1.0, _FINEST * self.distance),
                widening / _WIDENING,
            )
            excess = max(excesses) if math.isfinite(sum(excesses)) else math.inf
            size = abs(h) * min(max(_SAFETY / (excess + 1e-9), 1 / _MOST_CHANGE), _MOST_CHANGE)
            if excess > 1:
                rejected += 1
            elif not _linear_along(stride, path, random):
                if max(distance, widening) <= 1:
                    reason = "further on, the drift is not affine in x or the diffusion varies"
                    return Declined(reason, pause=plan.max_steps, longest=abs(h))
                size, rejected = abs(h) / 2, rejected + 1
            elif not _precise(plan, after):
                return Declined("the Gaussian is too thin for a covariance to describe it")
            else:
                self.mixture, self.t = after, end if h == end - self.t else self.t + h
                self.error += error / OVERSTATED
                self.distance, rejected = self.distance + distance, 0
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
        mixture = memory or single_gaussian(start, plan.tol)
        if mixture is None and (steps or not (mixture := normal.mixture_in(start))):
            return Declined("the field is neither a Gaussian nor a known mixture of them", steps)
        remaining, march = interval[1] - state.t, _March(plan, mixture, state.t)
        h = budget.within(plan.duration / budget.FEWEST_STEPS, remaining)
        end = interval[1] if h == remaining else state.t + h
        if declined := march.advance(end, interval, Randomness(steps)):
            if march.t == state.t:
                return declined
            h = march.t - state.t
        after, density = march.mixture, plan.model.density
        if len(after.means) == 1:
            return Step(_carried(start, after), h, None, density, march.error, stiff=True)
        try:
            tol = budget.attainable(_FIT * plan.tol, start.chart)
            result = normal.fitted(after, tol, plan.effort)
        except Breakdown as error:
            return Declined(f"the mixture has no train: {error.cause}", pause=plan.max_steps)
        return Step(result, h, after, density, march.error, space_error=result.tol, stiff=True)

    def encode(self, memory: Mixture) -> Record:
        return {name: part.cpu() for name, part in vars(memory).items()}

    def decode(self, record: Record, like: Tensor) -> Mixture | None:
        # Format 1 gives every engine the memory of all.
        return Mixture(**record).to(like) if "means" in record else None
