"""The method of lines on a full spectral grid, with classical RK4 or a Krylov exponential.

Derivatives are dense matrix products, which suit the short axes that a full grid can afford.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from experiments.peers.coefficients import Diffusion, diffusion_entries
from experiments.peers.krylov import propagate
from experiments.peers.spectral import Axis
from torchflow.problems import Problem
from torchflow.problems.problem import Coefficient, Function
from torchflow.problems.quadrature import Bounds

Reaction = Callable[[Tensor, Tensor, Tensor], Tensor]

# RK4 is stable on the left half of a disc of this radius.
_STABLE_RADIUS = 2.6
_CHUNK_ENTRIES = 2**23


@dataclass(frozen=True)
class GridFunction:
    """Values `[n₁, …, n_d]` at the nodes of `axes`."""

    axes: Sequence[Axis]
    values: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        """Spectral interpolation at `[N, d]`."""
        table = self.values.reshape(self.axes[0].points, -1)
        results = []
        for chunk in x.double().split(max(1, _CHUNK_ENTRIES // table.shape[1])):
            rest = self.axes[0].cardinals(chunk[:, 0]) @ table
            for axis, column in zip(self.axes[1:], chunk.T[1:]):
                rest = axis.cardinals(column)[:, None] @ rest.view(len(chunk), axis.points, -1)
            results.append(rest.flatten())
        return torch.cat(results)

    def integral(self) -> Tensor:
        return self.values.sum() * math.prod(axis.spacing for axis in self.axes)

    def expectation(self, g: Function) -> Tensor:
        """∫ g u / ∫ u, for g from `[N, d]` to `[N]` or `[N, k]`."""
        return self.values.flatten() @ g(_nodes(self.axes)) / self.values.sum()


def full_grid(
    problem: Problem,
    bounds: Bounds,
    points: int | Sequence[int],
    basis: str | Sequence[str] = "sinc",
    dt: float | None = None,
    krylov_tol: float | None = None,
) -> GridFunction:
    """The solution of a problem without walls at its final time."""
    return solve_on_grid(
        problem.drift,
        problem.diffusion,
        problem.initial_values,
        bounds,
        points,
        (problem.times[0], problem.times[-1]),
        basis=basis,
        dt=dt,
        reaction=problem.reaction,
        autonomous=problem.autonomous,
        krylov_tol=krylov_tol,
    )[-1]


@torch.no_grad()
def solve_on_grid(
    drift: Coefficient,
    diffusion: Diffusion,
    start: Function,
    bounds: Bounds,
    points: int | Sequence[int],
    times: Sequence[float],
    *,
    basis: str | Sequence[str] = "sinc",
    dt: float | None = None,
    reaction: Reaction | None = None,
    autonomous: bool = False,
    krylov_tol: float | None = None,
) -> list[GridFunction]:
    """Solve u_t = −∇·(f u) + Σ ∂i∂j (D_ij u) + R, giving one function for each of `times`.

    `dt` is the longest step. By default it is the stability limit at the output times, which
    says nothing of accuracy: refine it along with `points` before trusting the answer.
    `autonomous` promises that f and D ignore t, so that they are evaluated once. If there is also
    no reaction, `krylov_tol` replaces RK4 by a Krylov exponential of that relative error.
    """
    if krylov_tol is not None and (reaction is not None or not autonomous):
        raise ValueError("an exponential needs steady coefficients and no reaction")
    counts = [points] * len(bounds) if isinstance(points, int) else points
    bases = [basis] * len(bounds) if isinstance(basis, str) else basis
    axes = [Axis(*box, n, kind) for box, n, kind in zip(bounds, counts, bases, strict=True)]
    operator = _Operator(axes, drift, diffusion, reaction, autonomous)
    u = start(operator.x).reshape(operator.shape)
    if dt is None:
        rate = max(operator.fastest_rate(t) for t in (times[:1] if autonomous else times))
        dt = _STABLE_RADIUS / rate if rate > 0 else math.inf

    solution = [GridFunction(axes, u)]
    for begin, end in pairwise(times):
        if krylov_tol is None:
            u = _runge_kutta(operator, u, begin, end, dt)
        else:
            signed = partial(_on_arrays, operator, end < begin)
            u = torch.from_numpy(propagate(signed, u.numpy(), abs(end - begin), krylov_tol))
        if not u.isfinite().all():
            raise FloatingPointError(f"the grid solution blew up before t = {end}; lower dt = {dt}")
        solution.append(GridFunction(axes, u))
    return solution


class _Operator:
    """The right-hand side, as a sum of terms ∂…∂(coefficient · u)."""

    def __init__(
        self,
        axes: Sequence[Axis],
        drift: Coefficient,
        diffusion: Diffusion,
        reaction: Reaction | None,
        autonomous: bool,
    ) -> None:
        self.axes, self.drift, self.diffusion, self.reaction = axes, drift, diffusion, reaction
        self.x, self.shape = _nodes(axes), [axis.points for axis in axes]
        self.first, self.second = zip(*(axis.derivatives() for axis in axes))
        self.autonomous = autonomous
        self.time: float | None = None
        self.terms: list[tuple[Tensor | None, list[tuple[int, Tensor]]]] = []
        self.product = self.x.new_empty(self.shape)

    def __call__(self, t: float, u: Tensor) -> Tensor:
        if self.time is None or not (self.autonomous or t == self.time):
            self._assemble(t)
        result = torch.zeros_like(u)
        for coefficient, (*inner, outer) in self.terms:
            term = u if coefficient is None else torch.mul(coefficient, u, out=self.product)
            for axis, matrix in inner:
                term = _add_along(torch.zeros_like(u), axis, matrix, term)
            _add_along(result, *outer, term)
        if self.reaction is not None:
            result += self.reaction(u.new_tensor(t), self.x, u.flatten()).view(self.shape)
        return result

    def fastest_rate(self, t: float) -> float:
        """A bound on the eigenvalues, with the coefficients frozen at each node."""
        f, entries = self._coefficients(t)
        k = f.new_tensor([math.pi / axis.spacing for axis in self.axes])
        damping = entries @ k**2 if entries.ndim == 2 else entries.abs() @ k @ k
        return float(torch.hypot(f.abs() @ k, damping).max())

    def _coefficients(self, t: float) -> tuple[Tensor, Tensor]:
        time = self.x.new_tensor(t)
        f = self.drift(time, self.x).expand_as(self.x)
        return f, diffusion_entries(self.diffusion, time, self.x)

    def _assemble(self, t: float) -> None:
        f, entries = self._coefficients(t)
        self.time, self.terms = t, []
        for i, first in enumerate(self.first):
            self._include(-f[:, i], i, first)
            self._include(
                entries[:, i] if entries.ndim == 2 else entries[:, i, i], i, self.second[i]
            )
            for j in range(i if entries.ndim == 3 else 0):
                self._include(entries[:, i, j] + entries[:, j, i], i, first, (j, self.first[j]))

    def _include(
        self, values: Tensor, axis: int, matrix: Tensor, *more: tuple[int, Tensor]
    ) -> None:
        if not values.any():
            return
        if len(values) == 1:
            self.terms.append((None, [(axis, values * matrix), *more]))
        else:
            self.terms.append((values.contiguous().view(self.shape), [(axis, matrix), *more]))


def _runge_kutta(operator: _Operator, u: Tensor, begin: float, end: float, dt: float) -> Tensor:
    steps = max(1, math.ceil(abs(end - begin) / dt - 1e-9))
    h = (end - begin) / steps
    for step in range(steps):
        t = begin + step * h
        k1 = operator(t, u)
        k2 = operator(t + h / 2, u.add(k1, alpha=h / 2))
        k3 = operator(t + h / 2, u.add(k2, alpha=h / 2))
        k4 = operator(t + h, u.add(k3, alpha=h))
        u = u.add(k1.add_(k2.add_(k3), alpha=2).add_(k4), alpha=h / 6)
    return u


def _on_arrays(operator: _Operator, backward: bool, u: np.ndarray) -> np.ndarray:
    slope = operator(0.0, torch.from_numpy(u)).numpy()
    return -slope if backward else slope


def _nodes(axes: Sequence[Axis]) -> Tensor:
    return torch.cartesian_prod(*(axis.nodes for axis in axes)).reshape(-1, len(axes))


def _add_along(total: Tensor, axis: int, matrix: Tensor, u: Tensor) -> Tensor:
    """Add `matrix` applied along one axis of `u` to `total`, in place, without a transpose."""
    n = len(matrix)
    if axis == u.ndim - 1:
        total.view(-1, n).addmm_(u.reshape(-1, n), matrix.T)
    else:
        batch = math.prod(u.shape[:axis])
        total.view(batch, n, -1).baddbmm_(matrix.expand(batch, n, n), u.reshape(batch, n, -1))
    return total
