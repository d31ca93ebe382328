"""Repeatable samples of a user's distribution, which has no argument for a generator."""

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, MixtureSameFamily

from torchflow.torch_internals import private_generators

_SAMPLES = 1024  # enough to show the widths and the correlations
_SAMPLES_PER_COMPONENT = 8  # enough to show where one lies


def draws(distribution: Distribution, mixed: bool = True) -> Tensor:
    """Points [N, d]. If `mixed`, some are from every component of a mixture, however light."""
    with torch.no_grad(), private_generators():
        parts = [_aligned(distribution).sample(torch.Size([_SAMPLES]))]
        if mixed and isinstance(distribution, MixtureSameFamily):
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
