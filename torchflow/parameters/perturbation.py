"""Make room in a train for derivatives that would leave its manifold.

A train of rank 1 has no core that can move toward rank 2, so autograd would silently drop that
part of a derivative. Wherever a gradient is wanted, the values are therefore perturbed, by less
than their tolerance, along the response to a random change of every parameter, and are truncated
far below that. Ranks, points and steps then adapt to the derivatives as well.
"""

import torch
from torch import Tensor

from torchflow.parameters.graph import probe
from torchflow.randomness import Randomness
from torchflow.tensor.train import magnitude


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
