"""Other ways to ask for the same solution: as a member of a batch, or from a warm start."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from experiments.random_problems.problem import RandomProblem
from torchflow import CoordinateFlowSolver, Equation, Solution

WAYS = ("plain", "batch", "warm")
_ROWS = (0.8, 1.0, 1.05, 1.3)  # factors on the callable coefficients; the second is the problem
_NEIGHBOURS = (1.01, 0.9, 1.4)  # the same for the earlier solution, by seed


def _scaled(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def scaled(t: Tensor, x: Tensor, *rest: Tensor) -> Tensor:
        values = function(t, x, *rest[:-1])
        return values * rest[-1].view(-1, *[1] * (values.ndim - 1))

    return scaled


def _with_factors(equation: Equation) -> Equation | None:
    """Each callable takes its row as a factor. None if there is no callable."""
    other: Any = copy.copy(equation)
    names = "drift", "velocity", "diffusion", "diffusivity", "reaction"
    if not (names := [name for name in names if callable(getattr(equation, name, None))]):
        return None
    vars(other).update({name: _scaled(getattr(equation, name)) for name in names})
    return other


def solved(problem: RandomProblem, way: str) -> Solution:
    if way == "plain" or not (equation := _with_factors(problem.equation)):
        return problem.solve()
    solver, start = CoordinateFlowSolver(equation, tol=problem.tol), problem.start()
    if way == "batch":
        found = solver(start, problem.times, args=torch.tensor(_ROWS, dtype=torch.float64))
        return Solution([u[_ROWS.index(1.0)] for u in found], found.t, found.stats)
    earlier = solver(start, problem.times, args=[_NEIGHBOURS[problem.seed % len(_NEIGHBOURS)]])
    plain = CoordinateFlowSolver(problem.equation, tol=problem.tol)
    return plain(start, problem.times, warm_start=earlier)
