"""Steepest descent in a drift's values, not its weights, which needs far fewer solves."""

import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vmap


def precondition(
    drift: nn.Module, x: Tensor, damping: float = 1e-2, t: Tensor | None = None
) -> None:
    """Replace the gradient g by (E[JᵀJ] + damping)⁻¹ g, with J = ∂drift/∂weights at the points `x`
    [N, d] and their times `t` [N], by default 0."""
    weights = {name: weight.detach() for name, weight in drift.named_parameters()}

    def at(weights: dict[str, Tensor], time: Tensor, point: Tensor) -> Tensor:
        return functional_call(drift, weights, (time, point))

    blocks = vmap(jacrev(at), in_dims=(None, 0, 0))(
        weights, x.new_zeros(len(x)) if t is None else t, x
    )
    jacobian = torch.cat([block.reshape(x.numel(), -1) for block in blocks.values()], 1)
    metric = jacobian.T @ jacobian / len(x)
    metric.diagonal().add_(damping)

    gradients = [torch.zeros_like(w) if w.grad is None else w.grad for w in drift.parameters()]
    direction = torch.linalg.solve(metric, nn.utils.parameters_to_vector(gradients))
    for weight, part in zip(drift.parameters(), direction.split([g.numel() for g in gradients])):
        weight.grad = part.view_as(weight)
