"""Make room in a train for derivatives that would leave its manifold.

A train of rank 1 has no core that can move toward rank 2, so autograd would silently drop that
part of a derivative. Wherever a gradient is wanted, the values are therefore perturbed, by less
than their tolerance, along the response to a random change of every parameter, and are truncated
far below that. Ranks, points and steps then adapt to the derivatives as well.
"""

from collections.abc import Iterator
from itertools import zip_longest

import torch
from torch import Tensor

from torchflow.parameters.graph import differentiable_gradients
from torchflow.randomness import Randomness
from torchflow.tensor.train import magnitude


def random_step(parameter: Tensor, random: Randomness) -> tuple[Tensor, Tensor]:
    """Standard normal draws of the parameter's shape, and the size of each entry (1 for a zero)."""
    return random.normal(parameter, *parameter.shape), parameter.detach().abs() + (parameter == 0)


def _slopes(
    values: Tensor, weights: Tensor, parameters: list[Tensor], random: Randomness, relative: bool
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each parameter p, the gradient g of weights · values and g · δp for a random δp, with a
    graph. A `relative` δp is in proportion to each entry."""
    found = differentiable_gradients(values, weights, parameters) if values.requires_grad else ()
    for parameter, gradient in zip_longest(parameters, found):
        gradient = torch.zeros_like(parameter) if gradient is None else gradient
        draws, sizes = random_step(parameter, random)
        yield gradient, (gradient * (draws * sizes if relative else draws)).sum()


def _derivative(total: Tensor, weights: Tensor) -> Tensor:
    """Since g · δp = weights · δvalues, its derivative in the weights is δvalues."""
    if not total.requires_grad:
        return torch.zeros_like(weights)
    return torch.autograd.grad(total, weights, retain_graph=True, materialize_grads=True)[0]


def fingerprint(values: Tensor, parameters: list[Tensor]) -> Tensor:
    """One number for each parameter, that changes if `values` come to depend on it otherwise."""
    random = Randomness()
    found = _slopes(values, random.normal(values, *values.shape), parameters, random, False)
    return torch.stack([slope.detach().to(values) for _, slope in found]).nan_to_num()


def tangent(values: Tensor, parameters: list[Tensor]) -> Tensor:
    """The derivative of `values` along one fixed, random, relative change of `parameters`."""
    weights = torch.zeros_like(values, requires_grad=True)
    found = _slopes(values, weights, parameters, Randomness(), True)
    return _derivative(sum((slope for _, slope in found), values.new_zeros(())), weights)


def response(values: Tensor, parameters: list[Tensor]) -> Tensor:
    """The change of `values` [N], of norm 1, under a random change of `parameters`.

    Each parameter is scaled to have about the same effect, whatever its units.
    """
    weights = Randomness().normal(values, len(values)).requires_grad_()
    found = _slopes(values, weights, parameters, Randomness(1), False)
    scaled = (slope / magnitude(gradient.double().norm()) for gradient, slope in found)
    change = _derivative(sum(scaled, values.new_zeros(())), weights)
    return change / magnitude(change.norm())
