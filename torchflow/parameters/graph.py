"""Walk autograd's graph."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


def _nodes(values: Tensor) -> Iterator[Any]:
    seen, pending = set(), [values.grad_fn] if values.grad_fn else []
    while pending:
        yield (node := pending.pop())
        for child, _ in node.next_functions:
            if child is not None and child not in seen:
                seen.add(child)
                pending.append(child)


def leaves(values: Tensor, ends: Sequence[Tensor] = ()) -> list[Tensor]:
    """The leaf tensors that `values` can send a gradient to, in a repeatable order. The `ends`
    count as leaves."""
    if values.grad_fn is None:
        return [values] if values.requires_grad else []
    known = {(end.grad_fn, end.output_nr): end for end in ends if end.grad_fn}
    found: list[Tensor] = []
    pending: list[tuple[Any, int]] = [(values.grad_fn, values.output_nr)]
    seen = set(pending)
    while pending:
        edge = pending.pop()
        if edge in known or hasattr(edge[0], "variable"):
            found.append(known[edge] if edge in known else edge[0].variable)
            continue
        for child in edge[0].next_functions:
            if child[0] is not None and child not in seen:
                seen.add(child)
                pending.append(child)
    return found


@contextmanager
def without_hooks(parameters: Sequence[Tensor]) -> Iterator[None]:
    """A user's hook is for a parameter's whole gradient, and not for our parts and probes."""
    held = [(hooks, dict(hooks)) for p in parameters if (hooks := p._backward_hooks)]
    retained = [(p, p.grad) for p in parameters if p.retains_grad]
    try:
        for p, _ in retained:
            p.grad = None
        for hooks, _ in held:
            hooks.clear()
        yield
    finally:
        for hooks, kept in held:
            hooks.update(kept)
        for p, gradient in retained:
            p.grad = gradient


def probe(
    values: Tensor, parameters: list[Tensor], weights: Tensor | None = None
) -> Sequence[Tensor | None]:
    """The gradients of weights · values, with a graph. An earlier solve that `values` come from
    has made its own room, so its node is told to step aside."""
    solves = [node.probes for node in _nodes(values) if hasattr(node, "probes")]
    for probes in solves:
        probes.append(None)
    try:
        with without_hooks(parameters):
            return torch.autograd.grad(
                values, parameters, weights, create_graph=True, allow_unused=True
            )
    finally:
        for probes in solves:
            probes.pop()
