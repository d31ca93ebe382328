"""A batch of starts on one still mesh of polynomial pieces."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchflow.clock import check_time
from torchflow.integrate import magnus, polynomial
from torchflow.integrate.exponential import Exponential
from torchflow.mesh.mesh import Mesh
from torchflow.space.frames import Frame
from torchflow.space.layout import Layout
from torchflow.transitions import batches, schedule
from torchflow.transitions.elements import line_of

_MAX_MATRIX = 2700  # nodes: its backward pass then needs about 2 GB
_BATCH_OF_MATRICES = 1 << 21  # entries
_LEAK = 4.0  # the flux through a coarse mesh's open end, in D u / (the last piece's length)
_LEVELS = 2  # the exponential of a matrix takes 2^levels rational steps, at least
# Of a product of matrices, per entry and row, in about the seconds of one core.
_ROW_COST = 6e-11
_PASS = 150  # the cost of moving a value through memory, in entries of a row


@dataclass(frozen=True, eq=False)
class Propagation(batches.Batch):
    """One of two discretisations, whose difference estimates the error.

    The `fine` one has two more points in each piece, and shorter steps in time. At its open ends
    only the drift carries mass out, whereas the coarse one also loses much of what diffuses there.
    So if the two agree, those ends do not matter.
    """

    layouts: tuple[Layout, ...]
    steps: int  # of the Magnus scheme, between two knots
    fine: bool
    matrices: bool = False  # whether it advances by dense exponentials, or else by series

    @cached_property
    def mesh(self) -> Mesh:
        like, more = self.pairs.t0, 2 * self.fine
        lines = tuple(line_of(replace(a, points=a.points + more), like) for a in self.layouts)
        return Mesh(lines, Frame.identity(len(lines), like))

    @property
    def shape(self) -> list[int]:
        """About that of the `mesh`, which takes long to build if it is large."""
        return [a.count * (a.points + 2 * self.fine - 1) + 1 for a in self.layouts]

    @cached_property
    def edges(self) -> Tensor:
        return schedule.edges(self.pairs, self.steps + self.fine * (self.steps // 2))

    @property
    def times(self) -> Tensor:
        if self.sde.steady:
            return self.pairs.t0[:1]
        return self.pairs.times(magnus.sample_times(self.edges)).flatten()

    def points(self) -> Tensor:
        return self.mesh.points.expand(len(self.times), -1, -1)

    def _terms(self, drift: Tensor, noise: Tensor) -> Tensor:
        mesh, growth = self.mesh, torch.zeros_like(drift[..., 0])
        for k, line in enumerate(() if self.fine else mesh.lines):
            leak = torch.zeros_like(line.nodes)
            for end, kind in zip((0, -1), line.ends):
                weight = line.scale * line.basis.roots[end] ** 2
                leak[end] = (kind == "open") * _LEAK / (self.layouts[k].lengths[end] * weight)
            growth = growth - noise[..., k, k] * mesh.spread(leak, k).expand(mesh.shape).flatten()
        return batches.terms_of(mesh, growth, drift, noise)

    @property
    def _squarings(self) -> int:
        """Of a steady propagator over the longest duration, whose first step suits the shortest."""
        ratio = float(self.pairs.duration.max() / self.pairs.duration.min())
        return _LEVELS + self.fine + math.ceil(math.log2(self.steps * ratio))

    @torch.no_grad()
    def costs(self) -> tuple[float, float]:
        """The seconds that it would take by matrices, and by series."""
        mesh, count = self.mesh, len(self.pairs)
        drift, noise, _ = self.sde.sound(self.times[:1], mesh.points[None])
        parts = 1 if self.sde.steady else 2 * (self.edges.shape[1] - 1)
        bounds = batches.rates(mesh, self._terms(drift, noise))
        products = polynomial.products(*(rate * self.pairs.duration / parts for rate in bounds))
        product = (count * mesh.size + batches.CALL) * sum(n + _PASS for n in mesh.shape)
        series = _ROW_COST * parts * float(products.mean()) * product
        if mesh.size > _MAX_MATRIX:
            return math.inf, series
        if self.sde.steady:
            rows = (mesh.size + count) * (self._squarings + 8)
        else:  # an inverse, and then products with a vector, which are bound by memory
            rows = count * parts * 4 * (mesh.size + _PASS)
        return _ROW_COST * mesh.size**2 * rows, series

    def chunks(self) -> tuple[Tensor, ...]:
        order, size = self.pairs.duration.argsort(), self.mesh.size
        if not self.matrices:
            return order.split(max(batches.CACHED // size, 1))
        if self.sde.steady:
            return (order,)
        return order.split(max(_BATCH_OF_MATRICES // (size**2 * self.edges.shape[1]), 1))

    def _advance(self, drift: Tensor, noise: Tensor, x0: Tensor) -> Tensor:
        """The stored values [B, n_1, …, n_d] at t1."""
        mesh, terms = self.mesh, self._terms(drift, noise)
        u, durations = batches.point_masses(mesh, x0), self.pairs.duration
        if self.matrices and self.sde.steady:
            check_time()
            matrix = batches.operator_of(mesh, terms * durations.max()).linear.matrix()[0]
            exponential = Exponential(matrix, self._squarings, stiff=True)
            if durations.min() == durations.max():
                return (u.flatten(1) @ exponential.power()).view_as(u)
            return exponential.at(u.flatten(1), durations / durations.max()).view_as(u)
        if self.sde.steady:
            exponents = terms[:, None]
        else:
            exponents = magnus.exponents(terms.unflatten(0, (len(u), -1)), self.edges)
        for exponent in (exponents * durations.view(-1, *[1] * terms.ndim)).unbind(1):
            if self.matrices:
                check_time()
                matrix = batches.operator_of(mesh, exponent).linear.matrix()
                rows = Exponential(matrix, _LEVELS, stiff=True).in_steps(u.flatten(1)[:, None])
                u = rows.view_as(u)
            else:
                u = batches.by_series(mesh, exponent, u, self.sde.plan.tol)
        return u

    @torch.no_grad()
    def densities(self) -> tuple[Tensor, Tensor]:
        """The stored values at t1, and the nodes at which a coefficient is undefined."""
        u = self.pairs.t0.new_empty(len(self.pairs), *self.mesh.shape)
        undefined = torch.zeros_like(self.mesh.points[:, 0], dtype=torch.bool)
        for index in self.chunks():
            batch = self[index]
            drift, noise, good = self.sde.sound(batch.times, batch.points())
            u[index] = batch._advance(drift, noise, batch.pairs.x0)
            undefined |= ~good.all(0)
        return u, undefined.view(self.mesh.shape)

    def log_densities(self, drift: Tensor, noise: Tensor, x0: Tensor, x1: Tensor) -> Tensor:
        return batches.values_at(self.mesh, self._advance(drift, noise, x0), x1).log()
