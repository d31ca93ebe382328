"""The derivative of Gaussians in closed form, if it keeps them Gaussian.

A drift can be affine at today's parameters while its derivative in them is not, as for a network
whose last layer is zero. That is checked along the whole way.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import torch
from torch import Tensor

from torchflow.calculus import nonlinear_part, slopes, with_stencil
from torchflow.calling import ordinary_tensors
from torchflow.clock import check_time
from torchflow.control.state import Plan
from torchflow.fields.fitting import normal
from torchflow.fields.functional import Integral, on_mixture
from torchflow.fields.mixture import Mixture
from torchflow.gradients.dependencies import inputs_of
from torchflow.gradients.problem import Answer, Problem, relative, warn_if_off
from torchflow.parameters.graph import with_backward
from torchflow.parameters.inputs import Inputs
from torchflow.randomness import Randomness
from torchflow.sde.gaussians import OVERSTATED, Span, Stride, room_for, with_its_mass

_MAX_STRIDES = 4096
_LEVELS = 9  # the means' path is checked at 2^this points in a stride that is the whole run

Loss = Callable[[float, Mixture], list[Tensor]]  # the numbers that the mixture adds at a time


@dataclass(frozen=True, eq=False)
class Carried:
    """The `start` with its graph, under a `plan` whose model has the graph of the `inputs`."""

    plan: Plan
    inputs: Inputs
    start: Mixture
    members: int = 1  # as in `Stride`
    marched: bool = False  # the spans are a march's, and `stays_gaussian` has passed them

    def _levels(self, span: Span) -> int:
        return max(_LEVELS + round(math.log2(abs(span.end - span.start) / self.plan.duration)), 3)

    def _rows(self, spans: Sequence[Span]) -> Iterator[tuple[Mixture, Sequence[Span]]]:
        """Rows of spans of like length, each with the mixture before it."""
        model, now = self.plan.model, self.start.detach()
        room = room_for(model, now, self.members)
        spans = [span for span in spans if span.start != span.end]  # or a loss would count twice
        alike = [list(same) for _, same in groupby(spans, self._levels)]
        for row in (same[k : k + room] for same in alike for k in range(0, len(same), room)):
            check_time()
            yield now, row
            if row[-1] is not spans[-1]:
                now = Stride(model, now, row, self.members).after

    def _stays_gaussian(self, before: Mixture, row: Sequence[Span]) -> bool:
        stride = Stride(self.plan.model, before, row, self.members)
        random, unit, ends = Randomness(), stride.unit[:, None, None], stride.ends
        if not (ends.means.isfinite().all() and ends.columns.isfinite().all()):
            return False
        path, _ = stride.path(levels := self._levels(row[0]))
        path = path[:: len(path) >> levels] if self.members > 1 else path  # as if A were constant
        # A stiff drift covers its way before the second point.
        chord = stride.starts.means.lerp(ends.means, random.uniform(unit, len(path) // 4, 1, 1))
        cloud = stride.cloud(torch.cat([path, chord]), random)
        x = with_stencil(torch.cat([stride.stencil.expand(-1, len(stride.h), -1, -1), cloud], 2))
        with torch.enable_grad():
            found = stride.model.by_member(stride.times[:, stride.times.shape[1] // 3], x, 0)
            values = [drift := found.drift / unit]
            rests = [nonlinear_part(drift, x, slopes(drift, x))]
            if (noise := found.diffusion).requires_grad and noise.shape[2] > 1:
                scales = unit[..., None] * unit[..., None, :]
                square = noise.shape[3] > x.shape[3]
                values.append(noise := noise / (scales.flatten(3) if square else unit**2))
                rests.append(noise - noise[:, :, :1])
        # Members have sizes of their own, or two with opposite rows would cancel.
        sizes, inputs = 1 + random.uniform(x, self.members, 1, 1, 1), self.inputs
        weights = [sizes * random.normal(x, *part.shape[1:]) for part in values]
        pulls = (inputs.split(inputs.pull(parts, weights)) for parts in (rests, values))
        limit = torch.finfo(self.plan.model.dtype).eps ** 0.5
        return all(bool(rest.norm() <= limit * whole.norm()) for rest, whole in zip(*pulls))

    def stays_gaussian(self, spans: Sequence[Span]) -> bool:
        """Whether every parameter changes the drift by an affine map, and the diffusion by a
        constant, at points around the means' path: what is left beside those has no gradient."""
        return all(self._stays_gaussian(*row) for row in self._rows(spans))

    def _gradient(
        self, spans: Sequence[Span], loss: Loss, coarse: bool = False
    ) -> tuple[Tensor, float]:
        """Also the norm of the first row's propagator, as `Answer.memory`."""
        inputs, count = self.inputs, len(self.start.means)
        gradient, weights = inputs.zeros(), Mixture(*map(torch.zeros_like, self.start.parts))
        for before, row in reversed(list(self._rows(spans))):
            parts = [part.detach().requires_grad_() for part in before.parts]
            with torch.enable_grad():
                stride = Stride(self.plan.model, Mixture(*parts), row, self.members)
                ends = (stride.coarse()[1] if coarse else stride.ends).split(count)
                numbers = [n for span, end in zip(row, ends) for n in loss(span.end, end)]
                total = torch.stack([ends[-1].dot(weights), *numbers]).sum()
            both = replace(inputs, tensors=[*parts, *inputs.tensors])
            found = both.split(both.pull([total]))
            weights, gradient = Mixture(*found[:3]), gradient + inputs.joined(found[3:])
        shape = before.columns[0] / before.widths[0][:, None]
        memory = torch.linalg.solve(shape, stride.law.propagator[0].detach() @ shape).norm()
        return gradient + inputs.pull(self.start.parts, weights.parts), float(memory)

    def answer(self, spans: list[Span], loss: Loss, aim: float) -> Answer | None:
        """The `spans` are halved until the gradient settles. None if it is not Gaussian."""
        varies, fewest = not self.plan.model.autonomous, len(spans)
        before = self._gradient(spans, loss, coarse=True)[0] if self.marched and varies else None
        while self.marched or self.stays_gaussian(spans):
            gradient, memory = self._gradient(spans, loss)
            error = math.inf if varies else 0.0
            if before is not None:
                error = relative((gradient - before).norm() / OVERSTATED, gradient.norm())
            if error <= aim or len(spans) > max(_MAX_STRIDES // 2, fewest):
                return Answer("gaussian", gradient, error, memory)
            spans, before = [half for span in spans for half in span.cut([0.5])], gradient
        return None


def linked(
    plan: Plan, outputs: dict[float, Mixture], spans: list[Span], report: Callable[[Answer], None]
) -> dict[float, Mixture]:
    """The `outputs` of members that have marched over these `spans` from the first, which has its
    own graph. There are none if their derivative in the model's parameters is not Gaussian."""
    first, *later = outputs
    start, found = outputs[first], inputs_of(plan.model, plan, plan.outputs)[0]
    if plan.model.autonomous:  # any stride is exact
        spans = [Span(a, b, (a, b)) for a, b in pairwise(outputs)]
    free = Mixture(*(p.detach().double().requires_grad_(p.requires_grad) for p in start.parts))
    sources = [*(part for part in start.parts if part.requires_grad), *found.tensors]
    inputs = replace(found, tensors=[*(p for p in free.parts if p.requires_grad), *found.tensors])
    carried = Carried(plan, inputs, free, len(free.means), marched=True)
    with torch.no_grad():
        if found.tensors and not carried.stays_gaussian(spans):
            return {}

    def by_time(parts: Sequence[Tensor]) -> dict[float, Mixture]:
        return dict(zip(later, map(Mixture, parts[::3], parts[1::3], parts[2::3])))

    @ordinary_tensors
    def backward(_: Sequence[Tensor], weights: Sequence[Tensor]) -> list[Tensor]:
        found.require_unchanged()
        due = by_time(weights)
        result = carried.answer(spans, lambda t, u: [u.dot(due[t])] if t in due else [], plan.tol)
        assert result is not None
        report(result)
        warn_if_off(result, plan.tol)
        return [part.to(like) for part, like in zip(inputs.split(result.gradient), sources)]

    parts = [part for t in later for part in outputs[t].parts]
    return {first: start} | by_time(with_backward(parts, sources, backward))


def _start(problem: Problem) -> Mixture | None:
    if problem.start:
        with torch.enable_grad():
            return problem.start.mixture()
    u = problem.fields[0]
    found = with_its_mass(u, problem.plan.tol) or normal.mixture_in(u)
    return found and found.to(problem.inputs.like)


def answer(problem: Problem) -> Answer | None:
    terms = (term for part in problem.terms.values() for term in part)
    if problem.engines != {"gaussian"} or any(isinstance(term, Integral) for term in terms):
        return None
    if (start := _start(problem)) is None:
        return None

    def loss(t: float, mixture: Mixture) -> list[Tensor]:
        return [on_mixture(term, mixture) for term, _ in problem.due.get(t, [])]  # type: ignore[misc]

    spans = [Span(a, b, (a, b)) for a, b in problem.intervals]
    return Carried(problem.plan, problem.inputs, start).answer(spans, loss, problem.aim)
