"""A field as a `torch.distributions.Distribution`."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchflow.calling import ordinary_tensors
from torchflow.fields import integrals
from torchflow.fields.expansion import Expansion, rescaled
from torchflow.fields.noise import log_noise
from torchflow.fields.points import at_points
from torchflow.fields.sampling import landmarks, quantiles
from torchflow.space.frames import as_points

# The train is trusted fully from this many times its noise, and not at all under a third of it.
_TRUSTED = 3.0


class FieldDistribution(Distribution):
    """The normalised field. Where the train is only noise, `log_prob` goes over to a Gaussian
    of the same moments, kept below that noise, so it stays finite and slopes toward the mass."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, expansion: Expansion) -> None:
        self._expansion = expansion
        with torch.no_grad():
            mass, _ = integrals.total_mass(expansion)
            y = landmarks(expansion, 512)
            negative = rescaled(expansion.in_frame(y), log_noise(expansion, y)) < -10 * _TRUSTED
        if mass < 0 or negative.sum() > len(y) * (0.005 + 10 * expansion.tol):
            raise ValueError("the field has negative parts beyond its tolerance: it is no density")
        super().__init__(event_shape=torch.Size([expansion.chart.dimension]), validate_args=False)

    def __repr__(self) -> str:
        return f"FieldDistribution(d={self.event_shape[0]})"

    @property
    @ordinary_tensors
    def mean(self) -> Tensor:
        return integrals.mean(self._expansion)

    @property
    @ordinary_tensors
    def variance(self) -> Tensor:
        return integrals.covariance(self._expansion).diagonal()

    @ordinary_tensors
    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape, like = self._extended_shape(torch.Size(sample_shape)), self._expansion.chart.like
        levels = torch.rand(shape, dtype=like.dtype, device=like.device).view(-1, shape[-1])
        if not len(levels):
            return levels.view(shape)
        with torch.no_grad():
            return self._expansion.chart.frame.place(quantiles(self._expansion, levels)).view(shape)

    @cached_property
    def _free(self) -> list[int]:
        return [
            k for k, line in enumerate(self._expansion.chart.lines) if line.basis.kind != "periodic"
        ]

    def _log_gaussian(self, y: Tensor) -> Tensor:
        """Per unit of y, and uniform on angles."""
        mean, covariance = integrals.frame_moments(self._expansion)
        axes, lines = self._free, self._expansion.chart.lines
        factor = torch.linalg.cholesky(covariance[axes][:, axes])
        white = torch.linalg.solve_triangular(factor, (y - mean)[:, axes].T, upper=False)
        circles = sum(
            math.log(2 * math.pi * ln.scale) for k, ln in enumerate(lines) if k not in axes
        )
        constant = factor.diagonal().log().sum() + len(axes) * math.log(2 * math.pi) / 2 + circles
        return -white.square().sum(0).clamp_max(torch.finfo(y.dtype).max) / 2 - constant

    @ordinary_tensors
    def log_prob(self, value: Any) -> Tensor:
        chart = self._expansion.chart
        return at_points(self._log_prob, as_points(value, "value", chart.like, chart.dimension))

    def _log_prob(self, x: Tensor) -> Tensor:
        expansion, chart = self._expansion, self._expansion.chart
        y, log_factor = chart.frame.locate(x)
        mass, log_mass = integrals.total_mass(expansion)
        log_mass_tensor = mass.log() + log_mass
        mantissa, log = expansion.in_frame(y)
        with torch.no_grad():
            # Beyond the nodes the modes fall off, but the doubt does not.
            ends = torch.stack([line.nodes[[0, -1]] for line in chart.lines])
            floor = log_noise(expansion, y.clamp(ends[:, 0], ends[:, 1]))
            trust = (rescaled((mantissa, log), floor) / _TRUSTED * 1.5 - 0.5).clamp(0, 1)
        known = torch.where(trust > 0, mantissa, 1.0).log() + log - log_mass_tensor
        if not (trust < 1).any():
            return known + log_factor
        gaussian = self._log_gaussian(y) - chart.frame.log_volume
        ceiling = floor + math.log(_TRUSTED) - log_mass
        # The soft minimum keeps a tenth of the Gaussian's slope, so no gradient goes flat.
        excess = (gaussian - ceiling).clamp_min(0)
        guess = gaussian - excess + torch.log1p(excess) / 10
        return torch.lerp(guess, known, trust) + log_factor
