"""The closed form, for a drift that is affine in x and a diffusion that is uniform."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchflow.calculus import is_affine, nonlinear_part, slopes, stencil, with_stencil
from torchflow.clock import check_time
from torchflow.deterministic import median
from torchflow.integrate import magnus
from torchflow.randomness import Randomness
from torchflow.sde import linear
from torchflow.transitions import schedule
from torchflow.transitions.bridge import natural_units
from torchflow.transitions.coefficients import Sde
from torchflow.transitions.deferred import deferred
from torchflow.transitions.pairs import Pairs, evenly
from torchflow.transitions.response import shares_of

_PROBES = 4096  # points at which the form is checked, besides the data
_OWN_PROBES = 8  # at each moment, at least, for a pair with a row of its own
_WIDTHS = 7.0  # how far from the paths those lie, in standard deviations
_MOMENTS = (0.03, 0.11, 0.29, 0.47, 0.71, 1.0)  # shares of an interval at which a path is looked at
_ROUNDING = 1e3 * 2.0**-52  # of the terms of a sum
_HIDDEN = 1e-7  # of a parameter's effect: the part that may be nonlinear, as rounding error
_ENTRIES = 1 << 18  # of the matrices in one batch
_MAX_STEPS = 4096  # in an interval
NO_DENSITY = (
    "the transition has no density: the noise does not reach every direction, either itself or "
    "through the drift, or its covariance is singular or overflows in float64",
    "Give each axis some diffusion, or leave out the variables that the others determine",
)


def _depends_on_parameters(misfit: Tensor, values: Tensor) -> bool:
    """Whether a misfit that is zero today would leave zero if a parameter moved."""
    return not (shares_of(misfit, values) <= _HIDDEN).all()


def _has_the_form(sde: Sde, t: Tensor, x: Tensor, rows: Tensor) -> bool:
    """Whether the drift is affine and the diffusion uniform on each batch of points [B, P, d],
    at the times t [B], and whether their derivatives in the parameters are."""
    corners = with_stencil(x.flatten(0, 1))[: 2 * x.shape[2] + 1]
    points = torch.cat([corners.expand(len(x), -1, -1), x], 1)
    drift, noise = sde(t, points, rows)
    if not is_affine(drift, points, slope := slopes(drift, points)):
        return False
    if _depends_on_parameters(nonlinear_part(drift, points, slope), drift):
        return False
    if noise.stride(1) == 0:
        return True
    change, scale = noise - noise[:, :1], noise[:, :1].diagonal(dim1=2, dim2=3).sqrt()
    uniform = (change.abs() <= _ROUNDING * scale[..., None] * scale[..., None, :]).all()
    return bool(uniform) and not _depends_on_parameters(change, noise)


def _shared(sde: Sde, pairs: Pairs, centre: Tensor, unit: Tensor) -> bool:
    """Whether one generator serves all the pairs, for their gradients too."""
    same = sde.steady and pairs.alike and not pairs.rows.requires_grad
    return same and bool(((centre == centre[0]) & (unit == unit[0])).all())


def _holds_at(sde: Sde, pairs: Pairs, t: Tensor, x: Tensor) -> bool:
    """`_has_the_form` at the pairs' times [N, S] and points [N, S, P, d], in batches of bounded
    size."""
    d, rows = x.shape[3], pairs.rows
    if sde.steady:
        rows = rows[: 1 if pairs.alike else None]
        t, x = t[: len(rows), :1], x.reshape(len(rows), 1, -1, d)
    t, x, rows = t.flatten(), x.flatten(0, 1), rows.repeat_interleave(t.shape[1], 0)
    points = max(16 * _ENTRIES // d**2, 4 * d)
    size = max(points // (x.shape[1] + 2 * d), 1)
    return all(
        _has_the_form(sde, times, part, own)
        for times, batch, own in zip(t.split(size), x.split(size), rows.split(size))
        for part in batch.split(points, 1)
    )


def _generators(sde: Sde, pairs: Pairs, steps: int, centre: Tensor, unit: Tensor) -> Tensor:
    """The exponents [N, S, d, 2 d + 1] of each pair's steps, for z = (x − centre) / unit, both
    [N, d]. If it is `_shared`, there is one generator, to be multiplied by a duration."""
    edges, count = schedule.edges(pairs, steps), 1 if _shared(sde, pairs, centre, unit) else None
    t = pairs.t0[:count, None] if sde.steady else pairs.times(magnus.sample_times(edges))
    centre, unit = (part[:count].repeat_interleave(t.shape[1], 0) for part in (centre, unit))
    points = stencil(centre, unit)
    drift, noise = sde(t.flatten(), points, pairs.rows[:count])
    joined = linear.linearised(drift, noise[:, 0], points, unit).unflatten(0, t.shape)
    finite = joined.isfinite().flatten(1).all(1).expand(len(pairs))
    pairs.require(finite, "a coefficient is NaN or infinite within the interval", "Check it there")
    joined = joined if sde.steady else magnus.exponents(joined, edges)
    return joined if count else joined * pairs.duration[:, None, None, None]


def _log_density(durations: Tensor | None, generators: Tensor, z0: Tensor, z1: Tensor) -> Tensor:
    which: Tensor | slice = slice(None)
    if durations is not None:
        distinct, which = durations.unique(return_inverse=True)
        generators = generators * distinct[:, None, None, None]
    law = linear.law_after(generators).in_turn()
    root, regular = linear.factor(law.covariance)
    mean = law.propagator[which] @ z0[..., None] + law.shift[which]
    return linear.log_normal(root[which], z1[..., None] - mean).where(regular[which], math.nan)


def _in_steps(sde: Sde, pairs: Pairs, steps: int, centre: Tensor, unit: Tensor) -> Tensor:
    size = pairs.dimension**2 * (1 if sde.steady else 2 * steps * (pairs.knots.shape[1] - 1))
    order, found = pairs.duration.argsort(), []
    for index in order.split(max(_ENTRIES // size, 1)):
        check_time()
        batch, own = pairs[index], (centre[index], unit[index])
        function = partial(_log_density, batch.duration if _shared(sde, batch, *own) else None)
        z = ((x - own[0]) / own[1] for x in (batch.x0, batch.x1))
        found.append(deferred(function, _generators(sde, batch, steps, *own), *z))
    result = torch.cat(found)[order.argsort()] - unit.log().sum(1)
    pairs.require(result.isfinite(), *NO_DENSITY)
    return result


@torch.no_grad()
def _probes(sde: Sde, pairs: Pairs, centre: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    """Times [N, S] and points [N, S, P, d] around the paths that the linear SDE would take."""
    random, times, clouds = Randomness(), [], []
    count = max(_PROBES // (len(pairs) * len(_MOMENTS)) + 1, 0 if pairs.alike else _OWN_PROBES)
    for share in _MOMENTS:
        early = replace(pairs, duration=share * pairs.duration, rows=pairs.rows.detach())
        generators = _generators(sde, early, 1, centre, unit)
        scale = early.duration[:, None, None, None] if _shared(sde, early, centre, unit) else 1.0
        law = linear.law_after(generators * scale).in_turn()
        mean = (law.propagator @ ((pairs.x0 - centre) / unit)[..., None] + law.shift).mT
        width = law.covariance.diagonal(dim1=1, dim2=2).abs().sqrt()[:, None]
        draws = random.uniform(unit, len(pairs), count, pairs.dimension) * 2 - 1
        z = (mean + _WIDTHS * width * draws).nan_to_num(0, 0, 0)
        clouds.append(centre[:, None] + unit[:, None] * z)
        times.append(early.t0 + early.duration * (1 - _MOMENTS[0] / 2))
    return torch.stack(times, 1), torch.stack(clouds, 1)


def closed_form(sde: Sde, pairs: Pairs) -> Tensor | None:
    """The log densities [N], or None if the equation does not have the form."""
    if not sde.domain.free:
        return None
    fixed = pairs.detach()
    shares = magnus.sample_times(schedule.edges(fixed, 1 if sde.steady else 2))
    ends = fixed.x0[:, None], fixed.x1[:, None]
    x = torch.stack(torch.broadcast_tensors(*ends, torch.lerp(*ends, shares[..., None])), 2)
    if not _holds_at(sde, fixed, fixed.times(shares), x):
        return None
    centre, unit = fixed.x0, natural_units(sde, fixed)
    count = max(_ENTRIES // (len(_MOMENTS) * pairs.dimension**2), 1)
    probed = torch.arange(len(pairs), device=unit.device)
    if pairs.alike:
        centre, unit = median(centre).expand_as(unit), unit.amax(0).expand_as(unit)
        probed = evenly(len(pairs), min(len(pairs), count), unit)
    for index in probed.split(count):
        some = fixed[index]
        if not _holds_at(sde, some, *_probes(sde, some, centre[index], unit[index])):
            return None
    if sde.steady:
        return _in_steps(sde, pairs, 1, centre, unit)
    result, steps = torch.zeros_like(pairs.t0), 2
    left = torch.arange(len(pairs), device=unit.device)
    with torch.no_grad():
        coarse = _in_steps(sde, fixed, steps, centre, unit)
    while len(left):
        # Counts with no common factor, so that no periodic force looks the same to both.
        steps = 2 * steps - 1
        if steps * (pairs.knots.shape[1] - 1) > 2 * _MAX_STEPS:
            cause = f"the coefficients change too fast in time for {_MAX_STEPS} steps"
            raise pairs[left].failure(cause, "Raise tol, or smooth them")
        fine = _in_steps(sde, pairs[left], steps, centre[left], unit[left])
        done = (fine - coarse).abs() <= sde.plan.tol + _ROUNDING * fine.abs()
        result = result.index_put((left[done],), fine[done])
        left, coarse = left[~done], fine.detach()[~done]
    return result
