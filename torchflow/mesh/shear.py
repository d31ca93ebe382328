"""Shear the frame, so that a thin and tilted function needs few points.

With y_k' = y_k − s y_j, the window on axis k must span the support's y_k − s y_j, and the nodes on
axis j must resolve its wavenumbers κ_j + s κ_k. The shear s minimises the product of the two.
"""

import math
from functools import reduce
from itertools import combinations

import torch
from torch import Tensor

from torchflow.mesh.fitting import Limits, support
from torchflow.mesh.mesh import Mesh, Move
from torchflow.mesh.watch import envelope
from torchflow.space.frames import Frame
from torchflow.space.window import SPONGE_CELLS, window

_SMALL = 1200  # nodes, under which points cost less than calls
_GAIN = 0.8  # of the points, that a change must reach
_MIXED = 1.35  # what mixed axes add to the cost of a product, and take from the rank's meaning
_MULTIPLES = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25)  # of the regression's slope, that are tried
_CORRELATED = 0.3


def _plane(energy: Tensor, j: int, k: int) -> Tensor:
    others = [axis for axis in range(energy.ndim) if axis not in (j, k)]
    return energy.sum(others) if others else energy


def _shear(mesh: Mesh, values: Tensor, limits: Limits, j: int, k: int) -> tuple[Mesh, Move] | None:
    first, second, matrix = mesh.lines[j], mesh.lines[k], mesh.frame.matrix
    plane, middle = _plane(envelope(mesh, values), j, k), first.center
    spacing, (bottom, top) = second.length / second.n, second.span
    a, b = first.nodes - middle, second.nodes
    pa, pb = plane.sum(1) / plane.sum(), plane.sum(0) / plane.sum()
    da, db = a - pa @ a, b - pb @ b
    moments = [da @ plane @ db / plane.sum(), pa @ da**2, pb @ db**2, matrix[k, j], matrix[j, j]]
    both, spread, other, entry, pivot = torch.stack(moments).tolist()
    if not entry and both**2 < _CORRELATED**2 * spread * other:
        return None
    undoing = entry / pivot if pivot else 0.0
    shears = a.new_tensor([*(m * both / spread for m in _MULTIPLES), undoing])[:, None]
    rows, columns = support(plane, limits.edge / 3).nonzero().T
    low, high = (b[columns] - shears * a[rows]).aminmax(dim=1)
    waves = _plane(torch.view_as_real(torch.fft.rfft2(values, dim=(j, k))).square().sum(-1), j, k)
    rows, columns = support(waves, limits.tail / 2).nonzero().T
    along_j = (rows + first.n // 2) % first.n - first.n // 2
    finest = (along_j + shears * (columns * (first.length / second.length)).to(a)).abs().amax(1)
    costs = (high - low + 2 * (SPONGE_CELLS + 2) * spacing) * (finest + 1)
    costs = costs * torch.where(shears[:, 0] == undoing, 1.0, _MIXED)
    best = int(costs.argmin())
    if not costs[best] < _GAIN * costs[0]:
        return None
    # First onto lines that hold the function both before and after.
    shear, lines, margin = float(shears[best]), list(mesh.lines), (SPONGE_CELLS + 3) * spacing
    below = max(math.ceil((bottom - float(low[best]) + margin) / spacing), 0)
    above = max(math.ceil((float(high[best]) + margin - top) / spacing), 0)
    start, n = bottom - below * spacing, (second.n + below + above) | 1
    lines[k] = wide = window(start, start + n * spacing, n, values)
    lines[j] = first.resized(math.ceil(first.n * max(float(finest[best] / finest[0]), 1)))
    roomy, widen = mesh.moved(lines)
    shifts = mesh.spread(shear * (lines[j].nodes - middle), j)
    angles = shifts * mesh.spread(wide.basis.wavenumbers[::2] / wide.scale, k)
    phases = torch.polar(torch.ones_like(angles), angles)

    def move(values: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(widen(values), dim=k) * phases, n, dim=k).contiguous()

    matrix, offset = matrix.clone(), mesh.frame.offset.clone()
    matrix[k] -= shear * matrix[j]
    offset[k] -= shear * (offset[j] - middle)
    if shear == undoing:
        matrix[k, j] = 0  # exactly, so that the axes count as unmixed again
    return Mesh(roomy.lines, Frame(matrix, offset)), move


def sheared(mesh: Mesh, values: Tensor, limits: Limits) -> tuple[Mesh, Tensor, Move] | None:
    """If there is a better frame: a mesh in it that is yet to be fitted, the function there, and
    the map that has carried it."""
    moves: list[Move] = []
    if mesh.size > _SMALL or not mesh.frame.diagonal:
        for j, k in combinations(mesh.windows, 2):
            if found := _shear(mesh, values, limits, j, k):
                mesh, values, moves = found[0], found[1](values), [*moves, found[1]]
    return (mesh, values, lambda u: reduce(lambda u, move: move(u), moves, u)) if moves else None
