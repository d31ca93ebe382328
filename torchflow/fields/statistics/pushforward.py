"""A function of x as a polynomial in the labels y, for a frame in which each point costs a
trajectory. A few hundred points often do, where sampling needs tens of thousands."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.fields.expansion import Expansion, log_magnitude
from torchflow.fields.statistics.leja import SparseGrid, grown, outermost
from torchflow.fields.statistics.sampling import PROBES, typical_points, widening
from torchflow.parameters import perturbation
from torchflow.parameters.graph import leaves
from torchflow.tensor.train import magnitude

SAMPLED_TOL = 1e-3  # of the integrand's spread: what quasi-Monte Carlo must reach
_FIRST, _MOST = 512, 16_000  # points. Fewer than the first cost hardly less to carry
_PER_PAIR = 12  # points for each pair of axes, if that makes the first rule smaller
_GROWTH = 3  # of the points, from one rule to the next
_ROUNDING = 100  # machine epsilons, in a value at the end of a trajectory
_SURVIVING = 1 / 3  # of a misfit's root mean square, in a moment: most of it averages out


@dataclass(frozen=True, eq=False)
class Interpolant:
    """Values [N, k] as `origin` plus a polynomial p. The `error` of its moments and the `sizes` of
    its terms count in the values' standard deviations."""

    grid: SparseGrid
    origin: Tensor  # [k]
    coefficients: Tensor  # [M, k]
    sizes: Tensor  # [M]
    error: float

    def integral(self) -> tuple[Tensor, float]:
        """Against u, as (m [k], s)."""
        weights, log = self._weights()
        return weights[0] * self.origin + weights @ self.coefficients, log

    def _weights(self) -> tuple[Tensor, float]:
        constant = self.grid.index.new_zeros(1)
        weights, log = self.grid.integrals(constant, self.sizes.new_ones(1, 1))
        return weights[:, 0], log

    def mean(self) -> Tensor:
        weights = self._weights()[0]
        return self.origin + weights / weights[0] @ self.coefficients

    def covariance(self) -> Tensor:
        """That of p itself, so a rule of degree n serves products of degree 2 n."""
        weights, log_mass = self._weights()
        rest = self.coefficients[1:]
        centred = torch.cat([-(weights[1:] / weights[0] @ rest)[None], rest])
        # Products of two small terms are left out. All of them together are far below the error.
        large = self.sizes.square() > self.error / len(centred) / 100
        large[0] = True
        chosen = large.nonzero()[:, 0]
        products, log = self.grid.integrals(chosen, centred[chosen])
        products = products / weights[0] * math.exp(log - log_mass)
        half = centred.T @ products - centred[chosen].T @ products[chosen] / 2
        return half + half.T


def probes(expansion: Expansion) -> tuple[Tensor, Tensor]:
    """Points y [N, d] that reach into the tails, and weights [N] that make them follow |u|."""
    power = 1 / widening(expansion.chart.dimension)
    y = typical_points(expansion, PROBES, power / 2)
    return y, ((1 - power) * log_magnitude(expansion.in_frame(y))).softmax(0)


def whitening(values: Tensor, weights: Tensor, tol: float, joint: bool) -> Tensor:
    """W [k, k] that gives `values` [N, k] @ W unit variances, and if `joint` no correlations.
    No deviation counts as so small that rounding would exceed `tol` of it."""
    floor = _ROUNDING * torch.finfo(values.dtype).eps / tol * (weights @ values.abs())
    spread = torch.cat([weights.sqrt()[:, None] * (values - weights @ values), floor.diag()])
    if not joint:
        return spread.norm(dim=0).reciprocal().diag()
    factor = torch.linalg.qr(spread, mode="r").R
    return torch.linalg.solve_triangular(factor, torch.ones_like(floor).diag(), upper=True)


def interpolate(
    expansion: Expansion, function: Callable[[Tensor], Tensor], joint: bool
) -> Interpolant | None:
    """Fit `function`, from y [N, d] to [N, k], to the expansion's tol or as nearly as is worth
    trying. If `joint`, every combination of its columns counts. None if the fit is of no use.

    Each rule carries all of its points at once: they take the same steps, so the map is smooth.
    """
    d, tol, (y, weights) = expansion.chart.dimension, expansion.tol, probes(expansion)
    index, logs = y.new_zeros(1, d, dtype=torch.long), y.new_zeros(1)
    count, previous, best = max(min(_FIRST, _PER_PAIR * d * d), 2 * d), math.inf, None
    useful = max(tol, SAMPLED_TOL)
    while True:
        grid = SparseGrid(expansion, index := grown(index, logs, count))
        values = function(torch.cat([y, grid.points]))
        seen, origin = values.detach()[: len(y)], values.detach()[len(y)]
        if not (values.isfinite().all() and seen.any(0).all()):  # zeros may hide a rare event
            return best
        white = (values - origin) @ whitening(seen, weights, tol, joint)
        sizes, error = _judged(grid, y, weights, white.detach())
        more, worst = sizes, error
        if white.requires_grad:  # a parameter at zero can hide a term that its derivative has
            change = perturbation.response(white.flatten(), leaves(white)).view_as(white)
            change = change.nan_to_num() / magnitude((weights @ change[: len(y)].square()).sqrt())
            more, worst = _judged(grid, y, weights, change)
        worst = max(error, worst)
        if worst <= useful and not (best and error > max(best.error, tol)):
            coefficients = grid.coefficients(values[len(y) :] - origin)
            best = Interpolant(grid, origin, coefficients, sizes, error)
        left = int(math.log(_MOST / count, _GROWTH)) if len(index) == count else 0
        # At best, each rule gains twice the digits that the last one did.
        hoped = worst * min(min(worst / previous, 1.0) ** (2 ** (left + 1) - 2), _GROWTH**-left)
        if worst <= tol or not hoped < min(useful, worst / 2):
            return best
        logs = sizes.maximum(more).clamp_min(expansion.chart.eps).log()
        count, previous = _GROWTH * count, worst


def _judged(grid: SparseGrid, y: Tensor, weights: Tensor, values: Tensor) -> tuple[Tensor, float]:
    """From `values` at the probes y and then on the grid: each term's size [M], and the error. The
    probes see what the grid misses, and the last terms what lies beyond the probes."""
    coefficients = grid.coefficients(values[len(y) :])
    misfit = weights @ (grid.terms(y) @ coefficients - values[: len(y)]).square()
    last = coefficients[outermost(grid.index)].square().sum(0)
    return coefficients.abs().amax(1), _SURVIVING * float(misfit.maximum(last).max().sqrt())
