"""A solve as one node of autograd's graph. Its backward pass gathers what the loss asks of the
outputs, and gives that to the first route that can answer it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchflow.calling import ordinary_tensors
from torchflow.clock import Clock
from torchflow.control.state import Plan, State
from torchflow.equations.model import Model
from torchflow.fields import Field
from torchflow.fields.adjoint import Other, Term
from torchflow.fields.expansion import Expansion
from torchflow.fields.link import Link, on_cores
from torchflow.gradients import routes
from torchflow.gradients.problem import Answer, Problem, tolerance
from torchflow.gradients.start import Start
from torchflow.gradients.tape import refuse_second_derivatives
from torchflow.parameters.graph import without_hooks
from torchflow.parameters.inputs import Inputs
from torchflow.tensor.train import Train

Terms = dict[int, list[Term]]


@dataclass(frozen=True, eq=False)
class Dependence:
    """What a run depends on. The `model` is bound to the tensors of the time of the solve."""

    model: Model
    start: Start
    inputs: Inputs
    learning: frozenset[str]
    points: Tensor  # where the start lives

    @staticmethod
    def find(
        plan: Plan, model: Model, start: Start, times: Sequence[float], x: Tensor
    ) -> Dependence | None:
        """None if nothing has a gradient. `plan` is the plain run's."""
        assert plan.timeline is not None
        model = model.with_structure(plan.model.structure)
        learning: set[str] = set()
        few, moments = x[: x.shape[1] + 1], list(plan.timeline.learning_times)

        def probe(t: float) -> list[Tensor]:
            found = model.coefficients(x.new_tensor(t), few)
            learning.update(name for name, part in found.items() if part.requires_grad)
            return list(found.values())

        if not (model.autonomous or model.structure.batched):  # a parameter may act only briefly
            moments += [(a + b) / 2 for a, b in pairwise(sorted({*times, *plan.stops}))]
        probes = [partial(probe, t) for t in moments]
        # A start that is made again from an earlier solve's padded output shares only its leaves.
        computed = not (start.link and start.learns)
        inputs = Inputs.find([*probes, start.probe] if start.learns else probes, x, computed)
        if not (inputs.tensors or start.link):
            return None
        return Dependence(model, start, inputs, frozenset(learning), x)


