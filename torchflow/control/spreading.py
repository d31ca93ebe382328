"""Estimate how far the noise spreads a point, from a few short sample paths.

Diffusion removes much finer detail of a start by the first output, so that need not be resolved.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchflow.control.state import Interval, Plan
from torchflow.equations.timeline import Timeline
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import point
from torchflow.randomness import Randomness
from torchflow.sde.paths import HeunStep, scaled_noise, variances
from torchflow.sde.region import Region
from torchflow.space.layout import Domain
from torchflow.space.line import Lines, within

_PAIRS, _PAIRS_PER_AXIS = 48, 2  # antithetic pairs: _PAIRS + _PAIRS_PER_AXIS · d
_STEPS = 8  # or d + 2 if that is more, so that noise can pass along a chain of axes
_STRAIN = 4.0  # paths are trusted while time · std(drift) / std(x) is at most this
_FIRST_STRAIN = (
    12.0  # and while, in the first step, time · |change of drift| / |noise| is at most this
)
_SHORTER, _TRIES = 4.0, 40  # until they are, the time is divided by the first, so many times
_DEPENDENT = 1e-6  # a conditional deviation under this share of the plain one counts as zero
_SLOWEST = 0.1  # `finest` is this quantile, over the paths, of the length that diffusion smooths
_LATE = 1e-2  # the factor on a spread that only untrusted paths show, or only a later noise
_POINT = 0.1  # a point is replaced by a Gaussian of width _POINT · √tol · spread


@dataclass(frozen=True)
class Spread:
    """For each axis, conditional on the others: noise smooths a start over `widths` within `time`,
    that spread grows as t^`powers`, and the solution keeps no detail under `finest`."""

    time: float
    widths: list[float]
    powers: list[float]
    finest: list[float]


def _conditional_deviations(x: Tensor) -> Tensor:
    """Each column's standard deviation, given the others."""
    sizes = x.std(0)
    white = ((x - x.mean(0)) / sizes).nan_to_num(0, 0, 0)
    ridge = torch.diag(torch.full_like(sizes, _DEPENDENT**2 / 100))
    shares = torch.linalg.inv_ex(white.T @ white / len(x) + ridge).inverse.diagonal().rsqrt()
    return (sizes * shares * (shares > _DEPENDENT)).nan_to_num(0, 0, 0)


