"""Integrals of an expansion over the user's coordinates."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion, log_magnitude, rescaled
from torchflow.fields.fitting.approximation import Effort, approximate, sample
from torchflow.fields.fitting.construction import BATCH
from torchflow.fields.statistics.sampling import (
    PROBES,
    quantiles,
    right_integrals,
    typical_places,
    typical_points,
    widening,
)
from torchflow.randomness import Randomness
from torchflow.space.characteristic import CharacteristicFrame
from torchflow.tensor.cross import rebuild
from torchflow.tensor.train import Train, inner, magnitude

Integrand = Callable[[Tensor], Tensor]  # x [N, d] → [N, k]
SAMPLED_TOL = 1e-3  # of the integrand's spread: what quasi-Monte Carlo must reach
_REPLICATES = 8  # independent scramblings, whose scatter estimates its error
_BUDGET = 100_000_000  # coordinates that a cross may sample before quasi-Monte Carlo takes over


def expand(mantissa: Tensor, log: float) -> Tensor:
    """m · exp(s), where exp(s) alone may be out of range."""
    return rescaled((mantissa, mantissa.new_tensor(log)), 0.0)


def integral(expansion: Expansion) -> Tensor:
    return expand(*expansion.chart.mass(expansion.train))


def total_mass(expansion: Expansion) -> tuple[Tensor, float]:
    """The integral as (m, s), refused if it is zero as far as the tolerance can tell."""
    mantissa, log = expansion.chart.mass(expansion.train)
    relative = log - expansion.train.log_scale - expansion.chart.log_volume
    if not mantissa or relative < math.log(expansion.tol):
        raise ValueError(
            "the field's integral is zero, so it cannot be divided by. If it is a product, the "
            "factor was zero at every point tried: widen it"
        )
    return mantissa, log


def normalized(expansion: Expansion) -> Expansion:
    mass, log = total_mass(expansion)
    size = float(mass.detach().abs())
    train = expansion.train.times(size / mass).scaled(-log - math.log(size))
    return replace(expansion, train=train)


def norm(expansion: Expansion) -> Tensor:
    chart, train = expansion.chart, expansion.train
    if expansion.zero:
        return chart.like.new_zeros(())
    if isinstance(chart.frame, CharacteristicFrame):
        values, log = integrate(
            expansion, lambda x: rescaled(expansion(x), train.log_scale)[:, None]
        )
        return expand(values[0].sqrt(), (log + train.log_scale) / 2)
    mantissa, log = inner(train, train)
    return expand(mantissa.sqrt(), (log + chart.log_volume) / 2)


def frame_moments(expansion: Expansion) -> tuple[Tensor, Tensor]:
    """The mean [d] and covariance [d, d] of y, exactly, in one sweep each way."""
    total_mass(expansion)
    chart, means, rows = expansion.chart, [], []
    # Row 0 holds the integral of the cores so far, and row 1 + j that with the weight ξ_j.
    left = chart.like.new_ones(1, 1)
    for line, core, right in zip(chart.lines, expansion.train.cores, right_integrals(expansion)):
        plain, first, second = (line.basis.moment(power) @ core for power in range(3))
        total = left[0] @ plain @ right
        once = left @ first @ right / total
        means.append(once[0])
        row = torch.cat([once[1:], (left[:1] @ second @ right / total)])
        rows.append(torch.nn.functional.pad(row, (0, chart.dimension - len(row))))
        left = torch.cat([left @ plain, left[:1] @ first])
        left = left / magnitude(left[0])
    mean, lower, (centers, scales) = torch.stack(means), torch.stack(rows), chart.placement
    covariance = lower + lower.tril(-1).T - mean[:, None] * mean
    return centers + scales * mean, scales[:, None] * covariance * scales


@torch.no_grad()
def _middle(expansion: Expansion) -> Tensor:
    """A point x [d] near the mean, about which moments lose no digits."""
    return typical_places(expansion, 64).mean(0)


def mean(expansion: Expansion) -> Tensor:
    frame = expansion.chart.frame
    if frame.affine:
        return frame.place(frame_moments(expansion)[0][None])[0]
    origin = _middle(expansion)
    return origin + expectation(expansion, lambda x: x - origin)


def covariance(expansion: Expansion) -> Tensor:
    frame, d = expansion.chart.frame, expansion.chart.dimension
    if frame.affine:
        return frame.columns @ frame_moments(expansion)[1] @ frame.columns.T
    origin = _middle(expansion)

    def powers(x: Tensor) -> Tensor:
        x = x - origin
        return torch.cat([x, (x[:, :, None] * x[:, None]).flatten(1)], 1)

    first, second = expectation(expansion, powers).split([d, d * d])
    return second.view(d, d) - first[:, None] * first


def expectation(expansion: Expansion, integrand: Integrand, budget: int = _BUDGET) -> Tensor:
    """∫ u g dx / ∫ u dx, as [k]."""
    mass, log_mass = total_mass(expansion)
    values, log = integrate(expansion, integrand, budget)
    return values / mass * math.exp(log - log_mass)


def integrate(
    expansion: Expansion, integrand: Integrand, budget: int = _BUDGET
) -> tuple[Tensor, float]:
    """∫ u g dx as (m [k], s): by cross approximation if u g is smooth and of low rank, or else
    by quasi-Monte Carlo."""
    # Each point of a characteristic frame costs a trajectory, and past three dimensions a cross
    # needs more of them than sampling does.
    if isinstance(expansion.chart.frame, CharacteristicFrame) and expansion.chart.dimension > 3:
        with suppress(Breakdown):
            return _by_sampling(expansion, integrand)
    try:
        values, log = _by_cross(expansion, integrand, budget)
    except Breakdown:
        return _by_sampling(expansion, integrand)
    if not (values.any() or values.requires_grad):  # perhaps an event that no fibre met
        with suppress(Breakdown):
            return _by_sampling(expansion, integrand)
    return values, log


def _by_cross(expansion: Expansion, integrand: Integrand, budget: int) -> tuple[Tensor, float]:
    """Fit a train to each component of u g, and integrate it exactly."""
    # The second half lie far out, where alone the indicator of a rare event shows.
    probes = torch.cat([typical_points(expansion), typical_points(expansion, PROBES, 0.08)])
    chart = expansion.chart
    with torch.no_grad():
        seen = integrand(chart.frame.place(probes))
        scales = torch.stack([magnitude(column) for column in seen[:PROBES].T])
        heights = (seen / scales).abs().sum(1).log() + log_magnitude(expansion.in_frame(probes))
    # Fibres that serve a random mixture of the components serve each of them.
    mixture = 1 + Randomness().uniform(scales, len(scales))

    def components(y: Tensor) -> tuple[Tensor, Tensor]:
        mantissa, log = expansion.in_frame(y)
        return (integrand(chart.frame.place(y)) / scales).T * mantissa, log

    def mixed(y: Tensor) -> tuple[Tensor, Tensor]:
        mantissa, log = components(y)
        return mixture @ mantissa, log

    moving = isinstance(chart.frame, CharacteristicFrame)
    chart = chart.unpinned()
    effort = Effort(
        max_rank=2 * max(expansion.train.ranks) + 32 + len(scales),
        max_points=max(192, 2 * max(line.n for line in chart.lines)),
        max_samples=600_000 if moving else budget,
    )
    seeds = probes[heights.topk(2).indices]
    tol = max(expansion.tol, 1e-8)
    fit = approximate(mixed, chart, seeds, probes, tol, effort)
    samples, log_scale = sample(components, fit.sampled_on, fit.fibres)
    masses = [
        fit.sampled_on.mass(Train(rebuild(fit.fibres, row, fit.floor / len(samples)).cores))
        for row in samples
    ]
    top = max(log for _, log in masses)
    return scales * torch.stack([m * math.exp(log - top) for m, log in masses]), top + log_scale


def _toward_tails(levels: Tensor) -> tuple[Tensor, Tensor]:
    """Importance sampling: levels [N, d] moved toward 0 and 1, and their weights [N]."""
    variance = widening(levels.shape[1])
    z = torch.special.ndtri(levels.clamp(1e-9, 1 - 1e-9))
    weights = ((math.log(variance) - (variance - 1) * z * z) / 2).sum(1).exp()
    return torch.special.ndtr(z * math.sqrt(variance)), weights


def _by_sampling(expansion: Expansion, integrand: Integrand) -> tuple[Tensor, float]:
    """Scrambled Sobol points through the inverse CDFs, doubled until the replicates agree."""
    chart, like = expansion.chart, expansion.chart.like
    mass, log_mass = total_mass(expansion)
    with torch.no_grad():
        signs = expansion.in_frame(typical_points(expansion, 2 * PROBES, 1.0))[0] * mass
    if (signs < 0).sum() > 2:
        raise Breakdown("the integrand is too rough for a field that changes sign", "Smooth it")
    with torch.device("cpu"):
        engines = [
            torch.quasirandom.SobolEngine(chart.dimension, True, seed)
            for seed in range(_REPLICATES)
        ]
    frame = chart.frame.coarsened() if isinstance(chart.frame, CharacteristicFrame) else chart.frame
    goal = SAMPLED_TOL / (4 if frame is chart.frame else 2)
    sums, weights, drawn, count = like.new_zeros(()), like.new_zeros(()), 0, 1024
    edge = max(chart.eps, 1e-3 * expansion.tol)  # further out, the CDF is noise
    while True:
        with torch.device("cpu"):
            levels = torch.cat([engine.draw(count, dtype=torch.float64) for engine in engines])
        levels, shares = (part.to(like) for part in _toward_tails(levels))
        y = quantiles(expansion.detach(), levels.clamp(edge, 1 - edge))
        values = integrand(
            torch.cat([frame.place(part) for part in y.split(BATCH // chart.dimension)])
        )
        if expansion.train.requires_grad:  # a factor of 1 that carries the field's derivative
            mantissa = expansion.in_frame(y)[0]
            shares = shares * mantissa / torch.where(mantissa == 0, 1.0, mantissa.detach())
        sums = sums + (shares[:, None] * values).view(_REPLICATES, count, -1).sum(1)
        weights, drawn = weights + shares.view(_REPLICATES, count, 1).sum(1), drawn + count
        estimates, values = (sums / weights).detach(), values.detach()
        gaps, odds = (values - estimates.mean(0)).abs(), shares.detach() / len(y)
        noise = 100 * chart.eps * estimates.abs().amax(0)
        spread = (odds @ gaps.square()).sqrt() + noise / SAMPLED_TOL
        # For a rare event the spread dwarfs the probability, which is wanted to a few per cent.
        settled = (estimates.std(0) <= 0.01 * (odds @ gaps) + noise).all() and estimates.any()
        error = float((estimates.std(0) / spread).nan_to_num(0.0).max()) / math.sqrt(_REPLICATES)
        if not estimates.isfinite().all():
            raise Breakdown("the integrand is not finite where the field lives", "Check it")
        if (settled and error <= max(expansion.tol, goal)) or drawn >= 1 << 16:
            break
        count = drawn
    if error > max(expansion.tol, 2 * SAMPLED_TOL):
        raise Breakdown(
            f"the integrand is too rough: sampling reached only {error:.1e} of its spread",
            "Smooth it, or average it over u.to_distribution().sample(...)",
        )
    return mass * sums.sum(0) / weights.sum(), log_mass
