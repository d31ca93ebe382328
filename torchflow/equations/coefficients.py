"""Hold a coefficient on a module, whether it is a constant, a parameter or a callable."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchflow.calculus import VectorField
from torchflow.calling import UserFunction, as_double, as_tensor, check_coefficient
from torchflow.parameters import binding


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, (list, tuple)):
        for item in value:
            yield from _tensors(item)


def register(module: nn.Module, name: str, value: Any, optional: bool = False) -> None:
    """Set `module.name` so that `.to()`, `.parameters()` and gradients all reach it."""
    if callable(value):
        check_coefficient(value, name, ("t", "x"))
    if callable(value) or (optional and value is None):
        setattr(module, name, value)
        return
    device = next((tensor.device for tensor in _tensors(value)), "cpu")
    constant = as_double(value, name, device)
    if not (constant.is_meta or constant.isfinite().all()):
        raise ValueError(f"{name} must be finite, got {constant.tolist()}")
    parameters = [tensor for tensor in _tensors(value) if isinstance(tensor, nn.Parameter)]
    if not (parameters or any(tensor.requires_grad for tensor in _tensors(value))):
        module.register_buffer(name, constant.clone())
        return
    # Converted at each use, so that it follows the optimiser.
    setattr(module, name, value)
    if parameters and not isinstance(value, nn.Parameter):
        setattr(module, f"{name}_parameters", nn.ParameterList(parameters))


# These two are not closures, so that a field whose frame holds one can be pickled.
def _with_state(module: nn.Module, state: dict[str, Tensor], *arguments: Tensor) -> Tensor:
    return torch.func.functional_call(module, state, arguments)


def _from_constant(value: Any, name: str, t: Tensor, x: Tensor) -> Tensor:
    constant = as_tensor(value, name, x)
    return x @ constant.T if constant.ndim == 2 else constant


def vector_field(value: Any, name: str, like: Tensor, frozen: bool = False) -> VectorField:
    """A callable, a matrix A for A x, or a constant vector. `frozen` copies the parameters."""
    d = len(like)
    if isinstance(value, nn.Module) and frozen:
        return VectorField(partial(_with_state, *binding.frozen(value)), name)
    if callable(value):
        return VectorField(value, name)
    if frozen:
        value = as_tensor(value, name, like).clone()
    shape = as_tensor(value, name, like).shape
    if shape not in ((), (d,), (d, d)):
        raise ValueError(
            f"{name} must be a callable, a matrix [{d}, {d}] or a vector [{d}] for a field of "
            f"dimension {d}, got shape {list(shape)}"
        )
    field = VectorField(partial(_from_constant, value, name), name)
    field.constant = True
    return field


def is_zero(value: Any, like: Tensor) -> bool:
    """Whether a coefficient is absent, or a constant zero that no gradient is wanted for."""
    if value is None or callable(value):
        return value is None
    constant = as_tensor(value, "coefficient", like)
    return not (constant.any() or (constant.requires_grad and torch.is_grad_enabled()))


class PerPoint(UserFunction):
    """Its result is checked to be [N], or one number, for x [N, d] in second place."""

    def __call__(self, *arguments: Tensor) -> Tensor:
        values, count = super().__call__(*arguments), len(arguments[1])
        if values.shape not in ((), (count,), (count, 1)):
            raise ValueError(f"{self.name} must give [N] = [{count}], got {list(values.shape)}")
        return values.reshape(-1).expand(count)
