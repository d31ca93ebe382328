"""A solve as one node of autograd's graph. Its backward pass gathers what the loss asks of the
outputs, and gives that to the first route that can answer it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchflow.calling import ordinary_tensors
from torchflow.control.state import Plan, State
from torchflow.equations.timeline import DEGREE, EXACT_DEGREE
from torchflow.fields import Field
from torchflow.fields.expansion import Expansion
from torchflow.fields.functional import Other, Term
from torchflow.fields.link import Inbox, Link, on_cores
from torchflow.gradients import routes
from torchflow.gradients.dependencies import Dependencies
from torchflow.gradients.problem import Answer, Problem, warn_if_off
from torchflow.mesh.record import Record
from torchflow.parameters.graph import Guard, gradients, with_backward
from torchflow.tensor.train import Train

Terms = dict[int, list[Term]]  # by the index of the output


@dataclass(eq=False)
class BackwardPass:
    """Of a plain run, which had this `plan`, these `times` and these output `fields`."""

    dependencies: Dependencies
    plan: Plan
    times: tuple[float, ...]
    fields: list[Expansion]
    engines: frozenset[str]
    # Another run, from a start and with these output times; on a tape if the flag is set.
    solve: Callable[[Any, Sequence[float], bool], list[Expansion]]
    begin: Callable[[Problem, Plan], State]  # see `Problem`
    guarded: Guard  # turns a failure into a `SolverError`
    report: Callable[[Answer], None]
    records: Sequence[Record]
    steady: bool = False  # the one output is the limit of a long run
    _inbox: Inbox = field(default_factory=Inbox)

    def links(self) -> list[Link]:
        """One for each of the `fields`. They share the solve's node."""
        inputs, earlier = self.dependencies.inputs, self.dependencies.start.link
        sources = [*inputs.tensors, *([earlier.token] if earlier else [])]
        (token,) = with_backward([inputs.like.new_zeros(())], sources, self._backward)
        return [Link(self, token, index) for index in range(len(self.fields))]

    def receive(self, index: int, term: Term) -> None:
        self._inbox.put(index, term)

    @cached_property
    def _taped(self) -> tuple[list[Expansion], list[Expansion]]:
        """The outputs of a run on a tape, and the same with leaves for cores."""
        if self.steady:
            raise RuntimeError(
                "of a steady state, only values, log_prob, integrals and moments have gradients"
            )
        start, link = self.dependencies.start.given, self.dependencies.start.link
        with torch.enable_grad():
            start = Field(link.derived(link.source.padded(link.index))) if link else start
            outputs = self.solve(start, self.times[: len(self.fields)], True)
        cores = ([core.detach().requires_grad_() for core in u.train.cores] for u in outputs)
        return outputs, [
            replace(u, train=Train(free, u.train.log_scale)) for u, free in zip(outputs, cores)
        ]

    def padded(self, index: int) -> Expansion:
        return self._taped[1][index]

    @torch.enable_grad()
    def _by_tape(self, terms: Terms) -> Answer:
        outputs, free = self._taped
        inputs, link = self.dependencies.inputs, self.dependencies.start.link
        loss = torch.stack([term.of(free[k]).double() for k in terms for term in terms[k]]).sum()
        cores = [pair for k in terms for pair in zip(outputs[k].train.cores, free[k].train.cores)]
        cores = [pair for pair in cores if pair[0].requires_grad]
        before = link.source.padded(link.index).train.cores if link else []
        if not (cores and loss.requires_grad):
            return Answer("tape", inputs.zeros(), 0.0)
        weights = torch.autograd.grad(loss, [leaf for _, leaf in cores], materialize_grads=True)
        found = gradients([core for core, _ in cores], weights, [*before, *inputs.tensors])
        if link:
            earlier = [torch.zeros_like(c) if g is None else g for c, g in zip(before, found)]
            link.source.receive(link.index, on_cores(earlier))
        return Answer("tape", inputs.joined(found[len(before) :]), math.nan)

    def _problem(self, terms: Terms) -> Problem:
        known, plan = self.dependencies, self.plan
        plan = replace(plan, model=known.model)
        # The grid route halves its own pieces of time, and pays much for each.
        degree = DEGREE if self.engines == {"dense"} else EXACT_DEGREE
        plan = plan.with_stops(plan.stops, gradients=True, degree=degree)

        def solve(times: Sequence[float]) -> list[Expansion]:
            return self.solve(Field(self.fields[0]), times, False)

        start = known.start if known.start.learns or known.start.link else None
        details = known.inputs, start, known.learning, self.engines, solve, self.begin, self.records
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
        if link := self.dependencies.start.link:
            for term in (*at_once, *found.earlier):
                link.send(term)
        return replace(found, gradient=found.gradient + problem.through_start(at_once))

    @ordinary_tensors
    def _backward(self, sources: Sequence[Tensor], _: Sequence[Tensor]) -> list[Tensor]:
        inputs, terms = self.dependencies.inputs, self._inbox.take()
        found = inputs.split(self._gradient(terms) if terms else inputs.zeros())
        found += map(torch.zeros_like, sources[len(found) :])  # for an earlier solve's token
        return [part.to(like) for part, like in zip(found, sources, strict=True)]

    def _gradient(self, terms: Terms) -> Tensor:
        self.dependencies.inputs.require_unchanged()
        with self.guarded():
            answer = self._answer(terms)
        self.report(answer)
        warn_if_off(answer, self.plan.tol)
        return answer.gradient
