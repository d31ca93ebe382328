"""Give a value its gradient by computing it again in the backward pass."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchflow.calling import ordinary_tensors
from torchflow.parameters.graph import Gradients, gradients, with_backward
from torchflow.parameters.inputs import CHANGED, Inputs
from torchflow.transitions.coefficients import Sde

_KEPT_POINTS = 1 << 18  # past these, a network's graph could fill the memory
_REPEATED = 1e-6  # relative: what another order of operations may change

Function = Callable[..., Tensor]


def deferred(
    function: Function, *inputs: Tensor, value: Tensor | None = None, used: Inputs | None = None
) -> Tensor:
    """function(*inputs), whose `value` may be known, without the memory of its graph. `used` are
    the user's tensors, if the function calls a coefficient."""
    if value is None:
        with torch.no_grad():
            value = function(*inputs)
    count, parameters = len(inputs), used.tensors if used else []
    expected = value.detach() if used else None

    @ordinary_tensors
    @torch.enable_grad()
    def backward(saved: Sequence[Tensor], weights: Sequence[Tensor]) -> Gradients:
        copies = [x.detach().requires_grad_(x.requires_grad) for x in saved[:count]]
        again, sources = function(*copies), [*copies, *parameters]
        if used and expected is not None:
            used.require_unchanged()
            if not torch.allclose(again, expected, _REPEATED, _REPEATED):
                raise RuntimeError(CHANGED)
        found = iter(gradients([again], weights, [x for x in sources if x.requires_grad]))
        return [next(found) if x.requires_grad else None for x in sources]

    if not (torch.is_grad_enabled() and (parameters or any(x.requires_grad for x in inputs))):
        return value
    return with_backward([value], [*inputs, *parameters], backward)[0]


def through_coefficients(
    sde: Sde,
    t: Tensor,
    points: Callable[[], Tensor],
    rows: Tensor,
    solve: Function,
    inputs: Sequence[Tensor],
    value: Tensor,
) -> Tensor:
    """The known `value` of solve(f, D, *inputs), for the coefficients at t [B], points() and
    the `rows`."""
    if not torch.is_grad_enabled():
        return value
    x = points()
    if sde.kept + x[..., 0].numel() <= _KEPT_POINTS:
        sde.kept += x[..., 0].numel()
        return deferred(solve, *sde.sound(t, x, rows)[:2], *inputs, value=value)

    def whole(rows: Tensor, *inputs: Tensor) -> Tensor:
        return solve(*sde.sound(t, points(), rows)[:2], *inputs)

    few = x[:, :1].clone()
    used = Inputs.find([lambda: sde(t, few, rows.detach())], x)
    return deferred(whole, rows, *inputs, value=value, used=used)
