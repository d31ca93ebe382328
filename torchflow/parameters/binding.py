"""Keep the tensors that a user's callable stands on today.

The backward pass calls it again. By then a loop may have given its outer names other values, or
`functional_call` have given a module its own parameters back.
"""

import types
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import torch
from torch import nn

T = TypeVar("T")
_LIBRARIES = ("torch", "numpy", "scipy", "torchflow")  # whose functions hold nothing of the user's
_REGISTRIES = ("_parameters", "_buffers", "_modules")


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _function(function: types.FunctionType, copies: dict[int, Any]) -> types.FunctionType:
    own, outer = function.__globals__, function.__closure__ or ()
    used = [name for name in _names(function.__code__) if name in own]
    if not outer and all(isinstance(own[name], (types.ModuleType, type)) for name in used):
        return function
    names, cells = dict(own), tuple(types.CellType() for _ in outer)
    copy = types.FunctionType(function.__code__, names, None, function.__defaults__, cells)
    copy.__kwdefaults__, copies[id(function)] = function.__kwdefaults__, copy
    vars(copy).update(vars(function))
    names.update((name, _bound(own[name], copies)) for name in used)
    for cell, source in zip(cells, outer, strict=True):
        with suppress(ValueError):  # a cell may be empty
            cell.cell_contents = _bound(source.cell_contents, copies)
    return copy


def _module(module: nn.Module, copies: dict[int, Any]) -> nn.Module:
    if "_orig_mod" in module._modules:  # a compiled wrapper holds on to the original
        return _bound(module._modules["_orig_mod"], copies)
    copy = copies[id(module)] = object.__new__(type(module))
    state = {name: _bound(value, copies) for name, value in vars(module).items()}
    for name in _REGISTRIES:
        state[name] = {key: _bound(value, copies) for key, value in state[name].items()}
    state.pop("_compiled_call_impl", None)
    vars(copy).update(state)
    return copy


def _bound(item: Any, copies: dict[int, Any]) -> Any:
    if id(item) in copies:
        return copies[id(item)]
    if isinstance(item, nn.Module) and not isinstance(item, torch.jit.ScriptModule):
        return _module(item, copies)
    if isinstance(item, types.MethodType):
        return types.MethodType(_bound(item.__func__, copies), _bound(item.__self__, copies))
    if type(item) is partial:
        function, *given = (_bound(part, copies) for part in (item.func, *item.args))
        options = {name: _bound(value, copies) for name, value in item.keywords.items()}
        return partial(function, *given, **options)
    if isinstance(item, types.FunctionType):
        home = str(item.__globals__.get("__name__")).partition(".")[0]
        return item if home in _LIBRARIES else _function(item, copies)
    return item


def bound_now(item: T) -> T:
    """A copy of a function or a module that shares its tensors, but none of the names for them."""
    return _bound(item, {}) if torch.is_grad_enabled() else item
