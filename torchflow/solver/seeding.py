"""Replace a zero start by a seed: a negligible field that lives where a source or a wall acts.

A zero field has no place or scale from which lines could be chosen.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.control.state import Interval, Plan
from torchflow.equations.checks import probe_times
from torchflow.errors import ROUNDING, Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import construction, refitting
from torchflow.fields.fitting.approximation import Effort
from torchflow.solver.start import probe_points
from torchflow.space.chart import Chart
from torchflow.space.layout import Layout
from torchflow.space.line import Line, Lines

_SEED = 1e-3  # the seed is this times tol times the source, or the wall's value
_SHAPE = 1e-2  # the seed only has to show where the source acts, so it is fitted coarsely
_REACH = 6.0  # the first pieces on a half-line reach this many diffusion lengths


def held_value(lines: Lines) -> float:
    """The largest magnitude of a Dirichlet value at any wall, or 0."""
    ends = [end for line in lines for end in line.domain.ends]
    return max((abs(end) for end in ends if isinstance(end, float)), default=0.0)


def _beside_walls(lines: Lines, x: Tensor, depths: Tensor) -> Tensor:
    values = torch.ones_like(x[:, 0])
    for line, column, depth in zip(lines, x.T, depths, strict=True):
        if len(walls := line.domain.walls) == 1:
            values = values * torch.exp(-(((column - walls[0]) / depth) ** 2))
    return values


def _around_walls(plan: Plan, chart: Chart, x: Tensor, interval: Interval) -> tuple[Chart, Tensor]:
    """A chart whose lines reach every wall, and the diffusion length [d] on each axis. The zero
    field's own lines may have any place and size."""
    depths, lines = x.std(0), list(chart.lines)
    if plan.model.diffusion is not None:
        noise = plan.model.diffusion.diagonal(x.new_tensor(interval[0]), x)
        spreads = (noise.amax(0) * (interval[1] - interval[0])).sqrt()
        depths = torch.where(spreads > 0, spreads, depths)
    for k, (line, depth) in enumerate(zip(chart.lines, depths.tolist())):
        if line.layout and not line.free:
            marks = line.domain.truncated(_REACH * depth)
            layout = Layout.covering(line.domain, marks, line.layout.points)
            lines[k] = Line.in_pieces(layout.cut([sum(marks) / 2]), x)
    return replace(chart, lines=tuple(lines)), depths


def _spread_over(line: Line, column: Tensor) -> Tensor:
    if line.free or not line.layout:
        return column
    return torch.linspace(*line.span, len(column) + 2, device=column.device)[1:-1].to(column)


@torch.no_grad()
def seed(plan: Plan, zero: Expansion, interval: Interval) -> Expansion | None:
    """The seed, or None if no source or wall acts within the interval."""
    model, chart = plan.model, refitting.unbounded(zero.chart)
    held = held_value(chart.lines)
    if not held and model.linear:
        return None
    x = probe_points(zero)
    chart, depths = _around_walls(plan, chart, x, interval)
    x = torch.stack([_spread_over(line, column) for line, column in zip(chart.lines, x.T)], 1)
    for t in [interval[0]] if held or model.autonomous else probe_times(interval):

        def source(x: Tensor, t: float = t) -> tuple[Tensor, Tensor]:
            if held:
                values = held * _beside_walls(chart.lines, x, depths)
            else:
                values = model.source(x.new_tensor(t), x) * abs(interval[1] - interval[0])
            return values, torch.full_like(values, math.log(_SEED * plan.tol))

        if found := construction.search(source, chart, x.mean(0), x.std(0), _SHAPE):
            tol = max(_SHAPE * plan.tol, ROUNDING * chart.eps)
            try:
                fitted = construction.build(source, chart, found, tol, Effort(slack=1 / _SHAPE))
            except Breakdown as error:
                cause = f"the start is zero, and of its source {error.cause}"
                raise Breakdown(cause, error.remedy) from None
            return replace(fitted, tol=tol)
    if held:
        raise Breakdown("the start is zero, and no seed fits its walls", "Give a small start")
    return None
