"""Steps through each pair's interval, for coefficients that change in time."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchflow.control.state import Plan
from torchflow.equations import checks, cuts, timeline
from torchflow.parameters.graph import leaves
from torchflow.parameters.perturbation import tangent
from torchflow.randomness import Randomness
from torchflow.transitions.coefficients import Sde
from torchflow.transitions.pairs import Pairs, evenly

_PER_SURVEY = timeline.SAMPLES // 4  # intervals, so that each is sampled several times
_AT_AN_END = 1e-9  # of an interval: a cut so near its end is that end
# Where the rows differ: the samples in all the intervals, and the fewest in one. The first figures
# hold if each time costs a call.
_SAMPLES, _FEWEST = (1 << 13, 1 << 18), (17, 257)
_VALUES = 1 << 16  # times the dimension squared: the samples that are taken together
_POINTS = 5  # of each pair, at which its row is tried in time
_ROWS = 6  # beside the least and the largest, that are tried together and alone
_NEGLIGIBLE = 0.03  # of tol: the error of a coefficient's integral, in units of log density


class Cuts(NamedTuple):
    """The times that no step may pass over: pair i has times[first[i] : first[i] + number[i]]."""

    times: Tensor
    first: Tensor
    number: Tensor


def examined(plan: Plan, pairs: Pairs, x: Tensor) -> tuple[Plan, Cuts]:
    """The plan with its model's structure, and the cuts, for pairs that are alike."""
    starts, stops = pairs.t0.unique(), list[float]()
    ends = [*starts[::_PER_SURVEY].tolist(), pairs.span[1]]
    plans = [plan.examined(span, x) for span in pairwise(ends)]
    structures = [found.model.structure for found in plans]
    structure = replace(
        structures[0],
        autonomous=all(one.autonomous for one in structures),
        batched=all(one.batched for one in structures),
    )
    for found in plans:
        stops += found.with_stops(gradients=torch.is_grad_enabled()).stops
    stops += [] if structure.autonomous else ends[1:-1]
    times, margin = x.new_tensor(sorted(stops)), _AT_AN_END * pairs.duration
    first = torch.searchsorted(times, pairs.t0 + margin, right=True)
    count = (torch.searchsorted(times, pairs.t0 + pairs.duration - margin) - first).clamp_min(0)
    return plan.knowing(structure, None), Cuts(times, first, count)


def _between(pairs: Pairs, count: int) -> Tensor:
    """Points [count, N, d] between each pair's ends."""
    return pairs.x0.lerp(pairs.x1, Randomness().uniform(pairs.x0, count, 1, 1))


