"""Every use of a private name of torch.

Each is looked up when it is needed, so a release of torch that lacks one still imports. The
function that needs it then falls back on something safe, or says what is missing.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from torchflow.errors import warn

# Older releases of torch have no form of these that takes a generator.
_FILLS = {"aten::rand_like": "uniform_", "aten::randn_like": "normal_"}
_REGISTRIES = ("_parameters", "_buffers", "_modules")


def _find(path: str) -> Any:
    """The object `torch.<path>`, or None."""
    found: Any = torch
    for name in path.split("."):
        found = getattr(found, name, None)
    return found


def _require(path: str, purpose: str) -> Any:
    if (found := _find(path)) is None:
        raise RuntimeError(
            f"torchflow needs torch.{path} {purpose}, and torch {torch.__version__} lacks it. "
            "Install an earlier torch or a later torchflow"
        )
    return found


def backward_pass_id() -> int:
    """A number that tells the backward pass under way from all others."""
    return _require("_C._current_graph_task_id", "to differentiate a solve")()


def gradient_hooks(tensor: Tensor) -> dict[int, Any]:
    """The live dictionary of the hooks from `tensor.register_hook`."""
    if _find("Tensor._backward_hooks") is None:
        message = f"with torch {torch.__version__}, a tensor's hooks also see parts of its gradient"
        warn(message)
        return {}
    return tensor._backward_hooks or {}


def suspend_saved_tensor_hooks(stack: ExitStack) -> None:
    """Until the `stack` closes. Where torch does not show these hooks, they stay in force."""
    top, pop, push = (
        _find(f"_C._autograd._{verb}_saved_tensors_default_hooks")
        for verb in ("top", "pop", "push")
    )
    while top and pop and push and (hooks := top(False)):
        pop()
        stack.callback(push, *hooks)


def inside_transform() -> bool:
    """Whether `torch.func.grad`, `vmap` or their kin is running. Where that is unknown, torch
    itself refuses our autograd nodes inside one."""
    active = _find("_C._are_functorch_transforms_active")
    return bool(active and active())


def outside_transforms() -> AbstractContextManager[Any]:
    """Suspends those transforms."""
    if not inside_transform():
        return nullcontext()
    path = "_functorch.pyfunctorch.temporarily_clear_interpreter_stack"
    return _require(path, "to differentiate a solve's field inside torch.func")()


def cached_parametrizations() -> list[Tensor] | None:
    """The tensors that `parametrize.cached()` holds, or None outside such a block."""
    held = _find("nn.utils.parametrize._cache_enabled") and _find("nn.utils.parametrize._cache")
    return list(held.values()) if isinstance(held, dict) else None


def uncompiled(module: nn.Module) -> nn.Module:
    """The module that `torch.compile` has wrapped, or else the module itself."""
    return dict(module.named_children()).get("_orig_mod", module)


def copy_attributes(source: nn.Module, target: nn.Module, convert: Callable[[Any], Any]) -> None:
    """Give `target` the converted attributes, parameters, buffers and children of `source`."""
    state = {name: convert(value) for name, value in vars(source).items()}
    for name in state.keys() & _REGISTRIES:
        state[name] = {key: convert(value) for key, value in state[name].items()}
    state.pop("_compiled_call_impl", None)  # from `module.compile()`; it would call the source
    vars(target).update(state)


def _overload_with_generator(operation: Any) -> Any:
    """The overload that takes the same arguments and a generator, or None."""

    def arguments(overload: Any) -> dict[str, str]:
        return {argument.name: str(argument.type) for argument in overload._schema.arguments}

    if "generator" in (wanted := arguments(operation)):
        return operation
    for name in operation.overloadpacket.overloads():
        offered = arguments(overload := getattr(operation.overloadpacket, name))
        if offered.pop("generator", None) and offered == wanted:
            return overload
    return None


def _seeded_call(generator_on: Callable[..., Any], func: Any, args: Any, kwargs: Any) -> Any:
    given = (*args, *kwargs.values())
    random = torch.Tag.nondeterministic_seeded in func.tags
    if not random or any(isinstance(item, torch.Generator) for item in given):
        return func(*args, **kwargs)
    devices = (item.device for item in given if isinstance(item, Tensor))
    generator = generator_on(torch.device(kwargs.get("device") or next(devices, "cpu")))
    if fill := _FILLS.get(func._schema.name):
        return getattr(torch.empty_like(*args, **kwargs), fill)(generator=generator)
    if seeded := _overload_with_generator(func):
        return seeded(*args, **{**kwargs, "generator": generator})
    return func(*args, **kwargs)


@cache
def _interceptor(base: type) -> type:
    class Interceptor(base):
        def __init__(self, call: Callable[[Any, Any, Any], Any]) -> None:
            super().__init__()
            self.call = call

        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            """Skipping it would import it, which takes seconds."""
            return False

        def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            return self.call(func, args, kwargs or {})

    return Interceptor


def intercept_operators(stack: ExitStack, call: Callable[[Any, Any, Any], Any]) -> bool:
    """Until the `stack` closes, `call(operator, args, kwargs)` runs each of this thread's
    operators, beneath autograd and also within TorchScript. False if torch has no way to."""
    names = "TorchDispatchMode", "_push_mode", "_pop_mode"
    base, push, pop = (_find(f"utils._python_dispatch.{name}") for name in names)
    if not (base and push and pop and _find("ops.aten.rand.default._schema")):
        return False
    # Entering the mode would also set process-wide flags, which two threads can leave set.
    push(mode := _interceptor(base)(call))
    # The mode is held until after it is popped: torch 2.6 would free it, and then return it.
    stack.callback(lambda _: pop(), mode)
    return True


@contextmanager
def private_generators() -> Iterator[None]:
    """Hands every random operation of this thread a freshly seeded generator of our own.

    The fallback seeds the global generator and restores it, which other threads could notice.
    """
    generator_on = cache(lambda device: torch.Generator(device).manual_seed(0))
    with ExitStack() as stack:
        if not intercept_operators(stack, partial(_seeded_call, generator_on)):
            stack.enter_context(torch.random.fork_rng())
            torch.manual_seed(0)
        yield
