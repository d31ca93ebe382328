"""Tell a function that is zero by its form from one whose peak the points may have missed."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

_CONSTRUCTORS = ("zeros", "full", "tensor")
_EXITS = ("numpy", "__array__", "tolist", "item")


def _nil(value: Any) -> bool:
    return not value.any() if isinstance(value, Tensor) else value == 0


def plainly_zero(function: Callable[[Tensor], Any], x: Tensor) -> bool:
    """Whether every zero in a call at the points x is made outright, or by a factor of zero. One
    that comes from an underflow, a comparison or a clamp would not be there at other points."""
    doubtful = []

    class Watching(TorchFunctionMode):
        def __torch_function__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
            if isinstance(result, Tensor) and _nil(result):
                made = any(word in name for word in _CONSTRUCTORS)
                kept = all(
                    _nil(a) for a in args[: 1 if name == "to" else None] if isinstance(a, Tensor)
                )
                doubtful.append(not (made or kept or ("mul" in name and any(map(_nil, args)))))
            # A factor that is learnt would not stay zero, and a zero field has no graph.
            doubtful.append(name in _EXITS or getattr(result, "requires_grad", False) is True)
            return result

    with Watching():
        function(x)
    return not any(doubtful)
