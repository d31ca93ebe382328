"""Jumps whose place depends on a parameter.

Autograd gives a step no slope, so a gradient lacks the part that comes from moving it.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchflow.transitions.coefficients import Sde
from torchflow.transitions.pairs import Pairs

_COMPARISONS = {"gt", "ge", "lt", "le", "greater", "greater_equal", "less", "less_equal"}
_STEPS = _COMPARISONS | {"sign", "sgn", "heaviside", "floor", "ceil", "round", "bucketize"}
_SEGMENTS = 6  # between the ends of pairs, along which a step is looked for
_HALVINGS = 30
_JUMP = 1e-5  # of a coefficient: far more than a continuous one changes after those halvings


class _Steps(TorchFunctionMode):
    """Collects the results of step functions whose arguments have a gradient."""

    def __init__(self) -> None:
        super().__init__()
        self.results: list[Tensor] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        step = getattr(func, "__name__", "").strip("_") in _STEPS and isinstance(result, Tensor)
        if step and any(isinstance(x, Tensor) and x.requires_grad for x in args):
            self.results.append(result.detach().flatten().double())
        return result


def _at(sde: Sde, event: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The steps' values and the coefficients at the time and point `event` [1 + d]."""
    with _Steps() as steps:
        coefficients = sde(event[:1], event[None, None, 1:])
    values = [result.to(event) for result in steps.results]
    return torch.cat([event[:0], *values]), [part.detach() for part in coefficients]


def _jumps_between(sde: Sde, first: Tensor, last: Tensor) -> bool:
    (side, near), (other, far) = _at(sde, first), _at(sde, last)
    if torch.equal(side, other):
        return False
    sizes = [a.abs() + b.abs() for a, b in zip(near, far)]
    for _ in range(_HALVINGS):
        steps, found = _at(sde, middle := (first + last) / 2)
        if torch.equal(steps, side):
            first, near = middle, found
        else:
            last, far = middle, found
    return any(
        ((a - b).abs() > _JUMP * (size + a.abs())).any() for a, b, size in zip(near, far, sizes)
    )


def has_a_moving_jump(sde: Sde, pairs: Pairs) -> bool:
    """Whether a coefficient jumps among the data, at a place or time that has a gradient."""
    if not torch.is_grad_enabled():
        return False
    times = torch.cat([pairs.t0, pairs.t0 + pairs.duration])
    events = torch.cat([times[:, None], torch.cat([pairs.x0, pairs.x1]).detach()], 1)
    if not len(_at(sde, events[0])[0]):
        return False
    ranks = torch.linspace(0, len(events) - 1, _SEGMENTS + 1, device=events.device).long()
    chains = events[events.argsort(0)[ranks].T]  # in the order of time, and of each variable
    return any(_jumps_between(sde, *chain[k : k + 2]) for chain in chains for k in range(_SEGMENTS))
