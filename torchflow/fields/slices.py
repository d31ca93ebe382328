"""Turn a term on a marginal into terms on the whole field.

A marginal's value is an integral over a slice, which becomes a weighted sum of values at points.
Those are spread evenly between walls, and elsewhere as a widened Gaussian of the field's moments.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.fields.expansion import Expansion, rescaled
from torchflow.fields.functional import Integral, Logs, Quadratic, Term, Values
from torchflow.fields.statistics import closed_form, integrals, tail
from torchflow.fields.statistics.sampling import widening
from torchflow.randomness import Randomness

_POINTS = 1 << 17  # on all slices
_FEWEST, _MOST = 32, 4096  # on one
_MISS = 0.5  # times √tol, a gradient's error: how far the sums may be off the marginal's values


def _levels(slices: int, count: int, d: int, like: Tensor) -> Tensor:
    """[slices, count, d]: one Sobol rule, shifted for each slice so that their errors cancel."""
    with torch.device("cpu"):
        rule = torch.quasirandom.SobolEngine(d).draw(count, dtype=like.dtype).to(like.device)
    return ((rule + Randomness().uniform(like, slices, 1, d)) % 1).clamp_min(1e-12)


def _exact_for_quadratics(z: Tensor) -> Tensor:
    """Normal scores [N, K, d] whose first two moments are exact in each slice."""
    half = z[:, : z.shape[1] // 2]
    factor = torch.linalg.cholesky(half.mT @ half / half.shape[1])
    half = torch.linalg.solve_triangular(factor.mT, half, upper=True, left=False)
    return torch.cat([half, -half], 1)


def _rule(u: Expansion, axes: list[int], x: Tensor) -> tuple[Tensor, Tensor]:
    """Points [N, K, d] on the slices through x [N, len(axes)], and their weights [N, K]."""
    lines = u.chart.lines
    rest = [k for k in range(len(lines)) if k not in axes]
    bounded = [k for k in rest if "open" not in lines[k].domain.ends]
    free = [k for k in rest if k not in bounded]
    count = min(max(2 ** int(math.log2(_POINTS / len(x))), _FEWEST, 8 * len(rest)), _MOST)
    levels = _levels(len(x), count, len(rest), x)
    points, logs = x.new_empty(len(x), count, len(lines)), x.new_zeros(len(x), count)
    points[..., axes] = x[:, None]
    for column, k in enumerate(bounded):
        low, high = lines[k].domain.low, lines[k].domain.high
        points[..., k] = low + (high - low) * levels[..., column]
        logs += math.log(high - low)
    if free:
        mean, covariance = integrals.mean(u).double(), integrals.covariance(u).double()
        gain = torch.linalg.solve(covariance[axes][:, axes], covariance[axes][:, free])
        left = covariance[free][:, free] - covariance[free][:, axes] @ gain
        factor, z = torch.linalg.cholesky(left), torch.special.ndtri(levels[..., len(bounded) :])
        if closed_form.is_gaussian(u):
            z = _exact_for_quadratics(z)
        else:
            factor = factor * math.sqrt(widening(len(free)))
        points[..., free] = (mean[free] + (x - mean[axes]) @ gain)[:, None] + z @ factor.T
        logs += (z * z + math.log(2 * math.pi)).sum(2) / 2 + factor.diagonal().log().sum()
    return points, logs.exp() / count


def _at_points(
    u: Expansion, axes: list[int], marginal: Expansion, term: Values | Logs
) -> list[Term] | None:
    x, weights, like = term.x.double(), term.weights.double(), u.chart.like
    points, volumes = _rule(u, axes, x)
    masses = volumes * rescaled(u(points.flatten(0, 1).to(like)), 0.0).view_as(volumes)
    sums, known = masses.sum(1), rescaled(marginal(x.to(like)), 0.0).double()
    sizes = weights.abs() / (known if isinstance(term, Logs) else 1)
    # The slices' errors are independent, so they add in squares.
    if (
        not (sizes * (sums - known)).norm()
        <= _MISS * math.sqrt(u.tol) * (sizes * known).abs().sum()
    ):
        return None
    if isinstance(term, Values):
        return [Values(points.flatten(0, 1), (weights[:, None] * volumes).flatten())]
    masses, used = masses.clamp_min(0), masses > 0
    return [Logs(points[used], (masses * (weights / masses.sum(1))[:, None])[used])]


def marginal_transposed(
    u: Expansion, axes: list[int], marginal: Expansion, term: Term
) -> list[Term] | None:
    """Terms on u for a `term` on its `marginal`. None if the quadrature misses the slices."""
    if isinstance(term, Quadratic):
        rows = torch.diag(term.center.new_ones(u.chart.dimension))[axes]
        matrix = rows.T @ term.matrix @ rows
        return [replace(term, center=term.center @ rows, vector=term.vector @ rows, matrix=matrix)]
    if isinstance(term, Integral):
        return [Integral(lambda x: term.g(x[:, axes]), term.total)]
    if not isinstance(term, (Values, Logs)):
        return None
    if len(axes) == u.chart.dimension:
        return [replace(term, x=term.x[:, sorted(range(len(axes)), key=axes.__getitem__)])]
    parts: list[Term] = [term]
    if isinstance(term, Logs):
        parts = term.within(tail.log_density(marginal, term.x.to(u.chart.like))[1], marginal)
    found: list[Term] = []
    for part in parts:
        pull = _at_points if isinstance(part, (Values, Logs)) else marginal_transposed
        if (pulled := pull(u, axes, marginal, part)) is None:  # type: ignore[arg-type]
            return None
        found += pulled
    return found
