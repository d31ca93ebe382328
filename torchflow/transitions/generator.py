"""The Fokker-Planck operator for a batch of densities, each with its own coefficients.

They come as `terms` [B, 1 + d + d², n_1, …, n_d]: a growth rate, the velocity and the diffusion.
A leading 1 in place of B serves all. Only products are differentiated, as in the dense engine.
"""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchflow.transitions.mesh import Mesh
from torchflow.transitions.pieces import Pieces

# Of a piece's `stiffness`, which its end nodes set, over the wavenumber that a drift can carry.
_CROWDING = 4.0


def terms_of(mesh: Mesh, growth: Tensor, velocity: Tensor, diffusion: Tensor) -> Tensor:
    """From values [..., P], [..., P, d] and [..., P, d, d] at the mesh's points."""
    parts = [growth[..., None, :], velocity.mT, diffusion.flatten(-2).mT]
    return torch.cat(parts, -2).unflatten(-1, mesh.shape)


def outer(factors: Sequence[Tensor]) -> Tensor:
    """[B, n_1, …, n_d], from a vector [B, n_k] for each axis."""
    return reduce(lambda u, v: u[..., None] * v.view(len(v), *[1] * (u.ndim - 1), -1), factors)


def contracted(u: Tensor, rows: Sequence[Tensor]) -> Tensor:
    """Each of u [B, n_1, …, n_d] against its own rows [B, n_k], as [B]."""
    for row in reversed(rows):
        u = (u * row.view(len(row), *[1] * (u.ndim - 2), -1)).sum(-1)
    return u


class Generator:
    """u ↦ growth · u − ∇·(velocity u − ∇·(D u))."""

    def __init__(self, mesh: Mesh, terms: Tensor) -> None:
        self.mesh, d = mesh, mesh.dimension
        self._growth, *parts = (part.contiguous() for part in terms.unbind(1))
        self._velocity = parts[:d]
        self._diffusion = {
            divmod(index, d): entry
            for index, entry in enumerate(parts[d:])
            if entry.requires_grad or entry.any()
        }
        self._pieces = [(k, axis) for k, axis in enumerate(mesh.axes) if isinstance(axis, Pieces)]

    def __call__(self, u: Tensor) -> Tensor:
        mesh = self.mesh
        for k, pieces in self._pieces:
            u = mesh.apply(pieces.to_nodes, u, k)
        rate = self._growth * u
        for k, axis in enumerate(mesh.axes):
            flux = self._velocity[k] * u
            for j, other in enumerate(mesh.axes):
                if (k, j) in self._diffusion:
                    flux -= mesh.apply(other.gradient, self._diffusion[k, j] * u, j)
            rate += mesh.apply(axis.convergence, flux, k)
        for k, pieces in self._pieces:
            rate = mesh.apply(pieces.to_unknowns, rate, k)
        return rate

    @torch.no_grad()
    def rates(self) -> tuple[Tensor, Tensor]:
        """About the largest imaginary part of an eigenvalue, and the largest real part, as [B]."""
        waves = [self.mesh.spread(axis.stiffness, k) for k, axis in enumerate(self.mesh.axes)]
        crossing = reduce(torch.add, (v.abs() * wave for v, wave in zip(self._velocity, waves)))
        crossing = crossing / _CROWDING if self._pieces else crossing
        parts = (entry.abs() * waves[k] * waves[j] for (k, j), entry in self._diffusion.items())
        damping = reduce(torch.add, parts, self._growth.abs())
        return crossing.flatten(1).amax(1), damping.flatten(1).amax(1)

    def matrices(self, shape: Sequence[int]) -> Tensor:
        """[B, m, m], to multiply rows of unknowns of this shape from the right."""
        size = math.prod(shape)
        units = torch.diag(self._growth.new_ones(size)).view(size, 1, *shape)
        return self(units).flatten(2).transpose(0, 1)
