"""The step of a Gaussian, or of a mixture, under an affine drift and a uniform diffusion.

Each component stays Gaussian. A march is a row of strides, each short enough to be accurate in time
and to look at the coefficients once in every width that the solution travels. Many strides are
taken in one batch, past jumps of the coefficients and past outputs. The mixtures at those wait in
the engine's memory, and each is then a step of the run.
"""

import bisect
import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchflow.calculus import is_affine
from torchflow.clock import MAX_TRIES, check_time
from torchflow.control import budget
from torchflow.control.state import Interval, Plan, State
from torchflow.deterministic import cumsum, median
from torchflow.engines.base import Declined, Engine, Step, reserved_for_collocation
from torchflow.equations.diffusion import indefinite
from torchflow.errors import Breakdown
from torchflow.fields.deferred import exact_mixture, of_mixture
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import normal
from torchflow.fields.mixture import Mixture
from torchflow.fields.storage import Record
from torchflow.flows.affine import AffineFlow
from torchflow.mesh.grouping import Apart
from torchflow.mesh.long_march import LONG, can_leap
from torchflow.randomness import Randomness
from torchflow.sde.gaussians import OVERSTATED, Span, Stride, room_for, single_gaussian
from torchflow.sde.linear import unpacked
from torchflow.space.frames import Frame
from torchflow.space.line import Lines

_PRECISION = 1 / 300  # of tol: what rounding may cost in a thin frame
_FIT = 1 / 10  # of tol: the error of a mixture's train, which no later step inherits
_LEVELS = 7  # the means' path is checked at 2^this points in each exponential
_CHECKS = 4  # pairs of random points around each of those, over all times of a stride
# The gap between checks is a width, or this share of the distance so far, which bounds the cost.
_FINEST = 2.0**-13
_WIDENING = math.log(8)  # in one stride, since the checks are drawn from its two ends alone
_LEAST_SHARE = 1e-2  # of tol, for the shortest stride, so that it can cross a jump in time
_SAFETY, _MOST_PARTS = 0.8, 16  # of the strides' control
_MOST_CHECKED = 1 << 21  # numbers at the points that are checked in one call
_SLOW = 8.0  # times the strides of most members: one that needs more is not waited for
_MARKED = 4  # strides of a full batch, for each mark that a march passes
_CANCELLED = 32.0  # a batch's origin, over a mean's size and width: the factor on rounding
_RARE = 3.0  # a long run gets this much further into the tails, where another well may begin
_FEW = 16  # strides in a batch, past which each is checked at fewer points and times


def obstacle(plan: Plan, lines: Lines = ()) -> str | None:
    """Why the closed form does not apply, if it does not."""
    model = plan.model
    if not model.linear or model.drift is None:
        return "the equation is a user's own" if model.custom else "the equation has a reaction"
    if not model.structure.affine:
        return f"the {model.drift.name} is not affine in x"
    if not model.gaussian:
        return "the diffusion varies in x"
    if any(line.basis.kind not in ("open", "window") for line in lines):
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


def _imprecise(plan: Plan, mixture: Mixture) -> Tensor:
    """Where [K] rounding spoils the thinnest direction. A covariance squares the condition."""
    shapes = mixture.columns / mixture.widths[:, :, None]
    power, finite = 2 if plan.model.diffusion else 1, shapes.sum((1, 2)) + mixture.heights
    errors = torch.linalg.cond(shapes.nan_to_num(0, 0, 0)) ** power * torch.finfo(shapes.dtype).eps
    return ~(finite.isfinite() & (errors < _PRECISION * plan.tol))


def _near_the_origin(stride: Stride) -> int:
    """How many strides, one at least, end where rounding the origin does not blur the means."""
    sizes = stride.ends.means.abs() + stride.ends.widths
    near = stride.origin.abs() <= _CANCELLED * sizes.unflatten(0, (len(stride.h), -1))
    near = near.flatten(1).all(1)
    return max(int(near.cumprod(0).sum()), 1)


