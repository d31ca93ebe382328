"""See which tensors a user's function hands to torch, and put others in their place."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_DETACHING = {"detach", "data", "item", "tolist", "__float__"}  # the user wants no derivative


class Substitution(TorchFunctionMode):
    """Notes in `seen` each argument of a torch function that requires a gradient, and replaces it
    if it is in `others`. Both are keyed by `id`."""

    def __init__(self, others: dict[int, Tensor] | None = None) -> None:
        super().__init__()
        self.others, self.seen = others or {}, dict[int, Tensor]()

    def shared_with(self, other: "Substitution") -> list[Tensor]:
        """The tensors that two calls of a function both used. These exist outside the function;
        the rest were made on the way."""
        return [item for key, item in self.seen.items() if key in other.seen]

    def _replaced(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(self._replaced, item))
        if not (isinstance(item, Tensor) and item.requires_grad):
            return item
        self.seen[id(item)] = item
        return self.others.get(id(item), item)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = func.__self__ if getattr(func, "__name__", "") == "__get__" else func
        if getattr(named, "__name__", "") in _DETACHING or not torch.is_grad_enabled():
            return func(*args, **(kwargs or {}))
        options = {name: self._replaced(value) for name, value in (kwargs or {}).items()}
        return func(*self._replaced(args), **options)


def detached(function: Callable[..., Any], parameters: Sequence[Tensor], *arguments: Tensor) -> Any:
    """The function's result with a graph to its `arguments`, and none to those `parameters`."""
    with Substitution({id(item): item.detach() for item in parameters}):
        return function(*arguments)
