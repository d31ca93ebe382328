"""An equation's coefficients at a mesh's nodes, in its frame."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from torchflow.equations.model import Values
from torchflow.mesh.mesh import Mesh

Entries = dict[tuple[int, int], Tensor | float]  # those of a symmetric matrix that are not zero


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Each tensor has any batch axes, and then the mesh's. A uniform entry may be a number."""

    velocity: Sequence[Tensor]  # for each axis
    diffusion: Entries
    growth: Tensor | float = 0.0

    @staticmethod
    def in_frame(values: Values, matrix: Tensor, shape: Sequence[int]) -> Coefficients:
        """Γ f and Γ D Γᵀ for the frame's `matrix` Γ, from `values` at points of this `shape`."""
        drift, noise, d = values.drift, values.diffusion, len(matrix)
        shape, width = (*drift.shape[:-2], *shape), noise.shape[-1]
        velocity = (matrix @ drift.reshape(-1, d).T).view(d, *shape).unbind()
        if width > d:
            noise, mixing = values.matrices, torch.kron(matrix, matrix)
        else:
            mixing = (matrix[:, None] * matrix).flatten(0, 1)
            mixing = mixing if width == d else mixing.sum(1, keepdim=True)
        noise = noise.reshape(*drift.shape[:-2], -1, width)
        flat, learns = noise.reshape(-1, width), noise.requires_grad
        if not learns and (len(flat) == 1 or (flat == flat[0]).all()):
            numbers = enumerate((mixing @ flat[0]).tolist())
            return Coefficients(velocity, {divmod(j, d): c for j, c in numbers if c})
        entries = (mixing @ flat.T).view(d * d, *noise.shape[:-1])
        # An entry that is zero today still has a derivative.
        present = (mixing if learns else entries.flatten(1)).any(1).tolist()
        spread = entries.expand(-1, *drift.shape[:-1]).reshape(d * d, *shape)
        return Coefficients(velocity, {divmod(j, d): c for j, c in enumerate(spread) if present[j]})

    @property
    def uniform(self) -> bool:
        return all(isinstance(entry, float) for entry in self.diffusion.values())

    def rates(self, mesh: Mesh, local: bool) -> tuple[Tensor, Tensor]:
        """At each node: the frequency at which the velocity carries the shortest waves past it, and
        the rate at which the diffusion damps them. Those waves are the `local` ones that the nodes
        there can hold, or else the top mode's."""
        waves = [
            mesh.spread(ln.basis.local_wavenumbers if local else ln.basis.wavenumbers[-1:], k)
            / ln.scale
            for k, ln in enumerate(mesh.lines)
        ]
        crossing = _total(v.abs() * wave for v, wave in zip(self.velocity, waves))
        damping = ((waves[k] * waves[j] * c).abs() for (k, j), c in self.diffusion.items())
        return crossing, _total([torch.zeros_like(crossing), *damping])


def _total(parts: Iterable[Tensor]) -> Tensor:
    return reduce(torch.add, parts)
