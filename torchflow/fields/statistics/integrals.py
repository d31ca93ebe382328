"""Integrals of an expansion over the user's coordinates."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.errors import Breakdown, warn
from torchflow.fields.deferred import exact_mixture
from torchflow.fields.expansion import Expansion, log_magnitude, rescaled
from torchflow.fields.fitting.approximation import Effort, approximate, sample
from torchflow.fields.fitting.construction import BATCH
from torchflow.fields.statistics import pushforward
from torchflow.fields.statistics.pushforward import SAMPLED_TOL, Interpolant
from torchflow.fields.statistics.sampling import (
    PROBES,
    cell_edges,
    quantiles,
    right_integrals,
    typical_points,
    widening,
)
from torchflow.parameters.graph import leaves
from torchflow.parameters.perturbation import tangent
from torchflow.randomness import Randomness
from torchflow.space.characteristic import CharacteristicFrame
from torchflow.space.pieces import gauss_rule
from torchflow.tensor.cross import rebuild
from torchflow.tensor.train import Train, inner, magnitude

Integrand = Callable[[Tensor], Tensor]  # x [N, d] → [N, k]
_CELLS, _NODES = 64, 8  # of a rule on a line: the fewest cells, and Gauss's points in each
_STAGGER = 0.382  # of a cell: no simple fraction, so that the two rules share no symmetry
_AGREEMENT = 1e-8  # two rules do not come so near by chance
_REPLICATES = 8  # independent scramblings, whose scatter estimates its error
_MOST_DRAWS = 1 << 16  # of each
_BEST_ORDER = 0.75  # at which the error may be hoped to fall with the draws
_HOPELESS = 10.0  # times the goal: a moment that all the draws would leave so far off gets no more
_BUDGET = 100_000_000  # coordinates that a cross may sample before quasi-Monte Carlo takes over
_CARRIED_BUDGET = 600_000  # the same, where each point costs a trajectory


def expand(mantissa: Tensor, log: float) -> Tensor:
    """m · exp(s), where exp(s) alone may be out of range."""
    return rescaled((mantissa, mantissa.new_tensor(log)), 0.0)


def integral(expansion: Expansion) -> Tensor:
    if mixture := exact_mixture(expansion):
        return mixture.log_masses.exp().sum()
    return expand(*expansion.chart.mass(expansion.train))


def total_mass(expansion: Expansion) -> tuple[Tensor, float]:
    """The integral as (m, s), refused if it is zero as far as the tolerance can tell."""
    mantissa, log = expansion.chart.mass(expansion.train)
    relative = log - expansion.train.log_scale - expansion.chart.log_volume
    # Where the noise dies, a spike makes up the norm, and the error of the mass is not tied to it.
    spiked = any(line.singular for line in expansion.chart.lines)
    if not mantissa or relative < math.log(expansion.tol) * (1 + spiked):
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
    if mixture := exact_mixture(expansion):
        return expand(mixture.means.new_ones(()), mixture.log_norm)
    chart, train = expansion.chart, expansion.train
    if expansion.zero:
        return chart.like.new_zeros(())
    if _carried(expansion):
        try:
            root = _per_root_volume(expansion)
        except Breakdown:
            level = train.log_scale
            values, log = integrate(expansion, lambda x: rescaled(expansion(x), level)[:, None])
            return expand(values[0].sqrt(), (log + level) / 2)
        chart, train = root.chart, root.train
    mantissa, log = inner(train, train)
    return expand(mantissa.sqrt(), (log + chart.log_volume) / 2)


def _per_root_volume(expansion: Expansion) -> Expansion:
    """The train v over the root of the volume that the flow gives each label, with u's norm."""
    chart, tol = expansion.chart, _as_averaged(expansion).tol

    def target(y: Tensor) -> tuple[Tensor, Tensor]:
        mantissa, log = expansion.in_frame(y)
        return mantissa, log + chart.frame.locate(chart.frame.place(y))[1] / 2

    probes, effort = typical_points(expansion), Effort(max_samples=_CARRIED_BUDGET)
    seeds = expansion.train.detach()
    return approximate(target, chart.unpinned(), seeds, probes, tol, effort).expansion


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


def mean(expansion: Expansion) -> Tensor:
    if mixture := exact_mixture(expansion):
        return mixture.moments()[0]
    frame = expansion.chart.frame
    if frame.affine:
        return frame.place(frame_moments(expansion)[0][None])[0]
    return _curved_moment(expansion, False)


def covariance(expansion: Expansion) -> Tensor:
    if mixture := exact_mixture(expansion):
        return mixture.moments()[1]
    frame = expansion.chart.frame
    if frame.affine:
        return frame.columns @ frame_moments(expansion)[1] @ frame.columns.T
    return _curved_moment(expansion, True)


