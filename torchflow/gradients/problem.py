"""The derivative of a solve as a problem of its own, and the answer that a route gives to it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchflow.control.state import Interval, Plan, State, intervals_until
from torchflow.errors import warn
from torchflow.fields.expansion import Expansion
from torchflow.fields.functional import Term
from torchflow.gradients.start import Start
from torchflow.mesh.record import Record
from torchflow.parameters.inputs import Inputs

_AIM = 20.0  # times tol: the error that a route which does not sample aims at


def tolerance(tol: float) -> float:
    """The relative error of a gradient past which it warns. Sampling costs its inverse square."""
    return math.sqrt(tol) / 2


@dataclass(frozen=True, eq=False)
class Problem:
    """The `terms` on the outputs, by index, none of them at the first of the `times`."""

    plan: Plan  # whose model has the graph of the `inputs`
    times: tuple[float, ...]
    fields: Sequence[Expansion]  # the plain run's
    terms: dict[int, list[Term]]
    inputs: Inputs
    start: Start | None  # if it has a derivative
    learning: frozenset[str]  # the names of the coefficients that have one
    engines: frozenset[str]  # that the plain run used
    solve: Callable[[Sequence[float]], list[Expansion]]  # a plain run, with these outputs
    begin: Callable[[Problem, Plan], State]  # the start, on the lines that a plan needs
    records: Sequence[Record] = ()  # of the plain run's legs

    def elapsed(self, t: float) -> float:
        return abs(t - self.times[0])

    @property
    def aim(self) -> float:
        return aim_of(self.plan.tol)

    @cached_property
    def due(self) -> dict[float, list[tuple[Term, Expansion]]]:
        """By time: the terms, each with the plain field."""
        found: dict[float, list[tuple[Term, Expansion]]] = {}
        for index, terms in self.terms.items():
            found.setdefault(self.times[index], []).extend((t, self.fields[index]) for t in terms)
        return found

    @cached_property
    def intervals(self) -> list[Interval]:
        return intervals_until(self.plan, self.times[0], self.due)

    @property
    def noise_learns(self) -> bool:
        return (noise := self.plan.model.diffusion) is not None and noise.name in self.learning

    def drift(self, t: float, x: Tensor) -> Tensor:
        """[N, d], in the dtype of x."""
        return self.plan.model.drift_at(x.new_tensor(t), x)

    def diffusion(self, t: float, x: Tensor) -> Tensor:
        """Symmetric matrices [N, d, d], or [1, d, d] for a constant, in the dtype of x."""
        return self.plan.model.values(x.new_tensor(t), x).matrices

    def through_start(self, terms: Sequence[Term]) -> Tensor:
        """What terms on the start add to the gradient."""
        if self.start is None or not self.start.learns:
            return self.inputs.zeros()
        return self.inputs.pull([self.start.number(term) for term in terms])


@dataclass(frozen=True, eq=False)
class Answer:
    route: str
    gradient: Tensor
    error: float  # an estimate, relative to the gradient's norm
    memory: float = math.inf  # the share of the adjoint, at the start, that is not constant in x
    earlier: list[Term] = field(default_factory=list)  # on the start, for the solve that made it
    paths: int = 0
    doubt: str = ""  # why the error is unknown


def aim_of(tol: float) -> float:
    return min(_AIM * tol, tolerance(tol))


def warn_if_off(answer: Answer, tol: float) -> None:
    if answer.doubt:
        warn(f"the gradient may be wrong: {answer.doubt}")
    elif answer.error > tolerance(tol):
        warn(
            f"the gradient's error may be above the {tolerance(tol):.1e} of its norm that tol = "
            f"{tol:g} asks for, as is usual where it nearly vanishes. solution.gradient has the "
            "estimate"
        )


def relative(error: Tensor | float, size: Tensor | float) -> float:
    return float(error) / (float(size) + torch.finfo(torch.float64).tiny)
