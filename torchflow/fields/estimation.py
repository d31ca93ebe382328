"""An expansion from samples: fit a chain to them, and put it on lines that hold it."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchflow.errors import Breakdown
from torchflow.fields import construction, integrals, samples, selection, sources
from torchflow.fields.chain import Chain, Statistics
from torchflow.fields.expansion import Expansion
from torchflow.fields.kernels import Kernels, blurred_share, kernels_for
from torchflow.space import resolution
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.grid import Grid
from torchflow.space.line import Line
from torchflow.tensor.rounding import round_train
from torchflow.tensor.train import Train

_TOL = 1e-7  # to which the train holds the estimate; not the estimate's own error
_COARSEST = 1e-3  # lines that hold it no better than this are refused
_BLURRED = 0.1  # the share of the mass that may be held wider than the points ask, unannounced
_FEWEST_VALUES = 10  # a column with fewer is discrete, not merely rounded
_FOR_DETAIL = (
    "Give the axis more points or closer walls, drop outliers, or take the logarithm of a "
    "heavy-tailed variable"
)


def _on_line(kernels: Kernels, bumps: Tensor, shares: Tensor) -> tuple[Line, Tensor, float]:
    """A line that holds the bumps, their stored values [n, K] on it, and its spectral tail."""
    line = kernels.first_line(bumps)
    while True:
        points = line.nodes if line.basis.kind == "open" else line.basis.nodes
        values = kernels.values(bumps, points) * line.basis.roots[:, None]
        tail = resolution.spectral_tail(line, values * shares / (values * shares).norm())
        if tail <= _TOL or (larger := resolution.larger(line)) == line:
            return line, values, tail
        line = larger


def _announce_blur(statistics: Statistics, x: Tensor) -> None:
    for k, (kernels, sums) in enumerate(zip(statistics.kernels, statistics.sums, strict=True)):
        if (values := len(x[:, k].unique())) < _FEWEST_VALUES:
            cause = f"column {k} of samples takes only {values} values, so the estimate is blurred"
            warnings.warn(f"{cause}. A law with atoms has no density.", stacklevel=5)
        elif blurred_share(kernels, sums) > _BLURRED:
            cause = f"samples have finer detail than axis {k} can hold, so the estimate is blurred"
            warnings.warn(f"{cause}. {_FOR_DETAIL}.", stacklevel=5)


def _expansion(chain: Chain, chart: Chart) -> Expansion:
    """The chain's density, where `chart` is the one on which its points were standard."""
    lines, cores, tol, shares = [], [], _TOL, chart.like.new_ones(1)
    for k, (kernels, bumps) in enumerate(zip(chain.kernels, chain.bumps, strict=True)):
        shares = shares @ chain.transitions[k]
        line, values, tail = _on_line(kernels, bumps, shares)
        if not tail <= _COARSEST:
            raise Breakdown(
                f"axis {k} holds the estimate only to an error of {tail:.1e}", _FOR_DETAIL
            )
        lines.append(line)
        cores.append(chain.transitions[k][:, None] * values)
        tol = max(tol, tail)
    cores[-1] = cores[-1].sum(2, keepdim=True)
    centers, scales = chart.placement
    opened = chart.like.new_tensor([line.basis.kind == "open" for line in lines]) > 0
    matrix = chain.matrix / torch.where(opened, scales, 1.0)
    frame = Frame(matrix, -matrix @ (centers * opened))
    train = round_train(Train(cores), _TOL).train
    return Expansion(train, Chart(tuple(lines), frame).standardized(), tol)


def from_samples(given: Any, grid: Grid | None, weights: Any) -> Expansion:
    x, weights = samples.checked(given, weights)
    chart = sources._chart(grid, x.shape[1], "each sample", x)
    lines, points = samples.standardised(chart.lines, x, weights)
    chain, statistics = selection.chosen(tuple(map(kernels_for, lines, points.x.T)), points)
    expansion = _expansion(chain, replace(chart, lines=lines))
    _announce_blur(statistics, x)
    return construction.with_torus(integrals.normalized(expansion))
