"""A batch of starts on one still mesh of polynomial pieces."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchflow.integrate import magnus
from torchflow.space.frames import Frame
from torchflow.transitions import exponential, schedule
from torchflow.transitions.coefficients import Sde
from torchflow.transitions.deferred import through_coefficients
from torchflow.transitions.generator import Generator, contracted, outer, terms_of
from torchflow.transitions.mesh import Mesh
from torchflow.transitions.pairs import Pairs
from torchflow.transitions.pieces import Pieces

_MAX_MATRIX = 2700  # unknowns: its backward pass then needs about 2 GB
_BATCH = 1 << 17  # values that advance together, so that they stay in cache
_BATCH_OF_MATRICES = 1 << 21  # entries
_LEAK = 4.0  # the end's last piece, over the distance at which a leak is as an absorbing wall
_SERIES_ERROR = 1e-3  # of tol: a density is also read far below its peak
_POWER_STEPS, _RESOLVENT_STEPS = 16, 12  # rational steps in an interval, for each Magnus step
# In about the seconds of one core: a product of matrices per entry and row, a product with the
# generator per node and axis, and a product of a small matrix and a vector per entry.
_MATRIX_COST, _SERIES_COST, _VECTOR_COST = 6e-11, 1.2e-8, 1e-9


@dataclass(frozen=True, eq=False)
class Propagation:
    """Where the mesh ends at no wall, what the drift carries out leaves. If it is `leaky`, so does
    much of what diffuses there: a result that does not mind is free of those ends."""

    sde: Sde
    pairs: Pairs
    axes: tuple[Pieces, ...]
    steps: int
    leaky: bool

    def __getitem__(self, index: Tensor) -> Propagation:
        return replace(self, pairs=self.pairs[index])

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(self.axes, Frame.identity(len(self.axes), self.pairs.t0))

    @property
    def shape(self) -> list[int]:
        return [len(axis.masses) for axis in self.axes]

    @cached_property
    def edges(self) -> Tensor:
        return schedule.edges(self.pairs, self.steps)

    @property
    def times(self) -> Tensor:
        if self.sde.steady:
            return self.pairs.t0[:1]
        return self.pairs.times(magnus.sample_times(self.edges)).flatten()

    def points(self) -> Tensor:
        return self.mesh.points.expand(len(self.times), -1, -1)

    def _terms(self, drift: Tensor, noise: Tensor) -> Tensor:
        terms = terms_of(self.mesh, torch.zeros_like(drift[..., 0]), drift, noise)
        d, loss = len(self.axes), torch.zeros_like(terms[:, 0])
        for k, axis in enumerate(self.axes):
            for end, normal, kind in zip((0, -1), (-1, 1), axis.ends):
                if kind in ("open", "natural"):
                    face = terms.select(k + 2, end)
                    speed = (normal * face[:, 1 + k]).relu()
                    if self.leaky:
                        speed = speed + _LEAK * face[:, 1 + d + k * (d + 1)] / axis.lengths[end]
                    loss.select(k + 1, end).add_(speed / axis.weights[end])
        return torch.cat([-loss[:, None], terms[:, 1:]], 1)

    @torch.no_grad()
    def costs(self) -> tuple[float, float]:
        """Of advancing by matrices, and by series."""
        size, count, durations = math.prod(self.shape), len(self.pairs), self.pairs.duration
        drift, noise, _ = self.sde.sound(self.times[:1], self.mesh.points[None])
        parts = 1 if self.sde.steady else 2 * (self.edges.shape[1] - 1)
        rates = (
            rate * durations / parts
            for rate in Generator(self.mesh, self._terms(drift, noise)).rates()
        )
        products = parts * float(exponential.products(*rates).sum())
        series = _SERIES_COST * products * len(self.axes) * self.mesh.size * (1 + 4 / count)
        if size > _MAX_MATRIX:
            return math.inf, series
        if self.sde.steady:
            squares = math.log2(_POWER_STEPS * self.steps * durations.max() / durations.min())
            return _MATRIX_COST * size**2 * (size + count) * (squares + 6), series
        vectors = 5 * _RESOLVENT_STEPS * _VECTOR_COST
        return count * parts * size**2 * (4 * _MATRIX_COST * size + vectors), series

    def batches(self, matrices: bool) -> tuple[Tensor, ...]:
        order, size = self.pairs.duration.argsort(), self.mesh.size
        if not matrices:
            return order.split(max(_BATCH // size, 1))
        if self.sde.steady:
            return (order,)
        return order.split(max(_BATCH_OF_MATRICES // (size**2 * self.edges.shape[1]), 1))

    def rows(self, x: Tensor) -> list[Tensor]:
        return [axis.rows(column) for axis, column in zip(self.axes, x.T)]

    def advance(self, matrices: bool, drift: Tensor, noise: Tensor, x0: Tensor) -> Tensor:
        """The unknowns [B, m_1, …, m_d] at t1."""
        mesh, plan, terms = self.mesh, self.sde.plan, self._terms(drift, noise)
        u = outer([row / axis.masses for row, axis in zip(self.rows(x0), self.axes)])
        durations = self.pairs.duration
        if matrices and self.sde.steady:
            matrix, steps = (
                Generator(mesh, terms).matrices(self.shape)[0],
                _POWER_STEPS * self.steps,
            )
            return exponential.by_powers(
                matrix, u.flatten(1), durations, steps, plan.clock
            ).view_as(u)
        if self.sde.steady:
            exponents = terms[:, None]
        else:
            exponents = magnus.exponents(terms.unflatten(0, (len(u), -1)), self.edges)
        for exponent in (exponents * durations.view(-1, *[1] * terms.ndim)).unbind(1):
            plan.clock.check()
            if matrices:
                matrix = Generator(mesh, exponent).matrices(self.shape)
                u = exponential.by_resolvents(matrix, u.flatten(1), _RESOLVENT_STEPS).view_as(u)
            else:
                u = exponential.by_series(mesh, exponent, u, _SERIES_ERROR * plan.tol, plan.clock)
        return u

    @torch.no_grad()
    def densities(self, matrices: bool) -> tuple[Tensor, Tensor]:
        """The unknowns at t1, and the nodes [n_1, …, n_d] at which a coefficient is undefined."""
        u = self.pairs.t0.new_empty(len(self.pairs), *self.shape)
        undefined = torch.zeros_like(self.mesh.points[:, 0], dtype=torch.bool)
        for index in self.batches(matrices):
            batch = self[index]
            drift, noise, good = self.sde.sound(batch.times, batch.points())
            u[index] = batch.advance(matrices, drift, noise, batch.pairs.x0)
            undefined |= ~good.all(0)
        return u, undefined.view(self.mesh.shape)

    def attached(self, matrices: bool, values: Tensor, places: Tensor) -> Tensor:
        """Some of the known log densities `values` [B], with their gradients."""
        chosen, result = self[places], values[places]
        for index in chosen.batches(matrices):
            found = chosen[index]._attached(matrices, values[places[index]])
            result = result.index_put((index,), found)
        return result

    def _attached(self, matrices: bool, values: Tensor) -> Tensor:
        fixed = replace(self, pairs=self.pairs.detach())

        def solve(drift: Tensor, noise: Tensor, x0: Tensor, x1: Tensor) -> Tensor:
            return contracted(fixed.advance(matrices, drift, noise, x0), fixed.rows(x1)).log()

        ends = self.pairs.x0, self.pairs.x1
        return through_coefficients(self.sde, fixed.times, fixed.points, solve, ends, values)
