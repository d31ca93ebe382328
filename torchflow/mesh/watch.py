"""Whether a mesh still holds the solution."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.mesh.mesh import Mesh
from torchflow.space.window import SPONGE_CELLS, without_ripple


@dataclass(frozen=True)
class Reading:
    """Norms of parts of the solution, relative to the whole."""

    tails: list[float]  # in the top modes of each axis
    edge: float  # the most in the sponge at any one end
    tapered: float  # where the coefficients are


def envelope(mesh: Mesh, values: Tensor) -> Tensor:
    """The energy at each node, without the windows' ripple."""
    for k in mesh.windows:
        values = without_ripple(values, k - mesh.dimension)
    return values.square()


def read(mesh: Mesh, tapered: Tensor, values: Tensor) -> list[Reading]:
    """For each of the snapshots `values` [S, ...], the worst of its members."""
    count, shape, values = len(values), values.shape, values.reshape(-1, *mesh.shape)
    whole, d = envelope(mesh, values), mesh.dimension
    values = mesh.emphasised(values)
    energy = envelope(mesh, values) if mesh.in_pieces else whole
    parts = [mesh.apply(ln.basis.tail, values, k).square_() for k, ln in enumerate(mesh.lines)]
    for k in mesh.windows:
        ends = 0, mesh.shape[k] - SPONGE_CELLS
        parts += [energy.narrow(k - d, end, SPONGE_CELLS) for end in ends]
    slowed = (energy.reshape(shape) * tapered).reshape(energy.shape)
    sums = torch.stack([part.flatten(1).sum(1) for part in (*parts, slowed, whole)], 1)
    rows = (sums[:, :-1] / sums[:, -1:]).sqrt().view(count, -1, len(parts) + 1).amax(1).tolist()
    return [Reading(row[:d], max(row[d:-1], default=0.0), row[-1]) for row in rows]


def leakage(
    mesh: Mesh, velocity: Sequence[Tensor], values: Tensor, noise: Tensor, duration: float
) -> list[float]:
    """By what factor a valley magnifies the spectral tail of each of the densities `values`
    [S, ...], which have this relative `noise` [S].

    The tail carries a false flux of about tail · speed · height across. That adds up for the whole
    `duration`, or until the true flux undoes it, which takes longer the deeper the valley is.
    """
    masses, factors = values * mesh.roots, []
    noise = noise.view(-1, *[1] * (values.ndim - mesh.dimension))
    for k, line in enumerate(mesh.lines):
        shares = mesh.marginal(masses, k).abs()
        density = shares / shares.sum(-1, keepdim=True) / (line.basis.roots**2 * line.scale)
        left, right = density.cummax(-1).values, density.flip(-1).cummax(-1).values.flip(-1)
        depth = left.minimum(right) / (density + noise * left[..., -1:])
        # Not under the mass: the ripple lies on all nodes.
        speed = velocity[k].abs().flatten(-mesh.dimension).mean(-1)
        factors.append(depth.amax(-1).minimum(speed * left[..., -1] * duration))
    return torch.stack(factors, -1).flatten(1).amax(1).nan_to_num(0, 0).tolist()
