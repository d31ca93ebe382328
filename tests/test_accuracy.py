"""With no option but `tol`, the answer is within 10·tol of one that the solver had no part in."""

import math

import pytest
import torch
from random_problems import DURATION, grid_error, random_problem
from support import distance, evolved, gaussian, relative_error, tensor

from torchflow import (
    AdvectionDiffusionReaction,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    Liouville,
    OpenAxis,
    SolverError,
    problems,
)


def solve(problem, tol=1e-5, **options):
    return CoordinateFlowSolver(problem.equation, tol=tol, **options)(
        problem.start(), problem.times
    )


@pytest.mark.parametrize("tol", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize(
    "name", ["ou_3d", "ou_5d", "dense_ou", "benes", "logistic_growth", "geometric_brownian"]
)
def test_closed_answers(name, tol):
    problem = problems.CATALOGUE[name]()
    assert problem.error(solve(problem, tol)[-1]) <= 10 * tol


LINEAR = ["ou_forced", "ou_partial_noise", "ou_shrinking", "ou_growing", "ou_far_start"]


@pytest.mark.parametrize("case", [*LINEAR, 30, 100])
def test_a_linear_drift_keeps_a_gaussian_at_rank_one(case):
    problem = problems.dense_ou(case) if isinstance(case, int) else problems.CATALOGUE[case]()
    solution = solve(problem)
    assert all(max(u.ranks) == 1 for u in solution)
    assert problem.error(solution[-1]) <= 1e-4


def test_the_dumbbell_in_few_steps():
    problem = problems.dumbbell()
    solution = solve(problem, 3e-5)
    assert solution.stats.steps <= 100
    for observable in problem.observables.values():
        assert abs(float(observable(solution[-1])) - observable.value) <= 1e-3


def test_the_quartic_chain():
    problem = problems.quartic_chain(10)
    u = solve(problem, 2e-4)[-1]
    assert problem.error(u) <= 1e-3
    assert max(u.ranks) <= 12
    assert float(u.integral()) == pytest.approx(1, abs=1e-7)


def test_duffing_settles_without_gaining_rank_or_losing_mass():
    problem = problems.duffing()
    u = solve(problem, 1e-4)[-1]
    assert problem.error(u) <= 1e-4
    assert u.ranks == [1, 1, 1]
    assert float(u.integral()) == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize(("d", "tol", "count"), [(2, 1e-3, 10), (2, 1e-5, 10), (3, 1e-4, 2)])
def test_random_drifts_against_a_full_grid(d, tol, count):
    for seed in range(count):
        drift, diffusion, start = random_problem(d, seed)
        u = CoordinateFlowSolver(FokkerPlanck(drift, diffusion), tol=tol)(start, [0, DURATION])[-1]
        assert grid_error(u, drift, diffusion, start) <= 10 * tol


@pytest.mark.parametrize(("units", "clock"), [([1e-4, 1e4], 1e4), ([1e4, 1e4], 1e-4)])
def test_units_do_not_matter(units, clock):
    drift, diffusion, start = random_problem(2, 0)
    plain = CoordinateFlowSolver(FokkerPlanck(drift, diffusion))(start, [0, DURATION])[-1]
    units = tensor(units)
    equation = FokkerPlanck(
        lambda t, x: drift(t, x / units) * units / clock, diffusion * units**2 / clock
    )
    moved = gaussian(start.mean * units, units[:, None] * start.covariance_matrix * units)
    u = CoordinateFlowSolver(equation)(moved, [0, DURATION * clock])[-1]
    assert u.ranks == plain.ranks
    assert grid_error(lambda x: u(x * units) * units.prod(), drift, diffusion, start) <= 1e-4


def test_a_coefficient_may_jump_at_an_output_time():
    start, first, second = (
        gaussian([1.0, 0.0], 0.5),
        tensor([[-1, 2], [0, -1]]),
        tensor([[0, 0], [1, -2]]),
    )
    equation = FokkerPlanck(lambda t, x: x @ (first if t < 0.3 else second).T, 0.2)
    solution = CoordinateFlowSolver(equation)(start, [0, 0.3, 1])
    noise = 0.2 * torch.eye(2)
    assert (
        distance(solution[-1], evolved(evolved(start, first, noise, 0.3), second, noise, 0.7))
        <= 1e-4
    )


@pytest.mark.parametrize("flow", ["auto", "cartesian"])
def test_backward_time_undoes_transport(flow):
    start = gaussian([0.5, 0.0], 0.1)
    solver = CoordinateFlowSolver(Liouville(lambda t, x: torch.sin(x.flip(1))), flow=flow)
    assert distance(solver(solver(start, [0, 0.5])[-1], [0.5, 0])[-1], start) <= 1e-4


def test_a_well_narrower_than_the_first_nodes_is_seen():
    def potential(x):
        return x**2 / 2 - 0.3 * torch.exp(-(((x - 0.23) / 0.06) ** 2))

    def drift(t, x):
        return -x - 0.6 * (x - 0.23) / 0.06**2 * torch.exp(-(((x - 0.23) / 0.06) ** 2))

    u = CoordinateFlowSolver(FokkerPlanck(drift, 1.0), tol=1e-3)(gaussian([0.0], 1.0), [0, 10])[-1]
    x = torch.linspace(-7, 7, 7001, dtype=torch.float64)
    truth = torch.exp(-potential(x))
    assert relative_error(u(x[:, None]), truth / torch.trapezoid(truth, x)) <= 1e-2


def test_a_solution_that_decays_beneath_its_errors_is_right_or_refused():
    grid = Grid.periodic([(0, 2 * math.pi)], 32)
    start = Field.from_function(lambda x: torch.sin(4 * x[:, 0]), grid)
    solver = CoordinateFlowSolver(AdvectionDiffusionReaction(diffusivity=1.0))
    x = torch.linspace(0, 6, 50, dtype=torch.float64)[:, None]
    assert (
        relative_error(solver(start, [0, 0.5])[-1](x), math.exp(-8) * torch.sin(4 * x[:, 0]))
        <= 1e-4
    )
    try:
        late = solver(start, [0, 3.0])[-1]
    except SolverError:
        return
    assert relative_error(late(x), math.exp(-48) * torch.sin(4 * x[:, 0])) <= 1e-4


def test_fixed_points_that_are_too_few_are_refused():
    start = Field.from_distribution(gaussian([0.0], 0.3), Grid([OpenAxis(8)]))
    with pytest.raises(SolverError, match="not resolved"):
        CoordinateFlowSolver(FokkerPlanck(lambda t, x: 4 * x - x**3, 0.2))(start, [0, 2])
