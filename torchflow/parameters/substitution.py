"""Call a user's function with other tensors in the place of its parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_CUTS = {"detach", "data", "item", "tolist", "__float__"}  # the user wants no derivative


class Substitution(TorchFunctionMode):
    """Notes the tensors with a graph that torch functions get, and gives them `others`."""

    def __init__(self, others: dict[int, Tensor]) -> None:
        super().__init__()
        self.others, self.seen = others, dict[int, Tensor]()

    def _other(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(self._other, item))
        if not (isinstance(item, Tensor) and item.requires_grad):
            return item
        self.seen[id(item)] = item
        return self.others.get(id(item), item)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = func.__self__ if getattr(func, "__name__", "") == "__get__" else func
        if getattr(named, "__name__", "") in _CUTS or not torch.is_grad_enabled():
            return func(*args, **(kwargs or {}))
        return func(*self._other(args), **{k: self._other(v) for k, v in (kwargs or {}).items()})


def detached(function: Callable[..., Any], parameters: Sequence[Tensor], *arguments: Tensor) -> Any:
    """The function's result with a graph to its `arguments`, and none to those `parameters`."""
    with Substitution({id(item): item.detach() for item in parameters}):
        return function(*arguments)
