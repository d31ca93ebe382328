"""What the files in `data` hold. Every later release must open them, so never write them again."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from support import banana, banana_points, double_well, gaussian, points_of, shear, uniform

from torchflow import (
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    Liouville,
    OpenAxis,
    PeriodicAxis,
    WalledAxis,
)


@dataclass(frozen=True)
class Case:
    make: Callable
    truth: Callable
    x: torch.Tensor
    drift: Callable | None = None


NORMAL = gaussian([1.0, -0.5], [[1.0, 0.4], [0.4, 0.5]])
ENDS = ["reflecting", "absorbing", ("absorbing", "reflecting"), ("reflecting", "absorbing")]


def normal(x):
    return NORMAL.log_prob(x).exp()


def bounded(x):
    angle, a, b, c, d, z = x.unbind(1)
    return (2 + a * angle.sin()) * b * (1 - b) * (1 + b) * c * (1 - d) * torch.exp(c - z * z)


def on_every_axis():
    walls = [WalledAxis(0, 1, boundary=ends) for ends in ENDS]
    return Field.from_function(bounded, Grid([PeriodicAxis(0, 2 * math.pi), *walls, OpenAxis()]))


def on_a_box():
    return Field.from_distribution(NORMAL, Grid.periodic([(-6, 8), (-5, 4)], [40, 41]), tol=1e-6)


def sheared(flow):
    solver = CoordinateFlowSolver(Liouville(shear), flow=flow, tol=1e-6)
    return lambda: solver(gaussian([0.0, 0.0], 1.0), [0.0, 1.0])[-1]


FIELDS = {
    "affine": Case(lambda: Field.from_distribution(NORMAL), normal, points_of(NORMAL)),
    "box": Case(on_a_box, normal, points_of(NORMAL)),
    "axes": Case(on_every_axis, bounded, uniform([0, 0, 0, 0, 0, -2], [7, 1, 1, 1, 1, 2])),
    "polynomial": Case(sheared("polynomial"), banana, banana_points()),
    "characteristic": Case(sheared("characteristic"), banana, banana_points(), shear),
}

CHECKPOINT_START = NORMAL


def checkpoint_solver():
    """`checkpoint.pt` is this solver's twelfth step from NORMAL, for t = [0, 0.125, 0.5]."""
    equation = FokkerPlanck([[-1.0, 0.5], [0.0, -0.5]], [[0.2, 0.0], [0.0, 0.1]])
    return CoordinateFlowSolver(equation, flow="linear", method="ab2", dt=1 / 64, tol=1e-6)


def _drift_of_chain(t, x):
    return 0.3 * (x.roll(1, 1) + x.roll(-1, 1)) - x - x**3


def _forced_well(t, x):
    return double_well(t, x) + 0.5 * torch.sin(3 * t)


# `engine_<name>.pt` is each solver's checkpoint half way through its steps for ENGINE_TIMES, and
# `engine_answers.pt` has the values at `points_of(start, 50)` that the same release ended with.
ENGINE_TIMES = [0.0, 0.3, 0.6, 1.0]
ENGINES = {
    "gaussian": (FokkerPlanck([[-1.0, 0.5], [0.0, -0.5]], 0.2), NORMAL),
    "characteristic": (Liouville(shear), NORMAL),
    "sweeps": (FokkerPlanck(_drift_of_chain, 0.5), gaussian([0.3, 0.0, 0.0, -0.2], 0.2)),
    "collocation": (FokkerPlanck(_forced_well, 0.3), gaussian([0.5, 0.0], 0.3)),
}
ENGINE_TOL = 1e-4
