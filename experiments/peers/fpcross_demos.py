"""fpcross on its own three demos. It is optional: install the `bench` extra."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchflow.problems import Problem
from torchflow.problems.problem import Function

DEMOS = ("ou_3d", "ou_5d", "dumbbell")


@dataclass(frozen=True)
class ChebyshevFunction:
    """A finished `fpcross.FPCross`, as a function of torch points."""

    solver: Any

    def __call__(self, x: Tensor) -> Tensor:
        """Values at `[N, d]`, zero outside the box."""
        return torch.from_numpy(self.solver.get(x.double().numpy()))

    def expectation(self, g: Function, points: int = 121) -> Tensor:
        """∫ g u / ∫ u by Gauss-Legendre quadrature on a full grid, so only for small d."""
        equation = self.solver.eq
        nodes, weights = np.polynomial.legendre.leggauss(points)
        mass = np.ones((1, 1))
        for core in self.solver.A:
            basis = weights[:, None] * np.polynomial.chebyshev.chebvander(nodes, core.shape[1] - 1)
            mass = np.tensordot(mass, basis @ core, 1).reshape(-1, core.shape[2])
        axes = [(a + b + (b - a) * nodes) / 2 for a, b in zip(equation.a, equation.b)]
        x = torch.cartesian_prod(*map(torch.from_numpy, axes))
        return torch.from_numpy(mass[:, 0] / mass.sum()) @ g(x)


def fpcross_demo(
    problem: Problem, half_width: float, points: int, steps: int, tol: float
) -> ChebyshevFunction:
    """The solution at the final time, on `points` Chebyshev nodes per axis in ±`half_width`."""
    if problem.name not in DEMOS:
        raise ValueError(f"fpcross is run on {DEMOS}, got {problem.name!r}")
    import fpcross

    d = problem.dimension
    if problem.name == "dumbbell":
        equation = fpcross.EquationDum(d, tol)
    else:
        equation = fpcross.EquationOUP(d, tol)
        identity = torch.eye(d, dtype=torch.float64)
        equation.set_coef_rhs(-problem.drift(identity.new_zeros(()), identity).T.numpy())
    equation.set_grid(points, -float(half_width), float(half_width))
    equation.set_grid_time(steps, problem.times[-1])
    equation.init()
    # Its own error checks would be timed as part of the solve.
    equation.with_rs = False
    equation.callback = lambda solver: None

    solver = fpcross.FPCross(equation, with_log=False)
    solver.solve()
    return ChebyshevFunction(solver)
