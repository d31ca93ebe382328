"""Smooth a rough start on an open axis, by a kernel much narrower than the noise's spread.

The kernel's Fourier transform is 1 − O(k⁸), so the error at an output is O((width / spread)⁸). That
assumes that the coefficients have no finer feature, which a finer run must confirm.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.control import budget, cutting, spreading
from torchflow.control.state import Interval, Plan, State
from torchflow.fields.statistics.sampling import FEW, typical_places
from torchflow.space import resolution
from torchflow.space.bases import next_count
from torchflow.space.line import Line
from torchflow.space.pieces import Pieces, gauss_rule
from torchflow.tensor.rounding import canonical
from torchflow.tensor.tangent import TangentSpace

_TERMS = 4  # the kernel is a Gaussian times a polynomial of so many terms: half its order
_SHARE = 0.3  # the share of tol that smoothing may cost
_RULE = 32  # Gauss points in each piece, plus those that the kernel's width calls for
_INDIRECT = 1.0  # a spread that grows as this power of t, or faster, comes through the drift
_NARROW = 0.02  # a smooth line is widened if the start is under this share of the spread
_CHEAP_DIMENSION = 2  # up to this, pieces are preferred on axes with noise of their own


def _smoothed(line: Line, width: float, tol: float) -> tuple[Line, Tensor] | None:
    """A Hermite line, and the matrix that convolves stored values and carries them to it. None if
    that line would need too many points."""
    depth = math.sqrt(2 * (math.log(1 / tol) + 3 * _TERMS))
    reach, wavenumber = line.scale * line.basis.reach + depth * width, depth / width
    if (n := next_count(0.7 * reach * wavenumber)) > cutting.MAX_SMOOTH:
        return None
    smooth = Line.hermite(n, line.nodes, line.center, math.sqrt(reach / wavenumber))
    basis, halves = smooth.basis, line.nodes.new_tensor([-1, 0, 1]) * line.basis.reach
    edges = line.basis.edges if isinstance(line.basis, Pieces) else halves
    points, weights = gauss_rule(edges, _RULE + int(line.scale * wavenumber))
    z = ((smooth.scale * basis.nodes[:, None] - line.scale * points) / width) ** 2 / 2
    # The Laguerre polynomial of degree _TERMS − 1 and order ½.
    series = 35 / 16 - z * (35 / 8 - z * (7 / 4 - z / 6))
    kernel = series * torch.exp(-z) * (weights * line.scale / (math.sqrt(2 * math.pi) * width))
    return smooth, basis.roots[:, None] * kernel @ line.basis.rows(points)


@torch.no_grad()
def mollified(plan: Plan, state: State, interval: Interval, axes: set[int]) -> State:
    """The state smoothed along the open ones of `axes`: those in pieces, unless pieces are cheaper,
    and smooth ones on which the start is far narrower than the noise's spread."""
    chart = state.expansion.chart
    if not (plan.model.linear and chart.frame.affine and chart.in_pieces):
        return state
    if chart.frame.diagonal:
        chart = chart.linearized()
    expansion = replace(state.expansion, chart=chart)
    free = {k for k in axes if chart.lines[k].free}
    rough = {k for k in free if chart.lines[k].layout}
    axes = free if chart.frame.diagonal else rough
    x = typical_places(expansion, FEW, 1.0)
    if not (axes and (spread := spreading.spread(plan, chart.lines, x, (state.t, interval[1])))):
        return state
    hermite = (k for k in chart.open_axes if k in axes and not chart.lines[k].fixed)
    axes = {k for k in hermite if float(x[:, k].std()) < _NARROW * spread.widths[k]}
    direct = all(spread.powers[k] < _INDIRECT for k in rough)
    if not (direct and plan.dimension <= _CHEAP_DIMENSION and cutting.allowed(plan, chart)):
        axes |= rough
    if not axes:
        return state
    lines, matrices = list(chart.lines), list[Tensor | None]([None] * chart.dimension)
    ratio = (_SHARE * plan.tol / chart.dimension) ** (1 / (2 * _TERMS))
    for k in axes:
        if spread.widths[k] and (found := _smoothed(lines[k], ratio * spread.widths[k], plan.tol)):
            lines[k], matrices[k] = found
    train, chart = canonical(expansion.train.apply(matrices)), replace(chart, lines=tuple(lines))
    pairs = zip(lines, TangentSpace(train).profiles, matrices, strict=True)
    target = budget.tail_target(plan, chart) / 2
    lines = [ln if m is None else resolution.trimmed(ln, z, target, True) for ln, z, m in pairs]
    expansion = cutting.on_lines(replace(expansion, train=train, chart=chart), lines)
    return replace(state, expansion=expansion).with_totals(mollified=True)
