"""Compare a run's outputs with a few hundred sample paths.

The paths show only gross errors, such as a missed trap or mass in the wrong place, but they do not
depend on the solver's nodes. A disagreement counts only if more paths with shorter steps repeat it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.control import paths
from torchflow.control.paths import Sample, WeightedPaths, stratified_draws
from torchflow.control.state import Plan
from torchflow.deterministic import cumsum
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.sampling import PROBES
from torchflow.fields.statistics.signs import is_one_signed

_MORE, FINER = 8, 3.0  # to confirm a disagreement: factors on the numbers of paths and steps
_OUTPUTS = 3  # the number of outputs that are compared, the last among them
_STEPS_PER_COST = 140  # the paths may take this many steps, times max(the run's cost, 1)
_LEAST_COST = 0.06  # a run that cost less is not checked
_KOLMOGOROV = 2.2  # by chance, the Kolmogorov-Smirnov distance almost never passes this / √n
_BIAS = 0.04  # the allowance for the paths' time error, in that distance and in the mass
_FEWEST = 24.0  # the least effective sample size at which marginals are compared
_FAR = 0.6  # at this Kolmogorov-Smirnov distance, most of the mass lies elsewhere


@dataclass(frozen=True)
class Discrepancy:
    """What the paths found wrong with the output of this `index`."""

    index: int
    cause: str
    times: list[float]  # the ends of the paths' steps, which are short where much happened
    certain: bool  # False if the paths only came to rest elsewhere before their steps ran out


def _distances(cloud: WeightedPaths, y: Tensor, weights: Tensor | None = None) -> Tensor:
    """The Kolmogorov-Smirnov distances [..., d] between the marginals of the paths and of y."""
    weights = torch.ones_like(y[..., 0]) if weights is None else weights
    signed = torch.cat([cloud.weights / cloud.weights.sum(0), -weights / weights.sum(0)])
    order = torch.cat([cloud.x, y]).argsort(0)
    return cumsum(signed[..., None].expand_as(order).gather(0, order)).abs().amax(0)


def _effective_size(weights: Tensor) -> Tensor:
    return (weights.sum(0).square() / weights.square().sum(0)).nan_to_num(0.0)


def disagreements(cloud: WeightedPaths, start: Sample, field: Sample) -> tuple[Tensor, Tensor]:
    """For each member: whether the paths' mass differs from the field's beyond chance, and whether
    their marginals do."""
    weights, count = cloud.weights.double(), _effective_size(cloud.weights)
    mass, few = (field.log_mass - start.log_mass).clamp_max(700).exp(), count < _FEWEST
    mean, error = weights.mean(0), weights.std(0) / math.sqrt(len(weights))
    # Rare paths may carry more than was seen, but not less.
    mean = torch.where(few & (weights.amax(0) > 1), mean.maximum(mass), mean)
    allowed = 5 * (error + few / len(weights)) + 2 * _BIAS * mean.maximum(mass).clamp_min(1)
    by_chance = _KOLMOGOROV * (1 / count + 0.5 / len(field.x)).sqrt() + _BIAS
    return (mass - mean).abs() > allowed, ~few & (_distances(cloud, field.x).amax(-1) >= by_chance)


def _sample(field: Expansion, count: int) -> Sample:
    x = stratified_draws(field, count)
    return Sample(field.chart, x, x.new_tensor(field.log_mass, dtype=torch.float64))


def _cause(cloud: WeightedPaths, start: Sample, field: Expansion) -> str | None:
    """How the paths of a single run disagree with the field, if they do."""
    weights, sample = cloud.weights, _sample(field, len(cloud.x))
    in_mass, in_place = disagreements(cloud, start, sample)
    if in_mass:
        mass = float((sample.log_mass - start.log_mass).exp())
        return f"they keep {float(weights.mean()):.2g} of the mass, and it keeps {mass:.2g}"
    if not in_place:
        return None
    gap, axis = _distances(cloud, sample.x).max(0)
    theirs = float(weights @ cloud.x[:, axis] / weights.sum())
    return (
        f"{float(gap):.0%} of the mass lies elsewhere along axis {int(axis)} (their mean is "
        f"{theirs:.3g}, and its is {float(sample.x[:, axis].mean()):.3g})"
    )


def allowed_steps(plan: Plan, cost: float) -> int:
    """For the paths of a run of this cost. Zero if it is not to be checked."""
    return 0 if plan.dt or cost < _LEAST_COST else int(_STEPS_PER_COST * max(cost, 1))


def compared(outputs: int) -> list[int]:
    """The indices of the outputs that are compared, of so many with the start."""
    return sorted({math.ceil((outputs - 1) * k / _OUTPUTS) for k in range(1, _OUTPUTS + 1)})


def follow(cloud: WeightedPaths, end: float, most_steps: float) -> bool:
    """`advance`, by way of the plan's stops."""
    low, high = sorted((cloud.t, end))
    stops = sorted((t for t in cloud.plan.stops if low < t < high), reverse=end < cloud.t)
    return all(cloud.advance(stop, most_steps) for stop in (*stops, end))


def at_rest_elsewhere(cloud: WeightedPaths, x: Tensor, end: float) -> Tensor:
    """For each member: whether paths that have used up their steps stay put, far from the points x
    of the final field. They may yet escape, so this only justifies a finer run."""
    before, weights = cloud.x, cloud.weights
    far = (_effective_size(weights) >= _FEWEST) & (_distances(cloud, x).amax(-1) >= _FAR)
    if not (cloud.plan.model.autonomous and far.any()):
        return torch.zeros_like(far)
    cloud.advance(end, cloud.steps + _STEPS_PER_COST // 4)
    cloud.weights = weights
    return far & (_distances(cloud, before, weights).amax(-1) < _FAR / 2)


@torch.no_grad()
def discrepancy(
    plan: Plan, times: Sequence[float], fields: Sequence[Expansion], cost: float
) -> Discrepancy | None:
    """The first output that the paths contradict, if any. The run's `cost` limits their steps."""
    first, most_steps = fields[0].detach(), allowed_steps(plan, cost)
    if not most_steps or first.zero or not is_one_signed(first):
        return None
    cloud = WeightedPaths(plan, start := _sample(first, PROBES), times[0])
    if not paths.applies(plan.model, fields[-1].chart.lines, cloud.x.new_tensor(times[0]), cloud.x):
        return None
    for index in compared(len(times)):
        field, end = fields[index].detach(), times[index]
        if not follow(cloud, end, most_steps):
            if at_rest_elsewhere(cloud, stratified_draws(field, PROBES), end):
                return Discrepancy(index, "they come to rest elsewhere", cloud.times, False)
            return None
        if field.zero or not _cause(cloud, start, field):
            continue
        finer = WeightedPaths(plan, first, times[0], _MORE * PROBES, FINER)
        reached = follow(finer, end, 2 * FINER * most_steps)
        # Paths that disagree with each other, as under chaos or very weak noise, prove nothing.
        gap = _distances(cloud, finer.x, finer.weights).max()
        repeated = not gap > _KOLMOGOROV / (_effective_size(cloud.weights) + 1).sqrt() + _BIAS
        if reached and repeated and (cause := _cause(finer, start, field)):
            return Discrepancy(index, cause, cloud.times, True)
    return None
