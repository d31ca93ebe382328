"""Find the coefficients' jumps and kinks near the solution, and estimate the errors they cause."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchflow.clock import check_time
from torchflow.control.state import Interval, Plan
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion, log_magnitude
from torchflow.fields.statistics.sampling import FEW, typical_places
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.parameters.smoothness import is_smooth
from torchflow.space import breaks
from torchflow.space.line import Lines, within
from torchflow.space.locality import NotLocal, scan

_LINES = 8  # lines that are searched in all, but at least one along each axis
_REACH = 5.0  # an open axis is searched to this many standard deviations from the mean
_SEAM = 0.1  # this share of a circle is searched on each side of its seam
# A break is looked for again, these shares of the widths aside and of the interval later.
_ASIDE, _LATER = 0.02, 0.01
_MAX_PASSES, MOST = 4, 400  # the search repeats between the breaks found, until MOST are known
_SAMPLED = 0.03  # the error of sampling a kink in a drift, over that of omitting such a jump
_CHUNK = 4096  # segments times axes in one search, so that many axes need little memory
_Segment = tuple[int, int, float, float]  # an anchor, an axis, and a range along it


@dataclass(frozen=True)
class Break:
    name: str  # of the coefficient
    kind: str  # "jump" or "kink"
    axis: int
    place: float
    across: bool  # the break is a plane x[axis] = place that does not move
    sampled: float  # about the relative error, if the coefficient is sampled on a smooth line
    dropped: float  # the same, if autograd differentiates it and so omits a delta function

    def __str__(self) -> str:
        return f"the {self.name} has a {self.kind} near x[{self.axis}] = {self.place:.4g}"

    def refusal(self, advice: str = "") -> Breakdown:
        how = "" if self.across else ", which moves or lies across no one axis"
        return Breakdown(f"{self}{how}", f"Smooth it, for example with tanh or softplus{advice}")


class BreaksFound(Exception):
    """The step must be taken again, with these `axes` in pieces that end at the `breaks`."""

    def __init__(self, breaks: list[Break], axes: tuple[int, ...] = ()) -> None:
        super().__init__()
        self.breaks, self.axes = breaks, axes


def _search(
    plan: Plan, lines: Lines, anchors: Tensor, t: float, segments: list[_Segment]
) -> tuple[list[breaks.Found], list[str]]:
    """The breaks on `segments` through `anchors` x [A, d], and each column's coefficient's name."""
    table, names, reach = anchors.new_tensor(segments), list[str](), plan.model.structure.reach
    origins, axes = anchors[table[:, 0].long()], table[:, 1].long()

    def columns(x: Tensor) -> Tensor:
        x = within(lines, x) if any(line.domain.periodic for line in lines) else x
        values, names[:] = plan.model.columns(x.new_tensor(t), x)
        return values

    def search(part: Tensor) -> list[breaks.Found]:
        def along(rows: Tensor, places: Tensor) -> Tensor:
            x = breaks.on_axes(origins[part[rows]], axes[part[rows]], places)
            return columns(x.flatten(0, 1)).unflatten(0, places.shape)

        found, indices = breaks.find(along, table[part, 2], table[part, 3]), part.tolist()
        return [replace(one, segment=indices[one.segment]) for one in found]

    suspects = torch.arange(len(table), device=table.device)
    if reach:  # a search of many axes at once clears most segments
        sizes = columns(anchors).nan_to_num(0, 0, 0).abs().amax(0)
        sizes = torch.where(sizes > 0, sizes, 1.0)

        def nearby(rows: Tensor, places: Tensor) -> Tensor:
            return scan(lambda x: columns(x) / sizes, origins[rows], axes[rows], places, reach)

        with suppress(NotLocal):
            rough = {one.segment for one in breaks.find(nearby, table[:, 2], table[:, 3])}
            suspects = suspects[sorted(rough)]
    parts = suspects.split(max(_CHUNK // len(lines), 1)) if len(suspects) else ()
    return [one for part in parts for one in search(part)], names


def _ranges(lines: Lines, clouds: Tensor) -> list[tuple[float, float]]:
    means, spreads = clouds.mean(1), clouds.std(1)
    ends = torch.stack([(means - _REACH * spreads).amin(0), (means + _REACH * spreads).amax(0)], 1)
    return [
        (low if line.domain.ends[0] == "open" else line.domain.low,
         high if line.domain.ends[1] == "open" else line.domain.high)
        for line, (low, high) in zip(lines, ends.tolist(), strict=True)
    ]  # fmt: skip


def _segments(
    lines: Lines,
    ranges: list[tuple[float, float]],
    known: list[set[float]],
    axes: set[int],
    anchors: int,
) -> list[_Segment]:
    segments, count = [], max(_LINES // len(lines), 1) if len(lines) > 1 else 1
    for k in sorted(axes):
        low, high = ranges[k]
        spans = list(pairwise([low, *sorted(p for p in known[k] if low < p < high), high]))
        if lines[k].domain.periodic and not lines[k].layout and high not in known[k]:
            spans.append((high - _SEAM * (high - low), high + _SEAM * (high - low)))
        segments += [((k * count + j) % anchors, k, *span) for j in range(count) for span in spans]
    return segments


@torch.no_grad()
def find(plan: Plan, t: float, interval: Interval, expansions: list[Expansion]) -> list[Break]:
    """The breaks that are not yet edges, where the `expansions` live or between them."""
    model, expansions = plan.model, [u.detach() for u in expansions]
    if model.custom:
        return []
    clouds = torch.stack([typical_places(u, FEW) for u in expansions])
    lines, widths, eps = expansions[-1].chart.lines, clouds[-1].std(0), expansions[-1].chart.eps
    anchors, t = clouds.transpose(0, 1).flatten(0, 1), clamp_inside(t, *interval, eps)
    later = t + _LATER * (interval[0] + interval[1] - 2 * t or interval[1] - t)
    aside = within(lines, anchors + _ASIDE * widths * (anchors.mean(0) - anchors).sign())
    known, ranges = [set(line.breaks) for line in lines], _ranges(lines, clouds)
    if not any(line.domain.periodic for line in lines):  # a smooth function may break at a seam
        x = torch.cat([anchors[:_LINES], anchors.new_tensor(ranges).T])
        if is_smooth(lambda: model.coefficients(anchors.new_tensor(t), x), [x]):
            return []
    axes, result, reach = set(range(len(lines))), list[Break](), model.structure.reach
    for _ in range(_MAX_PASSES):
        segments = _segments(lines, ranges, known, axes, 2 * reach + 1 if reach else FEW)
        found, names = _search(plan, lines, anchors, t, segments)
        if not found:
            break
        again = found
        if len(lines) > 1 or not model.autonomous:
            again = _search(plan, lines, aside, later, segments)[0]
        rows = clouds.new_tensor([(*segments[one.segment][:2], one.place) for one in found])
        x = anchors[rows[:, 0].long()].scatter(1, rows[:, 1:2].long(), rows[:, 2:])
        shares, axes = _presence(expansions, clouds, x, rows[:, 1].long()), set()
        for one, presence in zip(found, shares):
            check_time()
            k, across = segments[one.segment][1], any(map(one.matches, again))
            if across and any(abs(one.place - place) <= 2 * one.uncertainty for place in known[k]):
                continue
            presence = 1.0 if lines[k].layout and across else presence
            result.append(_with_errors(plan, one, names, k, across, widths.tolist(), presence))
            if across:
                known[k].add(one.place)
                axes.add(k)
        if not axes or len(result) > MOST:
            break
    return result


def _presence(expansions: list[Expansion], clouds: Tensor, x: Tensor, axes: Tensor) -> list[float]:
    """The solution's size at points x over its median size, or 1 if its mean has crossed x."""
    shares = []
    for u, cloud in zip(expansions, clouds, strict=True):
        logs = log_magnitude(u(torch.cat([x, cloud])))
        shares.append((logs[: len(x)] - logs[len(x) :].median()).exp().nan_to_num(0.0).clamp_max(1))
    sides = (x - clouds.mean(1)[:, None]).gather(2, axes[None, :, None].expand(len(clouds), -1, 1))
    return torch.stack(shares).amax(0).maximum(sides[0, :, 0] * sides[-1, :, 0] < 0).tolist()


def _with_errors(
    plan: Plan,
    one: breaks.Found,
    names: list[str],
    k: int,
    across: bool,
    widths: list[float],
    presence: float,
) -> Break:
    model, name, d = plan.model, names[one.column], len(widths)
    order = 0 if name == "reaction" else 1 + bool(model.diffusion and name == model.diffusion.name)
    # How many more derivatives of this coefficient the equation takes than it has.
    excess = max(order - (not model.density), 0) - (not one.jump)
    # An entry of a vector or a matrix has the units of its own axes, and a number those of any.
    entry, count = one.column - names.index(name), names.count(name)
    own = (k, k) if count == 1 else (entry, entry) if count == d else divmod(entry, d)
    rate = one.change * (1 if one.jump else widths[k]) / math.prod(widths[j] for j in own[:order])
    effect = rate * presence * plan.duration
    small = excess == 0 or (excess > 0 and not one.jump)
    sampled = effect * (_SAMPLED**2 if excess < 0 else _SAMPLED if small else 1)
    kind = "jump" if one.jump else "kink"
    return Break(name, kind, k, one.place, across, sampled, effect if excess > 0 else 0.0)
