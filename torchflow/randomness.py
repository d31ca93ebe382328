"""Seeded random numbers that leave torch's global generator alone."""

import torch
from torch import Tensor

from torchflow.deterministic import cumsum


class Randomness:
    """A private stream, drawn on the CPU so that every device sees the same numbers."""

    def __init__(self, seed: int = 0) -> None:
        self._generator = torch.Generator(device="cpu").manual_seed(seed)

    def uniform(self, like: Tensor, *shape: int) -> Tensor:
        """Draws from [0, 1), with the dtype and device of `like`."""
        draws = torch.rand(shape, generator=self._generator, dtype=like.dtype, device="cpu")
        return draws.to(like.device)

    def normal(self, like: Tensor, *shape: int) -> Tensor:
        """Standard normal draws, with the dtype and device of `like`."""
        draws = torch.randn(shape, generator=self._generator, dtype=like.dtype, device="cpu")
        return draws.to(like.device)

    def choose(self, weights: Tensor, count: int) -> Tensor:
        """`count` indices, with replacement, in proportion to `weights` [n]."""
        cumulative = cumsum(weights)
        levels = self.uniform(weights, count) * cumulative[-1]
        return torch.searchsorted(cumulative, levels).clamp_max(len(weights) - 1)
