"""Walls, angles, stiffness and steady states."""

import pytest
import torch
from support import distance, evolved, gaussian, tensor, uniform

from torchflow import (
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    OpenAxis,
    SolverError,
    WalledAxis,
    problems,
)


def solve(problem, tol=1e-5, grid=None):
    return CoordinateFlowSolver(problem.equation, tol=tol)(problem.start(grid), problem.times)


def test_reflecting_walls_keep_the_mass():
    problem = problems.reflecting_diffusion()
    solution = solve(problem)
    assert all(abs(float(u.integral() / solution[0].integral()) - 1) <= 1e-10 for u in solution)
    assert problem.error(solution[-1]) <= 1e-4


@pytest.mark.parametrize(
    "problem",
    [
        problems.wall_layer(),
        problems.absorbing_heat(4),
        problems.absorbing_heat(10),
        problems.pendulum(),
    ],
    ids=lambda problem: f"{problem.name}-{problem.dimension}",
)
def test_closed_answers(problem):
    assert problem.error(solve(problem)[-1]) <= 1e-4


def test_survival():
    problem = problems.first_passage()
    u = solve(problem)[-1]
    assert problem.observables
    for observable in problem.observables.values():
        assert abs(float(observable(u)) - observable.value) <= 1e-4


def test_a_chain_of_rotors():
    problem = problems.rotor_chain()
    assert problem.error(solve(problem, 1e-3)[-1]) <= 1e-3


def test_more_points_do_not_cost_more_steps():
    problem = problems.dumbbell()
    few, many = (
        solve(problem, 1e-3, Grid([OpenAxis(n), OpenAxis(n // 2), OpenAxis(n // 2)]))
        for n in (40, 80)
    )
    assert many.stats.steps < 2 * few.stats.steps


def test_the_frame_moves_the_open_axis_and_not_the_wall():
    grid, start = Grid([WalledAxis(-4, 4), OpenAxis()]), gaussian([0.0, 0.0], 0.1)
    u0 = Field.from_distribution(start, grid)
    equation = FokkerPlanck(lambda t, x: tensor([0.0, 30.0]) - x, 0.2)
    u = CoordinateFlowSolver(equation)(u0, [0, 1])[-1]
    assert distance(u, evolved(start, -torch.eye(2), 0.2 * torch.eye(2), 1.0, [0, 30])) <= 1e-4
    x = uniform([-4, 0], [4, 20], 5)
    assert torch.equal(u.frame(x)[:, 0], x[:, 0])
    for flow in ("linear", "polynomial", "characteristic"):
        with pytest.raises(ValueError, match=flow):
            CoordinateFlowSolver(equation, flow=flow)(u0, [0, 1])


@pytest.mark.parametrize(
    "problem",
    [problems.duffing(), problems.pendulum(), problems.wall_layer(), problems.quartic_chain(3)],
    ids=lambda problem: problem.name,
)
def test_steady_states(problem):
    u, residual = CoordinateFlowSolver(problem.equation).steady_state(problem.start())
    assert problem.error(u) <= 1e-4
    assert residual <= 1e-2


def test_a_steady_state_shares_its_mass_between_deep_wells():
    equation = FokkerPlanck(lambda t, x: 4 * x - 4 * x**3 + 0.1, 0.12)
    u = CoordinateFlowSolver(equation).steady_state(gaussian([-1.0], 0.02)).field
    x = torch.linspace(-2.5, 2.5, 2001, dtype=torch.float64)
    truth = torch.exp((2 * x**2 - x**4 + 0.1 * x) / 0.12)
    truth = truth / torch.trapezoid(truth, x)
    assert (u(x[:, None]) - truth).norm() <= 1e-4 * truth.norm()


@pytest.mark.parametrize("case", ["spreads", "decays"])
def test_no_steady_state(case):
    heat = problems.absorbing_heat(2)
    equation, start = (
        (FokkerPlanck(0.0, 1.0), gaussian([0.0], 1.0))
        if case == "spreads"
        else (heat.equation, heat.start())
    )
    with pytest.raises(SolverError, match="no steady state"):
        CoordinateFlowSolver(equation).steady_state(start)
