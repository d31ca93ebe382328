"""Steps through each pair's interval, for coefficients that change in time."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from torchflow.control.state import Plan
from torchflow.equations import timeline
from torchflow.transitions.pairs import Pairs

_PER_SURVEY = timeline.SAMPLES // 4  # intervals, so that each is sampled several times
_AT_AN_END = 1e-9  # of an interval: a cut so near its end is that end


def examined(plan: Plan, pairs: Pairs, x: Tensor) -> tuple[Plan, Tensor]:
    """The plan with its model's structure, and the times that no step may pass over."""
    starts, cuts = pairs.t0.unique(), list[float]()
    ends = torch.cat([starts[::_PER_SURVEY], (pairs.t0 + pairs.duration).max()[None]]).tolist()
    plans = [plan.examined(span, x) for span in pairwise(ends)]
    structures = [found.model.structure for found in plans]
    structure = replace(
        structures[0],
        autonomous=all(one.autonomous for one in structures),
        batched=all(one.batched for one in structures),
    )
    for found in plans:
        cuts += found.with_stops(gradients=torch.is_grad_enabled()).stops
    cuts += [] if structure.autonomous else ends[1:-1]
    return plan.knowing(structure, None), x.new_tensor(sorted(cuts))


def with_knots(pairs: Pairs, cuts: Tensor) -> Iterator[tuple[Tensor, Pairs]]:
    """Batches of pairs, with their indices, whose intervals the cuts divide into as many parts."""
    margin = _AT_AN_END * pairs.duration
    first = torch.searchsorted(cuts, pairs.t0 + margin, right=True)
    inside = (torch.searchsorted(cuts, pairs.t0 + pairs.duration - margin) - first).clamp_min(0)
    doublings = (inside + 1).double().log2().ceil().long()
    for doubling in doublings.unique().tolist():
        index = (doublings == doubling).nonzero()[:, 0]
        batch, rank = pairs[index], torch.arange(2**doubling - 1, device=index.device)
        if doubling:
            times = cuts[(first[index, None] + rank).clamp_max(len(cuts) - 1)]
            shares = (times - batch.t0[:, None]) / batch.duration[:, None]
            # Pairs with fewer cuts are filled up with even ones.
            spare = (rank + 1 - inside[index, None]).double() / (
                len(rank) + 1 - inside[index, None]
            )
            shares = torch.where(rank < inside[index, None], shares, spare)
            batch = replace(batch, knots=torch.cat([batch.knots, shares], 1).sort(1).values)
        yield index, batch


def edges(pairs: Pairs, steps: int) -> Tensor:
    """Shares [N, S + 1] of the intervals: so many even steps between each two knots."""
    even = torch.arange(steps, dtype=torch.float64, device=pairs.knots.device) / steps
    inner = pairs.knots[:, :-1, None] + pairs.knots.diff(dim=1)[:, :, None] * even
    return torch.cat([inner.flatten(1), pairs.knots[:, -1:]], 1)
