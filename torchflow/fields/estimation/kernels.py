"""Smooth bumps on one axis: the laws exp(θ · s(ξ)) b(ξ), each known by its mean of s.

s is (ξ, ξ²), or (cos ξ, sin ξ) on an angle. b vanishes at an absorbing wall, and is otherwise 1.
So the bumps are normal on the line, truncated normal between walls, and von Mises on an angle.
"""

import math

import torch
from torch import Tensor

from torchflow.fields.fitting.orientation import hermite_line
from torchflow.fields.fitting.peaks import MAX_ITERATIONS, STEP_LENGTHS
from torchflow.fields.statistics.sampling import cell_edges
from torchflow.space.bases import Fourier, Legendre
from torchflow.space.line import Line

OVERHANG = 0.5  # of the points' range: how far beyond them an estimate may reach
_DEPTH = 6.0  # widths, in ξ or in wavenumber, at which a bump has fallen to about 1e-8


class Kernels:
    """Normal bumps on an open line, for points that have been standardised."""

    def __init__(self, line: Line, points: Tensor) -> None:
        self.line = line
        # n Hermite functions hold reach × wavenumber up to 2n.
        reach = (1 / 2 + OVERHANG) * float(points.max() - points.min())
        most = line.n if line.fixed else line.basis.max_points
        self.narrowest = min(reach * _DEPTH / (2 * most), 1.0)
        self.broad = points.new_tensor([0.0, 1.0])

    def features(self, points: Tensor) -> Tensor:
        """(s, 1) as [N, 3]."""
        return torch.stack([points, points * points, torch.ones_like(points)], 1)

    def variance(self, moments: Tensor) -> Tensor:
        return moments[..., 1] - moments[..., 0] ** 2

    def matching(self, moments: Tensor) -> Tensor:
        """θ and the log of the normalising factor [K, 3] of the bumps with `moments` [K, 2]."""
        mean, variance = moments[:, 0], self.variance(moments)
        constant = -(mean**2 / variance + (2 * math.pi * variance).log()) / 2
        return torch.stack([mean / variance, -0.5 / variance, constant], 1)

    def fitted(self, sums: Tensor, prior: float) -> Tensor:
        """The parameters [K, 3] of bumps, from weighted sums [K, 3] of their points' features.

        Each bump also gets the weight `prior` of a broad law, and more of it if it would otherwise
        be narrower than the axis can hold.
        """
        moments = (sums[:, :2] + prior * self.broad) / (sums[:, 2:] + prior)
        variance = self.variance(moments)
        lack = (self.narrowest**2 - variance).clamp_min(0)
        room = (self.variance(self.broad) - variance).maximum(lack)
        return self.matching(moments.lerp(self.broad, (lack / room).nan_to_num(0.0)[:, None]))

    def blur(self, sums: Tensor) -> float:
        """The mean share of a bump's variance that it has only because the axis is too coarse."""
        variance = self.variance(sums[:, :2] / sums[:, 2:])
        shares = (1 - variance / self.narrowest**2).clamp(0, 1).nan_to_num(0.0)
        return float(shares @ sums[:, 2] / sums[:, 2].sum())

    def values(self, parameters: Tensor, points: Tensor) -> Tensor:
        """The bumps [N, K], as densities in ξ."""
        return (self.features(points) @ parameters.T).exp()

    def first_line(self, parameters: Tensor) -> Line:
        """A line that is placed for the bumps, with about as many points as they need."""
        widths = (-2 * parameters[:, 1]).rsqrt()
        means = parameters[:, 0] * widths**2
        low, high = float((means - _DEPTH * widths).min()), float((means + _DEPTH * widths).max())
        return hermite_line(self.line, low, high, _DEPTH / float(widths.min()), -(_DEPTH**2) / 2)


class BoundedKernels(Kernels):
    """Bumps between walls or on an angle, whose integrals are taken on a mesh."""

    def __init__(self, line: Line) -> None:
        self.line, basis = line, line.basis
        self._angle = isinstance(basis, Fourier)
        most = line.n if line.fixed else basis.max_points
        self.narrowest = _DEPTH / (most / 2 if self._angle else most)
        # The midpoint rule, with a cell for each mode of the finest line.
        edges = cell_edges(line, 2 * basis.max_points)
        self._table = self.features(edges[1::2])[:, :2]
        self._log_weights = (edges[::2].diff() * self._envelope(edges[1::2])).log()
        self.broad = self._log_weights.softmax(0) @ self._table

    def _envelope(self, points: Tensor) -> Tensor:
        low, high = self.line.basis.absorbing if isinstance(self.line.basis, Legendre) else (0, 0)
        return (1 + low * points) * (1 - high * points)

    def features(self, points: Tensor) -> Tensor:
        if not self._angle:
            return super().features(points)
        return torch.stack([points.cos(), points.sin(), torch.ones_like(points)], 1)

    def variance(self, moments: Tensor) -> Tensor:
        return 2 - 2 * moments.norm(dim=-1) if self._angle else super().variance(moments)

    def matching(self, moments: Tensor) -> Tensor:
        """Newton's method on the likelihood, which is concave, from the free bump's θ."""
        table, sizes = self._table, moments.new_tensor(STEP_LENGTHS)[:, None, None]
        products = (table[:, :, None] * table[:, None]).flatten(1)
        if self._angle:
            theta = moments / self.variance(moments)[:, None]
        else:
            theta = super().matching(moments)[:, :2]
        rows = torch.arange(len(theta), device=theta.device)
        for _ in range(MAX_ITERATIONS):
            odds = (theta @ table.T + self._log_weights).softmax(1)
            mean = odds @ table
            covariance = (odds @ products).view(-1, 2, 2) - mean[:, :, None] * mean[:, None]
            step = torch.linalg.solve_ex(covariance, moments - mean).result.nan_to_num(0, 0, 0)
            if torch.linalg.vecdot(step, moments - mean).max() < torch.finfo(step.dtype).eps ** 0.5:
                break
            trials = theta + sizes * step
            scores = torch.linalg.vecdot(trials, moments) - self._log_mass(trials)
            theta = trials[scores.argmax(0), rows]
        return torch.cat([theta, -self._log_mass(theta)[:, None]], 1)

    def _log_mass(self, theta: Tensor) -> Tensor:
        return (theta @ self._table.T + self._log_weights).logsumexp(-1)

    def values(self, parameters: Tensor, points: Tensor) -> Tensor:
        return super().values(parameters, points) * self._envelope(points)[:, None]

    def first_line(self, parameters: Tensor) -> Line:
        return self.line


def kernels_for(line: Line, points: Tensor) -> Kernels:
    """The family for a line on which the data lie at ξ = `points` [N]."""
    return Kernels(line, points) if line.basis.kind == "open" else BoundedKernels(line)
