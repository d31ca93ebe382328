"""Small float64 constructors that the catalogue shares."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal


def tensor(values: Sequence[float] | Sequence[Sequence[float]]) -> Tensor:
    """`values` in float64, whatever torch's default is."""
    return torch.tensor(values, dtype=torch.float64)


def normal(mean: Sequence[float], variance: Sequence[float]) -> MultivariateNormal:
    """N(mean, diag(variance))."""
    return MultivariateNormal(tensor(mean), tensor(variance).diag(), validate_args=False)


def log_normal(x: Tensor, mean: Tensor | float, variance: Tensor | float) -> Tensor:
    """log N(x; mean, variance), entry by entry."""
    variance = torch.as_tensor(variance, dtype=x.dtype, device=x.device)
    return -0.5 * ((x - mean) ** 2 / variance + (2 * math.pi * variance).log())


def random_matrix(d: int, seed: int) -> Tensor:
    """Standard normal entries `[d, d]`, from a generator of their own."""
    return torch.randn(d, d, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
