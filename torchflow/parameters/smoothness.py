"""Tell from the operations of one call that a user's function cannot jump, or even kink.

This only spares a search: whatever is not known to be smooth counts as rough.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchflow.torch_internals import inside_transform, intercept_operators

_ATTRIBUTES = {"get", "len", "size", "dim", "is_floating_point", "is_complex", "is_inference"}
_MOVES = """get getitem to double clone contiguous view reshape flatten unflatten squeeze unsqueeze
    expand expand_as repeat cat stack unbind split chunk roll flip t transpose permute diag_embed"""
_ARITHMETIC = "add sub rsub neg mul div pow square sum mean matmul linear einsum"
_POLYNOMIAL = {*_MOVES.split(), *_ARITHMETIC.split(), "zeros_like", "ones_like"}
_ANALYTIC = {"tanh", "sigmoid", "exp", "sin", "cos", "silu", "gelu"}
_KINKED = {"relu", "leaky_relu", "elu", "abs", "softplus"}  # softplus has a threshold
# After one of these, a call at other points may take another branch.
_READS = {"bool", "int", "index", "float", "item", "tolist", "numpy", "array", "nonzero"}
_STEEP = 32.0  # with a larger argument, a function such as tanh may be a jump in all but name


def _tensors(item: Any) -> Iterator[Tensor]:
    if isinstance(item, Tensor):
        yield item
    elif isinstance(item, list | tuple):
        for part in item:
            yield from _tensors(part)


class _Trace(TorchFunctionMode):
    """Follows what is computed from the `sources`, until an operation may be `rough`."""

    def __init__(self, sources: Sequence[Tensor], curves: set[str]) -> None:
        super().__init__()
        self.rough, self.arguments = False, list[Tensor]()
        self._curves, self._inside = curves, False
        self._derived = {id(item): item for item in sources}  # held, so that no id is reused

    def _allows(self, name: str, args: Any, kwargs: Any) -> bool:
        if "out" in kwargs or "rounding_mode" in kwargs:
            return False
        if name in self._curves and len(args) == 1:
            self.arguments.append(args[0].detach().flatten())
            return True
        if name == "div":  # x / |x| jumps
            return len(args) == 2 and id(args[1]) not in self._derived
        if name == "pow":
            return len(args) == 2 and type(args[1]) is int and args[1] >= 0
        return name in _POLYNOMIAL

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        name = name[2:-2] if name.startswith("__") else name
        self._inside = True
        result = func(*args, **kwargs)
        if name not in _ATTRIBUTES or isinstance(result, Tensor):
            self._follow(name, args, kwargs, result)
        self._inside = False
        return result

    def _follow(self, name: str, args: Any, kwargs: Any, result: Any) -> None:
        self.rough |= name in _READS or inside_transform()
        if any(id(item) in self._derived for item in _tensors((args, *kwargs.values()))):
            self.rough = self.rough or not self._allows(name, args, kwargs)
            for item in _tensors(result):
                self.rough |= not item.is_floating_point() or item.element_size() < 4
                self._derived[id(item)] = item

    def operator(self, func: Any, args: Any, kwargs: Any) -> Any:
        self.rough |= not self._inside  # as in a script, whose functions cannot be seen
        return func(*args, **kwargs)


def is_smooth(call: Callable[[], Any], sources: Sequence[Tensor], *, kinks: bool = False) -> bool:
    """Whether all that the `call` computes is surely smooth in the tensors `sources`, but for any
    `kinks` if those are allowed."""
    trace = _Trace(sources, _ANALYTIC | _KINKED if kinks else _ANALYTIC)
    try:
        with ExitStack() as stack, trace:
            if not intercept_operators(stack, trace.operator):
                return False
            call()
    except (RuntimeError, ValueError):  # a real fault recurs in the search
        return False
    if trace.rough or not trace.arguments:
        return not trace.rough
    return bool((torch.cat(trace.arguments).abs() <= _STEEP).all())
