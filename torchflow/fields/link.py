"""Tie numbers computed from a field to the solve that made it.

A solve's trains have no graph: a gradient with respect to their cores would show only the part of
the adjoint that keeps their ranks. Each number gets a zero added to it instead, whose backward pass
hands the solve its adjoint as `Term`s.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from torchflow.calculus import pull, tracked
from torchflow.calling import ordinary_tensors
from torchflow.fields.expansion import Expansion
from torchflow.fields.functional import Other, Term
from torchflow.tensor.train import Train
from torchflow.torch_internals import backward_pass_id, inside_transform, outside_transforms

Terms = Callable[[Tensor], list[Term]]  # from the gradient with respect to a result
Pointwise = Callable[[Expansion, Tensor], Tensor]

_fitting: ContextVar[bool] = ContextVar("fitting", default=False)


@contextmanager
def fitting() -> Iterator[None]:
    """A train is being fitted to a user's function, and must make room for its derivative. Any
    solve's field that the function calls is then `padded`, with or without a graph."""
    token = _fitting.set(torch.is_grad_enabled() or _fitting.get())
    try:
        yield
    finally:
        _fitting.reset(token)


class Inbox:
    """The terms that a `Source` is sent. Backward passes may overlap, so each has its own."""

    def __init__(self) -> None:
        self._terms: dict[int, dict[int, list[Term]]] = {}

    def put(self, index: int, term: Term) -> None:
        self._terms.setdefault(backward_pass_id(), {}).setdefault(index, []).append(term)

    def take(self) -> dict[int, list[Term]]:
        """Those of the pass under way, by the index of the output."""
        return self._terms.pop(backward_pass_id(), {})


class Source(Protocol):
    """The solve that made a field."""

    def receive(self, index: int, term: Term) -> None:
        """Note a term on the output of this `index`, for the backward pass under way."""

    def padded(self, index: int) -> Expansion:
        """That output with room for its derivatives. Its cores are leaves."""


@dataclass(frozen=True, eq=False)
class Derivation:
    """How a field was made from another, and the transpose of that map."""

    apply: Callable[[Expansion], Expansion]
    pull: Callable[[Term], list[Term] | None]  # None if it has no closed form


def on_cores(cotangents: Sequence[Tensor]) -> Other:
    """The term with these gradients for the cores of a padded train."""
    return Other(
        lambda u: torch.stack([(a * b).sum() for a, b in zip(u.train.cores, cotangents)]).sum()
    )


@dataclass(frozen=True, eq=False)
class Link:
    """From a field to output `index` of a solve, of which the `derivations` have made it."""

    source: Source
    token: Tensor  # the output of the solve's node, whose backward pass thus comes after ours
    index: int
    derivations: tuple[Derivation, ...] = ()

    def __deepcopy__(self, memo: Any) -> Link:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # like any graph, it is not pickled

    def then(self, derivation: Derivation) -> Link | None:
        if not torch.is_grad_enabled():
            return None
        return replace(self, derivations=(*self.derivations, derivation))

    def send(self, term: Term) -> None:
        if not self.derivations:
            return self.source.receive(self.index, term)
        last, before = self.derivations[-1], replace(self, derivations=self.derivations[:-1])
        pulled = last.pull(term)
        for part in [Other(lambda u: term.of(last.apply(u)))] if pulled is None else pulled:
            before.send(part)

    def derived(self, output: Expansion) -> Expansion:
        """This field, made from the solve's `output`."""
        for derivation in self.derivations:
            output = derivation.apply(output)
        return output

    @property
    def needs_padding(self) -> bool:
        """Whether `attach` cannot work here, so that `padded` must be used."""
        return _fitting.get() or (torch.is_grad_enabled() and inside_transform())

    @cached_property
    def padded(self) -> Expansion:
        """This field with a graph of its own, which costs a finer solve."""
        with outside_transforms(), torch.enable_grad():
            output = self.source.padded(self.index)
            root, cores = replace(self, derivations=()), output.train.detach().cores
            cores = _Send.apply(self.token, root, lambda *weights: [on_cores(weights)], *cores)
            train = Train(list(cores), output.train.log_scale)
            return self.derived(replace(output, train=train))

    def attach(self, value: Tensor, terms: Terms) -> Tensor:
        """`value`, with a backward pass that sends these `terms` to the solve."""
        if not torch.is_grad_enabled():
            return value
        return value + _Send.apply(self.token, self, terms, torch.zeros_like(value))[0]

    def attach_at(self, value: Tensor, terms: Terms, x: Tensor, function: Pointwise) -> Tensor:
        """For a `function` of the field and of points, whose slope in them a loss may use."""
        value = self.attach(value, terms)
        if not (torch.is_grad_enabled() and x.requires_grad):
            return value
        return value + _Slope.apply(x, self, function, value.detach())


class _Send(torch.autograd.Function):
    """Copies of `values`, whose backward pass sends the solve the `terms` of their gradients."""

    @staticmethod
    def forward(
        ctx: Any, token: Tensor, link: Link, terms: Callable[..., list[Term]], *values: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.link, ctx.terms = link, terms
        return tuple(value.clone() for value in values)

    @staticmethod
    @ordinary_tensors
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled() and any(part.any() for part in weights):
            for term in ctx.terms(*weights):
                ctx.link.send(term)
        return torch.zeros_like(ctx.link.token), None, None, *[None] * len(weights)


class _Slope(torch.autograd.Function):
    """A zero whose gradient in x is a zero too, attached to the solve as ∇ₓ `function` would be."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, link: Link, function: Pointwise, like: Tensor) -> Tensor:
        ctx.link, ctx.function = link, function
        ctx.save_for_backward(x)
        return torch.zeros_like(like)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            return None, None, None, None
        (x,), function = ctx.saved_tensors, ctx.function

        def slope(u: Expansion, points: Tensor) -> Tensor:
            points = tracked(points)
            return pull(function(u, points), points, weights.detach(), True)

        def terms(outer: Tensor) -> list[Term]:
            return [Other(lambda u: (slope(u, x.detach()) * outer).sum())]

        return ctx.link.attach_at(torch.zeros_like(x), terms, x, slope), None, None, None
