"""An answer on one mesh, and where its mass travels."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchflow.mesh.mesh import Mesh
from torchflow.mesh.rare.exchange import Exchange
from torchflow.space.joined import joined


def nodes_at(mesh: Mesh, x: Tensor) -> Tensor:
    """The flat indices of nodes next to the points x [P, d]."""
    index = torch.zeros_like(x[:, 0]).long()
    for line, places in zip(mesh.lines, x.T):
        index = index * line.n + torch.searchsorted(line.nodes[:-1], places.contiguous())
    return index.unique()


@dataclass(frozen=True, eq=False)
class Trial:
    """A question's answer on one mesh."""

    exchange: Exchange
    answers: Tensor  # [S, N]
    others: Tensor  # [M, N]: what else the mesh must hold, in the plain sense
    flux: float  # the least that matters, as a share of the mass in a unit of time
    # Points [P, d] at which u is to be resolved, however small it seems.
    passes: Tensor | None = None
    # Two meshes must about agree on this rate too, since both might leave a well wrongly empty.
    escape: float = 1.0

    @property
    def mesh(self) -> Mesh:
        return self.exchange.operator.mesh

    @cached_property
    def fields(self) -> Tensor:
        return torch.cat([self.answers, self.others])

    @cached_property
    def traffic(self) -> Tensor:
        """What passes each node, over the flux that matters. Its mass counts too, as the mean feels
        it."""
        mesh, masses = self.mesh, self.occupation.abs() * self.mesh.roots
        crossing, damping = self.exchange.operator.coefficients.rates(mesh, local=True)
        waves = math.pi * joined(mesh.lines[0]).layout.points  # from a node's rates to a piece's
        offsets = (mesh.points - masses.flatten() @ mesh.points).square()
        far = (offsets / (masses.flatten() @ offsets)).sum(1).sqrt().view_as(masses)
        traffic = masses * ((crossing / waves + damping / waves**2) / self.flux + 1 + far)
        return traffic + self.on_passes

    @cached_property
    def on_passes(self) -> Tensor:
        marked = torch.zeros_like(self.mesh.roots)
        if self.passes is not None:
            marked.view(-1)[nodes_at(self.mesh, self.passes)] = 1
        return marked

    @cached_property
    def occupation(self) -> Tensor:
        """About where the answers spend their time, with mass 1. The solves replace the noise in
        the answers' tails by what flows there."""
        roots, sizes = self.mesh.roots.flatten(), self.fields.abs()
        u = (sizes / (sizes @ roots)[:, None]).sum(0, keepdim=True)
        for _ in range(2):
            u = self.exchange(u)
            u = u / (u.abs() @ roots)
        return u.view(self.mesh.shape)
