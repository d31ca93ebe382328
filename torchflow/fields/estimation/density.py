"""An expansion from samples: fit a chain to them, and put it on lines that hold it."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchflow.errors import Breakdown, warn
from torchflow.fields.estimation import samples, selection
from torchflow.fields.estimation.chain import Chain
from torchflow.fields.estimation.kernels import OVERHANG, Kernels, kernels_for
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import construction, sources
from torchflow.fields.statistics import integrals
from torchflow.space import adaptation, resolution
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.grid import Grid
from torchflow.space.layout import Layout, points_for
from torchflow.space.line import Line
from torchflow.tensor.rounding import canonical, round_train
from torchflow.tensor.train import Train

_TOL = 1e-7  # to which the train holds the estimate; not the estimate's own error
_BLURRED = 0.05  # a larger `Kernels.blur` is reported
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


def _warn_of_blur(chain: Chain, x: Tensor) -> None:
    for k, (kernels, sums) in enumerate(zip(chain.kernels, chain.sums.unbind(1))):
        if (values := len(x[:, k].unique())) < _FEWEST_VALUES:
            cause = f"column {k} of samples takes only {values} values, so the estimate is blurred"
            warn(f"{cause}. A law with atoms has no density.", UserWarning)
        elif kernels.blur(sums) > _BLURRED:
            cause = f"samples have finer detail than axis {k} can hold, so the estimate is blurred"
            warn(f"{cause}. {_FOR_DETAIL}.", UserWarning)


def _expansion(chain: Chain, chart: Chart) -> Expansion:
    """The chain's density, where `chart` is the one on which its points were standard."""
    lines, cores, tol, shares = [], [], _TOL, chart.like.new_ones(1)
    identity = torch.diag(torch.ones_like(chain.transitions[0][0]))  # within a block
    for k, (kernels, bumps) in enumerate(zip(chain.kernels, chain.bumps.unbind(1), strict=True)):
        transition = chain.transitions[k] if k < len(chain.transitions) else identity
        shares = shares @ transition
        line, values, tail = _on_line(kernels, bumps, shares)
        if not tail <= construction.COARSEST:
            raise Breakdown(
                f"axis {k} holds the estimate only to an error of {tail:.1e}", _FOR_DETAIL
            )
        lines.append(line)
        cores.append(transition[:, None] * values)
        tol = max(tol, tail)
    cores[-1] = cores[-1].sum(2, keepdim=True)
    centers, scales = chart.placement
    opened = chart.like.new_tensor([line.basis.kind == "open" for line in lines]) > 0
    matrix = chain.matrix / torch.where(opened, scales, 1.0)
    frame = Frame(matrix, -matrix @ (centers * opened))
    train = round_train(Train(cores), _TOL).train
    return Expansion(train, Chart(tuple(lines), frame).standardized(), tol)


def _walled(line: Line, column: Tensor) -> Line:
    """For a line in pieces, a smooth one between walls that holds the same samples."""
    if not line.layout:
        return line
    domain, (least, most) = line.domain, torch.stack(column.aminmax()).tolist()
    low = domain.low if domain.low > -math.inf else least - OVERHANG * abs(domain.high - least)
    high = domain.high if domain.high < math.inf else most + OVERHANG * abs(most - domain.low)
    kind = "/".join("absorbing" if end == "absorbing" else "reflecting" for end in domain.ends)
    return Line.between(low, high, kind, line.n, column)


def _on_domains(expansion: Expansion, given: Chart) -> Expansion:
    """The estimate on pieces again, wherever the `given` chart has them."""
    chart, lines = expansion.chart, list(expansion.chart.lines)
    for k, profile in enumerate(expansion.profiles()):
        if given.lines[k].layout:
            layout = Layout.covering(given.lines[k].domain, lines[k].span, points_for(_TOL))
            lines[k] = adaptation.in_pieces(lines[k], profile, layout, _TOL)
    train = canonical(chart.transfer(expansion.train, tuple(lines)))
    return replace(expansion, train=train, chart=replace(chart, lines=tuple(lines)))


def from_samples(given: Any, grid: Grid | None, weights: Any) -> Expansion:
    x, weights = samples.checked(given, weights)
    chart = sources.checked_chart(grid, x.shape[1], "each sample", x)
    lines, points = samples.standardised(tuple(map(_walled, chart.lines, x.T)), x, weights)
    chain = selection.chosen(tuple(map(kernels_for, lines, points.x.T)), points)
    expansion = _expansion(chain, replace(chart, lines=lines))
    _warn_of_blur(chain, x)
    if chart.in_pieces:
        expansion = _on_domains(expansion, chart)
    return construction.with_torus(integrals.normalized(expansion))
