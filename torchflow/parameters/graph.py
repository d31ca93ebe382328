"""Autograd's graph: walk it, differentiate it, and add a node with a backward pass of our own."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from torchflow.torch_internals import gradient_hooks

Edge = tuple[Any, int]  # a node, and the index of one of its outputs
Gradients = Sequence[Tensor | None]
# From a node's inputs and the gradients of its outputs, to the gradients of its inputs.
Backward = Callable[[Sequence[Tensor], Sequence[Tensor]], Gradients]
Guard = Callable[[], AbstractContextManager[None]]
# A node that is made within a solver's call runs its backward pass within that call's boundary.
backward_guard: ContextVar[Guard] = ContextVar("backward_guard", default=nullcontext)


def _edges(values: Tensor, ends: Iterable[Edge] = ()) -> Iterator[Edge]:
    """Each edge below `values` once, going no further than the `ends`."""
    pending: list[Edge] = [(values.grad_fn, values.output_nr)] if values.grad_fn else []
    seen = set(pending)
    while pending:
        yield (edge := pending.pop())
        for child in () if edge in ends else edge[0].next_functions:
            if child[0] is not None and child not in seen:
                seen.add(child)
                pending.append(child)


def leaves(values: Tensor, ends: Iterable[Tensor] = ()) -> list[Tensor]:
    """The leaf tensors that `values` can send a gradient to, in a repeatable order. The `ends`
    count as leaves."""
    if values.grad_fn is None:
        return [values] if values.requires_grad else []
    known = {(end.grad_fn, end.output_nr): end for end in ends if end.grad_fn}
    found = (known.get(edge, getattr(edge[0], "variable", None)) for edge in _edges(values, known))
    return [leaf for leaf in found if leaf is not None]


@contextmanager
def without_hooks(parameters: Sequence[Tensor]) -> Iterator[None]:
    """Suspends `register_hook` and `retain_grad`, which are meant for a whole gradient."""
    with ExitStack() as stack:
        for parameter in parameters:
            if hooks := gradient_hooks(parameter):
                stack.callback(hooks.update, dict(hooks))
                hooks.clear()
            if parameter.retains_grad:
                stack.callback(setattr, parameter, "grad", parameter.grad)
                parameter.grad = None
        yield


def gradients(
    values: Sequence[Tensor], weights: Sequence[Tensor], parameters: Sequence[Tensor]
) -> Gradients:
    """Of Σ weights · values, as one part of a backward pass; None for a parameter that is unused.

    The graph is kept, since a coefficient may use a tensor whose own graph other parts need too.
    """
    with without_hooks(parameters):
        return torch.autograd.grad(values, parameters, weights, True, allow_unused=True)


def differentiable_gradients(
    values: Tensor, weights: Tensor, parameters: Sequence[Tensor]
) -> Gradients:
    """Of weights · values, with a graph. Nothing is passed through the nodes of `with_backward`:
    an earlier solve has made its own room for its derivatives."""
    nodes = {node for node, _ in _edges(values) if hasattr(node, "skips")}
    with ExitStack() as stack, without_hooks(parameters):
        for node in nodes:
            node.skips.append(None)
            stack.callback(node.skips.pop)
        return torch.autograd.grad(
            values, parameters, weights, create_graph=True, allow_unused=True
        )


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, pull: Backward, values: list[Tensor], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.pull, ctx.skips, ctx.guard = pull, [], backward_guard.get()
        ctx.save_for_backward(*inputs)  # so autograd checks that none is changed in place
        return tuple(value.clone() for value in values)

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            with ctx.guard():
                return None, None, *ctx.pull(ctx.saved_tensors, weights)
        if ctx.skips:
            return (None,) * len(ctx.needs_input_grad)
        raise RuntimeError(
            "second derivatives through the solver or log_transition (create_graph=True) are not "
            "supported"
        )


def with_backward(
    values: Sequence[Tensor], inputs: Sequence[Tensor], backward: Backward
) -> list[Tensor]:
    """Copies of `values`, which were computed from `inputs` without a graph, that get their
    gradient from `backward`."""
    return list(_Node.apply(backward, list(values), *inputs))
