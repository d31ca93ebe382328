"""Find the lines of a train whose nodes miss a feature of the coefficients."""

from torch import Tensor

from torchflow.equations.model import Model
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.sampling import typical_points
from torchflow.space.aliasing import fine_rule
from torchflow.tensor.train import along, carry, magnitude

_MESH = 640  # the number of fine points on a fibre
_ROUGH = 0.01  # an aliasing error above this counts, however large the spectral tail is
_MAX_POINTS = 256  # a line with more points is as fine as the fine rule, and is not checked


def _fibres(expansion: Expansion, anchors: Tensor) -> list[Tensor]:
    """For each axis, the stored values [A, n] along it through the `anchors` y [A, d]."""
    chart, cores = expansion.chart, expansion.train.cores
    slices = [
        along(modes @ line.basis.analysis, core).transpose(0, 1)
        for modes, line, core in zip(chart.modes(anchors), chart.lines, cores, strict=True)
    ]

    def products(matrices: list[Tensor]) -> list[Tensor]:
        found = [anchors.new_ones(len(anchors), 1, 1)]
        for matrix in matrices[:-1]:
            product = found[-1] @ matrix
            found.append(product / magnitude(product))
        return found

    lefts, rights = products(slices), products([matrix.mT for matrix in slices[::-1]])[::-1]
    parts = zip(lefts, cores, rights, strict=True)
    return [(carry(left[:, 0], core) * right).sum(2) for left, core, right in parts]


def blind_axes(model: Model, expansion: Expansion, t: float, tol: float) -> list[int]:
    """The axes along which the nodes alias the product of a coefficient and the solution."""
    chart, blind = expansion.chart, []
    axes = [k for k, line in enumerate(chart.lines) if not line.fixed and line.n <= _MAX_POINTS]
    if not axes:
        return []
    anchors = typical_points(expansion, max(12 // chart.dimension, 1) if chart.dimension > 1 else 1)
    fibres, now = _fibres(expansion, anchors), anchors.new_tensor(t)
    for k in axes:
        line, rule = chart.lines[k], fine_rule(chart.lines[k], _MESH)
        columns = model.columns(now, rule.along(line, k, anchors, chart.frame))[0]
        weights = rule.rows @ (fibres[k] / magnitude(fibres[k])).T
        products = columns.unflatten(0, weights.shape) * weights[:, :, None]
        true, seen = rule.projected(products.nan_to_num_(0, 0, 0).flatten(1))
        tail = line.basis.tail @ seen
        missed, size, tail = (
            part.view(-1, columns.shape[1]).norm(dim=0) for part in (true - seen, true, tail)
        )
        if (missed > (tol * size).maximum((10 * tail).minimum(_ROUGH * size))).any():
            blind.append(k)
    return blind
