"""Count how often Python reads a tensor's value. On a GPU each read waits for the device."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_READERS = ("item", "tolist", "numpy", "__bool__", "__float__", "__int__", "__index__", "equal")
_READS = {getattr(Tensor, name) for name in _READERS} | {torch.equal, torch.allclose}


class Reads(TorchFunctionMode):
    count = 0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.count += func in _READS
        return func(*args, **(kwargs or {}))