def examined_by_row(plan: Plan, pairs: Pairs, x: Tensor) -> Plan:
    """The plan with its model's structure. Its form in x is that of the first row at the points x,
    and it is autonomous only if all the rows are."""
    found = plan.examined(pairs.span, x)
    if found.model.autonomous:
        each = replace(plan, model=plan.model.with_rows(pairs.rows))
        x = _between(pairs, len(x) // len(pairs) + _POINTS).flatten(0, 1)
        found = each.with_timeline(found.model.structure, pairs.span, x)
    return plan.knowing(found.model.structure, None)


def require_own_rows(sde: Sde, pairs: Pairs) -> None:
    extremes = torch.stack([pairs.kinds.argmin(), pairs.kinds.argmax()])
    some = pairs[torch.cat([extremes, evenly(len(pairs), _ROWS, extremes)])[: len(pairs)]].detach()
    model, x = sde.plan.model.with_rows(some.rows), _between(some, pairs.dimension + 1)
    if not checks.reads_own_rows(model, checks.probe_times(pairs.span), x):
        raise ValueError(
            "a coefficient must use each point's own row of args, as c[:, 0] does, but it depends "
            "on the rows of other points, as c[0] does"
        )


def _effects(sde: Sde, pairs: Pairs, unit: Tensor, t: Tensor) -> Tensor:
    """At the times t [N], each pair's coefficients [N, m] at 3 points, in units of log density."""
    beside = pairs.x0 + unit * Randomness().uniform(unit, pairs.dimension)
    found, _ = sde.effects(t, torch.stack([pairs.x0, pairs.x1, beside], 1), pairs.rows, unit)
    return found.flatten(1) * pairs.duration[:, None]


def _own_cuts(sde: Sde, pairs: Pairs, unit: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """Cuts, and the index of each one's pair, from samples at the times t [N, n]. What a change of
    the parameters would add to the coefficients counts too."""
    n, index = t.shape[1], torch.arange(len(t), device=t.device)
    which, limit = index.repeat_interleave(n), _NEGLIGIBLE * sde.plan.tol * n
    first = _effects(sde, pairs[which], unit[which], t.flatten())
    parameters = leaves(first)

    def with_response(effects: Tensor) -> Tensor:
        response = torch.zeros_like(effects)
        with suppress(RuntimeError):  # a function may have no second backward pass
            response = tangent(effects, parameters).nan_to_num(0, 0, 0)
        return torch.cat([effects, response] if parameters else [effects], 1).detach()

    def signal(t: Tensor, which: Tensor) -> Tensor:
        return with_response(_effects(sde, pairs[which], unit[which], t))

    samples, flat = with_response(first), t.flatten()
    jumps, cells = cuts.jumps(signal, t, samples.unflatten(0, t.shape), limit)
    degree = timeline.EXACT_DEGREE if parameters else timeline.DEGREE
    halves = cuts.halvings(samples, torch.cat([n * index, cells]).sort().values, limit, degree, 1.0)
    times = torch.cat([jumps, (flat[halves - 1] + flat[halves]) / 2])
    which = which[torch.cat([cells, halves])]
    return times[times < t[which, -1]], which[times < t[which, -1]]


def cuts_by_row(sde: Sde, pairs: Pairs, unit: Tensor) -> Cuts:
    """From samples of each pair's own coefficients, within its own interval."""
    batched, times, owners = sde.plan.model.structure.batched, [], []
    intervals = len(pairs) if batched else len((pairs.t0 + pairs.duration / 3).unique())
    n = min(max(_SAMPLES[batched] // intervals, _FEWEST[batched]), timeline.SAMPLES)
    shares = torch.linspace(_AT_AN_END, 1 - _AT_AN_END, n, dtype=unit.dtype, device=unit.device)
    numbers = torch.arange(len(pairs), device=unit.device)
    for index in numbers.split(max(_VALUES // (n * pairs.dimension**2), 1)):
        found, which = _own_cuts(sde, pairs[index], unit[index], pairs[index].times(shares))
        times.append(found)
        owners.append(index[which])
    owner, order = torch.cat(owners).sort()
    first, last = (torch.searchsorted(owner, numbers, right=right) for right in (False, True))
    return Cuts(torch.cat(times)[order], first, last - first)


def with_knots(pairs: Pairs, found: Cuts) -> Iterator[Pairs]:
    """Batches of pairs whose intervals the cuts divide into as many parts."""
    stops, first, inside = found
    doublings = (inside + 1).double().log2().ceil().long()
    for doubling in doublings.unique().tolist():
        index = (doublings == doubling).nonzero()[:, 0]
        batch, rank = pairs[index], torch.arange(2**doubling - 1, device=index.device)
        if doubling:
            times = stops[(first[index, None] + rank).clamp_max(len(stops) - 1)]
            shares = (times - batch.t0[:, None]) / batch.duration[:, None]
            # Pairs with fewer cuts are filled up with even ones.
            spare = (rank + 1 - inside[index, None]).double() / (
                len(rank) + 1 - inside[index, None]
            )
            shares = torch.where(rank < inside[index, None], shares, spare)
            batch = replace(batch, knots=torch.cat([batch.knots, shares], 1).sort(1).values)
        yield batch


def edges(pairs: Pairs, steps: int) -> Tensor:
    """Shares [N, S + 1] of the intervals: so many even steps between each two knots."""
    even = torch.arange(steps, dtype=torch.float64, device=pairs.knots.device) / steps
    inner = pairs.knots[:, :-1, None] + pairs.knots.diff(dim=1)[:, :, None] * even
    return torch.cat([inner.flatten(1), pairs.knots[:, -1:]], 1)
