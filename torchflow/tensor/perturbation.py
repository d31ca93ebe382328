"""Make room in a train for derivatives that would leave its manifold.

A train of rank 1 has no core that can move toward rank 2, so autograd would silently drop that
part of a derivative. Wherever a gradient is wanted, the values are therefore perturbed, by less
than their tolerance, along the response to a random change of every parameter, and are truncated
far below that. Ranks, points and steps then adapt to the derivatives as well.
"""

import threading

import torch
from torch import Tensor

from torchflow.randomness import Randomness
from torchflow.tensor.train import magnitude

# Set while `response` probes a graph. An earlier solve in that graph has already made its own
# room, so its backward pass steps aside.
probing = threading.Event()


def leaves(values: Tensor) -> list[Tensor]:
    """The leaf tensors that `values` can send a gradient to, in a repeatable order."""
    if values.grad_fn is None:
        return [values] if values.requires_grad else []
    found, seen, pending = [], set(), [values.grad_fn]
    while pending:
        node = pending.pop()
        if hasattr(node, "variable"):
            found.append(node.variable)
        for child, _ in node.next_functions:
            if child is not None and child not in seen:
                seen.add(child)
                pending.append(child)
    return found


def response(values: Tensor, parameters: list[Tensor], seed: int = 0) -> Tensor:
    """The unit change of `values` [N] under a random change of `parameters`.

    Each parameter is scaled to have about the same effect, whatever its units.
    """
    probe = Randomness(seed).normal(values, len(values)).requires_grad_()
    probing.set()
    try:
        pulls = torch.autograd.grad(values, parameters, probe, create_graph=True, allow_unused=True)
    finally:
        probing.clear()
    random, total = Randomness(seed + 1), values.new_zeros(())
    for pull in pulls:
        if pull is not None:
            direction = random.normal(pull, pull.numel()).view(pull.shape)
            total = total + (pull * direction).sum() / magnitude(pull.double().norm())
    if not total.requires_grad:
        return torch.zeros_like(values)
    (change,) = torch.autograd.grad(total, probe, retain_graph=True)
    return change / magnitude(change.norm())
