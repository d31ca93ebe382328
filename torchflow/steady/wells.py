"""The drift's stable points, which a start may never visit though they end up with all its mass."""

import math

import torch
from torch import Tensor

from torchflow.control.state import Plan
from torchflow.deterministic import cumsum
from torchflow.fields.expansion import Expansion, log_magnitude
from torchflow.fields.fitting import construction, refitting
from torchflow.fields.fitting.approximation import Effort
from torchflow.fields.statistics.sampling import typical_places
from torchflow.randomness import Randomness
from torchflow.space.line import within

_STARTS, _DECADES = 96, 2.7  # of widths, over which the starts' distances are spread
_DESCENTS, _NEWTON_STEPS = 120, 6
_TURN = 0.6  # the relative change of the drift over a step, past which the step is shortened
_SETTLED = 1e-3  # of a width
_UNSEEN = 100.0  # times tol, of the peak: a field that is lower at a well has not filled it
_MOST = 8
_ROUGHLY = 1e-4


def _stable_points(plan: Plan, t: float, u: Expansion, cloud: Tensor) -> Tensor:
    """Follow the drift from points near and far. Newton's method then finishes the spirals."""
    random, lines, widths, drift = Randomness(), u.chart.lines, cloud.std(0), plan.model.drift
    assert drift is not None

    def slope(x: Tensor) -> Tensor:
        return (drift(x.new_tensor(t), x) / widths).nan_to_num(0, 0, 0)

    distances = 10 ** (_DECADES * random.uniform(cloud, _STARTS, 1))
    x = within(
        lines, cloud.mean(0) + widths * distances * random.normal(cloud, _STARTS, len(widths))
    )
    here, lengths = slope(x), distances / 10
    for _ in range(_DESCENTS):
        size = here.norm(dim=1, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)
        trial = within(lines, x + widths * lengths * here / size)
        there = slope(trial)
        kept = (there - here).norm(dim=1, keepdim=True) < _TURN * size
        x, here = trial.where(kept, x), there.where(kept, here)
        lengths = lengths * torch.where(kept, 1.4, 0.5)
    resting = (lengths[:, 0] < _SETTLED) & x.isfinite().all(1)  # also at a jump, where Newton fails
    steps, polished = torch.diag(widths * _SETTLED), x
    for _ in range(_NEWTON_STEPS):
        around = slope((polished[:, None] + torch.cat([steps, -steps])).flatten(0, 1))
        ahead, behind = around.view(len(x), 2, len(steps), -1).unbind(1)
        jacobians = (ahead - behind).mT / (2 * _SETTLED)
        move = torch.linalg.solve_ex(jacobians, slope(polished)).result.nan_to_num(math.inf)
        polished = within(lines, polished - widths * move.clamp(-10, 10))
    found = move.norm(dim=1) < _SETTLED
    found[found.clone()] = (
        torch.linalg.eigvals(jacobians[found].cpu()).real.amax(1).to(x.device) < 0
    )
    return torch.cat([polished[found], x[resting & ~found & (slope(x).norm(dim=1) > 0)]])


@torch.no_grad()
def find(plan: Plan, t: float, u: Expansion) -> tuple[Tensor, bool]:
    """Distinct stable points [K, d], and whether the field is more than its own noise at all of
    them. If not, only those where it is not are given."""
    cloud = typical_places(u, _STARTS)
    x = _stable_points(plan, t, u, cloud)
    logs = log_magnitude(u(torch.cat([x, cloud]))).nan_to_num(-math.inf, -math.inf, -math.inf)
    empty = logs[: len(x)] < logs[len(x) :].max() + math.log(min(_UNSEEN * plan.tol, 0.03))
    x = x[empty] if empty.any() else x
    repeated = (torch.cdist(x / cloud.std(0), x / cloud.std(0)) < 1).tril(-1).any(1)
    return x[~repeated][:_MOST], not empty.any()


@torch.no_grad()
def everywhere(plan: Plan, u: Expansion, wells: Tensor, tilt: float) -> Expansion:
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
    start = construction.build(bumps, chart, found, _ROUGHLY, Effort(clock=plan.clock), turn=False)
    gain = u.chart.log_mass(u.train) - start.chart.log_mass(start.train)
    return Expansion(
        start.train.times(u.chart.mass(u.train)[0].sign()).scaled(gain), start.chart, u.tol
    )
