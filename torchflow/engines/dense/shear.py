"""Shear the frame, so that a thin and tilted function needs few points.

With y_k' = y_k − s y_j, the window on axis k must span the support's y_k − s y_j, and the nodes on
axis j must resolve its wavenumbers κ_j + s κ_k. The shear s minimises the product of the two.
"""

import math
from dataclasses import replace
from itertools import combinations

import torch
from torch import Tensor

from torchflow.engines.dense.axes import SPONGE_CELLS, Window
from torchflow.engines.dense.fitting import Goal, support
from torchflow.engines.dense.mesh import Mesh
from torchflow.engines.dense.watch import envelope
from torchflow.space.frames import Frame

_SMALL = 1200  # nodes, under which points cost less than calls
_GAIN = 0.8  # of the points, that a change must reach
_MIXED = 1.35  # what mixed axes add to the cost of a product, and take from the rank's meaning
_MULTIPLES = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25)  # of the regression's slope, that are tried
_CORRELATED = 0.3


def _plane(energy: Tensor, j: int, k: int) -> Tensor:
    others = [axis for axis in range(energy.ndim) if axis not in (j, k)]
    return energy.sum(others) if others else energy


def _shear(mesh: Mesh, values: Tensor, goal: Goal, j: int, k: int) -> tuple[Mesh, Tensor]:
    first, second, matrix = mesh.axes[j], mesh.axes[k], mesh.frame.matrix
    assert isinstance(first, Window) and isinstance(second, Window)
    plane, middle = _plane(envelope(mesh, values), j, k), (first.low + first.high) / 2
    a, b = first.nodes - middle, second.nodes
    pa, pb = plane.sum(1) / plane.sum(), plane.sum(0) / plane.sum()
    da, db = a - pa @ a, b - pb @ b
    moments = [da @ plane @ db / plane.sum(), pa @ da**2, pb @ db**2, matrix[k, j], matrix[j, j]]
    both, spread, other, entry, pivot = torch.stack(moments).tolist()
    if not entry and both**2 < _CORRELATED**2 * spread * other:
        return mesh, values
    undoing = entry / pivot if pivot else 0.0
    shears = a.new_tensor([*(m * both / spread for m in _MULTIPLES), undoing])[:, None]
    rows, columns = support(plane, goal.edge / 3).nonzero().T
    low, high = (b[columns] - shears * a[rows]).aminmax(dim=1)
    waves = _plane(torch.view_as_real(torch.fft.rfft2(values, dim=(j, k))).square().sum(-1), j, k)
    rows, columns = support(waves, goal.tail / 2).nonzero().T
    along_j = (rows + first.n // 2) % first.n - first.n // 2
    finest = (along_j + shears * (columns * (first.length / second.length)).to(a)).abs().amax(1)
    costs = (high - low + 2 * (SPONGE_CELLS + 2) * second.spacing) * (finest + 1)
    costs = costs * torch.where(shears[:, 0] == undoing, 1.0, _MIXED)
    best = int(costs.argmin())
    if not costs[best] < _GAIN * costs[0]:
        return mesh, values
    # First onto axes that hold the function both before and after.
    shear, axes = float(shears[best]), list(mesh.axes)
    margin = (SPONGE_CELLS + 3) * second.spacing
    below = max(math.ceil((second.low - float(low[best]) + margin) / second.spacing), 0)
    above = max(math.ceil((float(high[best]) + margin - second.high) / second.spacing), 0)
    start, n = second.low - below * second.spacing, (second.n + below + above) | 1
    axes[k] = wide = replace(second, low=start, high=start + n * second.spacing, n=n)
    axes[j] = first.resized(first.n * max(float(finest[best] / finest[0]), 1))
    mesh, values = mesh.carried(values, axes)
    shifts = mesh.spread(shear * (axes[j].nodes - middle), j)
    angles = shifts * mesh.spread(wide.wavenumbers[::2].contiguous(), k)
    moved = torch.fft.rfft(values, dim=k) * torch.polar(torch.ones_like(angles), angles)
    matrix, offset = matrix.clone(), mesh.frame.offset.clone()
    matrix[k] -= shear * matrix[j]
    offset[k] -= shear * (offset[j] - middle)
    if shear == undoing:
        matrix[k, j] = 0  # exactly, so that the axes count as unmixed again
    return Mesh(mesh.axes, Frame(matrix, offset)), torch.fft.irfft(moved, n, dim=k).contiguous()


def sheared(mesh: Mesh, values: Tensor, goal: Goal) -> tuple[Mesh, Tensor]:
    """The function in a better frame, on a mesh that is yet to be fitted; or as it is."""
    if mesh.size > _SMALL or not mesh.frame.diagonal:
        for j, k in combinations(mesh.windows, 2):
            mesh, values = _shear(mesh, values, goal, j, k)
    return mesh, values
