"""What passes the faces and the walls of an axis in pieces, beside what its matrices hold.

At an open end a density may only leave, and a scalar comes in as zero.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.engines.dense.axes import Segments
from torchflow.engines.dense.coefficients import Entries
from torchflow.engines.dense.mesh import Mesh
from torchflow.space.layout import End
from torchflow.space.pieces import fixes_value

_NORMALS = (-1.0, 1.0)


@dataclass(frozen=True, eq=False)
class Face:
    """The weak term φ ↦ Σ_faces rows(φ) · rates · rows(factor · u), across one axis."""

    axis: int
    rows: Tensor  # [F, n]
    rates: Tensor  # a mesh's shape, with F for that axis
    factor: Tensor | float = 1.0

    def adder(
        self, mesh: Mesh, dtype: torch.dtype, balanced: bool
    ) -> Callable[[Tensor, Tensor], object]:
        k, weights, rates = self.axis, mesh.axes[self.axis].weights, self.rates.to(dtype)
        rows = (self.rows / weights.sqrt() if balanced else self.rows).to(dtype)
        lift = (rows if balanced else (self.rows / weights).to(dtype)).T.contiguous()
        factor = self.factor if isinstance(self.factor, float) else self.factor.to(dtype)
        return lambda total, u: total.add_(
            mesh.apply(lift, rates * mesh.apply(rows, u * factor, k), k)
        )


def _cut(mesh: Mesh) -> Iterator[tuple[int, Segments]]:
    return ((k, axis) for k, axis in enumerate(mesh.axes) if isinstance(axis, Segments))


def _field(mesh: Mesh, entry: Tensor | float) -> Tensor:
    return torch.full_like(mesh.weights, entry) if isinstance(entry, float) else entry


def _rate(end: End, density: bool, outward: Tensor) -> Tensor:
    """For the velocity `outward`: what makes the flux upwind, or nil at a reflecting wall."""
    leaving, entering = outward.clamp_min(0), outward.clamp_max(0)
    if fixes_value(end):
        return entering if density else -leaving
    rates = (
        {"outflow": -outward, "open": -leaving}
        if density
        else {"reflecting": outward, "open": entering}
    )
    return rates.get(str(end), 0 * outward)


def walls(mesh: Mesh, density: bool, velocity: Tensor) -> list[Face]:
    found = []
    for k, axis in _cut(mesh):
        speeds = mesh.apply(axis.walls, velocity[k], k).unbind(k)
        rates = [_rate(end, density, n * v) for end, n, v in zip(axis.ends, _NORMALS, speeds)]
        found.append(Face(k, axis.walls, torch.stack(rates, k)))
    return found


def penalties(mesh: Mesh, density: bool, diffusion: Entries) -> Iterator[Face]:
    """On the jumps of what must be continuous: D u for a density, and u for a scalar."""
    for k, axis in _cut(mesh):
        if (entry := diffusion.get((k, k))) is not None:
            jumps, weighing = axis.faces
            rates = mesh.apply(weighing, _field(mesh, 1.0 if density else entry), k)
            yield Face(k, jumps, -rates, entry if density else 1.0)


def leak(mesh: Mesh, found: list[Face]) -> Tensor | float:
    """The rates at each node that take as much of a density as leaves at the open ends."""
    total: Tensor | float = 0.0
    for face in found:
        axis = mesh.axes[face.axis]
        opened = face.rows.new_tensor([end == "open" for end in axis.ends])
        total = total - mesh.apply((face.rows / axis.weights).T * opened, face.rates, face.axis)
    return total


def inflow(
    mesh: Mesh, density: bool, velocity: Tensor, diffusion: Entries, found: list[Face]
) -> Tensor | None:
    """The terms that the operator would have less, if u were not zero but as held at its walls."""
    total = None
    for face, (k, axis) in zip(found, _cut(mesh), strict=True):
        held = face.rows.new_tensor([end if isinstance(end, float) else 0.0 for end in axis.ends])
        if not held.any():
            continue
        lift, signs = (face.rows / axis.weights).T * held, held.new_tensor(_NORMALS)
        slope, own = mesh.spread(lift @ signs, k), _field(mesh, diffusion.get((k, k), 0.0))
        weighing = axis.faces[1][[0, -1]]
        penalty = mesh.apply(
            face.rows * weighing.sum(1, keepdim=True) if density else weighing, own, k
        )
        rate = mesh.apply(lift, penalty - face.rates, k) - (0.0 if density else velocity[k] * slope)
        for j, entry in ((j, _field(mesh, c)) for (j, i), c in diffusion.items() if i == k):
            flux = (
                mesh.apply(lift * signs, mesh.apply(face.rows, entry, k), k)
                if density
                else entry * slope
            )
            rate = rate - mesh.apply(mesh.axes[j].convergence, flux, j)
        total = rate if total is None else total + rate
    return total
