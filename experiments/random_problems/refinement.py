"""Ever finer and wider grids for one small model, until two in a row agree."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch

from experiments.random_problems.galerkin import GridValues, solve, step_times
from experiments.random_problems.lines import LEAST_REFINEMENT, Box, line
from experiments.random_problems.model import Interval, Model

# From level to level, every source of error shrinks: cells, steps, the exponentials' tolerance
# and what the box cuts off. Their sum then shows in the gap between two levels.
_FAST_GROWTH = 1.4  # of the points on an axis that is not yet resolved
_SLOW_GROWTH = 1.15
_STEPS_GROWTH = 1.6
_BOX_GROWTH = 0.02  # of the width, on each side
_TOL_FALL = 2.0
_LEVELS = 9
_MOST_NODES = {1: 800, 2: 50_000, 3: 400_000}
_AIM = 0.1  # of tol, for the gap
_FEWEST_POINTS = 18
_SOON = 0.3  # about the deviation that a point or an edge soon has

# A few hundred paths stray about 3.3 deviations. Their noise and their start are widened, so that
# they reach where the true density has fallen to this share of tol.
_EDGE = 0.03
_PATHS = 300
_STRAY = 3.3
_PATH_STEPS = 100
_LONGEST_MOVE = 0.5  # keeps Euler's steps stable under a cubic drift


@dataclass(frozen=True)
class Refined:
    """The finest solution, the grid it is on, and its relative L² gap to the one before."""

    u: GridValues
    boxes: Sequence[Box]
    points: Sequence[int]
    gap: float


def refine(model: Model, tol: float) -> Refined:
    """Stop at a gap of a tenth of `tol`, or when the grids grow too large: the caller judges."""
    boxes = reach(model, tol)
    points, last = _first_points(model, boxes, tol), None
    for level in range(_LEVELS):
        lines = list(map(line, model.axes, boxes, points))
        if last and math.prod(len(ln.nodes) for ln in lines) > _MOST_NODES[len(lines)]:
            break
        steps = math.ceil(2 * _STEPS_GROWTH**level)
        try:
            u = solve(model, lines, steps, _AIM * tol / _TOL_FALL**level)
        except FloatingPointError:
            if last is None:
                raise
            break
        last = Refined(u, boxes, points, u.distance(last.u) if last else math.inf)
        if last.gap <= _AIM * tol:
            break
        points = [
            _grown(n, _FAST_GROWTH if tail > _AIM * tol else _SLOW_GROWTH)
            for n, tail in zip(points, _tails(model, last))
        ]
        boxes = list(map(_widened, model.axes, boxes))
    assert last is not None
    return last


def _first_points(model: Model, boxes: Sequence[Box], tol: float) -> list[int]:
    """Enough for the start. Between walls it is narrow and soon spreads, and points are dear."""
    deviations = model.start.factors.norm(dim=-1).amin(0).tolist()
    if model.start.shape:
        deviations = [_SOON] * len(boxes)
    per_deviation = math.sqrt(-2 * math.log(tol)) / math.pi
    return [
        _FEWEST_POINTS
        if axis.walled
        else max(math.ceil((high - low) / deviation * per_deviation), _FEWEST_POINTS)
        for axis, (low, high), deviation in zip(model.axes, boxes, deviations)
    ]


def _tails(model: Model, found: Refined) -> Iterator[float]:
    """For each axis, the error of holding the solution on somewhat fewer points along it."""
    for i, axis in enumerate(model.axes):
        lines = list(found.u.lines)
        lines[i] = line(axis, found.boxes[i], int(found.points[i] / _SLOW_GROWTH))
        yield found.u.distance(GridValues(lines, found.u.on_mesh([ln.nodes for ln in lines])))


def _grown(points: int, factor: float) -> int:
    return max(math.ceil(factor * points), points + LEAST_REFINEMENT)


def _widened(axis: Interval, box: Box) -> Box:
    margin = _BOX_GROWTH * (box[1] - box[0])
    return max(box[0] - margin, axis.low), min(box[1] + margin, axis.high)


def reach(model: Model, tol: float) -> list[Box]:
    """Each axis's range; for an open one, that which heated sample paths cover in the run."""
    generator, start, d = np.random.default_rng(0), model.start, len(model.axes)
    heat = math.sqrt(-2 * math.log(_EDGE * tol)) / _STRAY

    def normal() -> torch.Tensor:
        return heat * torch.from_numpy(generator.standard_normal((_PATHS, d, 1)))

    component = torch.arange(_PATHS) % len(start.weights)
    x = start.means[component] + (start.factors[component] @ normal())[..., 0]
    walls = x.new_tensor(
        [(a.low, a.high) if a.walled else (-math.inf, math.inf) for a in model.axes]
    )
    visited = [x := x.clamp(*walls.T)]
    for begin, end in pairwise(step_times(model, _PATH_STEPS // (1 + len(model.time_breaks)))):
        t, h = x.new_tensor((begin + end) / 2), end - begin
        # Correlations would not widen any one axis's range by much, so they are left out.
        spread = (2 * h * model.matrix_at(t, x).diagonal(dim1=1, dim2=2)).sqrt()
        move = (h * model.drift(t, x)).clamp(-_LONGEST_MOVE, _LONGEST_MOVE)
        x = (x + move + spread * normal()[..., 0]).clamp(*walls.T)
        visited.append(x)
    lows, highs = (ends.tolist() for ends in torch.cat(visited).aminmax(dim=0))
    return [
        (low if math.isinf(axis.low) else axis.low, high if math.isinf(axis.high) else axis.high)
        for axis, low, high in zip(model.axes, lows, highs)
    ]
