"""Each scheme's order of convergence, fitted with the frame moving."""

import math
import shutil

import pytest
import torch
from support import distance, evolved, gaussian, randn, relative_error, tensor

from torchflow import (
    Checkpointer,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    LinearFlow,
    LinearMultistep,
    Liouville,
)
from torchflow.problems.characteristics import carry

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


def short_steps(equation, flow, callbacks=()):
    u0 = Field.from_distribution(START, Grid.periodic([(-9, 9)] * 2, 48), tol=1e-9)
    solver = CoordinateFlowSolver(equation, flow=flow, method="rk4", dt=0.005, tol=1e-7)
    return solver, solver(u0, [0, 0.4], callbacks=callbacks)[-1]


@pytest.mark.parametrize("flow", ["cartesian", LinearFlow(group="SO")], ids=str)
@pytest.mark.parametrize("step", [60, 61])
def test_short_steps_see_a_coefficient_that_a_callback_changes(flow, step):
    matrix = MATRIX.clone()

    def reverse(snapshot):
        if snapshot.step == step:
            matrix.neg_()

    u = short_steps(FokkerPlanck(lambda t, x: x @ matrix.T, NOISE), flow, [reverse])[1]
    before = evolved(START, MATRIX, NOISE, 0.005 * step)
    assert distance(u, evolved(before, -MATRIX, NOISE, 0.4 - 0.005 * step)) <= 1e-6


@pytest.mark.parametrize("flow", ["cartesian", "linear"])
def test_a_run_resumes_on_the_fibres_that_it_had_kept(tmp_path, flow):
    equation = FokkerPlanck(lambda t, x: 0.3 * x.flip(1).sin(), NOISE)
    path, x = tmp_path / "run.pt", randn(50, 2)

    def keep(snapshot):
        if snapshot.step in (70, 71):
            shutil.copy(path, tmp_path / f"{snapshot.step}.pt")

    solver, u = short_steps(equation, flow, [Checkpointer(path, every=1), keep])
    for step in (70, 71):
        assert relative_error(solver.resume(tmp_path / f"{step}.pt")[-1](x), u(x)) < 1e-12


def test_a_moving_frame_meets_a_drift_that_compresses_only_further_on():
    def drift(t, x):
        return torch.stack([3 - torch.erf(x[:, 0] - 7), 0 * x[:, 1]], 1)

    solver = CoordinateFlowSolver(Liouville(drift), flow="affine", method="rk4", dt=0.04, tol=1e-5)
    start = gaussian([0.0, 0.0], 0.1)
    u = solver(start, [0, 2])[-1]
    x = carry(drift, start.mean + 0.3 * randn(50, 2), 2.0, 0.2)
    origins = carry(drift, x, -2.0, 0.2)
    truth = start.log_prob(origins).exp() * drift(0, origins)[:, 0] / drift(0, x)[:, 0]
    assert relative_error(u(x), truth) <= 1e-4
