"""Products with an operator's linear part, in as few calls as its form allows."""

import math
from collections.abc import Callable
from copy import copy

import torch
from torch import Tensor

from torchflow.engines.dense import faces
from torchflow.engines.dense.coefficients import Entries
from torchflow.engines.dense.faces import Face
from torchflow.engines.dense.mesh import Mesh

Adder = Callable[[Tensor, Tensor], object]  # total += a matrix along one axis of the values


def _adder(matrix: Tensor, after: int) -> Adder:
    """For the axis that `after` entries follow. Nothing is transposed but the matrix."""
    n, turned = len(matrix), matrix.T

    def add(total: Tensor, values: Tensor) -> object:
        if total.ndim == 2:
            return total.addmm_(values, turned) if after == 1 else total.addmm_(matrix, values)
        if after == 1:
            return total.view(-1, n).addmm_(values.view(-1, n), turned)
        stack = total.view(-1, n, after)
        return stack.baddbmm_(matrix.expand(len(stack), n, n), values.view_as(stack))

    return add


class Product:
    """u ↦ growth · u − ∇·(velocity u − ∇·(D u)) for a `density`, and otherwise
    growth · u − velocity·∇u + ∇·(D ∇u), on contiguous values [..., n_1, …, n_d].

    The result is zero where `open` is. Derivatives along the axis `without` are left out. A
    `balanced` product acts on values times the roots of the quadrature weights.
    """

    def __init__(
        self,
        mesh: Mesh,
        density: bool,
        growth: Tensor,
        velocity: Tensor,
        diffusion: Entries,
        open: Tensor | None,
        walls: list[Face],
        dtype: torch.dtype,
        without: int | None,
        balanced: bool,
    ) -> None:
        self._density, self._growth = density, growth.to(dtype)
        self._open = None if open is None else open.to(dtype)
        self._axes = [k for k in range(mesh.dimension) if k != without]
        self._velocity = velocity.to(dtype).unbind()
        self._diffusion = {
            pair: entry if isinstance(entry, float) else entry.to(dtype)
            for pair, entry in diffusion.items()
            if without not in pair
        }

        def adder(matrix: Tensor, k: int) -> Adder:
            matrix = mesh.axes[k].balanced(matrix) if balanced else matrix
            return _adder(matrix.to(dtype), math.prod(mesh.shape[k + 1 :]))

        self._outer = [adder(axis.convergence, k) for k, axis in enumerate(mesh.axes)]
        self._terms: list[tuple[Tensor | None, Adder]] | None = None
        mixed = not density or any(k != j for k, j in self._diffusion)
        terms = [*walls, *(faces.penalties(mesh, density, diffusion) if mixed else ())]
        self._faces = [face.adder(mesh, dtype, balanced) for face in terms if face.axis != without]
        if mixed:
            self._inner = [adder(axis.gradient, k) for k, axis in enumerate(mesh.axes)]
            return
        # Without mixed derivatives, each term takes one matrix.
        self._terms = [(self._velocity[k], self._outer[k]) for k in self._axes]
        for (k, _), entry in self._diffusion.items():
            second, uniform = mesh.axes[k].laplacian, isinstance(entry, float)
            add = adder(second * entry if uniform else second, k)
            self._terms.append((None if isinstance(entry, float) else entry, add))

    def with_velocity(self, velocity: Tensor) -> "Product":
        """The same, with no new matrices to make."""
        other = copy(self)
        other._velocity = velocity.to(self._growth.dtype).unbind()
        if self._terms is not None:
            carried = [(other._velocity[k], self._outer[k]) for k in self._axes]
            other._terms = [*carried, *self._terms[len(carried) :]]
        return other

    def __call__(self, u: Tensor, out: Tensor | None = None) -> Tensor:
        out = torch.mul(u, self._growth, out=out)
        if self._terms is None:
            self._add_fluxes(u, out)
        for coefficient, add in self._terms or ():
            add(out, u if coefficient is None else u * coefficient)
        for add in self._faces:
            add(out, u)
        return out if self._open is None else out.mul_(self._open)

    def _slope(self, u: Tensor, k: int) -> Tensor:
        slope = torch.zeros_like(u)
        self._inner[k](slope, u)
        return slope

    def _add_fluxes(self, u: Tensor, out: Tensor) -> None:
        varying = self._density and not all(isinstance(c, float) for c in self._diffusion.values())
        slopes = {} if varying else {k: self._slope(u, k) for k in self._axes}
        for k in self._axes:
            if self._density:
                flux = u * self._velocity[k]
            else:
                flux = torch.zeros_like(u)
                out.addcmul_(self._velocity[k], slopes[k], value=-1)
            for j in self._axes:
                entry = self._diffusion.get((k, j))
                if isinstance(entry, Tensor) and not varying:
                    flux.addcmul_(slopes[j], entry, value=-1)
                elif entry is not None and varying:
                    self._inner[j](flux, u * -entry)
                elif isinstance(entry, float):
                    flux.sub_(slopes[j], alpha=entry)
            self._outer[k](out, flux)
