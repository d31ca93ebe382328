"""The equation on a mesh, from its coefficients' values alone.

A density obeys u_t = −∇·J with J = f u − ∇·(D u), and a scalar u_t = −w·∇u + ∇·(σ ∇u) + R. Only
products are differentiated, so mass is conserved to rounding error, but for what the sponge takes.
Off the support, coefficients are scaled down to their size on it, so that they do not set the step.
"""

from __future__ import annotations

import math
from copy import copy
from functools import cached_property

import torch
from torch import Tensor

from torchflow.control.state import Plan
from torchflow.engines.dense.axes import Interval, Window
from torchflow.engines.dense.coefficients import Coefficients, reaction_at
from torchflow.engines.dense.mesh import Mesh
from torchflow.engines.dense.product import Product
from torchflow.operators.dynamics import Unsound

_SPONGE = 0.5  # of the fastest local rate across a window's end: more would shorten the step
_HEADROOM = 1.15  # over the fastest rate on the support, so that the support has room to move
_BLOCK = 1 << 16  # entries of the matrix made at a time, so that the work stays in cache


def _taper(rate: Tensor, support: Tensor) -> Tensor:
    return (_HEADROOM * (rate * support).max() / rate).nan_to_num_(1.0).clamp_max_(1)


class Operator:
    """The right-hand side at one time."""

    def __init__(self, plan: Plan, mesh: Mesh, given: Coefficients, support: Tensor) -> None:
        self.plan, self.mesh, self.given, self._density = plan, mesh, given, plan.model.density
        self._slowing = _taper(given.crossing_rate(given.velocity), support)
        self.velocity, self.diffusion = given.velocity * self._slowing, given.diffusion
        self._thinning: Tensor | float = 1.0
        if not given.uniform:
            self._thinning = _taper(given.damping_rate(given.diffusion), support)
            self.diffusion = {pair: c * self._thinning for pair, c in given.diffusion.items()}
        self.sponge = self._sponge()
        self._balanced: dict[torch.dtype, Product] = {}
        self.open: Tensor | None = None  # 0 on absorbing walls
        self._add_walls()

    def _sponge(self) -> Tensor:
        mesh, total = self.mesh, torch.zeros_like(self.velocity[0])
        for k, axis in enumerate(mesh.axes):
            if isinstance(axis, Window):
                wavenumber = math.pi / axis.spacing
                rate = self.velocity[k].abs() + self.diffusion.get((k, k), 0.0) * wavenumber / 2
                total.addcmul_(rate, mesh.spread(axis.sponge, k), value=_SPONGE * wavenumber)
        return total

    def _add_walls(self) -> None:
        self._growth = -self.sponge
        walled = [(k, axis) for k, axis in enumerate(self.mesh.axes) if isinstance(axis, Interval)]
        for k, axis in walled:
            for end, normal, kind in zip((0, -1), (-1, 1), axis.ends, strict=True):
                if kind == "absorbing":
                    self.open = torch.ones_like(self.sponge) if self.open is None else self.open
                    self.open.select(k, end).zero_()
                elif not self._density:  # what the velocity would carry through the wall comes back
                    flow = self.velocity[k].select(k, end) * (normal / axis.weights[end])
                    self._growth.select(k, end).add_(flow)

    @cached_property
    def altered(self) -> Tensor:
        """1 where the coefficients are not the equation's own."""
        return (self._slowing * self._thinning < 1).to(self.sponge.dtype)

    @cached_property
    def rates(self) -> tuple[float, float]:
        """About the largest imaginary part of an eigenvalue, and the largest real part."""
        given = self.given
        damping = given.damping_rate(self.diffusion, local=True) + self._growth.abs()
        fastest = torch.stack([given.crossing_rate(self.velocity, local=True).max(), damping.max()])
        transport, diffusion = fastest.tolist()
        return transport, diffusion

    def drain(self, u: Tensor) -> Tensor:
        """The row [N] that gives the rate at which the sponge takes mass, as a share of u's."""
        weights = self.mesh.weights.flatten()
        return self.sponge.flatten() * weights / (u.flatten().abs() @ weights)

    @property
    def products(self) -> int:
        """How many matrices one `linear` applies."""
        d, entries = self.mesh.dimension, len(self.diffusion)
        return min(d + entries, 2 * d) if self.given.uniform or not self._density else d + entries

    def _product(
        self, dtype: torch.dtype, without: int | None = None, balanced: bool = False
    ) -> Product:
        parts = self._growth, self.velocity, self.diffusion, self.open
        return Product(self.mesh, self._density, *parts, dtype, without, balanced)

    @cached_property
    def linear(self) -> Product:
        """All but the reaction."""
        return self._product(torch.float64)

    def balanced(self, dtype: torch.dtype) -> Product:
        """The same on values times the roots of the weights, where diffusion is symmetric."""
        if dtype not in self._balanced:
            self._balanced[dtype] = self._product(dtype, balanced=True)
        return self._balanced[dtype]

    def later(self, given: Coefficients) -> Operator:
        """With the coefficients of a nearby time, but this one's sponge and taper."""
        other = copy(self)
        vars(other).pop("linear", None)
        other.given, other.velocity = given, given.velocity * self._slowing
        other.diffusion = given.diffusion
        if not given.uniform:
            other.diffusion = {pair: c * self._thinning for pair, c in given.diffusion.items()}
        if not self._density:
            other._add_walls()
        return other

    def reaction(self, u: Tensor, log_scale: float) -> Tensor:
        """R for the field exp(log_scale) · u, in the same units."""
        rate = reaction_at(self.plan, self.given.t, self.mesh.points, u.flatten(), log_scale)
        return rate.view_as(u) if self.open is None else rate.view_as(u) * self.open

    def growth(self, u: Tensor, log_scale: float) -> Tensor:
        """∂R/∂u, by a difference."""
        step = torch.finfo(self.plan.model.dtype).eps ** 0.5 * u.abs().max()
        return (self.reaction(u + step, log_scale) - self.reaction(u, log_scale)) / step

    def require_sound(self, u: Tensor) -> None:
        where = self.given.unsound
        if where is not None and (u * where).norm() > self.plan.tol * u.norm():
            raise Unsound.in_coefficients()

    def __call__(self, u: Tensor, log_scale: float) -> Tensor:
        rate = self.linear(u)
        return rate if self.plan.model.reaction is None else rate.add_(self.reaction(u, log_scale))

    def blocks(self, k: int | None) -> Tensor:
        """The linear part's matrices [n_k, M, M] within each slice across axis k, without the
        derivatives along it. For None, the whole matrix [1, N, N]."""
        mesh, count = self.mesh, 1 if k is None else self.mesh.shape[k]
        size = mesh.size // count
        rest = [1 if j == k else n for j, n in enumerate(mesh.shape)]
        units = torch.diag(self.sponge.new_ones(size)).view(size, *rest)
        result, product = self.sponge.new_empty(count, size, size), self._product(torch.float64, k)
        for start in range(0, size, step := max(_BLOCK // mesh.size, 1)):
            part = units[start : start + step].expand(-1, *mesh.shape).contiguous()
            columns = product(part).movedim(1 + (k or 0), 1).reshape(len(part), count, size)
            result[:, :, start : start + step] = columns.permute(1, 2, 0)
        return result
