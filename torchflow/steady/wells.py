"""The drift's stable points, which a start may never visit though they end up with all its mass."""

import math

import torch
from torch import Tensor

from torchflow.control.state import Plan
from torchflow.deterministic import cumsum, median
from torchflow.equations.diffusion import diagonal_of
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import construction, refitting
from torchflow.fields.fitting.approximation import Effort
from torchflow.fields.statistics.sampling import typical_places
from torchflow.randomness import Randomness
from torchflow.space.line import Lines, within

_STARTS, _DECADES = 96, 2.7  # of widths, over which the starts' distances are spread
_DESCENTS, _NEWTON_STEPS = 120, 10
_TURN = 0.6  # the relative change of the drift over a step, past which the step is shortened
_SETTLED = 1e-3  # of a width
_STILL = 0.3  # of a width: steps that stay longer than this are not spiralling in
_OCTAVES = (-20, 64)  # from a guess, among which a width is looked for; a point's guess is tiny
_CIRCLING = 8  # of the descents, at the least, to show a cycle
_ONE_CYCLE = 3.0  # their distances from its middle differ by less; weakly damped orbits by more
_MOST = 32
_ROUGHLY = 1e-4


def _widths(plan: Plan, t: float, lines: Lines, x: Tensor, guess: Tensor) -> Tensor:
    """Around each point x [K, d], how far the noise spreads against the drift, along each axis. The
    `guess` [d] serves where it does not."""
    steps = guess * 2 ** torch.arange(*_OCTAVES, device=x.device).to(x)[:, None]
    offsets = torch.diag_embed(torch.stack([steps, -steps]))  # [2, L, d, d]
    around = within(lines, x[:, None, None, None] + offsets, 1e-9)
    found = plan.model.values(x.new_tensor(t), around.flatten(0, -2))
    noise = diagonal_of(found.diffusion, len(lines)).expand_as(found.drift)
    drift, noise = (part.view_as(around).diagonal(0, -2, -1) for part in (found.drift, noise))
    held = (drift.abs() * steps / noise).nan_to_num(math.inf).mean(1) > 1
    held |= steps > x.new_tensor([line.domain.length / 8 for line in lines])
    widths = torch.where(held, steps, math.inf).amin(1)
    return widths.where((widths > steps[0]) & widths.isfinite(), guess)


def _stable_points(
    plan: Plan, t: float, lines: Lines, center: Tensor, widths: Tensor
) -> tuple[Tensor, Tensor]:
    """Follow the drift from points near and far. Newton's method then finishes the spirals. Also
    the points that go round without coming to rest, as on a limit cycle."""
    random, drift = Randomness(), plan.model.drift
    assert drift is not None
    sign = 1 if plan.model.density else -1  # a scalar takes its values from upstream

    def slope(x: Tensor) -> Tensor:
        return (sign * drift(x.new_tensor(t), x) / widths).nan_to_num(0, 0, 0)

    distances = 10 ** (_DECADES * random.uniform(center, _STARTS, 1))
    x = within(lines, center + widths * distances * random.normal(center, _STARTS, len(widths)))
    here, lengths, turned = slope(x), distances / 10, torch.zeros_like(x[:, 0])
    for _ in range(_DESCENTS):
        size = here.norm(dim=1, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)
        trial = within(lines, x + widths * lengths * here / size)
        there = slope(trial)
        kept = (there - here).norm(dim=1, keepdim=True) < _TURN * size
        if len(widths) == 2:
            angles = (torch.view_as_complex(there) / torch.view_as_complex(here)).angle()
            turned += angles.nan_to_num(0.0) * kept[:, 0]
        x, here = trial.where(kept, x), there.where(kept, here)
        lengths = lengths * torch.where(kept, 1.4, 0.5)
    resting = (lengths[:, 0] < _SETTLED) & x.isfinite().all(1)  # also at a jump, where Newton fails
    steps, polished = torch.diag(widths * _SETTLED), x
    for step in range(_NEWTON_STEPS):
        around = slope((polished[:, None] + torch.cat([steps, -steps])).flatten(0, 1))
        ahead, behind = around.view(len(x), 2, len(steps), -1).unbind(1)
        jacobians = (ahead - behind).mT / (2 * _SETTLED)
        move = torch.linalg.solve_ex(jacobians, slope(polished)).result.nan_to_num(math.inf)
        polished = within(lines, polished - widths * move.clamp(-(10.0**step), 10.0**step))
    found = move.norm(dim=1) < _SETTLED
    resting &= ~found
    found[found.clone()] = (
        torch.linalg.eigvals(jacobians[found].cpu()).real.amax(1).to(x.device) < 0
    )
    circling = (turned.abs() > 2 * math.pi) & (lengths[:, 0] > _STILL) & x.isfinite().all(1)
    return torch.cat([polished[found], x[resting & (slope(x).norm(dim=1) > 0)]]), x[circling]


