"""Warn if a parameter sets where or when a coefficient jumps."""

import warnings
from collections.abc import Sequence
from functools import cache, partial

import torch
from torch import Tensor

from torchflow.control.state import Plan
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.sampling import typical_points
from torchflow.gradients.breaks import OUTPUTS, TIMES, few, jumps
from torchflow.parameters.jumps import ADVICE, Shifted

_POINTS = 256  # in each of a few outputs
_BREAKS = 64  # the most that are looked at


@torch.no_grad()
def _points(fields: Sequence[Expansion]) -> Tensor:
    """Where the solution has been, and on the breaks that it has met."""
    clouds = [u.chart.frame.place(typical_points(u, _POINTS)) for u in few(fields, OUTPUTS)]
    for k, line in enumerate(fields[-1].chart.lines):
        if line.layout and (places := few(line.layout.breaks, _BREAKS)):
            clouds.append(clouds[-1][:1].repeat(len(places), 1))
            clouds[-1][:, k] = clouds[-1].new_tensor(places)
    return torch.cat(clouds)


def _values(plan: Plan, t: float, x: Tensor) -> Tensor:
    found = plan.model.coefficients(x.new_tensor(t), x).values()
    return torch.cat([part.expand(len(x), -1) for part in found], 1)


def _doubt(plan: Plan, times: Sequence[float], fields: Sequence[Expansion], x: Tensor) -> str:
    moments = [times[0]]
    if not plan.model.autonomous:
        moments += [*few(times, OUTPUTS)[1:], *few(plan.stops, TIMES)]
    points, hidden = cache(partial(_points, fields)), False
    for t in moments:
        shifted = Shifted(partial(_values, plan, t), x)
        if shifted.parameters and shifted.jumps(points()):
            return "a parameter moves a jump of a coefficient, in x or in t"
        hidden |= shifted.hides_parameters
    if hidden and times[0] != times[-1]:
        for jump in jumps(plan, [(times[0], times[-1])], fields):
            return f"{jump}, which a scripted function's parameters may move"
    return ""


def check(plan: Plan, times: Sequence[float], fields: Sequence[Expansion], x: Tensor) -> None:
    """For a finished run with these outputs. `x` are a few points of its start."""
    fields = [u.detach() for u in fields if not u.zero]
    if fields and not plan.model.custom and (doubt := _doubt(plan, times, fields, x)):
        warnings.warn(f"{doubt}. {ADVICE}", RuntimeWarning, stacklevel=7)
