"""Call a user's function safely, at the working precision."""

import copy
import functools
import inspect
import numbers
import re
from collections.abc import Callable
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from datetime import date, timedelta
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.overrides import TorchFunctionMode

from torchflow.clock import check_time
from torchflow.parameters.binding import bound_now
from torchflow.parameters.graph import leaves
from torchflow.torch_internals import (
    cached_parametrizations,
    inside_transform,
    intercept_operators,
    suspend_saved_tensor_hooks,
)

P = ParamSpec("P")
T = TypeVar("T")
F = TypeVar("F", bound="UserFunction")
MAX_TRIED_WIDTH = 128  # columns, when only calling a function shows how many it takes
_TIMES, _STATES = {"t", "time"}, {"x", "y", "state"}
_CASTS = {"float", "double", "half"}
_WRITES = {"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__"}
# As Apple's MPS and Intel's XPU put it. The first advises float32, which would not help.
_NO_FLOAT64 = re.compile("doesn't support float64|fp64 is not supported")
# Whether the user called us in grad mode. Most of a solve runs under no_grad even then.
_gradient_wanted: ContextVar[bool] = ContextVar("gradient_wanted", default=False)


class _Promotion(TorchFunctionMode):
    """Runs every torch call in one dtype.

    A float32 network then becomes an exact float64 function. Casting its input down instead
    would add noise of 1e-7, which has full rank and no spectral decay.
    """

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.dtype = dtype
        self.acted = False
        self.fault: Exception | None = None  # TorchScript would pass it on without its message

    def _cast(self, item: Any) -> Any:
        if isinstance(item, Tensor):
            if item.is_floating_point() and item.dtype != self.dtype:
                self.acted = True
                item = item.to(self.dtype)
            if item.is_inference() and not torch.is_inference_mode_enabled():
                self.acted = True
                item = item.clone()
        elif isinstance(item, torch.dtype) and item.is_floating_point and item != self.dtype:
            self.acted = True
            return self.dtype
        elif type(item) in (list, tuple):
            return type(item)(map(self._cast, item))
        return item

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("__get__", "__set__"):
            # A weight also reports that dtype: a recurrent layer compares it with its input's.
            found = func(*args, **(kwargs or {}))
            return self._cast(found) if isinstance(found, torch.dtype) else found
        if name in _CASTS:
            self.acted = True
            return args[0].to(self.dtype)
        return self._run(func, name, args, kwargs or {})

    def _run(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        kept = int(name in _WRITES or (name.endswith("_") and not name.endswith("__")))
        options = {k: v if k == "out" else self._cast(v) for k, v in kwargs.items()}
        result = func(*args[:kept], *self._cast(tuple(args[kept:])), **options)
        return result if kept or not isinstance(result, Tensor) else self._cast(result)

    def _run_operator(self, func: Any, args: Any, kwargs: Any) -> Any:
        try:
            if func.is_view:  # it must share its argument's memory
                return func(*args, **kwargs)
            return self._run(func, func.overloadpacket.__name__, args, kwargs)
        except Exception as error:
            self.fault = error
            raise

    def reach_scripts(self, stack: ExitStack) -> None:
        """Until the `stack` closes. TorchScript's calls show only beneath autograd, so what that
        saves for the backward pass is cast too."""
        intercept_operators(stack, self._run_operator)
        stack.enter_context(saved_tensors_hooks(lambda x: self._cast(x.detach()), lambda x: x))
        # An optimised script would keep the constants that it folds in our dtype.
        stack.enter_context(torch.jit.optimized_execution(False))


def ordinary_tensors(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` outside autocast, and under no_grad in place of inference mode, because
    divergences need autograd. Activation checkpointing is suspended too, or each divergence would
    start a recomputation. A call on anything that has learnt walls gets their gradient too.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with ExitStack() as stack:
            for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                stack.enter_context(torch.autocast(device, enabled=False))
            suspend_saved_tensor_hooks(stack)
            if torch.is_inference_mode_enabled():
                stack.enter_context(torch.inference_mode(False))
                stack.enter_context(torch.no_grad())
            if torch.is_grad_enabled():
                stack.callback(_gradient_wanted.reset, _gradient_wanted.set(True))
                for item in (*args, *kwargs.values()):
                    if walls := getattr(item, "_learnt_walls", None):  # see space/learnt_walls.py
                        return walls.call(function, args, kwargs)
            try:
                return function(*args, **kwargs)
            except (TypeError, ValueError, RuntimeError) as error:
                if not _NO_FLOAT64.search(str(error)):
                    raise
                raise TypeError(
                    "this device has no float64, which torchflow needs for times, sums and "
                    "gradients even in a float32 run. Move the start and the solver to the CPU"
                ) from error

    return wrapped


def _as_array(value: Any, name: str) -> np.ndarray:
    """A copy in double precision. What is masked or missing becomes NaN, to be refused as such."""
    try:
        array = np.array(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    items = list(array.flat) if array.dtype == object else []
    if array.dtype.kind in "mM" or any(isinstance(item, (date, timedelta)) for item in items):
        raise TypeError(
            f"{name} must be numbers, got dates or durations. Choose a unit, the one that the "
            "coefficients use, and divide by it, as in (t - t[0]) / np.timedelta64(1, 'D')"
        )
    items = [np.nan if type(item).__name__ == "NAType" else item for item in items]  # of pandas
    array = np.reshape(items, array.shape) if items else array
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be numbers or a tensor, got {type(value).__name__}")
    array = array.astype(complex if array.dtype.kind == "c" else float)
    if isinstance(value, np.ma.MaskedArray):
        array[np.ma.getmaskarray(value)] = np.nan
    return array


def as_tensor(value: Any, name: str, like: Tensor) -> Tensor:
    """Numbers, nested lists, arrays or tensors, as `like`'s dtype. Gradients are kept."""
    if isinstance(value, (list, tuple)) and holds_tensor(value):
        parts = [as_tensor(item, name, like) for item in value]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"{name} is ragged: got shapes {[tuple(p.shape) for p in parts]}")
        return torch.stack(parts)
    if not isinstance(value, Tensor):
        value = torch.from_numpy(_as_array(value, name))
    if value.is_complex():
        raise TypeError(f"{name} must be real, got {value.dtype}")
    return value.to(like)


def as_double(value: Any, name: str, device: torch.device | str = "cpu") -> Tensor:
    """`as_tensor` in float64."""
    return as_tensor(value, name, torch.empty(0, dtype=torch.float64, device=device))


def as_number(value: Any, name: str) -> float:
    """One real number, from Python, NumPy or torch."""
    plain = value.item() if getattr(value, "shape", None) in ((), (1,)) else value
    if isinstance(plain, bool) or not isinstance(plain, numbers.Real):
        raise TypeError(f"{name} must be a number, got {type(value).__name__} {value!r}")
    return float(plain)


def finite_rows(x: Tensor) -> Tensor:
    """Points [..., d] as [N, d], clamped, since a frame would turn an infinity into NaN."""
    far = torch.finfo(x.dtype).max ** 0.5
    return x.reshape(-1, x.shape[-1]).clamp(-far, far)


def holds_tensor(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(map(holds_tensor, value))
    return isinstance(value, (Tensor, np.ma.MaskedArray))  # np.array would drop a graph or a mask


def check_signature(function: Callable[..., Any], name: str, arguments: tuple[str, ...]) -> None:
    """Refuse a callable that cannot take `arguments`, or that names them in another order."""
    expected = f"({', '.join(arguments)})"
    if not callable(function):
        raise TypeError(f"{name} must be a callable {expected}, got {type(function).__name__}")
    target = function.forward if isinstance(function, torch.nn.Module) else function
    try:
        signature = inspect.signature(target)
    except (TypeError, ValueError):
        return
    names = tuple(signature.parameters)[: len(arguments)]
    came = f"({', '.join(signature.parameters)})"
    try:
        signature.bind(*arguments)
    except TypeError:
        raise TypeError(f"{name} must take {expected}, but it takes {came}") from None
    if arguments[0] == "t" and (_TIMES.intersection(names[1:]) or names[0] in _STATES):
        raise TypeError(f"{name} must take {expected}, time first, but it takes {came}")
    if names != arguments and set(names) == set(arguments):
        raise TypeError(f"{name} must take {expected}, in that order, but it takes {came}")


def check_coefficient(function: Callable[..., Any], name: str, arguments: tuple[str, ...]) -> None:
    """As `check_signature`, but it may also take a row of `args`."""
    with suppress(TypeError):
        return check_signature(function, name, (*arguments, "c"))
    check_signature(function, name, arguments)


def require_no_transform() -> None:
    if inside_transform():
        raise RuntimeError(
            "a solve cannot run inside torch.func.grad, vmap or jacrev, because its steps depend "
            "on the values; use backward() or torch.autograd.grad"
        )


class UserFunction:
    """A user's callable. It gets copies of its tensors, and gives a tensor of their dtype."""

    _called = True  # for one that an earlier release has pickled
    _rows: Tensor | None = None
    _scripted = False  # it calls TorchScript that fails in the working dtype

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.function = function
        self.name = name
        self._called = False
        self._plain = False  # its last call needed no `_Promotion`
        self._uses_autograd = False  # as the gradient of a potential does, even under no_grad

    def with_rows(self: F, rows: Tensor | None) -> F:
        """For a function of (t, x, …) that takes a row for each point last. The `rows` [B, ...] are
        dealt out in turn: point i gets row i mod B."""
        other = copy.copy(self)
        other._rows = rows
        return other

    def _copies(self, arguments: tuple[Tensor, ...]) -> list[Tensor]:
        copies = [argument.clone() for argument in arguments]
        if (rows := self._rows) is not None:
            rows, count = rows.to(copies[1]) if rows.is_floating_point() else rows, len(copies[1])
            copies.append(rows.repeat(-(-count // len(rows)), *[1] * (rows.ndim - 1))[:count])
        return copies

    def __call__(self, *arguments: Tensor) -> Tensor:
        check_time()
        first, self._called = not self._called, True
        cached = cached_parametrizations() is not None
        if first and cached:
            with torch.enable_grad():
                bound_now(self.function)  # fills that cache in the user's dtype, and not in ours
        if torch.is_grad_enabled():
            return self._with_graph(arguments)
        # A weight that the function caches under no_grad would never get a gradient.
        if _gradient_wanted.get() and (first or cached):
            with suppress(RuntimeError), torch.enable_grad():  # a real fault recurs below
                return self._call(arguments)[0].detach()
        try:
            with torch.set_grad_enabled(self._uses_autograd):
                result = self._call(arguments)[0]
        except RuntimeError as error:
            if self._uses_autograd or "does not require grad" not in str(error):
                raise
            self._uses_autograd = True
            return self(*arguments)
        return result.detach() if result.requires_grad else result

    def _with_graph(self, arguments: tuple[Tensor, ...]) -> Tensor:
        result, copies = self._call(arguments)
        marked = [copy.requires_grad and copy.is_leaf for copy in copies]
        if not (result.requires_grad and any(marked)):
            return result
        # The function called requires_grad_ on its arguments, which would then pass for
        # parameters. If there is a true parameter, make the arguments depend on it instead.
        own = set(map(id, copies))
        parameter = next((leaf for leaf in leaves(result) if id(leaf) not in own), None)
        if parameter is None:
            return result.detach()
        zero = parameter.flatten()[:0].sum().to(result)
        return self._call(tuple(a + zero if mark else a for a, mark in zip(arguments, marked)))[0]

    def _call(self, arguments: tuple[Tensor, ...]) -> tuple[Tensor, list[Tensor]]:
        like = arguments[-1]
        if self._plain:
            copies = self._copies(arguments)
            try:
                result = self.function(*copies)
                if getattr(result, "dtype", None) == like.dtype:
                    return result, copies
            except (RuntimeError, ValueError):
                pass  # A branch not seen before may mix dtypes; a real fault recurs below.
        copies = self._copies(arguments)
        try:
            with _Promotion(like.dtype) as promotion, ExitStack() as stack:
                if self._scripted:
                    promotion.reach_scripts(stack)
                result = self.function(*copies)
        except RuntimeError as error:
            if promotion.fault:
                raise promotion.fault from error
            if self._scripted and "saved tensor hooks" in str(error):
                raise TypeError(
                    f"{self.name} applies torch.func to a script of another dtype; convert the "
                    f"script with .to({like.dtype}), or use torch.autograd.grad"
                ) from error
            if self._scripted or "TorchScript" not in str(error):
                raise
            self._scripted = True
            return self._call(arguments)
        self._plain = isinstance(result, Tensor) and not promotion.acted
        return as_tensor(result, f"the result of {self.name}", like), copies
