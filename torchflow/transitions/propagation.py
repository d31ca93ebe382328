"""A batch of starts on one still mesh of polynomial pieces."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchflow.calculus import pull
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
_CROWD = 4  # pairs for each entry of their row, from which its gradient is had entry by entry
_COSTED = 16  # rows, whose stiffest stands for all
_DEGREES = (24, 32)  # of a series in solves, coarse and fine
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
    solves: bool = False  # of the matrices, which then differ by pair, only factors are needed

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

    @cached_property
    def shared(self) -> bool:
        """Whether one operator serves all the pairs, at all times."""
        rows, same = self.pairs.rows, self.sde.steady and self.pairs.alike and not self.solves
        crowd = self.matrices and len(rows) > _CROWD * rows[0].numel()
        return same and (crowd or not rows.requires_grad)

    @property
    def rows(self) -> Tensor:
        return self.pairs.rows[: 1 if self.shared else None]

    @property
    def times(self) -> Tensor:
        if self.sde.steady:
            return self.pairs.t0[: len(self.rows)]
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
        ratio = float(self.pairs.duration.max() / self.pairs.duration.min()) if self.shared else 1
        return _LEVELS + self.fine + math.ceil(math.log2(self.steps * ratio))

    @torch.no_grad()
    def costs(self) -> tuple[float, float]:
        """The seconds that it would take by matrices, and by series."""
        mesh, count = self.mesh, len(self.pairs)
        rows = self.pairs.some_rows(_COSTED)
        t, x = self.times[:1].expand(len(rows)), mesh.points.expand(len(rows), -1, -1)
        drift, noise, _ = self.sde.sound(t, x, rows)
        parts = 1 if self.sde.steady else 2 * (self.edges.shape[1] - 1)
        bounds = (rate.max() for rate in batches.rates(mesh, self._terms(drift, noise)))
        products = polynomial.products(*(rate * self.pairs.duration / parts for rate in bounds))
        product = (count * mesh.size + batches.CALL) * sum(n + _PASS for n in mesh.shape)
        series = _ROW_COST * parts * float(products.mean()) * product
        if mesh.size > _MAX_MATRIX:
            return math.inf, series
        if self.solves:
            work = count * (mesh.size + self.steps * _PASS)
        elif self.sde.steady:
            work = (mesh.size * (1 if self.pairs.alike else count) + count) * (self._squarings + 8)
        else:  # an inverse, and then products with a vector, which are bound by memory
            work = count * parts * 4 * (mesh.size + _PASS)
        return _ROW_COST * mesh.size**2 * work, series

    def chunks(self) -> tuple[Tensor, ...]:
        order, size = self.pairs.duration.argsort(), self.mesh.size
        if not self.matrices:
            return order.split(max(batches.CACHED // size, 1))
        if self.shared:
            return (order,)
        return order.split(max(_BATCH_OF_MATRICES // (size**2 * self.edges.shape[1]), 1))

    def _advance(self, drift: Tensor, noise: Tensor, x0: Tensor) -> Tensor:
        """The stored values [B, n_1, …, n_d] at t1."""
        mesh, terms, steady = self.mesh, self._terms(drift, noise), self.sde.steady
        u, durations = batches.point_masses(mesh, x0), self.pairs.duration
        if self.matrices and self.shared:
            check_time()
            matrix = batches.operator_of(mesh, terms * durations.max()).linear.matrix()[0]
            exponential = Exponential(matrix, self._squarings, stiff=True)
            if durations.min() == durations.max():
                return (u.flatten(1) @ exponential.power()).view_as(u)
            return exponential.at(u.flatten(1), durations / durations.max()).view_as(u)
        if steady:
            exponents = terms[:, None]
        else:
            exponents = magnus.exponents(terms.unflatten(0, (len(u), -1)), self.edges)
        for exponent in (exponents * durations.view(-1, *[1] * terms.ndim)).unbind(1):
            if self.matrices and self.solves:
                u = batches.by_solves(mesh, exponent, u, self.steps // 2, _DEGREES[self.fine])
            elif self.matrices:
                check_time()
                matrix = batches.operator_of(mesh, exponent).linear.matrix()
                step = Exponential(matrix, self._squarings if steady else _LEVELS, stiff=True)
                rows = u.flatten(1)[:, None]
                u = (rows @ step.power() if steady else step.in_steps(rows)).view_as(u)
            else:
                u = batches.by_series(mesh, exponent, u, self.sde.plan.tol)
        return u

    @torch.no_grad()
    def densities(self) -> tuple[Tensor, Tensor]:
        """The stored values at t1, and for each pair where a coefficient is undefined."""
        u = self.pairs.t0.new_empty(len(self.pairs), *self.mesh.shape)
        undefined = torch.zeros_like(u, dtype=torch.bool)
        for index in self.chunks():
            batch = self[index]
            drift, noise, good = self.sde.sound(batch.times, batch.points(), batch.rows)
            u[index] = batch._advance(drift, noise, batch.pairs.x0)
            undefined[index] = ~good.view(len(batch.rows), -1, *self.mesh.shape).all(1)
        return u, undefined

    def log_densities(self, drift: Tensor, noise: Tensor, x0: Tensor, x1: Tensor) -> Tensor:
        return batches.values_at(self.mesh, self._advance(drift, noise, x0), x1).log()

    def _with_gradient(self, values: Tensor) -> Tensor:
        rows = self.pairs.rows
        if not (self.shared and rows.requires_grad):
            return super()._with_gradient(values)
        # One operator would give only the sum of the rows' gradients.
        fixed = replace(self, pairs=replace(self.pairs, rows=rows.detach()))
        change = (rows - rows.detach()).reshape(len(rows), -1)
        return fixed._with_gradient(values) + (change * self._slopes_in_the_row()).sum(1)

    def _slopes_in_the_row(self) -> Tensor:
        """Of each log density [B, k], in the k entries of the row that they share. Σ weights · logs
        has a slope that is linear in the weights, and a second backward pass takes it apart."""
        pairs, x, d = self.pairs.detach(), self.mesh.points, self.mesh.dimension
        own = self.rows.detach().repeat_interleave(len(x), 0).requires_grad_()  # one for each node
        drift, noise, _ = self.sde.sound(self.times.expand(len(x)), x[:, None], own)
        flat = torch.cat([drift.flatten(1), noise.flatten(1)], 1)
        responses = [pull(flat, own, unit, False) for unit in torch.diag(torch.ones_like(flat[0]))]
        flat = flat.detach().T.requires_grad_()
        parts = flat[:d].T[None], flat[d:].T.view(1, -1, d, d)
        logs = self.log_densities(*parts, pairs.x0, pairs.x1)
        weights = torch.zeros_like(logs, requires_grad=True)
        slope = pull(logs, flat, weights, True).flatten()
        sums = slope @ torch.cat(responses).view(len(slope), -1)
        return torch.stack([pull(one, weights, x.new_ones(()), False) for one in sums], 1)