def _distance(first: Mixture, second: Mixture) -> Tensor:
    """About the relative L² distances [K] between two close mixtures' components."""
    shift = first.whitened((second.means - first.means)[:, :, None])
    turn = first.whitened(second.columns - first.columns)
    squares = shift.square().sum((1, 2)) / 2 + (turn + turn.mT).square().sum((1, 2)) / 8
    squares = squares + turn.diagonal(dim1=1, dim2=2).sum(1).square() / 4
    return squares.sqrt() + (first.log_masses - second.log_masses).abs()


def _largest(stride: Stride, values: Tensor) -> Tensor:
    """Of values [S K, …], the largest size [M, S] for each member and stride."""
    return stride.by_member(values).abs().flatten(2).amax(2)


def _ill_posed(stride: Stride) -> Tensor:
    """The members [M] that have a coefficient that is not finite, or an ill-posed diffusion."""
    wrong = ~stride.generators.flatten(1).sum(1).isfinite()
    if stride.model.diffusion:
        noise = unpacked(stride.generators)[2]
        wrong |= indefinite(noise.flatten(0, 2)).view(len(noise), -1).any(1)
        wrong |= (stride.h[0] < 0) & noise.flatten(1).any(1)
    return wrong


def _nonlinear(stride: Stride, path: Tensor, kept: int, rare: float, random: Randomness) -> Tensor:
    """The members [M] whose drift departs from a stride's slope, or whose diffusion varies, around
    the path of any of the first `kept`. Past so many relaxation times, `rare` events count."""
    unit = stride.unit[:, None, None, None]
    slopes = unpacked(stride.generators)[0] * unit.mT / unit
    members, count, nodes, d = slopes.shape[:4]
    looks = range(nodes) if count <= _FEW else range(nodes // 2, nodes // 2 + 1)
    far, wrong = bool(slopes.diagonal(0, 3, 4).abs().max() > rare), unit.new_zeros(members).bool()
    path = path.repeat(max(_CHECKS // nodes, 1), 1, 1)
    size = max(_MOST_CHECKED // (2 * path.shape[1] * len(looks) * stride.breadth), 1)
    for part in path.split(size):
        cloud = stride.cloud(part.repeat(len(looks), 1, 1), random)[:, :kept].nan_to_num()
        cloud = cloud.unflatten(2, (-1, len(looks), len(part))).transpose(2, 3)
        cloud = cloud.reshape(members, kept * len(looks), -1, d)
        origin = stride.origin[:, None, None].expand_as(cloud[:, :, :1])
        further = [cloud.mean(2, keepdim=True).lerp(cloud, _RARE)] if far else []
        x = torch.cat([origin, cloud, *further], 2)
        found = stride.model.by_member(stride.times[:kept, list(looks)].flatten(), x, 0)
        affine = torch.vmap(is_affine)(found.drift, x, slopes[:, :kept, list(looks)].flatten(1, 2))
        wrong |= ~affine | (found.diffusion != found.diffusion[:, :, :1]).flatten(1).any(1)
    return wrong


def _split(span: Span, excess: float, spreading: bool = False) -> list[Span]:
    """Into equal parts, if it is `excess` times too long. A field that is `spreading` widens
    fastest at first, so its first part is split again."""
    parts = math.ceil(min(excess / _SAFETY, _MOST_PARTS)) if excess > 1 else 1
    return span.cut([1 / (parts * _MOST_PARTS)] * spreading + [k / parts for k in range(1, parts)])


def _shortened(spans: list[Span], excesses: list[float], spreading: bool) -> list[Span]:
    """Split by their `excesses`. One that is not finite says nothing, except of the first."""
    parts = list[Span]()
    for span, excess in zip(spans, excesses):
        unknown = 1 if parts else _MOST_PARTS
        parts += _split(span, excess if excess < math.inf else unknown, spreading and not parts)
    return parts


def _spans(plan: Plan, t: float, marks: list[float]) -> list[Span]:
    """From t to the last of the `marks`, with an end at each of those and at each stop."""
    first, last = (bisect.bisect(plan.stops, s) for s in sorted((t, marks[-1])))
    ends = sorted({t, *marks, *plan.stops[first:last]}, reverse=marks[-1] < t)
    return [Span(a, b, (a, b)) for a, b in pairwise(ends)]


class Reached(NamedTuple):
    """The mixture at the time t, and the error of the march up to there."""

    t: float
    mixture: Mixture
    error: float = 0.0


@dataclass
class March:
    """Adaptive strides from `now`. The mixtures at the `marks` are kept as it passes them.

    One mixture goes as far as the closed form holds. If the components are members `apart`, each
    with its own row, `Apart` is raised as soon as it fails for any.
    """

    plan: Plan
    now: Reached
    marks: list[float]
    apart: bool = False
    passed: list[Reached] = field(default_factory=list)
    taken: list[Span] = field(default_factory=list)

    def _any(self, wrong: Tensor) -> bool:
        if (found := bool(wrong.any())) and self.apart:
            Apart.check(wrong)
        return found

    @cached_property
    def _marked(self) -> set[float]:
        return set(self.marks)

    def _travelled(self, batch: list[Span], before: Tensor, distances: Tensor) -> Tensor:
        """How far [M, S + 1] the means have come since the last mark, before each stride and after
        the last."""
        sums = pad(before + cumsum(pad(distances, (1, 0)), 1), (1, 0))
        marks = (k + 2 if span.end in self._marked else 0 for k, span in enumerate(batch))
        return sums[:, 1:] - sums[:, [0, *accumulate(marks, max)]]

    def _keep(self, batch: list[Span], ends: Mixture, errors: list[float]) -> None:
        count, earlier = len(self.now.mixture.means), self.now.error
        for k, span in enumerate(batch):
            if span.end in self._marked or span is batch[-1]:
                self.now = Reached(span.end, ends[k * count : (k + 1) * count], earlier + errors[k])
                self.passed += [self.now] * (span.end in self._marked)
        self.taken += batch

    def _errors(self, stride: Stride) -> tuple[Tensor, Tensor]:
        """How many times too long each stride [M, S] is for its error in time, and the errors
        [M, S] of all strides up to each."""
        plan, starts = self.plan, stride.starts
        if plan.model.autonomous:
            return (zeros := stride.h.new_zeros(stride.members, len(stride.h))), zeros
        own, whole = (_largest(stride, _distance(stride.ends, u)) for u in stride.coarse())
        places = stride.by_member(1 + starts.means.abs() / starts.widths).flatten(2).norm(dim=2)
        shares = (stride.h.abs() / plan.duration).clamp_min(_LEAST_SHARE)
        allowed = plan.tol * shares + 300 * torch.finfo(places.dtype).eps * places
        return (own / allowed) ** (1 / stride.order), whole / OVERSTATED

    def advance(self, random: Randomness) -> Declined | None:
        """Stride to the last mark, or as far as the closed form holds. Of each batch, the strides
        before the first that is too long are kept, and those that are too long are split."""
        plan, rejected, first = self.plan, 0, self.now.mixture
        spans, components = _spans(plan, self.now.t, self.marks), len(first.means)
        members = components if self.apart else 1
        room = most = room_for(plan.model, first, members)
        distance = first.means.new_zeros(members, 1)  # since the last mark, in widths
        rare = LONG / plan.duration if can_leap(plan) or self.apart else math.inf
        for _ in range(plan.max_steps + MAX_TRIES):
            check_time()
            batch, count = spans[:room], min(room, len(spans))
            if rejected > MAX_TRIES or batch[0].end == self.now.t:
                break
            stride = Stride(plan.model, self.now.mixture, batch, members)
            if self._any(_ill_posed(stride)):
                if count == 1 and stride.generators.sum().isfinite():
                    return Declined("the diffusion is ill-posed")
                if count == 1:
                    return Declined("a coefficient is not finite")
                room = count // 2
                continue
            starts, ends = stride.starts, stride.ends
            path, gaps = stride.path(_LEVELS if count <= _FEW else _LEVELS // 2)
            widths = starts.widths.minimum(ends.widths)
            moves = path.diff(dim=0).abs().sum(0) / widths, (ends.widths / starts.widths).log()
            distances, widenings, gaps = (_largest(stride, p) for p in (*moves, gaps / widths))
            # How many times too long each stride is. Past one that is wrong, the path is unknown.
            in_time, errors = self._errors(stride)
            so_far = self._travelled(batch, distance, distances)
            gaps = gaps / (_FINEST * so_far[:, :-1]).clamp_min(1)
            known = (in_time <= 1).long().cumprod(1).bool()
            each = in_time.maximum(gaps.maximum(widenings / _WIDENING).where(known, 0))
            if self.apart:
                work = each.nan_to_num(math.inf, math.inf).clamp_min(1).sum(1)
                self._any(work > _SLOW * median(work))
            excesses = each.amax(0).tolist()
            kept = next((k for k, excess in enumerate(excesses) if not excess <= 1), count)
            kept = min(kept, _near_the_origin(stride))
            rejected, reached = rejected + 1, ends[: kept * components]
            if kept and self.apart:  # as many points as if A were constant, or one in each width
                path = path[
                    :: max(int(1 / gaps[:, :kept].max().clamp_min(2**_LEVELS / len(path))), 1)
                ]
            if kept and self._any(_nonlinear(stride, path, kept, rare, random)):
                if kept == 1 and max(distances[0, 0], widenings[0, 0]) <= 1:
                    reason = "further on, the drift is not affine in x or the diffusion varies"
                    return Declined(reason, plan.max_steps, longest=abs(float(stride.h[0])))
                if kept == 1:
                    spans[:1] = _split(batch[0], 2 * _SAFETY)
                room = max(kept // 2, 1)
                continue
            if kept and self._any(_imprecise(plan, reached).view(kept, -1).any(0)):
                if kept == 1:
                    return Declined("the Gaussian is too thin for a covariance to describe it")
                room = kept // 2
                continue
            if kept:
                self._keep(batch[:kept], reached, errors.amax(0).cummax(0).values.tolist())
                distance, room, rejected = so_far[:, kept, None], min(2 * room, most), 0
            spreading = kept < count and bool(widenings[:, kept].max() > _WIDENING)
            spans[:count] = _shortened(batch[kept:], excesses[kept:], spreading)
            if not spans:
                return None
        return Declined("the coefficients or the Gaussian change too abruptly")


def _marched(plan: Plan, state: State, mixture: Mixture, end: float) -> list[Reached] | Declined:
    """The mixture now, and at the next marks up to `end`, as far as the closed form holds."""
    now = Reached(state.t, mixture)
    most = max(room_for(plan.model, mixture) // _MARKED, budget.FEWEST_STEPS)
    marks = budget.marks(plan, state.t, end, most)
    while True:
        march = March(plan, now, marks)
        try:
            declined = march.advance(Randomness(state.totals.steps))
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
        self, plan: Plan, state: State, memory: list[Reached] | None, interval: Interval
    ) -> Step | Declined:
        start, steps = state.expansion, state.totals.steps
        if reason := obstacle(plan, start.outline.lines):
            return Declined(reason)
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

    def encode(self, memory: list[Reached]) -> Record:
        parts = ({name: p.cpu().clone() for name, p in vars(u.mixture).items()} for u in memory)
        return {"reached": [[u.t, mixture, u.error] for u, mixture in zip(memory, parts)]}

    def decode(self, record: Record, like: Tensor) -> list[Reached] | None:
        # Earlier files hold one mixture, if any. Format 1 gives every engine the memory of all.
        found = [(math.nan, record, 0.0)] if "means" in record else record.get("reached", ())
        return [Reached(t, Mixture(**parts).to(like), error) for t, parts, error in found] or None
