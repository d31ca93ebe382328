"""Repeatable samples of a user's distribution, which has no argument for a generator."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, MixtureSameFamily
from torch.utils._python_dispatch import TorchDispatchMode, _pop_mode, _push_mode

_SAMPLES = 1024  # enough to show the widths and the correlations
_SAMPLES_PER_COMPONENT = 8  # enough to show where one lies
# Older releases of torch have no form of these that takes a generator.
_FILLS = {"aten::rand_like": "uniform_", "aten::randn_like": "normal_"}


def draws(distribution: Distribution) -> Tensor:
    """Points [N, d], some from every component of a mixture, however light."""
    with torch.no_grad(), _PrivateGenerators():
        parts = [_aligned(distribution).sample(torch.Size([_SAMPLES]))]
        if isinstance(distribution, MixtureSameFamily):
            components = distribution.component_distribution
            parts.append(components.sample(torch.Size([_SAMPLES_PER_COMPONENT])))
    return torch.cat([part.reshape(-1, distribution.event_shape.numel()) for part in parts])


def _aligned(distribution: Distribution) -> Distribution:
    """torch builds a mixture whose weights and components differ in batch shape, but cannot
    sample it."""
    if not isinstance(distribution, MixtureSameFamily):
        return distribution
    weights, batch = distribution.mixture_distribution, distribution.batch_shape
    if weights.batch_shape == batch:
        return distribution
    weights = Categorical(logits=weights.logits.reshape(*batch, -1))
    return MixtureSameFamily(weights, distribution.component_distribution)


class _PrivateGenerators(TorchDispatchMode):
    """Hands every random operation of this thread a freshly seeded generator of our own.

    Seeding the global one and restoring it would show in the draws of other threads.
    """

    def __init__(self) -> None:
        super().__init__()
        self._generators: dict[torch.device, torch.Generator] = {}

    # The base class would also set process-wide flags, which two threads can leave set.
    def __enter__(self) -> None:
        _push_mode(self)

    def __exit__(self, *exception: object) -> None:
        _pop_mode()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Skipping it would import it, which takes seconds."""
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        given = (*args, *kwargs.values())
        random = torch.Tag.nondeterministic_seeded in func.tags
        if not random or any(isinstance(item, torch.Generator) for item in given):
            return func(*args, **kwargs)
        devices = (item.device for item in given if isinstance(item, Tensor))
        device = torch.device(kwargs.get("device") or next(devices, "cpu"))
        if device not in self._generators:
            self._generators[device] = torch.Generator(device).manual_seed(0)
        generator = self._generators[device]
        if fill := _FILLS.get(func._schema.name):
            return getattr(torch.empty_like(*args, **kwargs), fill)(generator=generator)
        if seeded := _with_generator(func):
            return seeded(*args, **{**kwargs, "generator": generator})
        return func(*args, **kwargs)


def _with_generator(operation: Any) -> Any:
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
