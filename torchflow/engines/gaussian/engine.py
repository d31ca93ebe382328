"""The step of a Gaussian, or of a mixture, under an affine drift and a uniform diffusion.

Each component stays Gaussian. A step is a row of strides, each short enough to be accurate in time
and to look at the coefficients once in every width that the solution travels. Many strides are
taken in one batch, so a step may pass the times at which the coefficients jump.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchflow.calculus import is_affine
from torchflow.clock import MAX_TRIES, check_time
from torchflow.control import budget
from torchflow.control.state import Interval, Plan, State
from torchflow.deterministic import cumsum
from torchflow.engines.base import Declined, Engine, Step, reserved_for_collocation
from torchflow.equations.diffusion import indefinite
from torchflow.errors import Breakdown
from torchflow.fields.deferred import exact_mixture, of_mixture
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import normal
from torchflow.fields.mixture import Mixture
from torchflow.fields.storage import Record
from torchflow.flows.affine import AffineFlow
from torchflow.mesh.long_march import LONG, can_leap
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
_LEAST_SHARE = 1e-2  # of tol, for the shortest stride, so that it can cross a jump in time
_SAFETY, _MOST_PARTS = 0.8, 16  # of the strides' control
_MOST_STRIDES, _MOST_ENTRIES = 512, 1 << 15  # in a batch; and in all of its components' columns
_RARE = 3.0  # a long run gets this much further into the tails, where another well may begin
_FEW = 16  # strides in a batch, past which each is checked at fewer points and times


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


def _distance(first: Mixture, second: Mixture) -> Tensor:
    """About the relative L² distances [K] between two close mixtures' components."""
    shift = first.whitened((second.means - first.means)[:, :, None])
    turn = first.whitened(second.columns - first.columns)
    squares = shift.square().sum((1, 2)) / 2 + (turn + turn.mT).square().sum((1, 2)) / 8
    squares = squares + turn.diagonal(dim1=1, dim2=2).sum(1).square() / 4
    return squares.sqrt() + (first.log_masses - second.log_masses).abs()


def _ill_posed(stride: Stride) -> str | None:
    if not stride.generators.sum().isfinite():
        return "a coefficient is not finite"
    noise = unpacked(stride.generators)[2].flatten(0, 1)
    if stride.model.diffusion and (indefinite(noise).any() or (stride.h[0] < 0 and noise.any())):
        return "the diffusion is ill-posed"
    return None


