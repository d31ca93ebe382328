"""Solve (I − γ A) x = b on a mesh, for implicit steps.

A small mesh is factorised whole, and a larger one is left to GMRES. Where nodes crowd at walls or
faces, diffusion makes the stiffness, and its mean along each axis is the preconditioner. On even
nodes the drift does, and it is the same operator with finite volumes along one axis, which is block
tridiagonal and so cheap to factorise.
"""

import torch
from torch import Tensor

from torchflow.engines.dense import cost, krylov
from torchflow.engines.dense.operator import Operator

_SINGLE = 3e-4  # the least tol at which a preconditioner's rounding to float32 does not show


def _coupling(operator: Operator, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """The three diagonals [n_k, M] of A's part along axis k, upwinded where diffusion is weak."""
    axis = operator.mesh.axes[k]
    parts = operator.velocity[k], operator.diffusion.get((k, k), 0.0) + 0 * operator.sponge
    velocity, diffusion = (part.movedim(k, 0).flatten(1) for part in parts)
    gaps, cells = axis.nodes.diff()[:, None], axis.weights[:, None]
    speed, mean = (velocity[1:] + velocity[:-1]).abs() / 2, (diffusion[1:] + diffusion[:-1]) / 2
    extra, density = (speed * gaps / 2 - mean).clamp_min(0), operator.plan.model.density
    # The flux through each face is forward · u_i − backward · u_{i+1}.
    forward = ((diffusion[:-1] if density else mean) + extra) / gaps + velocity[:-1] / 2
    backward = ((diffusion[1:] if density else mean) + extra) / gaps - velocity[1:] / 2
    pad = torch.nn.functional.pad
    below, above = pad(forward, (0, 0, 1, 0)) / cells, pad(backward, (0, 0, 0, 1)) / cells
    own = -(pad(forward, (0, 0, 0, 1)) + pad(backward, (0, 0, 1, 0))) / cells
    return below, own if density else -below - above, above


class _BlockTridiagonal:
    def __init__(self, operator: Operator, shift: float, growth: Tensor) -> None:
        self._axis = k = cost.swept_axis(operator.mesh)
        below, own, above = (-shift * part for part in _coupling(operator, k))
        blocks = operator.blocks(k).mul_(-shift)
        blocks.diagonal(dim1=1, dim2=2).add_(1 + own - shift * growth.movedim(k, 0).flatten(1))
        if operator.plan.tol >= _SINGLE:  # reading the blocks is most of a solve's time
            blocks, below, above = blocks.float(), below.float(), above.float()
        self._inverses: list[Tensor] = []
        for i, block in enumerate(blocks):
            if i:
                block.addcmul_(self._inverses[-1], below[i, :, None] * above[i - 1], value=-1)
            self._inverses.append(block.copy_(torch.linalg.inv_ex(block).inverse))
        self._below, self._above = below.unbind(), above.unbind()
        self._work = work = torch.zeros_like(below)
        self._rows, self._spare = work.unbind(), work[0].clone()

    def __call__(self, b: Tensor, out: Tensor) -> None:
        rows, spare, target = self._rows, self._spare, out.movedim(self._axis, 0)
        self._work.view(target.shape).copy_(b.movedim(self._axis, 0))
        for i, (row, inverse) in enumerate(zip(rows, self._inverses)):
            torch.mv(
                inverse,
                torch.addcmul(row, self._below[i], rows[i - 1], value=-1, out=spare),
                out=row,
            )
        for i in range(len(rows) - 2, -1, -1):
            rows[i].addmv_(
                self._inverses[i], torch.mul(self._above[i], rows[i + 1], out=spare), alpha=-1
            )
        target.copy_(self._work.view(target.shape))


class _Separable:
    """The inverse for a sum of diffusions along the axes, in the eigenvectors of each."""

    def __init__(self, operator: Operator, shift: float, growth: Tensor) -> None:
        self._mesh, self._turns, rates = operator.mesh, [], growth.mean().clamp_max(0)
        for k, (values, there, back) in enumerate(operator.diffusion_modes):
            self._turns.append((there, back))
            rates = rates + self._mesh.spread(values, k)
        self._gains = 1 / (1 - shift * rates)

    def __call__(self, b: Tensor, out: Tensor) -> None:
        for k, (there, _) in enumerate(self._turns):
            b = self._mesh.apply(there, b, k)
        b = b * self._gains
        for k, (_, back) in enumerate(self._turns):
            b = self._mesh.apply(back, b, k)
        out.copy_(b)


class Resolvent:
    """(I − shift · (A + growth))⁻¹, where `growth` is a linearised reaction."""

    def __init__(self, operator: Operator, shift: float, growth: Tensor | None = None) -> None:
        self.operator, self.shift = operator, shift
        self._growth = torch.zeros_like(operator.sponge) if growth is None else growth
        self._factors: tuple[Tensor, Tensor] | None = None
        self.spent = 0.0
        if cost.factorised_whole(operator.mesh):
            matrix = operator.blocks(None)[0].mul_(-shift)
            matrix.diagonal().add_(1 - shift * self._growth.flatten())
            self._factors = torch.linalg.lu_factor_ex(matrix)[:2]
        else:
            kind = _Separable if cost.crowded(operator.mesh) else _BlockTridiagonal
            self._preconditioner = kind(operator, shift, self._growth)

    def solve(self, b: Tensor, out: Tensor, tol: float) -> Tensor:
        """To about the relative error `tol`. Raises `FloatingPointError` if it stalls."""
        if self._factors is not None:
            self.spent += cost.solve(self.operator)
            return out.copy_(torch.linalg.lu_solve(*self._factors, b.reshape(-1, 1)).view_as(b))
        diagonal = 1 - self.shift * self._growth

        def product(x: Tensor, result: Tensor) -> None:
            self.operator.plan.clock.check()
            self.spent += cost.iteration(self.operator)
            self._preconditioner(
                self.operator.linear(x).mul_(-self.shift).addcmul_(diagonal, x), result
            )

        self._preconditioner(b, out)
        return out.copy_(krylov.gmres(product, out, tol))
