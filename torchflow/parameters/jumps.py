"""Whether a parameter moves a jump of a user's function. Autograd takes that derivative for zero.

The parameters are shifted together along a line, on which a value at a fixed point then jumps.
Halving the shift shrinks a second difference at a kink or a bend, and not at a jump.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchflow.parameters.substitution import Substitution
from torchflow.randomness import Randomness

ADVICE = "The gradient leaves that motion out: smooth the jump, as with tanh, or detach its place"
_SHIFT = 0.03  # of each entry: it carries a jump past several points in a thousand
_RANGE = -1.0, 1.37  # of shifts; uneven, since a point may lie exactly on a jump
_HALVINGS = 12  # which a float32 parameter can still follow
_SHRUNK = 16.0  # a second difference that has fallen so far is no jump's
_FOLLOWED = 32  # points, those of the largest second differences
_ROUNDING = 100.0  # machine epsilons


class Shifted:
    """A `function` from points [N, d] to values [N, m], along that line. `x` are a few points."""

    def __init__(self, function: Callable[[Tensor], Tensor], x: Tensor) -> None:
        with Substitution({}) as first:
            function(x)
        with Substitution({}) as second:
            function(x)
        self._function, random = function, Randomness()
        # What two calls do not share is made on the way.
        self.parameters = [item for key, item in first.seen.items() if key in second.seen]
        signs = (random.normal(p, p.numel()).view(p.shape).sign() for p in self.parameters)
        sizes = (p.detach().abs() + (p == 0) for p in self.parameters)
        self._steps = [_SHIFT * sign * size for sign, size in zip(signs, sizes, strict=True)]
        # As in a scripted module, whose parameters cannot be shifted.
        self.hides_parameters = self._at(0.0, x).requires_grad

    def _at(self, shift: float, x: Tensor) -> Tensor:
        pairs = zip(self.parameters, self._steps, strict=True)
        with Substitution({id(p): p.detach() + shift * step for p, step in pairs}):
            return self._function(x)

    def jumps(self, x: Tensor) -> bool:
        """At any of these points."""
        try:
            return self._jumps(x)
        except (RuntimeError, ValueError):  # the shift has left the parameters' domain
            return False

    def _jumps(self, x: Tensor) -> bool:
        low, high = _RANGE
        values = torch.stack([self._at(s, x).detach() for s in (low, (low + high) / 2, high)])
        sizes = values.nan_to_num(0, 0, 0).abs().amax((0, 1)) + torch.finfo(x.dtype).tiny

        def bends(three: Tensor) -> Tensor:
            return (three.diff(n=2, dim=0)[0] / sizes).nan_to_num(0, 0, 0).abs().amax(1)

        first, rows = bends(values).topk(min(_FOLLOWED, len(x)))
        eps = max(torch.finfo(item.dtype).eps for item in (x, *self.parameters))
        limits, x, values = (first / _SHRUNK).clamp_min(_ROUNDING * eps), x[rows], values[:, rows]
        if not (first > limits).any():
            return False
        for _ in range(_HALVINGS):
            left, right = (self._at(low + (high - low) * k / 4, x).detach() for k in (1, 3))
            halves = [
                torch.stack(part)
                for part in ((values[0], left, values[1]), (values[1], right, values[2]))
            ]
            lower, upper = (float((bends(half) / limits).max()) for half in halves)
            if max(lower, upper) <= 1:
                return False
            middle, values = (low + high) / 2, halves[upper > lower]
            low, high = (middle, high) if upper > lower else (low, middle)
        return True
