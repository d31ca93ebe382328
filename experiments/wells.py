"""A family of double wells in one variable, dX = (depth X − X³ + tilt) dt + √(2D) dW, and data."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

DIFFUSION = 0.3
TIMES = (0.0, 1.0)
RANGES = {"depth": (0.5, 1.5), "tilt": (-0.5, 0.5), "mean": (-1.0, 1.0), "deviation": (0.3, 0.5)}
_SUBSTEPS = 200


def drift(t: Tensor | float, x: Tensor, c: Tensor) -> Tensor:
    return c[..., :1] * x - x**3 + c[..., 1:]


@dataclass(frozen=True)
class Wells:
    """`rows` [B, 2] of depth and tilt, `starts` [B, 2] of a normal law's mean and deviation, and
    `samples` [N, B, 1] at the final time."""

    rows: Tensor
    starts: Tensor
    samples: Tensor

    @classmethod
    def draw(cls, members: int, samples: int, seed: int = 0) -> "Wells":
        """Parameters uniform in `RANGES`, and samples by Euler-Maruyama."""
        options = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float32}
        low, high = torch.tensor(list(RANGES.values()), dtype=torch.float64).T
        rows, starts = (low + (high - low) * torch.rand(members, 4, **options)).split(2, 1)
        shape, h = (samples, members, 1), TIMES[-1] / _SUBSTEPS
        x = starts[:, :1] + starts[:, 1:] * torch.randn(shape, **options)
        for _ in range(_SUBSTEPS):
            noise = math.sqrt(2 * DIFFUSION * h) * torch.randn(shape, **options)
            x += h * drift(0.0, x, rows) + noise
        return cls(rows, starts, x)

    def __getitem__(self, members: Tensor | slice) -> "Wells":
        return Wells(self.rows[members], self.starts[members], self.samples[:, members])

    def to(self, device: torch.device) -> "Wells":
        return Wells(self.rows.to(device), self.starts.to(device), self.samples.to(device))

    def laws(self) -> Distribution:
        """The starts, with batch shape [B] and event shape [1]."""
        return Independent(Normal(*self.starts.split(1, 1)), 1)
