"""A zero field has no place or scale. Where a source or a wall feeds it, it is replaced by a seed
that lives there, and is too small to matter."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.control.state import Interval, Plan
from torchflow.errors import Breakdown
from torchflow.fields import construction, refitting
from torchflow.fields.approximation import Effort
from torchflow.fields.expansion import Expansion
from torchflow.solver.start import probe_points, probe_times
from torchflow.space.line import Lines

_SEED = 1e-3  # of tol, times what is fed
_SHAPE = 1e-2  # the error of the seed's fit, which only has to show where things happen
_NEAR = 20.0  # over the line's scale: how fast a seed decays along a half-line


def held_value(lines: Lines) -> float:
    """The largest that a wall holds."""
    return max(
        abs(end) if isinstance(end, float) else 0.0 for ln in lines for end in ln.domain.ends
    )


def _beside_walls(lines: Lines, x: Tensor) -> Tensor:
    values = torch.ones_like(x[:, 0])
    for line, column in zip(lines, x.T, strict=True):
        if "open" in line.domain.ends:
            wall = line.domain.low if line.domain.low > -math.inf else line.domain.high
            values = values * torch.exp(-((_NEAR * (column - wall) / line.scale) ** 2))
    return values


@torch.no_grad()
def seed(plan: Plan, zero: Expansion, interval: Interval) -> Expansion | None:
    """None if nothing feeds the field within the interval."""
    model, chart = plan.model, refitting.unbounded(zero.chart)
    held, x = held_value(chart.lines), probe_points(zero)
    for t in [interval[0]] if held or model.autonomous else probe_times(interval):

        def fed(x: Tensor, t: float = t) -> tuple[Tensor, Tensor]:
            values, nil = held * _beside_walls(chart.lines, x) if held else None, 0 * x[:, 0]
            if values is None and model.reaction is not None:
                values = model.reaction(x.new_tensor(t), x, nil) * abs(interval[1] - interval[0])
            elif values is None:
                terms = model.terms(x.new_tensor(t), x, False)
                assert terms.source is not None
                values = terms.source(nil, 0 * x, x.new_zeros(len(terms.matrices), len(x)))
            return values, nil + math.log(_SEED * plan.tol)

        if not held and model.linear:
            return None
        if found := construction.search(fed, chart, x.mean(0), x.std(0), _SHAPE):
            tol = max(_SHAPE * plan.tol, 1e3 * chart.eps)
            try:
                return replace(
                    construction.build(fed, chart, found, tol, Effort(slack=1 / _SHAPE)), tol=tol
                )
            except Breakdown as error:
                raise Breakdown(
                    f"the start is zero, and of its source {error.cause}", error.remedy
                ) from None
    return None