def _linear_along(plan: Plan, stride: Stride, path: Tensor, kept: int, random: Randomness) -> bool:
    """Whether the drift has a stride's slope, and the diffusion is uniform, around the path of
    each of the first `kept`."""
    slopes = unpacked(stride.generators)[0] * stride.unit[:, None] / stride.unit
    count, nodes, d = slopes.shape[:3]
    looks = range(nodes) if count <= _FEW else range(nodes // 2, nodes // 2 + 1)
    # One call for all times, unless a diffusion matrix at each point could fill the memory.
    for k in [list(looks)] if d <= _FEW else [[k] for k in looks]:
        cloud = stride.cloud(path.repeat(len(k) * max(_CHECKS // nodes, 1), 1, 1), random)
        cloud = cloud.view(count, 2 * len(stride.before.means), len(k), -1, d)[:kept].nan_to_num()
        cloud = cloud.transpose(1, 2).reshape(kept * len(k), -1, d)
        if can_leap(plan) and slopes.diagonal(0, 2, 3).abs().max() * plan.duration > LONG:
            cloud = torch.cat([cloud, cloud.mean(1, keepdim=True).lerp(cloud, _RARE)], 1)
        x = torch.cat([stride.origin.expand(len(cloud), 1, d), cloud], 1)
        found = stride.model.values(stride.times.view(count, nodes)[:kept, k].flatten(), x)
        uniform = (found.diffusion == found.diffusion[:, :1]).all()
        if not is_affine(found.drift, x, slopes[:kept, k].flatten(0, 1)) & uniform:
            return False
    return True


class _Span(NamedTuple):
    """A stride that is yet to be taken: its ends, and where the coefficients are smooth."""

    start: float
    end: float
    interval: Interval

    def split(self, excess: float, spreading: bool = False) -> list["_Span"]:
        """Into equal parts, if it is `excess` times too long. A field that is `spreading` widens
        fastest at first, so its first part is split again."""
        parts = math.ceil(min(excess / _SAFETY, _MOST_PARTS)) if excess > 1 else 1
        shares = [1 / (parts * _MOST_PARTS)] * spreading + [k / parts for k in range(1, parts)]
        inner = (self.start + share * (self.end - self.start) for share in shares)
        return [_Span(a, b, self.interval) for a, b in pairwise([self.start, *inner, self.end])]


def _shortened(spans: list[_Span], excesses: list[float], spreading: bool) -> list[_Span]:
    """Split by their `excesses`. One that is not finite says nothing, except of the first."""
    parts = list[_Span]()
    for span, excess in zip(spans, excesses):
        unknown = 1 if parts else _MOST_PARTS
        parts += span.split(excess if excess < math.inf else unknown, spreading and not parts)
    return parts


def _spans(plan: Plan, t: float, interval: Interval) -> list[_Span]:
    """Those of one step. If the interval ends at a stop, they go on to later stops."""
    sign, longest = math.copysign(1, interval[1] - t), plan.duration / budget.FEWEST_STEPS
    if (h := budget.within(longest, interval[1] - t)) != interval[1] - t:
        return [_Span(t, t + h, interval)]
    output = min((s for s in plan.outputs if sign * (s - t) > 0), key=lambda s: abs(s - t))
    most = min(abs(output - t), longest) if interval[1] in plan.stops else 0
    ends = {s for s in (*plan.stops, output) if abs(h) <= sign * (s - t) <= most}
    stops = sorted(ends, reverse=sign < 0)
    while stops and t + (stops[-1] - t) != stops[-1]:  # the step must end exactly on one
        stops.pop()
    return [_Span(t, interval[1], interval), *(_Span(a, b, (a, b)) for a, b in pairwise(stops))]


@dataclass
class _March:
    """The adaptive strides of one step."""

    plan: Plan
    mixture: Mixture
    t: float
    error: float = 0.0
    distance: float = 0.0  # that the means have travelled, in widths

    def _errors(self, stride: Stride) -> tuple[Tensor, Tensor]:
        """How many times too long each stride [S] is for its error in time, and the errors [S] of
        all strides up to each."""
        plan, starts, count = self.plan, stride.starts, len(stride.h)
        if plan.model.autonomous:
            return 0 * stride.h, 0 * stride.h
        own, whole = (_distance(stride.ends, u).view(count, -1).amax(1) for u in stride.coarse())
        places = (1 + starts.means.abs() / starts.widths).view(count, -1).norm(dim=1)
        shares = (stride.h.abs() / plan.duration).clamp_min(_LEAST_SHARE)
        allowed = plan.tol * shares + 300 * torch.finfo(places.dtype).eps * places
        return (own / allowed) ** (1 / stride.order), whole / OVERSTATED

    def advance(self, spans: list[_Span], random: Randomness) -> Declined | None:
        """Stride over the `spans`, or as far as the closed form holds. Of each batch, the strides
        before the first that is too long are kept, and those that are too long are split."""
        plan, rejected, components = self.plan, 0, len(self.mixture.means)
        room = most = min(max(_MOST_ENTRIES // self.mixture.columns.numel(), 1), _MOST_STRIDES)
        for _ in range(plan.max_steps + MAX_TRIES):
            check_time()
            batch, count = spans[:room], min(room, len(spans))
            if rejected > MAX_TRIES or batch[0].end == self.t:
                break
            times, lengths, intervals = zip(*((a, b - a, within) for a, b, within in batch))
            stride = Stride(plan.model, self.mixture, times, lengths, intervals)
            if reason := _ill_posed(stride):
                if count == 1:
                    return Declined(reason)
                room = count // 2
                continue
            starts, ends = stride.starts, stride.ends
            path, gaps = stride.path(_LEVELS if count <= _FEW else _LEVELS // 2)
            widths = starts.widths.minimum(ends.widths)
            moves = path.diff(dim=0).abs().sum(0) / widths, (ends.widths / starts.widths).log()
            distances, widenings, gaps = (
                part.abs().view(count, -1).amax(1) for part in (*moves, gaps / widths)
            )
            # How many times too long each stride is. Past one that is wrong, the path is unknown.
            (in_time, errors), so_far = self._errors(stride), self.distance + cumsum(distances, 0)
            gaps = gaps / (_FINEST * (so_far - distances)).clamp_min(1)
            known = (in_time <= 1).long().cumprod(0).bool()
            excesses = in_time.maximum(gaps.maximum(widenings / _WIDENING).where(known, 0)).tolist()
            kept = next((k for k, excess in enumerate(excesses) if not excess <= 1), count)
            rejected, reached = rejected + 1, ends[: kept * components]
            if kept and not _linear_along(plan, stride, path, kept, random):
                if kept == 1 and max(distances[0], widenings[0]) <= 1:
                    reason = "further on, the drift is not affine in x or the diffusion varies"
                    return Declined(reason, plan.max_steps, longest=abs(float(stride.h[0])))
                if kept == 1:
                    spans[:1] = batch[0].split(2 * _SAFETY)
                room = max(kept // 2, 1)
                continue
            if kept and not _precise(plan, reached):
                if kept == 1:
                    return Declined("the Gaussian is too thin for a covariance to describe it")
                room = kept // 2
                continue
            if kept:
                self.mixture, self.t = reached[-components:], batch[kept - 1].end
                self.error += float(errors[kept - 1])
                self.distance, room, rejected = float(so_far[kept - 1]), min(2 * room, most), 0
            spreading = kept < count and bool(widenings[kept] > _WIDENING)
            spans[:count] = _shortened(batch[kept:], excesses[kept:], spreading)
            if not spans:
                return None
        return Declined("the coefficients or the Gaussian change too abruptly")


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
        mixture = memory or exact_mixture(start) or single_gaussian(start, plan.tol)
        if mixture is None and (steps or not (mixture := normal.mixture_in(start))):
            return Declined("the field is neither a Gaussian nor a known mixture of them", steps)
        spans, march = _spans(plan, state.t, interval), _March(plan, mixture, state.t)
        if (declined := march.advance(spans, Randomness(steps))) and march.t == state.t:
            return declined
        h = march.t - state.t
        after, density = march.mixture, plan.model.density
        if len(after.means) == 1:
            return Step(_carried(start, after), h, None, density, march.error, stiff=True)
        try:
            tol = budget.attainable(_FIT * plan.tol, start.outline)
            result = of_mixture(after, tol, partial(normal.fitted, after, tol, plan.effort))
        except Breakdown as error:
            return Declined(f"the mixture has no train: {error.cause}", pause=plan.max_steps)
        return Step(result, h, after, density, march.error, space_error=result.tol, stiff=True)

    def output(self, plan: Plan, state: State, tol: float) -> Expansion:
        u, finish = state.expansion, partial(super().output, plan, state, tol)
        return of_mixture(mixture, tol, finish) if (mixture := exact_mixture(u)) else finish()

    def encode(self, memory: Mixture) -> Record:
        return {name: part.cpu() for name, part in vars(memory).items()}

    def decode(self, record: Record, like: Tensor) -> Mixture | None:
        # Format 1 gives every engine the memory of all.
        return Mixture(**record).to(like) if "means" in record else None
