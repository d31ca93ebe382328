"""Keep the tensors that a user's callable uses now.

The backward pass calls it again. By then a loop may have given its outer names other values,
`functional_call` have given a module its own parameters back, or `parametrize.cached()` have ended.
"""

import types
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

from torchflow.torch_internals import cached_parametrizations, copy_attributes, uncompiled

T = TypeVar("T")
_LIBRARIES = ("torch", "numpy", "scipy", "torchflow")  # whose functions hold nothing of the user's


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


def _parametrized(name: str, module: Any) -> Tensor:
    return vars(module)[name] if name in vars(module) else module.parametrizations[name]()


def _module(module: Any, copies: dict[int, Any]) -> nn.Module:
    """torch caches a parametrised tensor under the identity of the first module, also for its
    copies. So the copy's class bypasses that cache, and the copy holds what is cached now."""
    kind, names = type(module), list(module.parametrizations) if is_parametrized(module) else []
    if names:
        kind = type(kind.__name__, (kind,), {n: property(partial(_parametrized, n)) for n in names})
    copy = copies[id(module)] = object.__new__(kind)
    copy_attributes(module, copy, partial(_bound, copies=copies))
    for name in names if cached_parametrizations() is not None else ():
        with torch.enable_grad():  # this may fill the cache, which the user reads too
            cached = getattr(module, name)
        vars(copy)[name] = cached.clone()
    return copy


def _are_modules(items: Collection[Any]) -> bool:
    """Other containers are shared with the copy, since the function may write to them."""
    return bool(items) and all(isinstance(item, nn.Module) for item in items)


def _bound(item: Any, copies: dict[int, Any]) -> Any:
    if id(item) in copies:
        return copies[id(item)]
    if isinstance(item, nn.Module) and not isinstance(item, torch.jit.ScriptModule):
        inner = uncompiled(item)  # a copy of the wrapper would call the original
        return _module(item, copies) if inner is item else _bound(inner, copies)
    if type(item) in (list, tuple) and _are_modules(item):
        return type(item)(_bound(part, copies) for part in item)
    if type(item) is dict and _are_modules(item.values()):
        return {key: _bound(part, copies) for key, part in item.items()}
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
    """In grad mode, a copy of a function or a module that shares its tensors, but none of the
    names for them."""
    return _bound(item, {}) if torch.is_grad_enabled() else item


def frozen(module: nn.Module) -> tuple[nn.Module, dict[str, Tensor]]:
    """Arguments for `functional_call` that keep the module's present values, and their graph."""
    # Other modules are not copied, since a copy of a function that they hold cannot be pickled.
    if any(map(is_parametrized, module.modules())):
        module = _bound(module, {})
    if isinstance(module, torch.jit.ScriptModule):  # functional_call takes one only as a child
        module = nn.ModuleList([module])
        module.forward = module[0].__call__  # type: ignore[method-assign]
    named = [*module.named_parameters(), *module.named_buffers()]
    return module, {name: tensor.clone() for name, tensor in named}