@np.errstate(all="ignore")  # paths that prove too long may overflow in a user's NumPy
def _simulated(
    plan: Plan, lines: Lines, points: Tensor, t: float, time: float
) -> tuple[Spread, bool]:
    """The spread of paths from `points[0]`, and whether it passes the test of `_STRAIN`."""
    start, d, random = points[0], points.shape[1], Randomness()
    pairs, steps = _PAIRS + _PAIRS_PER_AXIS * d, max(_STEPS, d + 2) // 2 * 2
    h, last = time / steps, start.new_tensor(t + time * (1 - 0.5 / steps))

    def coefficients(k: int, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients in mid-step k, which avoids a jump at an end of the interval."""
        now = last.minimum(start.new_tensor(t + (k + 0.5) * h))
        found = plan.model.values(now, within(lines, start + offsets, 1e-9))
        return found.drift.nan_to_num(0, 0, 0), found.diffusion.nan_to_num(0, 0, 0)

    # The paths ignore walls. They are kept as offsets, since adding a far start would round them.
    offsets, unbounded, strains = start.new_zeros(2 * pairs, d), Region((Domain(),) * d), []
    drift, diffusion = coefficients(0, offsets)
    for k in range(1, steps + 1):
        draws = random.normal(start, pairs, d) * math.sqrt(h)
        noise = scaled_noise(diffusion, torch.cat([draws, -draws]))
        step = HeunStep(unbounded, offsets, drift, noise, h)
        drift, diffusion = coefficients(k, step.predicted)
        offsets = step.corrected(drift)
        strains.append(drift.std(0))
        if k == 1:
            pulls, pushes = (drift - step.drift).norm(dim=0), noise.norm(dim=0)
        if 2 * k == steps:
            halfway = _conditional_deviations(offsets)
    widths = _conditional_deviations(offsets)
    strain = (torch.stack(strains).amax(0) * time / offsets.std(0)).nan_to_num(0.0, math.inf).max()
    # Diffusion smooths over √(2 D t), but against a drift only over a boundary layer, 2 D / |f|.
    found = plan.model.values(last, torch.cat([within(lines, start + offsets, 1e-9), points]))
    variance = variances(found.diffusion, d)
    layers = (variance / found.drift.abs()).nan_to_num(math.inf, math.inf)
    least = layers.minimum((variance * time).sqrt()).nan_to_num(0.0).quantile(_SLOWEST, dim=0)
    powers = (widths / halfway).log2().nan_to_num(0.5).clamp(0.5, 3)
    # A drift that stretches the spread stretches the start's detail too, by e^(γt) = 4^power − 1.
    widths = torch.where(least > 0, widths / (4**powers - 1), widths)
    finest = torch.where(least > 0, least.minimum(widths), widths)
    # Steps that are far too long inflate the spread, and so hide their strain. The first shows it.
    first = (pulls / offsets.std(0)).norm() * time / (pushes / offsets.std(0)).norm()
    sound = offsets.std(0).isfinite().all() and not math.inf > first > _FIRST_STRAIN
    trusted = bool(strain <= _STRAIN and sound)
    return Spread(time, *torch.stack([widths, powers, finest]).tolist()), trusted


@torch.no_grad()
def spread(plan: Plan, lines: Lines, x: Tensor, interval: Interval) -> Spread | None:
    """The spread of x[0] within the interval, or None without noise. The other points x [N, d] also
    count toward `finest`."""
    if plan.model.diffusion is None or plan.model.drift is None:
        return None
    time, longer = interval[1] - interval[0], None
    for _ in range(_TRIES):
        found, trusted = _simulated(plan, lines, x.double(), interval[0], time)
        if trusted:
            break
        time, longer = time / _SHORTER, found if min(found.widths) > 0 else longer
    if longer and not min(found.widths) > 0:
        widths = [_LATE * width for width in longer.widths]
        return Spread(longer.time, widths, longer.powers, [0.0] * len(widths))
    return found


@torch.no_grad()
def _by_brief_noise(plan: Plan, lines: Lines, x: Tensor, interval: Interval) -> Spread | None:
    """The spread of x [1, d] by a noise that acts only between the steps of the paths."""
    timeline = Timeline.of(plan.model, interval, x.expand(_PAIRS + x.shape[1], -1))
    edges = [interval[0], *timeline.stops(plan.model, plan.tol), interval[1]]
    widths = [0.0] * len(lines)
    for piece in pairwise(edges[:_TRIES]):
        if piece[0] < piece[1] and (found := spread(plan, lines, x, piece)):
            share = 1.0 if piece[0] == interval[0] else _LATE
            widths = [old or share * new for old, new in zip(widths, found.widths)]
            if min(widths) > 0:
                return replace(found, widths=widths, finest=[0.0] * len(lines))
    return None


def started(plan: Plan, start: Expansion, interval: Interval) -> Expansion:
    """The start itself or, for a point mass, a Gaussian too narrow to change any output."""
    if (x := point.place_of(start)) is None or interval[0] == interval[1]:
        return start
    if plan.model.custom:
        raise ValueError("a start at a point needs a built-in equation; give a narrow Normal")
    lines = start.chart.lines
    found = spread(plan, lines, x.detach()[None], interval)
    if found and not min(found.widths) > 0:
        found = _by_brief_noise(plan, lines, x.detach()[None], interval) or found
    if not found or not min(found.widths) > 0:
        still = [k for k in range(len(lines)) if not (found and found.widths[k] > 0)]
        raise ValueError(
            f"the noise does not spread the point along the axes {still} by t = {interval[1]:g}, "
            "so the solution has no density. Add noise, or start from a narrow Normal"
        )
    # Relative to its place: a narrower bump would have no distinct nodes.
    widths, least = [], max(1e4 * torch.finfo(torch.float64).eps, start.chart.eps / 2)
    for line, place, width, finest in zip(lines, x.tolist(), found.widths, found.finest):
        low, high = line.domain.low, line.domain.high
        length = width if line.free else min(finest or width, line.domain.length)
        width = _POINT * math.sqrt(plan.tol) * length
        if not line.domain.periodic:  # a wall would cut the Gaussian, and shift its mean
            width = min(width, max(min(place - low, high - place) / 8, width * math.sqrt(plan.tol)))
        widths.append(max(width, least * abs(place)))
    return point.widened(start, x, widths, plan.tol / 100)
