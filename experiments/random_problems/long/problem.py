"""A long problem's statement in the solver's terms, and the distance of answers from the truth."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from experiments.random_problems.embedding import side_by_side
from experiments.random_problems.long.factors import Factor, Table, distance
from experiments.random_problems.model import Model
from experiments.random_problems.problem import TRUSTED, RandomProblem
from experiments.references import save
from torchflow import CoordinateFlowSolver, Field

VERSION = 1  # of the references. Raise it with any change to the cells or the factors.

_CHUNK = 4000


@dataclass(frozen=True)
class Answers:
    """The fields at a problem's `outputs`, and the statistics of the last solve."""

    fields: Sequence[Field]
    stats: object = None

    @property
    def ranks(self) -> list[int]:
        return [rank for u in self.fields for rank in u.ranks]


@dataclass(frozen=True)
class LongProblem(RandomProblem):
    """The `blocks` are the models of `factors`, and are judged at each of the `outputs`.

    Those are in the blocks' time, and infinity stands for the steady state. Before the change of
    units, `bend`·sin z₀ is added to z₁.
    """

    factors: tuple[Factor, ...] = field(default=(), repr=False)
    outputs: tuple[float, ...] = ()
    bend: float = 0.0

    @cached_property
    def model(self) -> Model:
        model = side_by_side(self.blocks)
        return self.units.convert(_bent(model, self.bend) if self.bend else model)

    def solve(self) -> Answers:
        solver, u = CoordinateFlowSolver(self.equation, tol=self.tol), self.start()
        times = [0.0, *(self.units.duration * t for t in self.outputs)]
        if math.isinf(times[-1]):
            return Answers([solver.steady_state(u).field])
        if "products" not in self.kinds:
            solution = solver(u, times)
            return Answers(list(solution)[1:], solution.stats)
        fields = []
        for k, interval in enumerate(pairwise(times)):
            solution = solver(u, interval)
            fields.append(u := solution[-1].multiply(partial(self._likelihood, k)).normalize())
        return Answers(fields, solution.stats)

    def _likelihood(self, k: int, x: Tensor) -> Tensor:
        readings, noises = x.new_tensor([(f.readings[k], f.noise) for f in self.factors]).T
        return torch.exp(-((self.units.inward(x) - readings) / noises).square().sum(-1) / 2)


@dataclass(frozen=True)
class LongReference:
    """The product of the factors' tables, with points and densities in the user's units."""

    problem: LongProblem
    table: Table

    @property
    def gap(self) -> float:
        return self.table.gap

    @property
    def converged(self) -> bool:
        return self.gap <= TRUSTED * self.problem.tol

    @torch.no_grad()
    def error(self, answers: Answers) -> float:
        """The largest relative L² error. Beside a zero of D, the mass is judged too."""
        chunks = torch.from_numpy(self.table.points).split(_CHUNK)
        values = np.stack([torch.cat([u(x) for x in chunks]).numpy() for u in answers.fields])
        errors = [distance(values, self.table.values, self.table.weights)]
        if "near-zero" in self.problem.kinds:
            masses = [float(u.integral()) for u in answers.fields]
            errors += list(np.abs(masses / self.table.masses - 1))
        return float(np.max(errors))


def long_reference(problem: LongProblem, cache: Path | str | None) -> LongReference:
    path = cache and Path(cache) / f"long-{problem.seed}-{_fingerprint(problem)}.npz"
    if path and path.exists():
        with np.load(path) as stored:
            return LongReference(problem, Table(**{**stored, "gap": float(stored["gap"])}))
    tol, volume = problem.tol / len(problem.factors), float(problem.units.volume)
    table = reduce(_product, (f.tabulate(problem.outputs, tol) for f in problem.factors))
    x = problem.units.outward(_raised(torch.from_numpy(table.points), problem.bend)).numpy()
    table = table._replace(points=x, weights=table.weights * volume, values=table.values / volume)
    if path:
        save(path, **table._asdict())
    return LongReference(problem, table)


def _product(first: Table, second: Table) -> Table:
    i, j = np.indices((len(first.weights), len(second.weights))).reshape(2, -1)
    return Table(
        np.hstack([first.points[i], second.points[j]]),
        first.weights[i] * second.weights[j],
        first.values[:, i] * second.values[:, j],
        first.masses * second.masses,
        first.gap + second.gap,
    )


def _raised(z: Tensor, bend: float) -> Tensor:
    return torch.cat([z[:, :1], z[:, 1:] + bend * z[:, :1].sin()], 1)


def _bent(model: Model, bend: float) -> Model:
    """The same process in (z₀, z₁ + bend·sin z₀), by Itô's formula. A Gaussian start only moves."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        z = _raised(x, -bend)
        (f, g), noise = model.drift(t, z).unbind(1), model.diffusion_at(t, z)[:, 0]
        return torch.stack([f, g + bend * (z[:, 0].cos() * f - z[:, 0].sin() * noise)], 1)

    def diffusion(t: Tensor, x: Tensor) -> Tensor:
        (a, b), slope = model.diffusion_at(t, _raised(x, -bend)).unbind(1), bend * x[:, 0].cos()
        return torch.stack([a, a * slope, a * slope, b + a * slope**2], 1).view(-1, 2, 2)

    start = replace(model.start, means=_raised(model.start.means, bend))
    return replace(model, drift=drift, diffusion=diffusion, start=start)


def _fingerprint(problem: LongProblem) -> str:
    """A hash of what the problem computes, so that no edit of the generator meets a stale file."""
    model, numbers = problem.model, [problem.tol, *problem.outputs]
    x = model.start.means + 0.1 * problem.units.lengths
    samples = model.start.factors, x, model.drift(x.new_zeros(()), x)
    for sample in (*samples, model.matrix_at(x.new_zeros(()), x)):
        numbers += sample.flatten().tolist()
    for factor in problem.factors:
        numbers += [z for v in vars(factor).values() if isinstance(v, tuple) for z in v]
    words = VERSION, problem.kinds, model.axes, [f"{z:.6e}" for z in numbers]
    return hashlib.sha256(str(words).encode()).hexdigest()[:10]
