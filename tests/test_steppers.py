"""Each scheme's order of convergence, fitted with the frame moving."""

import math

import pytest
import torch
from support import distance, evolved, gaussian, tensor

from torchflow import CoordinateFlowSolver, Field, FokkerPlanck, Grid, LinearFlow, LinearMultistep

MATRIX, START = tensor([[-0.4, 1.0], [-0.6, 0.0]]), gaussian([0.5, 0.0], [0.6, 1.0])
NOISE = torch.diag(tensor([0.15, 0.05]))
AB3 = LinearMultistep([23 / 12, -16 / 12, 5 / 12])
LEAPFROG = LinearMultistep([2.0], alpha=[0.0, 1.0])


def error(method, steps, duration, flow):
    u0 = Field.from_distribution(START, Grid.periodic([(-9, 9)] * 2, 48), tol=1e-9)
    solver = CoordinateFlowSolver(
        FokkerPlanck(MATRIX, NOISE), flow=flow, method=method, dt=duration / steps, tol=1e-10
    )
    u = solver(u0, [0, duration])[-1]
    assert (u.frame.matrix - torch.eye(2)).norm() > 0.05
    return distance(u, evolved(START, MATRIX, NOISE, duration))


@pytest.mark.parametrize(
    ("method", "order", "steps", "duration"),
    [
        ("euler", 1, 16, 0.2),
        ("ab2", 2, 16, 0.2),
        (LEAPFROG, 2, 16, 0.1),
        (AB3, 3, 24, 0.3),
        ("rk4", 4, 6, 0.4),
        ("projected", 4, 6, 0.4),
        ("exponential", 4, 3, 0.4),
    ],
    ids=str,
)
def test_order(method, order, steps, duration):
    # Rotations alone cannot still this solution, so the train has to move too.
    coarse, fine = (error(method, n, duration, LinearFlow(group="SO")) for n in (steps, 2 * steps))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.35)


@pytest.mark.parametrize("method", ["euler", "ab2", "rk4", "projected", "exponential"])
def test_every_method_adapts_its_step(method):
    solver = CoordinateFlowSolver(
        FokkerPlanck(MATRIX, NOISE), flow="cartesian", method=method, tol=1e-3
    )
    assert distance(solver(START, [0, 0.5])[-1], evolved(START, MATRIX, NOISE, 0.5)) <= 1e-2
