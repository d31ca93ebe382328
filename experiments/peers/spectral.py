"""One equispaced axis with spectral derivatives and interpolation."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

BASES = ("sinc", "fourier", "angle")


@dataclass(frozen=True)
class Axis:
    """`points` nodes at the centres of equal cells.

    "sinc" suits a function that decays. "fourier" is a periodic box with zero outside it, and
    "angle" is the same box repeated for ever.
    """

    low: float
    high: float
    points: int
    basis: str

    def __post_init__(self) -> None:
        if self.basis not in BASES:
            raise ValueError(f"basis must be one of {BASES}, got {self.basis!r}")

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / self.points

    @property
    def nodes(self) -> Tensor:
        return self.low + self.spacing * (torch.arange(self.points, dtype=torch.float64) + 0.5)

    def derivatives(self) -> tuple[Tensor, Tensor]:
        """The first and second differentiation matrices, `[n, n]` each."""
        n, h = self.points, self.spacing
        if self.basis == "sinc":
            index = torch.arange(n, dtype=torch.float64)
            gap = index[:, None] - index
            first = ((1 - 2 * (gap % 2)) / gap).fill_diagonal_(0.0)
            second = (-2 * first / gap).fill_diagonal_(-(math.pi**2) / 3)
            return first / h, second / h**2
        ik = 2j * math.pi * torch.fft.fftfreq(n, h, dtype=torch.float64)[:, None]
        modes = torch.fft.fft(torch.eye(n, dtype=torch.float64), dim=0)
        first, second = (torch.fft.ifft(ik**p * modes, dim=0).real.contiguous() for p in (1, 2))
        return first, second

    def cardinals(self, x: Tensor) -> Tensor:
        """Interpolation weights `[N, n]` for the points `[N]`."""
        n, s = self.points, (x[:, None] - self.nodes) / self.spacing
        if self.basis == "sinc":
            return s.sinc()
        s = (s + n / 2) % n - n / 2
        weights = s.sinc() / (s / n).sinc()
        if n % 2 == 0:
            weights = weights * torch.cos(math.pi * s / n)
        if self.basis == "angle":
            return weights
        return weights * ((x >= self.low) & (x <= self.high))[:, None]
