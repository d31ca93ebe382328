"""Give a value its gradient by computing it again in the backward pass."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchflow.calling import ordinary_tensors
from torchflow.parameters.graph import leaves, without_hooks
from torchflow.transitions.coefficients import Sde

_KEPT_POINTS = 1 << 18  # past these, a network's graph could fill the memory
_REPEATED = 1e-6  # relative: what another order of operations may change

Function = Callable[..., Tensor]


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Function, value: Tensor, count: int, *inputs: Tensor) -> Tensor:
        ctx.function, ctx.value, ctx.count, ctx.probes = function, value, count, []
        ctx.parameters = inputs[count:]
        ctx.save_for_backward(*inputs)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            return None, None, None, *_pull(ctx, cotangent)
        if ctx.probes:  # see `perturbation.probe`
            return (None,) * len(ctx.needs_input_grad)
        raise RuntimeError(
            "second derivatives through log_transition (create_graph=True) are not supported"
        )


@ordinary_tensors
def _pull(ctx: Any, cotangent: Tensor) -> list[Tensor | None]:
    inputs = [x.detach().requires_grad_(x.requires_grad) for x in ctx.saved_tensors[: ctx.count]]
    sources = [*inputs, *ctx.parameters]
    with torch.enable_grad(), without_hooks(ctx.parameters):
        value = ctx.function(*inputs)
        if ctx.parameters:
            reached = {id(leaf) for leaf in leaves(value)}
            same = torch.allclose(value, ctx.value, _REPEATED, _REPEATED)
            if not (same and all(id(leaf) in reached for leaf in ctx.parameters)):
                raise RuntimeError(
                    "a coefficient changed between log_transition and its backward pass: call "
                    "backward before changing a parameter, or anything that a function refers to"
                )
        wanted = [x for x in sources if x.requires_grad]
        # A coefficient may close over a tensor whose own graph other batches need too.
        found = iter(torch.autograd.grad(value, wanted, cotangent, True, allow_unused=True))
    return [next(found) if x.requires_grad else None for x in sources]


def deferred(function: Function, *inputs: Tensor, value: Tensor | None = None) -> Tensor:
    """function(*inputs), whose `value` may be known, without the memory of its graph."""
    if value is None:
        with torch.no_grad():
            value = function(*inputs)
    if not (torch.is_grad_enabled() and any(x.requires_grad for x in inputs)):
        return value
    return _Node.apply(function, value, len(inputs), *inputs)


def through_coefficients(
    sde: Sde,
    t: Tensor,
    points: Callable[[], Tensor],
    solve: Function,
    inputs: Sequence[Tensor],
    value: Tensor,
) -> Tensor:
    """The known `value` of solve(f, D, *inputs), for the coefficients at t [B] and points()."""
    if not torch.is_grad_enabled():
        return value
    x = points()
    if sde.kept + x[..., 0].numel() <= _KEPT_POINTS:
        sde.kept += x[..., 0].numel()
        return deferred(solve, *sde.sound(t, x)[:2], *inputs, value=value)
    found = (leaf for part in sde(t, x[:, :1]) for leaf in leaves(part))
    parameters = {id(leaf): leaf for leaf in found}

    def whole(*inputs: Tensor) -> Tensor:
        return solve(*sde.sound(t, points())[:2], *inputs)

    return _Node.apply(whole, value, len(inputs), *inputs, *parameters.values())
