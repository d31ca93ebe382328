"""Make room in a train for derivatives that would leave its manifold.

A train of rank 1 has no core that can move toward rank 2, so autograd would silently drop that
part of a derivative. Wherever a gradient is wanted, the values are therefore perturbed, by less
than their tolerance, along the response to a random change of every parameter, and are truncated
far below that. Ranks, points and steps then adapt to the derivatives as well.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchflow.randomness import Randomness
from torchflow.tensor.train import magnitude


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


def fingerprint(values: Tensor, parameters: list[Tensor]) -> Tensor:
    """One number for each parameter, that changes if `values` come to depend on it otherwise."""
    random, values = Randomness(), values.flatten()
    pulls = (
        probe(values, parameters, random.normal(values, len(values)))
        if values.requires_grad
        else [None] * len(parameters)
    )
    parts = (
        torch.zeros_like(p) if pull is None else pull.detach() for p, pull in zip(parameters, pulls)
    )
    return torch.stack(
        [(part.flatten() @ random.normal(part, part.numel())).to(values) for part in parts]
    ).nan_to_num()


def tangent(values: Tensor, parameters: list[Tensor]) -> Tensor:
    """The derivative of `values` along one fixed, random change of `parameters`, in proportion to
    each entry. It is the derivative of a backward pass in its weights."""
    weights, random = torch.zeros_like(values, requires_grad=True), Randomness()
    pulls = probe(values, parameters, weights) if values.requires_grad else ()
    total = values.new_zeros(())
    for parameter, pull in zip(parameters, pulls):
        sizes = parameter.detach().abs() + (parameter == 0)
        direction = random.normal(sizes, sizes.numel()).view(sizes.shape) * sizes
        total = total if pull is None else total + (pull * direction).sum()
    return torch.autograd.grad(total, weights)[0] if total.requires_grad else weights.detach()


def response(values: Tensor, parameters: list[Tensor], seed: int = 0) -> Tensor:
    """The unit change of `values` [N] under a random change of `parameters`.

    Each parameter is scaled to have about the same effect, whatever its units.
    """
    weights = Randomness(seed).normal(values, len(values)).requires_grad_()
    pulls = probe(values, parameters, weights)
    random, total = Randomness(seed + 1), values.new_zeros(())
    for pull in pulls:
        if pull is not None:
            direction = random.normal(pull, pull.numel()).view(pull.shape)
            total = total + (pull * direction).sum() / magnitude(pull.double().norm())
    if not total.requires_grad:
        return torch.zeros_like(values)
    (change,) = torch.autograd.grad(total, weights, retain_graph=True)
    return change / magnitude(change.norm())
