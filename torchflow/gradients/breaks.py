"""The jumps of the coefficients that a finished run has met, and whether a parameter moves one."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TypeVar

import torch
from torch import Tensor

from torchflow.control import cutting, roughness
from torchflow.control.state import Interval, Plan
from torchflow.errors import warn
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.sampling import PROBES, typical_places
from torchflow.parameters.jumps import ADVICE, Shifted

T = TypeVar("T")
OUTPUTS, TIMES = 3, 24  # the most of each that are looked at
_MOVES = f"a parameter moves a jump of a coefficient, in x or in t. {ADVICE}"


def few(items: Sequence[T], most: int) -> list[T]:
    """Evenly spread, with the first and the last."""
    count = min(len(items), most)
    return [items[round(k * (len(items) - 1) / max(count - 1, 1))] for k in range(count)]


def jumps(
    plan: Plan, intervals: Sequence[Interval], fields: Sequence[Expansion]
) -> list[roughness.Break]:
    """The jumps near the `fields`, including those at which their lines are already cut."""
    bare = [cutting.unbroken(u) for u in few(fields, OUTPUTS)]
    return [
        one
        for interval in few(intervals, 1 if plan.model.autonomous else TIMES)
        for one in roughness.find(plan, sum(interval) / 2, interval, bare)
        if one.kind == "jump"
    ]


@torch.no_grad()
def _visited(fields: Sequence[Expansion]) -> Tensor:
    """Points [N, d] where the solution has been, and on the breaks that it has met."""
    clouds = [typical_places(u, PROBES) for u in few(fields, OUTPUTS)]
    for k, line in enumerate(fields[-1].outline.lines):
        if places := few(line.breaks, PROBES):
            clouds.append(clouds[-1][:1].repeat(len(places), 1))
            clouds[-1][:, k] = clouds[-1].new_tensor(places)
    return torch.cat(clouds)


def _coefficients(plan: Plan, t: float, x: Tensor) -> Tensor:
    """[N, m], without those that are constant in both x and t, such as a large matrix D."""
    assert plan.timeline is not None
    found = zip(plan.model.coefficients(x.new_tensor(t), x).values(), plan.timeline.samples)
    varying = (part for part, in_time in found if len(part) > 1 or len(in_time) > 1)
    return torch.cat([x[:, :1] * 0, *(part.expand(len(x), -1) for part in varying)], 1)


def _moves_a_jump(function: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """The search picks among the points by their numbers, since each must keep its row."""
    numbers = torch.arange(len(x), device=x.device).to(x)
    return Shifted(lambda picked: function(x)[picked.long()], numbers).jumps(numbers)


def _moving_jump(plan: Plan, visited: Callable[[], Tensor]) -> tuple[bool, bool]:
    """Whether there is one near the points that a run has `visited`, and whether a script hides
    parameters."""
    assert plan.timeline is not None
    model, moments = plan.model, [plan.outputs[0]]
    if not model.autonomous:
        moments += [*few(plan.outputs, OUTPUTS)[1:], *few(plan.stops, TIMES)]
    x, points, hidden = plan.timeline.x[: plan.dimension + model.members], cache(visited), False
    for t in moments:
        shifted = Shifted(function := partial(_coefficients, plan, t), x)
        hidden |= shifted.hides_parameters(x)
        if shifted.parameters:
            if _moves_a_jump(function, points()) if model.members > 1 else shifted.jumps(points()):
                return True, hidden
        elif model.structure.batched:  # it cannot branch on t, so no other time has a parameter
            break
    return False, hidden


def warn_of_a_moving_jump(plan: Plan, times: Sequence[float], fields: Sequence[Expansion]) -> None:
    """For a finished run with these outputs."""
    if not (fields := [u.detach() for u in fields if not u.zero]) or plan.model.custom:
        return
    moves, hidden = _moving_jump(plan, partial(_visited, fields))
    if moves:
        warn(_MOVES)
    elif (
        hidden and times[0] != times[-1] and (found := jumps(plan, [(times[0], times[-1])], fields))
    ):
        warn(f"{found[0]}, which a scripted function's parameters may move. {ADVICE}")


def warn_of_a_jump_in_a_batch(plan: Plan, x: Tensor) -> None:
    """For one whose members have been at the points x [P, B, d]. They have no line in pieces."""
    if _moving_jump(plan, lambda: x.flatten(0, 1))[0]:
        warn(_MOVES)
