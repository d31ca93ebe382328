"""Build an expansion from a black-box function: search, orient, fit, check."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.errors import Breakdown, warn
from torchflow.fields.expansion import Expansion, Target, log_magnitude
from torchflow.fields.fitting import orientation, placing
from torchflow.fields.fitting.approximation import Effort, Fit, approximate
from torchflow.fields.fitting.peaks import LogFunction, Peaks, Pool, climb, find_peaks
from torchflow.fields.statistics.sampling import PROBES
from torchflow.randomness import Randomness
from torchflow.space import resolution
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame

_SEARCH_SIZE = 1_200_000  # coordinates in one round of the blind search
_SEARCH_ROUNDS = 24  # while every value is zero
BATCH = 1 << 16  # coordinates in one call, so that the function's work stays in cache
COARSEST = 1e-3  # lines that hold a function only to a larger error are refused


@dataclass(frozen=True)
class Survey:
    """What is known of a function before it is fitted, in the user's coordinates."""

    peaks: Peaks | None  # None without open axes
    seeds: Tensor  # [S, d]: where the cross approximation starts
    probes: Tensor  # [P, d]: where it is checked


def log_of(target: Target) -> LogFunction:
    def log(x: Tensor) -> Tensor:
        with torch.no_grad():
            parts = [log_magnitude(target(part)) for part in x.split(BATCH // x.shape[1])]
        return torch.cat(parts).nan_to_num_(-math.inf, -math.inf, -math.inf)

    return log


def _inside(chart: Chart, x: Tensor, random: Randomness) -> Tensor:
    """x [N, d], reflected into half-lines. Between two ends, half or more are drawn uniformly."""
    for k, line in enumerate(chart.lines):
        low, high = line.limits
        if len(line.domain.walls) == 1:
            column = x[:, k].maximum(2 * low - x[:, k])
            x[:, k] = column.minimum(2 * high - column)
        elif math.isfinite(high - low):
            kept = (x[:, k] > low) & (x[:, k] < high)
            kept[::2] = False
            x[:, k] = x[:, k].where(kept, low + (high - low) * random.uniform(x, len(x)))
    return x


def _where_not_nil(log: LogFunction, x: Tensor) -> Pool:
    logs = log(x)
    rows = (logs > -math.inf).nonzero()[:, 0]
    return x.index_select(0, rows), logs[rows]


def _scatter(
    log: LogFunction,
    chart: Chart,
    center: Tensor,
    scale: Tensor,
    decades: tuple[float, float],
    random: Randomness,
) -> Pool:
    """Those of many points, at distances spread over `decades`, where the function is not nil."""
    d = len(center)
    count = _SEARCH_SIZE // (d + 2) if chart.open_axes else _SEARCH_SIZE // (8 * d + 16)
    exponents = random.uniform(center, count, 1).repeat(1, d)
    exponents[::4] = random.uniform(center, *exponents[::4].shape)  # axes in different units
    low, high = (math.log(10) * decade for decade in decades)
    distances = exponents.mul_(high - low).add_(low).exp_()
    x = random.uniform(center, count, d).mul_(2).sub_(1).mul_(distances).mul_(scale).add_(center)
    x[0] = center
    return _where_not_nil(log, _inside(chart, x, random))


def search(
    target: Target, chart: Chart, center: Tensor, scale: Tensor, tol: float
) -> Survey | None:
    """Survey a function of which nothing is known. None if every value seen is zero."""
    log, random, axes = log_of(target), Randomness(), chart.open_axes
    pool = _scatter(log, chart, center, scale, (-5, 6), random)
    for _ in range(_SEARCH_ROUNDS if axes else 0):
        if len(pool[0]):
            break
        pool = _scatter(log, chart, center, scale, (0, 3.5), random)
    if not len(pool[0]):
        return None
    if not axes:
        return _surveyed(log, chart, pool, tol)
    top = climb(log, pool[0][pool[1].argmax()][None], axes, scale)
    widths = top.shapes[0].norm(dim=1) + scale * (top.shapes[0] == 0).all(1)
    nearby = _scatter(log, chart, top.places[0], widths, (0.3, 3), random)
    points = torch.cat([top.places, nearby[0], pool[0]])
    return _surveyed(log, chart, (points, torch.cat([top.heights, nearby[1], pool[1]])), tol)


def survey(target: Target, chart: Chart, points: Tensor, tol: float) -> Survey:
    """Survey a function from `points` [N, d], some of which lie where it does."""
    log = log_of(target)
    return _surveyed(log, chart, _where_not_nil(log, points), tol)


def _surveyed(log: LogFunction, chart: Chart, pool: Pool, tol: float) -> Survey:
    (points, logs), depth = pool, math.log(10 / tol)
    random, axes = Randomness(), chart.open_axes
    if not len(points):
        raise Breakdown("the function is zero wherever it was looked at", "Check it and its grid")
    notable = points[logs > logs.max() - depth - chart.dimension]
    notable = notable[:: math.ceil(len(notable) / (3 * PROBES))]
    best = points[logs.topk(min(16, len(logs))).indices]
    if not axes:
        return Survey(None, best[:1], torch.cat([best, notable]))
    spread = notable.std(0) if len(notable) > 1 else torch.ones_like(points[0])
    hint = torch.where(spread > 0, spread, 1.0)
    peaks = find_peaks(log, pool, axes, hint, depth)
    # Draws from each peak's Gaussian in turn, and as many again from further out.
    draws = random.normal(points, 2 * PROBES, len(axes), 1)
    draws[PROBES:] *= 1 + 1.5 / math.sqrt(len(axes))
    each = peaks[torch.arange(len(draws), device=points.device) % len(peaks.places)]
    around = each.places + (each.shapes @ draws)[..., 0]
    return Survey(peaks, peaks.places, torch.cat([around, peaks.places, best, notable]))


def fit_in(
    target: Target, chart: Chart, frame: Frame, found: Survey, tol: float, effort: Effort
) -> Fit:
    """Fit a function of x in one affine frame."""
    if found.peaks is not None:
        chart = orientation.covering(chart, frame, found.peaks, tol)
    seeds, probes = frame.locate(found.seeds)[0], frame.locate(found.probes)[0]
    return approximate(lambda y: target(frame.place(y)), chart, seeds, probes, tol, effort)


def _frames(target: Target, chart: Chart, found: Survey, tol: float) -> list[Frame]:
    """The frames worth a try, most promising first."""
    own, peaks = chart.frame, found.peaks
    if peaks is None or chart.dimension == 1 or len(chart.open_axes) < chart.dimension:
        return [own]
    log = log_of(target)
    shape = orientation.gaussian_shape(log, peaks, found.probes[:PROBES], tol)
    if shape is not None:
        return [Frame.spanned(shape, peaks.places[0]) if shape.tril(-1).any() else own]
    columns, share = orientation.product_axes(log, peaks, found.probes)
    if share > 0.7:
        return [own]
    turned = Frame.spanned(columns, peaks.places[0])
    return [turned, own] if share < 0.1 else [own, turned]


def build(
    target: Target, chart: Chart, found: Survey, tol: float, effort: Effort, turn: bool = True
) -> Expansion:
    """Fit a function of x. Unless it may `turn`, the frame is the chart's.

    Smooth lines are preferred, since any engine can take those. If they fail, the fit is repeated
    with pieces at every break that is not negligible.
    """
    failure, tried = None, []
    for allowed in (tol * effort.slack, tol * placing.NEGLIGIBLE):
        cut, seeds, probes = placing.placed(target, chart, found.seeds, found.probes, tol, allowed)
        if (kinds := [line.basis.kind for line in cut.lines]) in tried:
            break
        tried.append(kinds)
        known = Survey(found.peaks, seeds, probes)
        if cut.open_axes != chart.open_axes:
            known = survey(target, cut, probes, tol)
        frames = _frames(target, cut, known, tol) if turn else [chart.frame]
        try:
            return _best(target, cut, frames, known, tol, effort)
        except Breakdown as error:
            failure = error
    assert failure is not None
    raise failure


def _best(
    target: Target, chart: Chart, frames: list[Frame], found: Survey, tol: float, effort: Effort
) -> Expansion:
    """The fit of lowest rank among these frames."""
    best: Fit | None = None
    for frame in frames:
        rank = max(best.expansion.trimmed().ranks) if best else effort.max_rank
        if best and rank <= 2:
            break
        try:
            fit = fit_in(target, chart, frame, found, tol, replace(effort, max_rank=rank))
        except Breakdown:
            if best is None and frame is frames[-1]:
                raise
            continue
        if best is None or sum(fit.expansion.train.ranks) < sum(best.expansion.train.ranks):
            best = fit
    assert best is not None
    _check_fixed_grid(best, tol * effort.slack)
    return replace(best.expansion, chart=best.expansion.chart.standardized())


def _check_fixed_grid(fit: Fit, tol: float) -> None:
    lines = fit.expansion.chart.lines
    if fit.error <= 10 * tol or not any(line.fixed for line in lines):
        return
    problem = Breakdown(
        f"the grid's points {[line.n for line in lines]} hold the function only to a relative "
        f"error of {fit.error:.1e}",
        "Give more points, or leave them to be chosen; a box must hold the whole function, and "
        "a jump or a point mass must be smoothed",
    )
    if fit.error > COARSEST:
        raise problem
    warn(str(problem), UserWarning)


def with_torus(expansion: Expansion) -> Expansion:
    """Box axes along which a resolved function does not vanish at the edges are periodic."""
    chart = expansion.chart
    if expansion.zero or all(line.basis.kind != "box" for line in chart.lines):
        return expansion
    limit = max(10 * expansion.tol, 1e-4)
    return expansion.with_lines(
        line.of_kind("periodic") if resolution.edge(line, profile) > limit else line
        for line, profile in zip(chart.lines, expansion.profiles(), strict=True)
    )