def _distinct(x: Tensor, widths: Tensor) -> Tensor:
    near = ((x[:, None] - x) / widths).norm(dim=2) < 1
    return ~near.tril(-1).any(1)


@torch.no_grad()
def attractors(plan: Plan, t: float, u: Expansion) -> tuple[Tensor, Tensor]:
    """Places [K, d] where mass may gather, and their widths [K, d]. A narrow start sees only the
    nearest, so the search is repeated from there."""
    cloud, lines = typical_places(u, _STARTS), u.chart.lines
    places, spread = cloud.mean(0)[None], cloud.std(0)
    found = places[:0]
    for _ in range(2):
        widths = _widths(plan, t, lines, places[:1], spread)[0]
        stable, circling = _stable_points(plan, t, lines, places[0], widths.maximum(spread))
        found = torch.cat([found, stable])
        places = found if len(found) else places
    found = found[_distinct(found, widths)][:_MOST]
    widths = torch.cat([found[:0], *(_widths(plan, t, lines, x[None], spread) for x in found)])
    if len(circling) < _CIRCLING:
        return found, widths
    middle = median(circling, 0)[None]
    radii = median((circling - middle).abs(), 0)[None]
    distances = ((circling - middle) / radii).norm(dim=1).quantile(spread.new_tensor([0.1, 0.9]))
    if distances[1] < _ONE_CYCLE * distances[0]:  # a wide well then stands for it
        return torch.cat([found, middle]), torch.cat([widths, radii / 2])
    return (found, widths) if len(found) else (cloud.mean(0)[None], spread[None])


@torch.no_grad()
def everywhere(u: Expansion, wells: Tensor, tilt: float) -> Expansion:
    """Bumps of u's widths, on u and in the wells, with its mass in all. Their heights grow from
    the first to the last, by the factor exp(tilt)."""
    cloud = typical_places(u, _STARTS, 1.0)
    places, widths = torch.cat([cloud.mean(0)[None], wells]), 1.5 * cloud.std(0)
    chart, heights = (
        refitting.unbounded(u.chart),
        cumsum(cloud.new_ones(len(places))) * tilt / len(wells),
    )

    def bumps(x: Tensor) -> tuple[Tensor, Tensor]:
        logs = (heights - torch.cdist(x / widths, places / widths).square() / 2).logsumexp(1)
        return torch.ones_like(logs), logs

    points = within(chart.lines, (places[:, None] + cloud - places[0]).flatten(0, 1))
    found = construction.survey(bumps, chart, points, _ROUGHLY)
    start = construction.build(bumps, chart, found, _ROUGHLY, Effort(), turn=False)
    gain = u.chart.log_mass(u.train) - start.chart.log_mass(start.train)
    return Expansion(
        start.train.times(u.chart.mass(u.train)[0].sign()).scaled(gain), start.chart, u.tol
    )
