"""A sum of Gaussians, by its parameters."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.randomness import Randomness


@dataclass(frozen=True, eq=False)
class Mixture:
    """Σ_k exp(log_masses[k]) times the density of means[k] + columns[k] · (a standard normal)."""

    log_masses: Tensor  # [K]
    means: Tensor  # [K, d]
    columns: Tensor  # [K, d, d]

    @property
    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.log_masses, self.means, self.columns

    def to(self, like: Tensor) -> Mixture:
        return Mixture(*(part.to(like) for part in self.parts))

    def detach(self) -> Mixture:
        return Mixture(*(part.detach() for part in self.parts))

    def __getitem__(self, components: slice | list[int]) -> Mixture:
        return Mixture(*(part[components] for part in self.parts))

    def split(self, count: int) -> list[Mixture]:
        return list(map(Mixture, *(part.split(count) for part in self.parts)))

    def dot(self, weights: Mixture) -> Tensor:
        """The sum of its `parts`, each times its weights."""
        return torch.stack([(a * b).sum() for a, b in zip(self.parts, weights.parts)]).sum()

    @property
    def widths(self) -> Tensor:
        """Each component's standard deviations [K, d]."""
        return self.columns.norm(dim=2)

    @property
    def heights(self) -> Tensor:
        """The log of each component's peak [K]."""
        volumes = torch.linalg.slogdet(self.columns).logabsdet
        return self.log_masses - volumes - self.means.shape[1] * math.log(2 * math.pi) / 2

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean [d] and the covariance [d, d]."""
        weights = self.log_masses.softmax(0)
        gaps = (self.means - (mean := weights @ self.means))[:, :, None]
        return mean, torch.tensordot(weights, self.columns @ self.columns.mT + gaps * gaps.mT, 1)

    def draws(self, count: int, spread: float = 1.0) -> Tensor:
        """Repeatable points [count, d], from each component in turn, `spread` times as wide."""
        components, d = self.means.shape
        z = spread * Randomness().normal(self.means, components, math.ceil(count / components), d)
        return (z @ self.columns.mT + self.means[:, None]).transpose(0, 1).flatten(0, 1)[:count]

    def marginal(self, axes: list[int]) -> Mixture:
        columns = torch.linalg.qr(self.columns[:, axes].mT, mode="r").R.mT
        return Mixture(self.log_masses, self.means[:, axes], columns)

    @property
    def log_norm(self) -> float:
        """Of the L² norm: ∫ N(a, A) N(b, B) dx = N(a − b; 0, A + B)."""
        covariances, gaps = self.columns @ self.columns.mT, self.means[:, None] - self.means
        roots = torch.linalg.cholesky_ex(covariances[:, None] + covariances).L
        masses = self.log_masses[:, None] + self.log_masses
        pairs = Mixture(masses.flatten(), gaps.flatten(0, 1), roots.flatten(0, 1))
        return float(pairs(0 * self.means[:1])[1]) / 2

    def whitened(self, offsets: Tensor) -> Tensor:
        """Vectors [K, d, N] in each component's standard coordinates."""
        units = self.widths[:, :, None]
        return torch.linalg.solve_ex(self.columns / units, offsets / units).result

    def logs(self, x: Tensor) -> Tensor:
        """The log of each component [K, N], at points [N, d] or at its own [K, N, d]."""
        squares = self.whitened(x.mT - self.means[:, :, None]).square().sum(1)
        return self.heights[:, None] - squares.clamp_max(torch.finfo(x.dtype).max) / 2

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The values at x [N, d] as (m, s), meaning m · exp(s)."""
        logs = self.logs(x).logsumexp(0)
        return torch.ones_like(logs), logs
