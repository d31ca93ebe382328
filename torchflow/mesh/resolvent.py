"""Solve (I − γ A) x = b on a mesh.

A small mesh is factorised whole, and a larger one is left to GMRES. Where nodes crowd at walls or
faces, diffusion makes the stiffness, and its mean along each axis is the preconditioner. On even
nodes the drift does, and it is the same operator with finite volumes along one axis, which is block
tridiagonal and so cheap to factorise.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchflow.deterministic import median
from torchflow.integrate.arnoldi import gmres
from torchflow.integrate.linear import full_float32
from torchflow.mesh import cost
from torchflow.mesh.coefficients import Coefficients
from torchflow.mesh.mesh import Mesh, Move
from torchflow.mesh.operator import Operator
from torchflow.space.frames import Frame

_SINGLE = 3e-4  # the least tol at which a preconditioner's rounding to float32 does not show
_BLOCK = 1 << 16  # entries of the blocks made at a time, so that the work stays in cache
_ROWS = 100  # up to which slices share a block: a smaller product costs no less to call
_BAND = 1.5  # the ratio of the rates that share an inverse
_LEAST = 1e-12  # of the largest diffusion: keeps a scaling by its root invertible


def _along(operator: Operator, k: int) -> tuple[Tensor, Tensor]:
    """The velocity and the diffusion along axis k, as profiles [n_k, M]."""
    velocity, entry = operator.coefficients.velocity[k], operator.coefficients.diffusion.get((k, k))
    diffusion = torch.zeros_like(velocity) + (0.0 if entry is None else entry)
    return operator.mesh.profile(velocity, k), operator.mesh.profile(diffusion, k)


def _coupling(operator: Operator, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """The three diagonals [n_k, M] of A's part along an even axis k, upwinded where diffusion is
    weak."""
    line, (velocity, diffusion), density = (
        operator.mesh.lines[k],
        _along(operator, k),
        operator.density,
    )
    gap = line.length / line.n
    speed, mean = (velocity[1:] + velocity[:-1]).abs() / 2, (diffusion[1:] + diffusion[:-1]) / 2
    extra = (speed * gap / 2 - mean).clamp_min(0)
    # The flux through each face is forward · u_i − backward · u_{i+1}.
    forward = (((diffusion[:-1] if density else mean) + extra) / gap + velocity[:-1] / 2) / gap
    backward = (((diffusion[1:] if density else mean) + extra) / gap - velocity[1:] / 2) / gap
    first, last = (0, 0, 1, 0), (0, 0, 0, 1)
    own = -pad(forward, last if density else first) - pad(backward, first if density else last)
    below, above = (backward, forward) if operator.transposed else (forward, backward)
    return pad(below, first), own, pad(above, last)


def _blocks(operator: Operator, k: int) -> Tensor:
    """A's matrices [n_k, M, M] within each slice across axis k, without its terms along it."""
    mesh, product = operator.mesh, operator.linear.without(k)
    count, size = mesh.shape[k], mesh.size // mesh.shape[k]
    rest = [1 if j == k else n for j, n in enumerate(mesh.shape)]
    units = torch.diag(mesh.like.new_ones(size)).view(size, *rest)
    result, step = units.new_empty(count, size, size), max(_BLOCK // mesh.size, 1)
    for start in range(0, size, step):
        part = units[start : start + step].expand(-1, *mesh.shape).contiguous()
        columns = product(part).movedim(1 + k, 1).reshape(len(part), count, size)
        result[:, :, start : start + step] = columns.permute(1, 2, 0)
    return result


def _grouped(below: Tensor, blocks: Tensor, above: Tensor, group: int) -> Tensor:
    """The diagonal blocks if each spans a `group` of slices. Identities fill up the last."""
    if group == 1:
        return blocks
    size, spare = blocks.shape[1], -len(blocks) % group
    identities = torch.diag(blocks.new_ones(size)).expand(spare, -1, -1)
    parts = torch.cat([blocks, identities]).view(-1, group, size, size)
    whole = torch.diag_embed(parts.movedim(1, -1), 0, 1, 3).reshape(-1, group * size, group * size)
    below, above = (pad(part, (0, 0, 0, spare)).view(len(whole), -1) for part in (below, above))
    whole.diagonal(-size, 1, 2).copy_(below[:, size:])
    whole.diagonal(size, 1, 2).copy_(above[:, :-size])
    return whole


class _BlockTridiagonal:
    """Thomas's algorithm. A block meets the one before it only in its first slice."""

    def __init__(self, operator: Operator, shift: float, single: bool) -> None:
        k, self._shape = cost.swept_axis(operator.mesh), operator.mesh.shape
        below, own, above = (-shift * part for part in _coupling(operator, k))
        blocks, self._axis = _blocks(operator, k).mul_(-shift), k - operator.mesh.dimension
        blocks.diagonal(dim1=1, dim2=2).add_(1 + own)
        if single and full_float32(blocks):  # reading the blocks is most of a solve's time
            blocks, below, above = blocks.float(), below.float(), above.float()
        size, group = blocks.shape[1], max(_ROWS // blocks.shape[1], 1)
        blocks = _grouped(below, blocks, above, group)
        below, above = below[group::group], above[group - 1 :: group]
        for i, block in enumerate(blocks):
            if i:
                weights = below[i - 1, :, None] * above[i - 1]
                block[:size, :size].addcmul_(blocks[i - 1, -size:, -size:], weights, value=-1)
            block.copy_(torch.linalg.inv_ex(block).inverse)
        self._given, self._found = given, found = blocks.new_zeros(2, *blocks.shape[:2])
        self._first, self._spare = blocks[0], blocks.new_empty(size)
        # Slicing costs as much as these small products, so it is done once.
        forward = given[1:, :size], below, found[:, -size:], blocks[1:], given[1:], found[1:]
        self._forward = list(zip(*forward))
        self._backward = list(zip(found[1:, :size], above, blocks[:, :, -size:], found))[::-1]

    def __call__(self, b: Tensor, out: Tensor) -> None:
        for given, result in zip(b.view(-1, *self._shape), out.view(-1, *self._shape)):
            self._substitute(given.movedim(self._axis, 0), result.movedim(self._axis, 0))

    def _substitute(self, b: Tensor, out: Tensor) -> None:
        self._given.view(-1)[: b.numel()].view(b.shape).copy_(b)
        torch.mv(self._first, self._given[0], out=self._found[0])
        for head, below, before, inverse, given, found in self._forward:
            head.addcmul_(below, before, value=-1)
            torch.mv(inverse, given, out=found)
        for after, above, inverse, found in self._backward:
            found.addmv_(inverse, torch.mul(above, after, out=self._spare), alpha=-1)
        out.copy_(self._found.view(-1)[: b.numel()].view(b.shape))


class MeanDiffusion:
    """The sum of each axis's own diffusion, averaged over the other axes, in its eigenvectors. The
    axis `without` is left out."""

    def __init__(self, operator: Operator, without: int | None = None) -> None:
        self._mesh, self._turns, self.rates = operator.mesh, [], operator.mesh.like.new_zeros(())
        for k, line in enumerate(operator.mesh.lines):
            if k == without:
                continue
            mean, basis = _along(operator, k)[1].mean(1) / line.scale**2, line.basis
            both = (mean * mean[:, None]).sqrt()
            if operator.density:  # ∂²(D u) is symmetric on √D u
                left = (mean + _LEAST * mean.max()).sqrt() if mean.any() else 1 + mean
                matrix = basis.laplacian * both
                if line.singular:  # without the term that is dropped at a zero, for symmetry
                    matrix -= basis.divergence @ (basis.gradient + basis.divergence.T) * both
            else:
                slopes, left = basis.gradient, torch.ones_like(mean)
                matrix = (basis.laplacian + slopes.T @ slopes) * both - (slopes.T * mean) @ slopes
            if basis.sponge is not None:  # a window's sponge is as stiff as its diffusion
                growth = operator.mesh.profile(operator.linear.diagonal, k).mean(1)
                matrix = matrix + torch.diag((growth - growth.median()) * (basis.sponge > 0))
            values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
            left = 1 / left if operator.transposed else left
            self._turns.append((k, vectors.T * left, vectors / left[:, None]))
            self.rates = self.rates + self._mesh.spread(values.clamp_max(0), k)

    def filtered(self, values: Tensor, gains: Move) -> Tensor:
        """The `values` with `gains` applied to their parts along the eigenvectors."""
        for k, there, _ in self._turns:
            values = self._mesh.apply(there, values, k)
        values = gains(values)
        for k, _, back in self._turns:
            values = self._mesh.apply(back, values, k)
        return values


def _line_solves(operator: Operator, k: int, shift: float, rates: Tensor) -> Move:
    """(I − shift · (A_k + λ c))⁻¹ along axis k, for the `rates` λ of the other axes' modes.

    A_k is the mean operator along it, and c the profile of the other axes' diffusion. Modes of
    about one rate share an inverse.
    """
    mesh, given, axis = operator.mesh, operator.coefficients, k - operator.mesh.dimension
    velocity, diffusion = (part.mean(1) for part in _along(operator, k))
    growth = median(mesh.profile(operator.linear.diagonal, k), 1).clamp_max(0)
    line = Mesh((mesh.lines[k],), Frame.identity(1, mesh.like))
    mean = Coefficients([velocity], {(0, 0): diffusion}, growth)
    matrix = replace(operator, mesh=line, coefficients=mean).linear.matrix()
    others = (c for (i, j), c in given.diffusion.items() if i == j != k)
    across = mesh.profile(torch.zeros_like(mesh.roots) + sum(others), k).mean(1)
    across = (across / across.mean()).nan_to_num(0.0)
    levels = (-shift * rates * across.max()).log1p() / math.log(_BAND)
    levels, order = levels.round().flatten().sort()
    levels, counts = levels.unique_consecutive(return_counts=True)
    diagonals = 1 + (_BAND ** levels[:, None] - 1) * (across / across.max()).nan_to_num(0.0)
    inverses = torch.linalg.inv_ex(torch.diag_embed(diagonals) - shift * matrix)[0].mT
    sizes, back = counts.tolist(), order.argsort()

    def solves(values: Tensor) -> Tensor:
        moved = values.movedim(axis, -1)
        bands = moved.reshape(-1, len(order), mesh.shape[k])[:, order].split(sizes, 1)
        found = torch.cat(list(map(torch.matmul, bands, inverses)), 1)[:, back]
        return found.view_as(moved).movedim(-1, axis)

    return solves


def is_whole(operator: Operator) -> bool:
    """Whether its dense matrix is factorised. A batch's matrices are so only on a line."""
    mesh = operator.mesh
    batch = operator.coefficients.velocity[0].ndim > mesh.dimension
    return mesh.dimension == 1 if batch else cost.factorised_whole(mesh)


class Resolvent:
    """(I − shift · A)⁻¹ on values [..., n_1, …, n_d], for solves that need no more than `tol`."""

    def __init__(self, operator: Operator, shift: float, tol: float) -> None:
        self.operator, self.shift, self.spent = operator, shift, 0.0
        self._factors: tuple[Tensor, Tensor] | None = None
        if is_whole(operator):
            matrix = operator.linear.matrix() * -shift
            matrix.diagonal(dim1=-2, dim2=-1).add_(1)
            self._factors = torch.linalg.lu_factor_ex(matrix)[:2]
        elif singular := [k for k, line in enumerate(operator.mesh.lines) if line.singular]:
            k = max(singular, key=lambda k: operator.mesh.lines[k].basis.stiffness)
            diffusion = MeanDiffusion(operator, without=k)
            solves = _line_solves(operator, k, shift, diffusion.rates)
            self._precondition = lambda b, out: out.copy_(diffusion.filtered(b, solves))
        elif not operator.mesh.equispaced:
            diffusion, growth = MeanDiffusion(operator), operator.linear.diagonal.median()
            gains = 1 / (1 - shift * (diffusion.rates + growth.clamp_max(0)))
            self._precondition = lambda b, out: out.copy_(diffusion.filtered(b, gains.mul))
        else:
            self._precondition = _BlockTridiagonal(operator, shift, tol >= _SINGLE)

    def _substituted(self, b: Tensor) -> Tensor:
        assert self._factors is not None
        columns = b.reshape(*self._factors[0].shape[:-2], -1, self.operator.mesh.size).mT
        return torch.linalg.lu_solve(*self._factors, columns).mT.reshape(b.shape)

    def solve(self, b: Tensor, out: Tensor, tol: float) -> Tensor:
        """To about the relative error `tol`. Raises `FloatingPointError` if it stalls."""
        if self._factors is not None:
            self.spent += cost.solve(self.operator)
            out.copy_(self._substituted(b))
            if self.operator.mesh.graded:  # rounded factors make mass, and the product makes none
                out.add_(self._substituted(b - out + self.shift * self.operator(out)))
            return out

        def product(x: Tensor, result: Tensor) -> None:
            self.spent += cost.iteration(self.operator)
            self._precondition(self.operator(x).mul_(-self.shift).add_(x), result)

        self._precondition(b, out)
        return out.copy_(gmres(product, out, tol))