def _curved_moment(expansion: Expansion, second: bool) -> Tensor:
    """The mean, or the covariance. Along characteristics its error counts in deviations, in every
    direction: a flow draws some of them very thin."""
    (mass, log_mass), d = total_mass(expansion), expansion.chart.dimension
    fit = _interpolated(expansion := _as_averaged(expansion), None)
    if not (fit and fit.error <= expansion.tol):
        with torch.no_grad():
            y, weights = pushforward.probes(expansion)
            x = expansion.chart.frame.place(y)
            white = pushforward.whitening(x, weights, expansion.tol, _carried(expansion))

        def powers(points: Tensor) -> Tensor:
            z = (points - weights @ x) @ white
            return torch.cat([z, (z[:, :, None] * z[:, None]).flatten(1)], 1) if second else z

        if found := _without_rule(expansion, powers, _BUDGET, fit, _carried(expansion)):
            values, back = found[0] / mass * math.exp(found[1] - log_mass), torch.linalg.inv(white)
            if not second:
                return weights @ x + values @ back
            return back.T @ (values[d:].view(d, d) - values[:d, None] * values[:d]) @ back
    assert fit is not None
    return fit.covariance() if second else fit.mean()


def expectation(expansion: Expansion, integrand: Integrand, budget: int = _BUDGET) -> Tensor:
    """∫ u g dx / ∫ u dx, as [k]."""
    mass, log_mass = total_mass(expansion)
    values, log = integrate(expansion, integrand, budget)
    return values / mass * math.exp(log - log_mass)


def integrate(
    expansion: Expansion, integrand: Integrand, budget: int = _BUDGET
) -> tuple[Tensor, float]:
    """∫ u g dx as (m [k], s): on a line or along characteristics by a rule if that settles, then by
    cross approximation if u g is smooth and of low rank, or else by quasi-Monte Carlo."""
    chart = expansion.chart
    on_a_line = chart.dimension == 1 and chart.frame.affine and not chart.in_pieces
    if on_a_line and (found := _by_gauss(expansion, integrand)):
        return found
    fit = _interpolated(expansion := _as_averaged(expansion), integrand)
    settled = fit and fit.error <= expansion.tol
    if not settled and (found := _without_rule(expansion, integrand, budget, fit, False)):
        return found
    assert fit is not None
    return fit.integral()


def _by_gauss(expansion: Expansion, integrand: Integrand) -> tuple[Tensor, float] | None:
    """∫ u g dx in one variable, if two composite rules agree on it, and on its derivative in g's
    parameters. Their cells are staggered, since a rule is blind to a jump near a cell's edge."""
    chart, (line,), (core,) = expansion.chart, expansion.chart.lines, expansion.train.cores
    edges = cell_edges(line, max(line.n, _CELLS))
    staggered = torch.cat([edges[:1], edges[:-1].lerp(edges[1:], _STAGGER), edges[-1:]])
    rules = gauss_rule(edges, _NODES), gauss_rule(staggered, _NODES)
    points, weights = map(torch.cat, zip(*rules, strict=True))
    masses = weights * (line.basis.modes(points) @ (line.basis.analysis @ core.flatten()))
    values = integrand(chart.frame.place((line.center + line.scale * points)[:, None]))
    checked, count = values.detach(), len(rules[0][0])
    if values.requires_grad:
        checked = torch.cat([checked, tangent(values, leaves(values))], 1)
    terms = masses.detach()[:, None] * checked
    gaps, sizes = (terms[:count].sum(0) - terms[count:].sum(0)).abs(), terms[:count].abs().sum(0)
    if line.basis.kind == "open":  # g may grow so fast that u g reaches beyond the cells
        gaps = gaps + terms[:_NODES].abs().sum(0) + terms[count - _NODES : count].abs().sum(0)
    agree = (gaps <= max(_AGREEMENT, 100 * chart.eps) * sizes) & sizes.isfinite()
    if not (agree.all() and sizes[: values.shape[1]].all()):  # a zero may be a missed event
        return None
    return masses[:count] @ values[:count], expansion.train.log_scale + chart.log_volume


def _carried(expansion: Expansion) -> bool:
    return isinstance(expansion.chart.frame, CharacteristicFrame)


def _as_averaged(expansion: Expansion) -> Expansion:
    """A characteristic frame must follow the tails further, and is only as right as its solve."""
    frame = expansion.chart.frame
    if not isinstance(frame, CharacteristicFrame):
        return expansion
    return replace(expansion.with_frame(frame.widened()), tol=max(expansion.tol, frame.paths.tol))


