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
from torchflow.engines.dense import faces
from torchflow.engines.dense.axes import Interval, Window
from torchflow.engines.dense.coefficients import Coefficients, reaction_at
from torchflow.engines.dense.mesh import Mesh
from torchflow.engines.dense.product import Product
from torchflow.operators.dynamics import Unsound

_SPONGE = 0.5  # of the fastest local rate across a window's end: more would shorten the step
_HEADROOM = 1.15  # over the fastest rate on the support, so that the support has room to move
_LEAST = 1e-12  # of the largest diffusion: keeps a scaling by its root invertible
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
        self.sponge, self.reacts = self._sponge(), plan.model.reaction is not None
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
        self.walls = faces.walls(self.mesh, self._density, self.velocity)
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
        rates = self.sponge + faces.leak(self.mesh, self.walls) * self._density
        return rates.flatten() * weights / (u.flatten().abs() @ weights)

    @property
    def products(self) -> int:
        """How many matrices one `linear` applies."""
        d, entries = self.mesh.dimension, len(self.diffusion)
        return min(d + entries, 2 * d) if self.given.uniform or not self._density else d + entries

    def _product(
        self, dtype: torch.dtype, without: int | None = None, balanced: bool = False
    ) -> Product:
        parts = self._growth, self.velocity, self.diffusion, self.open, self.walls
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
        for stale in ("linear", "inflow"):
            vars(other).pop(stale, None)
        other.given, other.velocity = given, given.velocity * self._slowing
        other.diffusion = given.diffusion
        if not given.uniform:
            other.diffusion = {pair: c * self._thinning for pair, c in given.diffusion.items()}
        if not self._density or self.walls:
            other._add_walls()
        elif given.uniform and self.given.uniform and given.diffusion == self.given.diffusion:
            other.linear = self.linear.with_velocity(other.velocity)
        return other

    def folded(self, rate: Tensor, source: Tensor) -> Operator:
        """With the reaction rate · u + source counted in the linear part and in the inflow."""
        other = copy(self)
        for stale in ("linear", "rates"):
            vars(other).pop(stale, None)
        other._growth, other._balanced = self._growth + rate, {}
        other.reacts = False
        if source.any():
            source = source if self.open is None else source * self.open
            other.inflow = source if self.inflow is None else source + self.inflow
        return other

    @cached_property
    def inflow(self) -> Tensor | None:
        """What the values held at walls add to u_t."""
        rate = faces.inflow(self.mesh, self._density, self.velocity, self.diffusion, self.walls)
        return rate if rate is None or self.open is None else rate * self.open

    @cached_property
    def diffusion_modes(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each axis, its own diffusion averaged over the others: the eigenvalues, and the
        matrices from values to the eigenvectors' weights and back."""
        modes = []
        for k, axis in enumerate(self.mesh.axes):
            entry = (self.diffusion.get((k, k), 0.0) + 0 * self.sponge).movedim(k, 0)
            mean, roots = entry.reshape(axis.n, -1).mean(1), axis.weights.sqrt()
            left = (mean + _LEAST * mean.max()).sqrt() if mean.any() else 1 + mean
            matrix = axis.balanced(axis.laplacian) * mean.sqrt() * mean.sqrt()[:, None]
            if not self._density:
                slopes, left = axis.balanced(axis.gradient), torch.ones_like(mean)
                matrix = (
                    (axis.balanced(axis.laplacian) + slopes.T @ slopes)
                    * mean.sqrt()
                    * mean.sqrt()[:, None]
                )
                matrix = matrix - (slopes.T * mean) @ slopes
            if self.open is not None:
                kept = self.open.movedim(k, 0).reshape(axis.n, -1).amax(1)
                matrix = matrix * kept * kept[:, None]
            values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
            modes.append(
                (values.clamp_max(0), vectors.T * left * roots, vectors / (left * roots)[:, None])
            )
        return modes

    def blurred(self, values: Tensor, time: float) -> Tensor:
        """About what diffusion alone leaves of `values` [..., n_1, …, n_d] after the time."""
        for k, (rates, there, back) in enumerate(self.diffusion_modes):
            values = self.mesh.apply((back * torch.exp(time * rates)) @ there, values, k)
        return values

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
        if self.inflow is not None:
            rate.add_(self.inflow, alpha=math.exp(-log_scale))
        return rate.add_(self.reaction(u, log_scale)) if self.reacts else rate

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
