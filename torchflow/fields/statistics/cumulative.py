"""The distribution function of a field of one variable, and its inverse."""

import math

import torch
from torch import Tensor

from torchflow.deterministic import cumsum
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics import closed_form
from torchflow.fields.statistics.sampling import cell_edges, quantiles
from torchflow.space.pieces import gauss_rule

# Together these integrate the highest mode to rounding error.
_CELLS_PER_MODE = 4
_GAUSS_POINTS = 6
_NEWTON_STEPS = 3  # each squares the error of the sampler's linear CDF


class _Antiderivative:
    """F(ξ) and F′(ξ), on the basis's own coordinate, with F rising from 0 to 1."""

    def __init__(self, expansion: Expansion) -> None:
        (line,), (core,) = expansion.chart.lines, expansion.train.cores
        self._basis, self._modal = line.basis, line.basis.analysis @ core.flatten()
        self._rule = gauss_rule(core.new_tensor([0.0, 1.0]), _GAUSS_POINTS)
        self.edges = cell_edges(line, _CELLS_PER_MODE * max(line.n, 16))
        sums = cumsum(self._between(self.edges[:-1], self.edges[1:]))
        self._table = torch.nn.functional.pad(sums, (1, 0)) / sums[-1]
        self._modal = self._modal / sums[-1]

    def slope(self, standard: Tensor) -> Tensor:
        return (self._basis.modes(standard.flatten()) @ self._modal).view(standard.shape)

    def _between(self, low: Tensor, high: Tensor) -> Tensor:
        nodes, weights = self._rule
        return self.slope(low[:, None].lerp(high[:, None], nodes)) @ weights * (high - low)

    def __call__(self, standard: Tensor) -> Tensor:
        standard = standard.clamp(self.edges[0], self.edges[-1])
        cell = (torch.searchsorted(self.edges, standard.contiguous(), right=True) - 1).clamp_min(0)
        return self._table[cell] + self._between(self.edges[cell], standard)


def _rising(expansion: Expansion) -> bool:
    """Whether y rises with x. Trajectories on a line never cross, so the matrix tells."""
    return bool(expansion.chart.frame.matrix[0, 0] > 0)


def cdf(expansion: Expansion, x: Tensor) -> Tensor:
    """The probability [N] below x [N, 1]. On an angle it counts from the axis's low end."""
    chart = expansion.chart
    standard = chart.lines[0].standard(chart.frame.locate(x)[0][:, 0])
    if closed_form.is_gaussian(expansion):
        return torch.erfc((-standard if _rising(expansion) else standard) / math.sqrt(2)) / 2
    below = _Antiderivative(expansion)(standard).clamp(0, 1)
    return below if _rising(expansion) else 1 - below


def icdf(expansion: Expansion, levels: Tensor) -> Tensor:
    """The points x [N, 1] below which lie the probabilities `levels` [N], all within (0, 1)."""
    (line,), frame = expansion.chart.lines, expansion.chart.frame
    if closed_form.is_gaussian(expansion):
        standard = torch.special.ndtri(levels) * (1 if _rising(expansion) else -1)
        return frame.place((line.center + line.scale * standard)[:, None])
    levels = levels if _rising(expansion) else 1 - levels
    antiderivative = _Antiderivative(expansion)
    with torch.no_grad():
        standard = line.standard(quantiles(expansion, levels[:, None])[:, 0])
        for _ in range(_NEWTON_STEPS):
            miss = antiderivative(standard) - levels
            trial = (standard - miss / antiderivative.slope(standard)).nan_to_num()
            trial = trial.clamp(antiderivative.edges[0], antiderivative.edges[-1])
            standard = torch.where(
                (antiderivative(trial) - levels).abs() < miss.abs(), trial, standard
            )
        slope = antiderivative.slope(standard)
    # The root keeps its value, and gets the derivative −∂F / F′.
    miss = antiderivative(standard) - levels
    standard = standard - (miss - miss.detach()) / torch.where(slope > 0, slope, torch.inf)
    return frame.place((line.center + line.scale * standard)[:, None])


def ends(expansion: Expansion) -> Tensor:
    """The least and the greatest x [2]: a wall, an end of an angle's range, or infinity."""
    (line,), frame = expansion.chart.lines, expansion.chart.frame
    low, high = line.span if line.basis.kind == "box" else (line.domain.low, line.domain.high)
    y = frame.offset.new_tensor([low, high])
    if not y.isfinite().all():
        return y
    return frame.place(y[:, None])[:, 0].sort().values
