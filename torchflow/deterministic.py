"""Stand-ins for what CUDA refuses under `torch.use_deterministic_algorithms(True)`."""

import torch
from torch import Tensor


def cumsum(values: Tensor, dim: int = 0) -> Tensor:
    """`values.cumsum(dim)`. In that mode it is summed by doubling, alike on every device."""
    if not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(dim)
    sums, stride = values.movedim(dim, 0), 1
    while stride < len(sums):
        sums, stride = torch.cat([sums[:stride], sums[stride:] + sums[:-stride]]), 2 * stride
    return sums.movedim(0, dim).contiguous()


def median(values: Tensor, dim: int = 0) -> Tensor:
    """`values.median(dim).values`: of two middle values, the lower."""
    if not torch.are_deterministic_algorithms_enabled():
        return values.median(dim).values
    return values.quantile(0.5, dim, interpolation="lower")
