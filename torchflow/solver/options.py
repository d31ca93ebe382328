"""Check what the user asks for, and turn names into objects."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchflow.callbacks.base import Callback, EachStep
from torchflow.callbacks.progress import ProgressBar
from torchflow.calling import as_double, as_number, check_signature
from torchflow.engines.base import Engine
from torchflow.engines.characteristic import CharacteristicEngine
from torchflow.engines.collocation import STEPPERS, CollocationEngine, LinearMultistep, Stepper
from torchflow.engines.dense import DenseEngine
from torchflow.engines.gaussian import GaussianEngine
from torchflow.engines.sweeps import SweepEngine
from torchflow.flows.affine import AffineFlow, AutoFlow
from torchflow.flows.base import Flow
from torchflow.flows.characteristic import CharacteristicFlow
from torchflow.flows.linear import LinearFlow
from torchflow.flows.polynomial import PolynomialFlow
from torchflow.solution import Solution

_FLOWS = (AutoFlow(), Flow(), LinearFlow(), AffineFlow(), PolynomialFlow(), CharacteristicFlow())


def _named(value: Any, label: str, options: dict[str, Any], kind: type) -> Any:
    if isinstance(value, kind):
        return value
    if not isinstance(value, str) or value not in options:
        error = ValueError if isinstance(value, str) else TypeError
        raise error(f"{label} must be one of {list(options)} or a {label} object, got {value!r}")
    return options[value]


def flow_of(flow: Any) -> Flow:
    return _named(flow, "flow", {option.name: option for option in _FLOWS}, Flow)


def stepper_of(method: Any, dt: float | None) -> Stepper | None:
    options = {"auto": None, **{option.name: option for option in STEPPERS}}
    stepper = _named(method, "method", options, Stepper)
    if dt is None and isinstance(stepper, LinearMultistep) and not stepper.adapts:
        raise ValueError("dt must be given for a LinearMultistep method, got None")
    return stepper or (None if dt is None else options["rk4"])


def engines_for(stepper: Stepper | None) -> list[Engine]:
    """In the order that they are asked: the fastest first."""
    collocation = CollocationEngine(stepper)
    characteristic = CharacteristicEngine(collocation)
    return [GaussianEngine(), characteristic, DenseEngine(), SweepEngine(), collocation]


def positive_or_none(value: Any, name: str, note: str = "") -> float | None:
    number = None if value is None else as_number(value, name)
    if number is not None and not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite{note}, got {number}")
    return number


def count_of(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, got {value}")
    return int(value)


def times_of(t: Any) -> tuple[float, ...]:
    given = as_double(list(t) if isinstance(t, range) else t, "t")
    if given.ndim != 1 or not len(given):
        raise ValueError(
            f"t must be a list of output times, the start first, got shape {list(given.shape)}"
        )
    if given.requires_grad and torch.is_grad_enabled():
        raise ValueError("t must not require a gradient; scale the coefficients to learn a time")
    if not given.isfinite().all():
        raise ValueError(f"t must be finite, got {given.tolist()}")
    if (given.diff() > 0).any() and (given.diff() < 0).any():
        raise ValueError(f"t must be in increasing, or in decreasing, order, got {given.tolist()}")
    return tuple(given.tolist())


def rows_of(args: Any) -> Tensor:
    """A copy, in float64 unless it is a tensor of integers or booleans, which may be indices."""
    if isinstance(args, Tensor) and not (args.is_floating_point() or args.is_complex()):
        rows = args
    else:
        first = args[0] if isinstance(args, (list, tuple)) and args else args
        rows = as_double(args, "args", first.device if isinstance(first, Tensor) else "cpu")
    if not (rows.ndim and len(rows)):
        raise ValueError(
            f"args must have shape [B, ...], with at least one row, got {list(rows.shape)}"
        )
    if (bad := ~rows.isfinite().reshape(len(rows), -1).all(1)).any():
        raise ValueError(f"args must be finite, but row {int(bad.nonzero()[0])} is not")
    return rows.clone()


def itineraries_of(warm_start: Any) -> Sequence[Any]:
    if not isinstance(warm_start, Solution | None):
        raise TypeError(f"warm_start must be a Solution or None, got {type(warm_start).__name__}")
    return () if warm_start is None else warm_start._itineraries


def callbacks_of(callbacks: Any, progress: bool) -> list[Callback]:
    result: list[Callback] = [ProgressBar()] if progress else []
    for item in callbacks if isinstance(callbacks, Iterable) else [callbacks]:
        if isinstance(item, Callback):
            result.append(item)
        elif callable(item) and not isinstance(item, type):
            check_signature(item, "a callback", ("snapshot",))
            result.append(EachStep(item))
        else:
            raise TypeError(f"callbacks must be Callback objects or functions, got {item!r}")
    return [callback for callback in result if not callback._sits_out()]
