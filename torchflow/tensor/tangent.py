"""The tangent space of the fixed-rank manifold at a canonical train."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchflow.tensor.rounding import rank_for
from torchflow.tensor.train import Cores, Train, add, carry, log_norm, triangle


class TangentSpace:
    """A canonical train in all its gauges: A = U_1 ⋯ U_{k-1} C_k V_{k+1} ⋯ V_d for each k.

    `left` holds the U, `centres` the C, `right` the V, and `bonds[k]` the matrix S with
    C_k = S V_k.
    """

    def __init__(self, train: Train) -> None:
        self.cores = train.cores
        self.right = [core.detach() for core in train.cores]
        self.left: Cores = []
        self.centres = [self.right[0]]
        self.bonds = [self.right[0].new_ones(1, 1)]
        for core in self.right[1:]:
            centre = self.centres[-1]
            basis, bond = torch.linalg.qr(centre.flatten(0, 1))
            self.left.append(basis.unflatten(0, centre.shape[:2]))
            self.bonds.append(bond)
            self.centres.append(carry(bond, core))

    @cached_property
    def profiles(self) -> list[Tensor]:
        """For each axis a matrix Z [n, m] with Z Zᵀ the Gram matrix of that axis's fibres."""
        return [triangle(centre.transpose(1, 2).flatten(0, 1)).T for centre in self.centres]

    def leading(self, tol: float) -> Cores:
        """The train's cores, less each bond's last directions, of norm up to `tol` in all."""
        ranks = [rank_for(bond.norm(dim=0).tolist(), tol) for bond in self.bonds[1:]]
        bounds = zip(self.right, [1, *ranks], [*ranks, 1], strict=True)
        return [core[:r, :, :s] for core, r, s in bounds]

    def right_overlaps(self, cores: Cores) -> list[Tensor]:
        """Entry k is the overlap [..., ρ, r] of the cores after k with the basis V."""
        overlaps = [cores[0].new_ones(*cores[0].shape[:-3], 1, 1)]
        for core, basis in zip(cores[:0:-1], self.right[:0:-1], strict=True):
            closed = core.flatten(-3, -2) @ overlaps[-1]
            overlaps.append(closed.reshape(*core.shape[:-2], -1) @ basis.flatten(1).T)
        return overlaps[::-1]

    def components(self, cores: Cores) -> Cores:
        """The T_k [..., r, n, r'] of the projection Σ_k U_1 ⋯ T_k ⋯ V_d, whose terms are
        orthogonal to each other. `cores` may have leading batch axes."""
        overlap, parts = cores[0].new_ones(1, 1), []
        for k, (core, right) in enumerate(zip(cores, self.right_overlaps(cores), strict=True)):
            opened = (overlap @ core.flatten(-2)).unflatten(-1, core.shape[-2:]).flatten(-3, -2)
            part = (opened @ right).reshape(*core.shape[:-3], overlap.shape[-2], -1)
            if k:
                basis = self.right[k].flatten(1)
                part = part - (part @ basis.T) @ basis
            parts.append(part.unflatten(-1, self.right[k].shape[1:]))
            if k < len(self.left):
                overlap = self.left[k].flatten(0, 1).T @ opened
        return parts

    def project(self, train: Train) -> Train:
        """The orthogonal projection on the tangent space, of twice the rank."""
        parts = self.components(train.cores)
        if len(parts) == 1:
            return Train(parts, train.log_scale)
        cores = [torch.cat([parts[0], self.left[0]], 2)]
        for k in range(1, len(parts) - 1):
            done = torch.nn.functional.pad(self.right[k], (0, self.left[k].shape[2]))
            cores.append(torch.cat([done, torch.cat([parts[k], self.left[k]], 2)]))
        return Train([*cores, torch.cat([self.right[-1], parts[-1]])], train.log_scale)

    def normal_norm(self, train: Train) -> float:
        """The norm of what the projection leaves out."""
        return math.exp(log_norm(add([train, self.project(train)], [1.0, -1.0])))

    def retract(self, cores: Cores) -> Cores:
        """One projector-splitting sweep from this point to the tensor `cores`, at fixed rank.

        The K and S substeps of each bond combine into one QR factorisation. No singular value
        is inverted, so small ones do no harm.
        """
        overlap, result = cores[0].new_ones(1, 1), []
        for core, right in zip(cores[:-1], self.right_overlaps(cores), strict=False):
            opened = carry(overlap, core)
            closed = opened.flatten(0, 1) @ right
            basis, factor = torch.linalg.qr(closed.detach())
            if closed.requires_grad:  # QR's own derivative fails at zero singular values
                inverse = torch.linalg.pinv(factor, rtol=1e3 * torch.finfo(factor.dtype).eps)
                change = (closed - closed.detach()) @ inverse
                basis = basis + change - basis @ (basis.T @ change)
            result.append(basis.unflatten(0, opened.shape[:2]))
            overlap = basis.T @ opened.flatten(0, 1)
        return [*result, carry(overlap, cores[-1])]


def follow(source: Train, target: Train) -> Train:
    """`target`'s own cores, carrying the derivative of the nearly equal `source`.

    This stands in for differentiating an SVD, which fails at repeated singular values. The
    derivative is projected on the tangent space at the canonical `target`.
    """
    if not (torch.is_grad_enabled() and source.requires_grad):
        return target
    space = TangentSpace(target)
    parts = space.components(source.times(math.exp(source.log_scale - target.log_scale)).cores)
    cores = []
    for core, bond, part in zip(space.right, space.bonds, parts, strict=True):
        inverse = torch.linalg.pinv(bond, rtol=8 * target.eps)
        cores.append(core + carry(inverse, part - part.detach()))
    return Train(cores, target.log_scale)
