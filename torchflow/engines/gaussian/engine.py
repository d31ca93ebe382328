"""The step of a Gaussian, or of a mixture, under an affine drift and a uniform diffusion.

Each component stays Gaussian. A march is a row of strides, each short enough to be accurate in time
and to look at the coefficients once in every width that the solution travels. Many strides are
taken in one batch, past jumps of the coefficients and past outputs. The mixtures at those wait in
the engine's memory, and each is then a step of the run.
"""

import bisect
import math
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchflow.calculus import is_affine
from torchflow.clock import MAX_TRIES, check_time
from torchflow.control import budget
from torchflow.control.state import Interval, Plan, State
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
_MARKED = 4  # strides of a full batch, for each mark that a march passes
_CANCELLED = 32.0  # a batch's origin, over a mean's size and width: the factor on rounding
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


def _carried(expansion: Expansion, before: Mixture, gaussian: Mixture) -> Expansion:
    """A single Gaussian's train stays as it is, in a new frame."""
    chart = expansion.chart.standardized()
    after = replace(chart, frame=Frame.spanned(gaussian.columns[0], gaussian.means[0]))
    gain = chart.log_volume - after.log_volume + float(gaussian.log_masses - before.log_masses)
    return Expansion(expansion.train.scaled(gain), after, expansion.tol)


def _precise(plan: Plan, mixture: Mixture) -> bool:
    """Whether rounding spares the thinnest direction. A covariance squares the condition."""
    shapes = mixture.columns / mixture.widths[:, :, None]
    if not (shapes.isfinite().all() and mixture.heights.isfinite().all()):
        return False
    condition = float(torch.linalg.cond(shapes).max()) ** (2 if plan.model.diffusion else 1)
    return condition * torch.finfo(shapes.dtype).eps < _PRECISION * plan.tol


def _near_the_origin(stride: Stride) -> int:
    """How many strides, one at least, end where rounding the origin does not blur the means."""
    sizes = stride.ends.means.abs() + stride.ends.widths
    near = (stride.origin.abs() <= _CANCELLED * sizes).reshape(len(stride.h), -1).all(1)
    return max(int(near.cumprod(0).sum()), 1)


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