def _interpolated(expansion: Expansion, integrand: Integrand | None) -> Interpolant | None:
    """Along characteristics, any fit of the `integrand`, or else of x."""
    if not _carried(expansion):
        return None
    place = expansion.chart.frame.place
    function = place if integrand is None else lambda y: integrand(place(y))
    return pushforward.interpolate(expansion, function, integrand is None)


def _without_rule(
    expansion: Expansion, integrand: Integrand, budget: int, fit: Interpolant | None, white: bool
) -> tuple[Tensor, float] | None:
    """∫ u g dx, or None if the unsettled `fit` is the best there is. The error of a `white`
    integrand counts as it is, and any other's against its spread."""
    crossed, tol = None, expansion.tol
    # Each point of a characteristic frame costs a trajectory, and past three dimensions a cross
    # needs more of them than sampling does.
    if not _carried(expansion) or expansion.chart.dimension <= 3 or _changes_sign(expansion):
        with suppress(Breakdown):
            crossed = _by_cross(expansion, integrand, budget)
            if crossed[0].any() or crossed[0].requires_grad:  # a zero may be a missed event
                return crossed
    if fit:
        _warn_unsettled(fit.error, tol)
        return None
    # A rough integrand is promised no more than SAMPLED_TOL, but a bent flow is no excuse.
    bent = white or (_carried(expansion) and not _interpolated(expansion, None))
    try:
        values, log, error = _by_sampling(expansion, integrand, tol if bent else math.inf, white)
        if not white and error > max(tol, 2 * SAMPLED_TOL):
            raise Breakdown(
                f"the integrand is too rough: sampling reached only {error:.1e} of its spread",
                "Smooth it, or average it over u.to_distribution().sample(...)",
            )
    except Breakdown:
        if crossed:
            return crossed
        raise
    if bent and error > tol:
        _warn_unsettled(error, tol)
    return values, log


def _warn_unsettled(error: float, tol: float) -> None:
    warn(
        f"the quadrature along the characteristics has not settled: this average may be off by "
        f"{error:.1e} of a standard deviation, against tol = {tol:.1e}. The flow bends the field "
        "strongly, or the integrand is not smooth. Raise tol, or stop earlier"
    )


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

    chart = chart.unpinned()
    effort = Effort(
        max_rank=2 * max(expansion.train.ranks) + 32 + len(scales),
        max_points=max(192, 2 * max(line.n for line in chart.lines)),
        max_samples=_CARRIED_BUDGET if _carried(expansion) else budget,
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


@torch.no_grad()
def _changes_sign(expansion: Expansion) -> bool:
    values = expansion.in_frame(typical_points(expansion, 2 * PROBES, 1.0))[0]
    return bool((values * expansion.chart.mass(expansion.train)[0] < 0).sum() > 2)


def _by_sampling(
    expansion: Expansion, integrand: Integrand, aim: float, white: bool
) -> tuple[Tensor, float, float]:
    """Scrambled Sobol points through the inverse CDFs, doubled until the replicates agree, and on
    toward a finer `aim` while it is in reach. Gives (m, s) and the standard error."""
    chart, like, frame = expansion.chart, expansion.chart.like, expansion.chart.frame
    mass, log_mass = total_mass(expansion)
    if _changes_sign(expansion):
        raise Breakdown("the integrand is too rough for a field that changes sign", "Smooth it")
    with torch.device("cpu"):
        engines = [
            torch.quasirandom.SobolEngine(chart.dimension, True, seed)
            for seed in range(_REPLICATES)
        ]
    goal = max(expansion.tol, SAMPLED_TOL / (2 if _carried(expansion) else 4))
    if isinstance(frame, CharacteristicFrame):
        frame = frame.coarsened(goal)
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
        # The many entries of a covariance add their errors, so each gets half of a deviation.
        spread = (0.5 if white else (odds @ gaps.square()).sqrt()) + noise / SAMPLED_TOL
        # For a rare event the spread dwarfs the probability, which is wanted to a few per cent.
        settled = (estimates.std(0) <= 0.01 * (odds @ gaps) + noise).all() and estimates.any()
        error = float((estimates.std(0) / spread).nan_to_num(0.0).max()) / math.sqrt(_REPLICATES)
        if not estimates.isfinite().all():
            raise Breakdown("the integrand is not finite where the field lives", "Check it")
        reach = error * (drawn / _MOST_DRAWS) ** _BEST_ORDER
        # A moment that is sure to miss its aim, and so to warn, is not worth the last digit.
        hopeless = reach > _HOPELESS * (aim if error < _HOPELESS * goal else goal)
        enough = (settled and error <= goal) or (white and hopeless)
        if (enough and not reach <= aim < error) or drawn >= _MOST_DRAWS:
            return mass * sums.sum(0) / weights.sum(), log_mass, error
        count = drawn
