"""Whether a parameter moves a jump of a user's function. Autograd takes that derivative for zero.

The parameters are shifted together along a line, on which the value at a fixed point near such a
jump then jumps too. Halving an interval shrinks a second difference by 4 where a function is smooth
and by 2 at a kink, but not at a jump.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchflow.parameters.perturbation import random_step
from torchflow.parameters.smoothness import is_smooth
from torchflow.parameters.substitution import Substitution
from torchflow.randomness import Randomness

ADVICE = "The gradient leaves that motion out: smooth the jump, as with tanh, or detach its place"
# The range of shifts, relative to each entry. It carries a jump past several points in a thousand,
# and is uneven, since a point may lie exactly on a jump.
_LOW, _HIGH = -0.03, 0.0411
_HALVINGS = 12  # which a float32 parameter can still follow
_SHRUNK = 16.0  # a second difference that has fallen by this factor is not a jump's
_FOLLOWED = 32  # points that share a shift: those of the largest second differences
_ROUNDING = 100.0  # machine epsilons


def _second_differences(values: Tensor, sizes: Tensor) -> Tensor:
    """The largest in each row [N], relative to `sizes` [m], of `values` [3, N, m]."""
    return (values.diff(n=2, dim=0)[0] / sizes).nan_to_num(0, 0, 0).abs().amax(1)


def _bisected(
    function: Callable[[Tensor, Tensor], Tensor], s: Tensor, count: int, halvings: int, eps: float
) -> tuple[Tensor, Tensor]:
    """The rows, out of `count`, in which function(s, rows) [N, m] jumps for s in [0, 1], and where.

    `s` holds zeros: [count] if each row may have its own s, or [1] if all must share it.
    """
    rows, width = torch.arange(count, device=s.device), 1.0
    values = torch.stack([function(s + k / 2, rows) for k in range(3)])
    sizes = values.nan_to_num(0, 0, 0).abs().amax((0, 1)) + torch.finfo(values.dtype).tiny
    followed = count if len(s) > 1 else min(_FOLLOWED, count)
    first, rows = _second_differences(values, sizes).topk(followed)
    limits = (first / _SHRUNK).clamp_min(_ROUNDING * eps)
    values, excess = values[:, rows], first / limits
    for _ in range(halvings):
        if (excess <= 1).all():
            break
        left, right = (function(s + width * k / 4, rows) for k in (1, 3))
        lower = torch.stack([values[0], left, values[1]])
        upper = torch.stack([values[1], right, values[2]])
        below, above = (_second_differences(half, sizes) / limits for half in (lower, upper))
        up = above > below if len(s) > 1 else (above.max() > below.max())[None]
        values, excess = upper.where(up[:, None], lower), above.where(up, below)
        width /= 2
        s = s + width * up.to(s)
    return rows[excess > 1], (s + width / 2).expand(len(rows))[excess > 1]


class Shifted:
    """A `function` from points [N, d] to values [N, m], with its parameters shifted along that
    line. They are found at the few points `x`; `parameters` is empty if none can move a jump."""

    def __init__(self, function: Callable[[Tensor], Tensor], x: Tensor) -> None:
        self._function, self._found = function, list[Tensor]()
        with Substitution() as first:
            self._learns = function(x).requires_grad
        if first.seen:
            with Substitution() as second:
                function(x)
            self._found = first.shared_with(second)
        random = Randomness()
        steps = (random_step(parameter, random) for parameter in self._found)
        self._steps = [draws.sign() * sizes for draws, sizes in steps]
        moved = self._moved(_HIGH)  # so a steep function shows even if x lies at its centre
        call, sources = partial(self._with, moved, x), list(moved.values())
        self.parameters = self._found if moved and not is_smooth(call, sources, kinks=True) else []

    def _moved(self, shift: float) -> dict[int, Tensor]:
        pairs = zip(self._found, self._steps, strict=True)
        return {id(p): p.detach() + shift * step for p, step in pairs}

    def _with(self, moved: dict[int, Tensor], x: Tensor) -> Tensor:
        with Substitution(moved):
            return self._function(x)

    def hides_parameters(self, x: Tensor) -> bool:
        """Whether it has some that cannot be shifted, as a scripted module has."""
        return self._learns and self._with(self._moved(0.0), x).requires_grad

    def jumps(self, x: Tensor) -> bool:
        """Whether the shift carries a jump past any of the points x [N, d]."""

        def values(s: Tensor, rows: Tensor) -> Tensor:
            return self._with(self._moved(_LOW + (_HIGH - _LOW) * float(s)), x[rows]).detach()

        eps = max(torch.finfo(item.dtype).eps for item in (x, *self._found))
        try:
            return bool(len(_bisected(values, x.new_zeros(1), len(x), _HALVINGS, eps)[0]))
        except (RuntimeError, ValueError):  # the shift has left the parameters' domain
            return False

    def jumps_between(self, a: Tensor, b: Tensor) -> bool:
        """Whether it moves a jump that lies on a segment from a [N, d] to b [N, d]."""

        @torch.no_grad()
        def values(s: Tensor, rows: Tensor) -> Tensor:
            return self._function(a[rows].lerp(b[rows], s[:, None]))

        eps = torch.finfo(a.dtype).eps
        rows, s = _bisected(values, a.new_zeros(len(a)), len(a), 2 * _HALVINGS, eps)
        return bool(len(rows)) and self.jumps(a[rows].lerp(b[rows], s[:, None]))
