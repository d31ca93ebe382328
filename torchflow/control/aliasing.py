"""Look between the nodes for features of the coefficients that the nodes miss.

A feature that some node sees soon shows in the solution's spectral tail. One that none sees would
leave no trace at all.
"""

from functools import lru_cache

import torch
from scipy import special
from torch import Tensor

from torchflow.equations.model import Model
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.sampling import typical_points
from torchflow.space.bases import Basis
from torchflow.space.pieces import Pieces
from torchflow.tensor.train import along, carry, magnitude

_MESH = 640
_ROUGH = 0.01  # an error this large does harm before the tail has had time to show it
_MAX_POINTS = 256  # finer lines are as good as the mesh


@lru_cache(maxsize=1)
def _gauss_rule() -> tuple[Tensor, Tensor]:
    points, weights = special.roots_legendre(_MESH)
    return torch.from_numpy(points), torch.from_numpy(weights)


@lru_cache(maxsize=64)
def _mesh(basis: Basis) -> tuple[Tensor, Tensor, Tensor]:
    """Fine points and then the nodes [m + n], the matrix [m + n, n] from stored values to values
    there, and the matrix [n, m] that projects on the basis."""
    if isinstance(basis, Pieces):
        points, weights = basis.fine_rule(_MESH)
    else:
        points, weights = (part.to(basis.nodes) for part in _gauss_rule())
    reach = basis.reach - 2 if basis.kind == "open" else basis.reach
    points = torch.cat([reach * points, basis.nodes])
    rows = basis.rows(points)
    return points, rows, rows[: len(weights)].T * (reach * weights)


def _fibres(expansion: Expansion, anchors: Tensor) -> list[Tensor]:
    """For each axis the stored values [A, n] along it, through the `anchors` y [A, d]."""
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
    """The axes along which coefficient × solution is far from what the nodes make of it."""
    chart, blind = expansion.chart, []
    axes = [k for k, line in enumerate(chart.lines) if not line.fixed and line.n <= _MAX_POINTS]
    if not axes:
        return []
    anchors = typical_points(expansion, max(12 // chart.dimension, 1) if chart.dimension > 1 else 1)
    fibres, now = _fibres(expansion, anchors), anchors.new_tensor(t)
    for k in axes:
        line = chart.lines[k]
        points, rows, projection = _mesh(line.basis)
        y = anchors.repeat(len(points), 1, 1)
        y[:, :, k] = (line.center + line.scale * points)[:, None]
        columns = model.columns(now, chart.frame.place(y.flatten(0, 1)))[0]
        columns = columns.unflatten(0, y.shape[:2])
        weights = rows @ (fibres[k] / magnitude(fibres[k])).T
        products = (columns * weights[:, :, None]).nan_to_num_(0, 0, 0).flatten(1)
        seen = products[-line.n :] * line.basis.roots[:, None]
        true = projection @ products[: -line.n]
        tail = line.basis.tail @ seen
        missed, size, tail = (
            part.view(-1, columns.shape[2]).norm(dim=0) for part in (true - seen, true, tail)
        )
        if (missed > (tol * size).maximum((10 * tail).minimum(_ROUGH * size))).any():
            blind.append(k)
    return blind
