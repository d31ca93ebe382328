"""Whether a mesh still holds the solution."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.engines.dense.axes import SPONGE_CELLS
from torchflow.engines.dense.mesh import Mesh
from torchflow.engines.dense.operator import Operator


@dataclass(frozen=True)
class Reading:
    """Norms of parts of the solution, relative to the whole."""

    tails: list[float]  # in the top modes of each axis
    edges: list[float]  # in the sponge at the low and the high end of each axis
    altered: float  # where the coefficients are tapered


def marginal(mesh: Mesh, density: Tensor, k: int) -> Tensor:
    """[..., n_k], summed over the other axes."""
    others = [j - mesh.dimension for j in range(mesh.dimension) if j != k]
    return density.sum(others) if others else density


def modal_energy(mesh: Mesh, values: Tensor, k: int, first: int = 0) -> Tensor:
    """The squared norm [..., modes] in each mode of axis k, from the `first` on."""
    axis = mesh.axes[k]
    others = mesh.weights.narrow(k, 0, 1) / axis.weights[0]
    return marginal(mesh, mesh.apply(axis.analysis[first:], values, k).square_().mul_(others), k)


def envelope(mesh: Mesh, values: Tensor) -> Tensor:
    """The energy at each node, without the ripple of the shortest waves.

    That ripple reaches across a whole window. Taken for a part of the support, it would widen the
    window into faster drift, which makes more of it.
    """
    for k in mesh.windows:
        axis, n = k - mesh.dimension, mesh.shape[k]
        values, rough = 2 * values, values
        for target, source, count in ((1, 0, n - 1), (0, 1, n - 1), (0, n - 1, 1), (n - 1, 0, 1)):
            values.narrow(axis, target, count).add_(rough.narrow(axis, source, count))
    return values.square() * (mesh.weights / 16 ** len(mesh.windows))


def read(operator: Operator, values: Tensor) -> list[Reading]:
    """For each of the snapshots `values` [S, n_1, …, n_d]."""
    mesh, d = operator.mesh, operator.mesh.dimension
    energy = envelope(mesh, values)
    parts = [
        modal_energy(mesh, values, k, axis.n - axis.band).sum(1) for k, axis in enumerate(mesh.axes)
    ]
    for k, n in enumerate(mesh.shape):
        cells = SPONGE_CELLS * (k in mesh.windows)
        parts += [energy.narrow(k + 1, end, cells).flatten(1).sum(1) for end in (0, n - cells)]
    energy = energy.flatten(1)
    parts.append(energy @ operator.altered.flatten())
    norms = (torch.stack(parts, 1) / energy.sum(1, keepdim=True)).sqrt()
    return [Reading(row[:d], row[d:-1], row[-1]) for row in norms.tolist()]
