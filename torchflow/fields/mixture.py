"""A sum of Gaussians, by its parameters."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Mixture:
    """Σ_k exp(log_masses[k]) times the density of means[k] + columns[k] · (a standard normal)."""

    log_masses: Tensor  # [K]
    means: Tensor  # [K, d]
    columns: Tensor  # [K, d, d]

    def to(self, like: Tensor) -> Mixture:
        return Mixture(self.log_masses.to(like), self.means.to(like), self.columns.to(like))

    def __getitem__(self, components: slice) -> Mixture:
        return Mixture(*(part[components] for part in vars(self).values()))

    @property
    def widths(self) -> Tensor:
        """Each component's standard deviations [K, d]."""
        return self.columns.norm(dim=2)

    @property
    def heights(self) -> Tensor:
        """The log of each component's peak [K]."""
        volumes = torch.linalg.slogdet(self.columns).logabsdet
        return self.log_masses - volumes - self.means.shape[1] * math.log(2 * math.pi) / 2

    def whitened(self, offsets: Tensor) -> Tensor:
        """Vectors [K, d, N] in each component's standard coordinates."""
        units = self.widths[:, :, None]
        return torch.linalg.solve_ex(self.columns / units, offsets / units).result

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The values at x [N, d] as (m, s), meaning m · exp(s)."""
        squares = self.whitened(x.T - self.means[:, :, None]).square().sum(1)
        logs = (self.heights[:, None] - squares / 2).logsumexp(0)
        return torch.ones_like(logs), logs