@dataclass(eq=False)
class Origin:
    """`solve` runs the problem again from a start, with these outputs and with a graph or not."""

    dependence: Dependence
    plan: Plan
    times: tuple[float, ...]
    fields: list[Expansion]
    engines: frozenset[str]
    solve: Callable[[Any, Sequence[float], bool], list[Expansion]]
    begin: Callable[[Problem, Plan], State]
    guarded: Callable[[], AbstractContextManager[None]]
    report: Callable[[Answer], None]
    steady: bool = False  # the one output is the limit of a long run
    _received: dict[int, Terms] = field(default_factory=dict)  # by backward pass

    def links(self) -> list[Link]:
        earlier = self.dependence.start.link
        tokens = [earlier.token] if earlier else []
        token = _Node.apply(self, *self.dependence.inputs.tensors, *tokens)
        return [Link(self, token, index) for index in range(len(self.fields))]

    def receive(self, index: int, term: Term) -> None:
        terms = self._received.setdefault(torch._C._current_graph_task_id(), {})
        terms.setdefault(index, []).append(term)

    @cached_property
    def _taped(self) -> tuple[list[Expansion], list[Expansion]]:
        """The outputs of a run on a tape, and the same with leaves for cores."""
        if self.steady:
            raise RuntimeError(
                "of a steady state, only values, log_prob, integrals and moments have gradients"
            )
        start, link = self.dependence.start.given, self.dependence.start.link
        with torch.enable_grad():
            start = Field(link.derived(link.origin.padded(link.index))) if link else start
            outputs = self.solve(start, self.times[: len(self.fields)], True)
        cores = ([core.detach().requires_grad_() for core in u.train.cores] for u in outputs)
        return outputs, [
            replace(u, train=Train(free, u.train.log_scale)) for u, free in zip(outputs, cores)
        ]

    def padded(self, index: int) -> Expansion:
        return self._taped[1][index]

    @torch.enable_grad()
    def _by_tape(self, terms: Terms) -> Answer:
        (outputs, free), inputs, link = (
            self._taped,
            self.dependence.inputs,
            self.dependence.start.link,
        )
        loss = torch.stack([term.of(free[k]).double() for k in terms for term in terms[k]]).sum()
        cores = [pair for k in terms for pair in zip(outputs[k].train.cores, free[k].train.cores)]
        cores = [pair for pair in cores if pair[0].requires_grad]
        before = link.origin.padded(link.index).train.cores if link else []
        if not (cores and loss.requires_grad):
            return Answer("tape", inputs.zeros(), 0.0)
        weights = torch.autograd.grad(loss, [leaf for _, leaf in cores], materialize_grads=True)
        with without_hooks(inputs.tensors):
            found = torch.autograd.grad(
                [core for core, _ in cores],
                [*before, *inputs.tensors],
                weights,
                retain_graph=True,
                materialize_grads=True,
            )
        if link:
            link.origin.receive(link.index, on_cores(list(found[: len(before)])))
        return Answer("tape", inputs.joined(found[len(before) :]), math.nan)

    def _problem(self, terms: Terms) -> Problem:
        known, plan = self.dependence, self.plan
        plan = replace(plan, model=known.model, clock=Clock(plan.clock.limit))
        plan = plan.with_stops(plan.stops, gradients=True)

        def solve(times: Sequence[float]) -> list[Expansion]:
            return self.solve(Field(self.fields[0]), times, False)

        start = known.start if known.start.learns or known.start.link else None
        details = known.inputs, start, known.learning, self.engines, solve, self.begin
        return Problem(plan, self.times, self.fields, terms, *details)

    def _answer(self, terms: Terms) -> Answer:
        if any(isinstance(term, Other) for part in terms.values() for term in part):
            return self._by_tape(terms)
        at_once = [t for k in terms if self.times[k] == self.times[0] for t in terms[k]]
        problem = self._problem({k: terms[k] for k in terms if self.times[k] != self.times[0]})
        found: Answer | None = Answer("start", problem.inputs.zeros(), 0.0)
        if problem.terms:
            found = routes.at_rest(problem) if self.steady else routes.first(problem)
        if found is None:
            return self._by_tape(terms)
        if link := self.dependence.start.link:
            for term in (*at_once, *found.earlier):
                link.send(term)
        return replace(found, gradient=found.gradient + problem.through_start(at_once))

    @ordinary_tensors
    def backward(self) -> list[Tensor]:
        inputs, goal = self.dependence.inputs, tolerance(self.plan.tol)
        if not (terms := self._received.pop(torch._C._current_graph_task_id(), None)):
            return inputs.split(inputs.zeros())
        inputs.require_unchanged()
        with self.guarded():
            answer = self._answer(terms)
        self.report(answer)
        if answer.doubt:
            warnings.warn(
                f"the gradient may be wrong: {answer.doubt}", RuntimeWarning, stacklevel=2
            )
        elif answer.error > goal:
            warnings.warn(
                f"the gradient's error may be above the {goal:.1e} of its norm that tol = "
                f"{self.plan.tol:g} asks for, as is usual where it nearly vanishes. "
                "solution.gradient has the estimate",
                RuntimeWarning,
                stacklevel=2,
            )
        return inputs.split(answer.gradient)


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, origin: Origin, *inputs: Tensor) -> Tensor:
        ctx.origin, ctx.probes = origin, []
        ctx.save_for_backward(*inputs)
        return origin.dependence.points.new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return refuse_second_derivatives(ctx)
        inputs = ctx.saved_tensors  # autograd checks here that none was changed in place
        found = ctx.origin.backward()
        found += map(torch.zeros_like, inputs[len(found) :])  # for an earlier solve's token
        return None, *(part.to(like) for part, like in zip(found, inputs, strict=True))