def _room(mixture: Mixture) -> int:
    """For strides in a batch."""
    return min(max(_MOST_ENTRIES // mixture.columns.numel(), 1), _MOST_STRIDES)


def _spans(plan: Plan, t: float, marks: list[float]) -> list[_Span]:
    """From t to the last of the `marks`, with an end at each of those and at each stop."""
    first, last = (bisect.bisect(plan.stops, s) for s in sorted((t, marks[-1])))
    ends = sorted({t, *marks, *plan.stops[first:last]}, reverse=marks[-1] < t)
    return [_Span(a, b, (a, b)) for a, b in pairwise(ends)]


class _Reached(NamedTuple):
    """The mixture at the time t, and the error of the march up to there."""

    t: float
    mixture: Mixture
    error: float = 0.0


@dataclass
class _March:
    """Adaptive strides from `now`. The mixtures at the `marks` are kept as it passes them."""

    plan: Plan
    now: _Reached
    marks: set[float]
    passed: list[_Reached] = field(default_factory=list)
    distance: float = 0.0  # that the means have travelled since the last mark, in widths

    def _travelled(self, batch: list[_Span], distances: list[float]) -> list[float]:
        """The `distance` before each stride, and after the last."""
        found = [self.distance]
        for span, distance in zip(batch, distances):
            found.append(0.0 if span.end in self.marks else found[-1] + distance)
        return found

    def _keep(self, batch: list[_Span], ends: Mixture, errors: list[float]) -> None:
        count, earlier = len(self.now.mixture.means), self.now.error
        for k, span in enumerate(batch):
            if span.end in self.marks or span is batch[-1]:
                self.now = _Reached(
                    span.end, ends[k * count : (k + 1) * count], earlier + errors[k]
                )
                self.passed += [self.now] * (span.end in self.marks)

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
        plan, rejected, components = self.plan, 0, len(self.now.mixture.means)
        room = most = _room(self.now.mixture)
        for _ in range(plan.max_steps + MAX_TRIES):
            check_time()
            batch, count = spans[:room], min(room, len(spans))
            if rejected > MAX_TRIES or batch[0].end == self.now.t:
                break
            times, lengths, intervals = zip(*((a, b - a, within) for a, b, within in batch))
            stride = Stride(plan.model, self.now.mixture, times, lengths, intervals)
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
            (in_time, errors), so_far = (
                self._errors(stride),
                self._travelled(batch, distances.tolist()),
            )
            gaps = gaps / (_FINEST * gaps.new_tensor(so_far[:-1])).clamp_min(1)
            known = (in_time <= 1).long().cumprod(0).bool()
            excesses = in_time.maximum(gaps.maximum(widenings / _WIDENING).where(known, 0)).tolist()
            kept = next((k for k, excess in enumerate(excesses) if not excess <= 1), count)
            kept = min(kept, _near_the_origin(stride))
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
                self._keep(batch[:kept], reached, errors.cummax(0).values.tolist())
                self.distance, room, rejected = so_far[kept], min(2 * room, most), 0
            spreading = kept < count and bool(widenings[kept] > _WIDENING)
            spans[:count] = _shortened(batch[kept:], excesses[kept:], spreading)
            if not spans:
                return None
        return Declined("the coefficients or the Gaussian change too abruptly")


def _marched(plan: Plan, state: State, mixture: Mixture, end: float) -> list[_Reached] | Declined:
    """The mixture now, and at the next marks up to `end`, as far as the closed form holds."""
    now = _Reached(state.t, mixture)
    marks = budget.marks(plan, state.t, end, max(_room(mixture) // _MARKED, budget.FEWEST_STEPS))
    while True:
        march = _March(plan, now, set(marks))
        try:
            declined = march.advance(_spans(plan, state.t, marks), Randomness(state.totals.steps))
        except Exception:  # it will recur, but the outputs before it must first be handed over
            if not (marks := marks[: len(marks) // 2]):
                raise
            continue
        if declined and march.now is now:
            return declined
        return [now, *march.passed] + [march.now] * (march.now.t not in march.marks)


class GaussianEngine(Engine):
    """Its memory is the mixture now, and those that wait."""

    name = "gaussian"
    runs_ahead = True

    @torch.no_grad()
    def step(
        self, plan: Plan, state: State, memory: list[_Reached] | None, interval: Interval
    ) -> Step | Declined:
        start, steps = state.expansion, state.totals.steps
        if obstacle := _obstacle(plan, start):
            return Declined(obstacle)
        if not memory or len(memory) == 1:
            mixture = memory[0].mixture if memory else exact_mixture(start)
            mixture = mixture or single_gaussian(start, plan.tol)
            if not mixture and (not steps or state.engine == self.name):
                mixture = normal.mixture_in(start)
            if not mixture:
                return Declined(
                    "the field is neither a Gaussian nor a known mixture of them", steps
                )
            free = state.totals.longest == math.inf and state.totals.layer_end is None
            found = _marched(plan, state, mixture, plan.outputs[-1] if free else interval[1])
            if isinstance(found, Declined):
                return found
            memory = found
        (_, before, earlier), (t, after, error) = memory[:2]
        error = math.sqrt(error**2 - earlier**2)  # the run adds its steps' errors in squares
        step = Step(start, t - state.t, memory[1:], plan.model.density, error, stiff=True, end=t)
        if len(after.means) == 1:
            return replace(step, expansion=_carried(start, before, after))
        try:
            tol = budget.attainable(_FIT * plan.tol, start.outline)
            result = of_mixture(after, tol, partial(normal.fitted, after, tol, plan.effort))
        except Breakdown as failure:
            return Declined(f"the mixture has no train: {failure.cause}", pause=plan.max_steps)
        return replace(step, expansion=result, space_error=result.tol)

    def output(self, plan: Plan, state: State, tol: float) -> Expansion:
        u, finish = state.expansion, partial(super().output, plan, state, tol)
        return of_mixture(mixture, tol, finish) if (mixture := exact_mixture(u)) else finish()

    def encode(self, memory: list[_Reached]) -> Record:
        parts = ({name: p.cpu().clone() for name, p in vars(u.mixture).items()} for u in memory)
        return {"reached": [[u.t, mixture, u.error] for u, mixture in zip(memory, parts)]}

    def decode(self, record: Record, like: Tensor) -> list[_Reached] | None:
        # Earlier files hold one mixture, if any. Format 1 gives every engine the memory of all.
        found = [(math.nan, record, 0.0)] if "means" in record else record.get("reached", ())
        return [_Reached(t, Mixture(**parts).to(like), error) for t, parts, error in found] or None
