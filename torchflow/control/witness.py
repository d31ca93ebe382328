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
from torchflow.control.paths import WeightedPaths, stratified_draws
from torchflow.control.state import Plan
from torchflow.deterministic import cumsum
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.sampling import PROBES
from torchflow.fields.statistics.signs import is_one_signed

_MORE, _FINER = 8, 3.0  # to confirm a disagreement: factors on the numbers of paths and steps
_OUTPUTS = 3  # the number of outputs that are compared, the last among them
_STEPS_PER_COST = 120  # the paths may take this many steps, times max(the run's cost, 1)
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


def _distance(x: Tensor, x_weights: Tensor, y: Tensor, y_weights: Tensor) -> tuple[float, int]:
    """The largest Kolmogorov-Smirnov distance between two samples' marginals, and its axis."""
    signed = torch.cat([x_weights / x_weights.sum(), -y_weights / y_weights.sum()])
    gap, axis = cumsum(signed[torch.cat([x, y]).argsort(0)]).abs().amax(0).max(0)
    return float(gap), int(axis)


def _effective_size(weights: Tensor) -> float:
    return float((weights.sum() ** 2 / weights.square().sum()).nan_to_num(0.0))


def _disagreement(cloud: WeightedPaths, start: Expansion, field: Expansion) -> str | None:
    """How the paths' mass or marginals differ from the field's, beyond chance."""
    count, weights = _effective_size(cloud.weights), cloud.weights
    mass = math.exp(min(field.log_mass - start.log_mass, 700))
    mean, error = float(weights.mean()), float(weights.std()) / math.sqrt(len(weights))
    if count < _FEWEST:  # rare paths may carry more than was seen, but not less
        mean, error = max(mean, mass) if weights.max() > 1 else mean, error + 1 / len(weights)
    if abs(mass - mean) > 5 * error + 2 * _BIAS * max(mean, mass, 1.0):
        return f"they keep {mean:.2g} of the mass, and it keeps {mass:.2g}"
    if count < _FEWEST:
        return None
    x = stratified_draws(field, len(weights))
    gap, axis = _distance(cloud.x, weights, x, torch.ones_like(weights))
    if gap < _KOLMOGOROV * math.sqrt(1 / count + 0.5 / len(x)) + _BIAS:
        return None
    theirs = float(weights @ cloud.x[:, axis] / weights.sum())
    return (
        f"{gap:.0%} of the mass lies elsewhere along axis {axis} (their mean is {theirs:.3g}, and "
        f"its is {float(x[:, axis].mean()):.3g})"
    )


def _follow(cloud: WeightedPaths, end: float, most_steps: int) -> bool:
    low, high = sorted((cloud.t, end))
    stops = sorted((t for t in cloud.plan.stops if low < t < high), reverse=end < cloud.t)
    return all(cloud.advance(stop, most_steps) for stop in (*stops, end))


def _at_rest_elsewhere(cloud: WeightedPaths, field: Expansion, end: float) -> bool:
    """Whether paths that have used up their steps stay put, far from the final field. They may yet
    escape, so this only justifies a finer run."""
    before, weights = cloud.x, cloud.weights
    if not cloud.plan.model.autonomous or _effective_size(weights) < _FEWEST:
        return False
    x = stratified_draws(field, len(weights))
    if _distance(before, weights, x, torch.ones_like(weights))[0] < _FAR:
        return False
    cloud.advance(end, len(cloud.times) + _STEPS_PER_COST // 4)
    return _distance(before, weights, cloud.x, weights)[0] < _FAR / 2


@torch.no_grad()
def discrepancy(
    plan: Plan, times: Sequence[float], fields: Sequence[Expansion], cost: float
) -> Discrepancy | None:
    """The first output that the paths contradict, if any. The run's `cost` limits their steps."""
    start = fields[0].detach()
    if plan.dt or cost < _LEAST_COST or start.zero or not is_one_signed(start):
        return None
    most_steps = int(_STEPS_PER_COST * max(cost, 1))
    cloud, last = WeightedPaths(plan, start, times[0], PROBES), len(times) - 1
    if not paths.applies(plan.model, fields[-1].chart.lines, cloud.x.new_tensor(times[0]), cloud.x):
        return None
    for index in sorted({math.ceil(last * k / _OUTPUTS) for k in range(1, _OUTPUTS + 1)}):
        field = fields[index].detach()
        if not _follow(cloud, times[index], most_steps):
            if _at_rest_elsewhere(cloud, field, times[index]):
                return Discrepancy(index, "they come to rest elsewhere", cloud.times, False)
            return None
        if field.zero or not _disagreement(cloud, start, field):
            continue
        finer = WeightedPaths(plan, start, times[0], _MORE * PROBES, _FINER)
        reached = _follow(finer, times[index], int(2 * _FINER * most_steps))
        # Paths that disagree with each other, as under chaos or very weak noise, prove nothing.
        gap = _distance(cloud.x, cloud.weights, finer.x, finer.weights)[0]
        repeated = not gap > _KOLMOGOROV / math.sqrt(_effective_size(cloud.weights) + 1) + _BIAS
        if reached and repeated and (cause := _disagreement(finer, start, field)):
            return Discrepancy(index, cause, cloud.times, True)
    return None
