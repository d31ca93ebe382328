"""Look between the nodes for features of the coefficients that the nodes miss.

A feature that some node sees soon shows in the solution's spectral tail. One that none sees would
leave no trace at all.
"""

from functools import lru_cache

import torch
from scipy import special
from torch import Tensor

from torchflow.equations.model import Model
from torchflow.fields.expansion import Expansion, log_magnitude, rescaled
from torchflow.fields.sampling import landmarks
from torchflow.space.bases import Basis

_MESH = 640
_ROUGH = 0.01  # an error this large does harm before the tail has had time to show it
_MAX_POINTS = 256  # finer lines are as good as the mesh


@lru_cache(maxsize=64)
def _mesh(basis: Basis) -> tuple[Tensor, Tensor]:
    """Fine points [m] and then the nodes, and the matrix [n, m] that projects on the basis."""
    points, weights = (basis.nodes.new_tensor(part) for part in special.roots_legendre(_MESH))
    reach = basis.reach - 2 if basis.kind == "open" else basis.reach
    projection = basis.rows(reach * points).T * (reach * weights)
    return torch.cat([reach * points, basis.nodes]), projection


def blind_axes(model: Model, expansion: Expansion, t: float, tol: float) -> list[int]:
    """The axes along which coefficient × solution is far from what the nodes make of it."""
    chart, blind = expansion.chart, []
    anchors = landmarks(expansion, max(12 // chart.dimension, 1) if chart.dimension > 1 else 1)
    for k, line in enumerate(chart.lines):
        if line.fixed or line.n > _MAX_POINTS:
            continue
        points, projection = _mesh(line.basis)
        y = anchors[:, None].repeat(1, len(points), 1)
        y[:, :, k] = line.center + line.scale * points
        y = y.flatten(0, 1)
        values = expansion.in_frame(y)
        weights = rescaled(values, log_magnitude(values).max())[:, None]
        columns = torch.cat(
            list(model.coefficients(y.new_tensor(t), chart.frame.place(y)).values()), 1
        )
        products = (columns * weights).nan_to_num(0, 0, 0).unflatten(0, (len(anchors), -1))
        seen = products[:, _MESH:] * line.basis.roots[:, None]
        true = projection @ products[:, :_MESH]
        tail = line.basis.analysis[-line.basis.band :] @ seen
        missed, size, tail = (
            part.square().sum((0, 1)).sqrt() for part in (true - seen, true, tail)
        )
        if (missed > (tol * size).maximum((10 * tail).minimum(_ROUGH * size))).any():
            blind.append(k)
    return blind
