"""The dense engine, with default options, against closed forms and the models' known moments."""

import math
import pickle
from dataclasses import replace

import pytest
import torch
from support import density_of, gaussian, normal, randn, relative_error, tensor, uniform

from experiments import references
from experiments.metrics import moment_error
from experiments.peers import solve_on_grid
from torchflow import (
    AdvectionDiffusionReaction,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    OpenAxis,
    PeriodicAxis,
    WalledAxis,
    problems,
)
from torchflow.mesh import mesh

TOL = 1e-3


def solve(equation, start, end, tol=TOL, **options):
    solution = CoordinateFlowSolver(equation, tol=tol, **options)(start, [0, end])
    assert solution.stats.engine == "dense"
    return solution[-1]


@pytest.mark.parametrize(
    "name", ["van_der_pol", "forced_duffing", "lotka_volterra", "muller_brown"]
)
def test_a_models_moments(name):
    problem = problems.CATALOGUE[name]()
    u = solve(problem.equation, problem.start(), float(problem.times[-1]))
    assert moment_error(problem, u) < 3 * TOL


def test_fitzhugh_nagumo_is_within_twice_tol(tmp_path, monkeypatch):
    """Against grids that are coarser than the benchmark's, and agree to a tenth of tol."""
    box = references.BOXES["fitzhugh_nagumo"][0]
    boxes = [replace(box, points=points) for points in ((104, 80), (112, 88))]
    monkeypatch.setitem(references.BOXES, "fitzhugh_nagumo", boxes)
    monkeypatch.setattr(references, "ACCURACY", TOL / 10)
    monkeypatch.setattr(references, "_KRYLOV_TOL", TOL / 100)
    problem = problems.fitzhugh_nagumo()
    u = solve(problem.equation, problem.start(), 40.0)
    assert references.relative_error("fitzhugh_nagumo", u, tmp_path) < 2 * TOL


def test_a_stiff_well_settles_on_its_gibbs_density():
    def potential(x):
        return 40 * (x[:, 0] ** 2 - 1) ** 2 + 150 * (x[:, 1] - x[:, 0] ** 2 / 2) ** 2

    def drift(t, x):
        return -torch.func.grad(lambda x: potential(x).sum())(x)

    u = solve(FokkerPlanck(drift, 15.0), gaussian([1.0, 0.5], 0.01), 5.0)
    x, line = uniform([-1.6, -0.8], [1.6, 1.8]), torch.linspace(-3, 3, 601, dtype=torch.float64)
    total = torch.exp(-potential(torch.cartesian_prod(line, line)) / 15).sum() * 0.01**2
    assert relative_error(u(x), torch.exp(-potential(x) / 15) / total) < 3 * TOL


def test_a_thin_tilted_density_takes_few_points():
    """Beneš's drift along one oblique line, and a stiff spring across it."""
    turn = tensor([[0.8, 0.6], [-0.6, 0.8]])

    def drift(t, x):
        y = x @ turn.T
        return torch.stack([y[:, 0].tanh(), -y[:, 1]], 1) @ turn

    def truth(y):
        along = gaussian([0.0, 0.0], [1.5, 1e-4]).log_prob(y).exp()
        return along * y[:, 0].cosh() / math.exp(0.75)

    spreads = turn.T @ tensor([0.5, 1e-4]).diag() @ turn
    start = Field.from_function(
        lambda x: gaussian([0.0, 0.0], spreads).log_prob(x).exp() * (x @ turn[0]).cosh(),
        center=[0.0, 0.0],
    ).normalize()
    u, y = solve(FokkerPlanck(drift, spreads), start, 1.0), randn(400, 2) * tensor([2, 0.01])
    assert relative_error(u(y @ turn), truth(y)) < 3 * TOL
    assert max(core.shape[1] for core in u.cores) <= 64


def test_an_angle_with_a_nonlinear_reaction():
    """A start that is uniform around the circle grows logistically, whatever carries it round."""
    equation = AdvectionDiffusionReaction(
        lambda t, x: 2 + x.sin(), 0.1, lambda t, x, u: u * (1 - u)
    )
    start = Field.from_function(lambda x: 0.2 + 0 * x[:, 0], Grid([PeriodicAxis(0, 2 * math.pi)]))
    assert (solve(equation, start, 2.0)([0.5, 4.0]) - 1 / (1 + 4 / math.e**2)).abs().max() < TOL


def test_a_train_takes_over_past_the_cap_on_nodes(monkeypatch):
    def drift(t, x):
        return torch.stack([x[:, 1], -x[:, 0].sin() - x[:, 1]], 1)

    monkeypatch.setattr(mesh, "MAX_NODES", 100)
    start, x = gaussian([1.0, 0.0], 0.2), randn(200, 2)
    solver = CoordinateFlowSolver(FokkerPlanck(drift, 0.3), tol=TOL)
    solution = solver(Field.from_distribution(start, Grid([OpenAxis()] * 2)), [0, 0.5])
    assert solution.stats.engine != "dense" and "points" in solution.stats.declined["dense"]
    given = drift, tensor([0.3, 0.3]), lambda x: start.log_prob(x).exp(), [(-5, 6), (-5, 5)], 64
    truth = solve_on_grid(*given, [0.0, 0.5], autonomous=True)[-1]
    assert relative_error(solution[-1](x), truth(x)) < 3 * TOL


def benes(t, x):
    """From `benes_start`, under the drift tanh x and the diffusion ½."""
    return gaussian([0.0], 0.2 + t).log_prob(x).exp() * x[:, 0].cosh() / math.exp(0.1 + t / 2)


def benes_start():
    return Field.from_function(lambda x: benes(0.0, x), center=[0.0])


@pytest.mark.parametrize("clock", [lambda t: t, lambda t: t * t], ids=["steady", "changing"])
def test_many_outputs_are_each_right_and_each_seen_by_callbacks(clock):
    def rate(t):
        return 1.0 if clock(2) == 2 else 2 * t

    equation = FokkerPlanck(lambda t, x: rate(t) * x.tanh(), lambda t, x: rate(t) / 2)
    times, seen, x = [0.0, 1e-4, *(k / 40 for k in range(1, 61))], [], 2 * randn(200, 1)
    solution = CoordinateFlowSolver(equation)(benes_start(), times, callbacks=[seen.append])
    assert [snapshot.t for snapshot in seen if snapshot.is_output] == times[1:]
    assert max(relative_error(u(x), benes(clock(t), x)) for t, u in zip(times, solution)) < 2e-5


def test_a_train_is_made_only_for_the_outputs_that_are_read(monkeypatch):
    made, expansion = [], mesh.Mesh.expansion
    monkeypatch.setattr(mesh.Mesh, "expansion", lambda *given: made.append(1) or expansion(*given))
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: x.tanh(), 0.5))
    solution = solver(benes_start(), torch.linspace(0, 1, 101))
    assert not made
    with torch.inference_mode():
        assert solution[50].ranks == [1, 1]
    x = randn(50, 1).requires_grad_()
    solution[50](x).sum().backward()
    assert len(made) == 1 and x.grad.isfinite().all()
    copy = pickle.loads(pickle.dumps(solution[100]))
    assert relative_error(copy(x), benes(1.0, x.detach())) < 2e-5


def swirl(t, x):
    return torch.stack([x[:, 1], -x[:, 0].sin() - x[:, 1]], 1)


@pytest.mark.parametrize(
    ("drift", "method"), [(swirl, "exponential"), (lambda t, x: swirl(t, x) + t.sin(), "rk4")]
)
def test_stats_name_the_scheme_that_ran(drift, method):
    solver = CoordinateFlowSolver(FokkerPlanck(drift, 0.1), tol=TOL)
    stats = solver(gaussian([0.0, 0.0], 0.1), [0, 0.5]).stats
    assert (stats.engine, stats.method) == ("dense", method)


def test_stats_name_an_implicit_scheme():
    equation = AdvectionDiffusionReaction(None, 1.0, lambda t, x, u: u * (1 - u))
    start = Field.from_function(lambda x: 0.5 + x[:, 0].cos() / 4, Grid([WalledAxis(0, math.pi)]))
    stats = CoordinateFlowSolver(equation, tol=TOL)(start, [0, 3]).stats
    assert (stats.engine, stats.method) == ("dense", "sdirk4")


def test_a_narrow_spot_that_the_solution_crosses():
    def drift(t, x):
        return 1.36 + 0.2 * x.sin() - 0.082 * torch.exp(-(((x - 1.35) / 0.02) ** 2))

    start, x = normal(-1.0, 0.4), uniform([0.0], [4.0])
    given = drift, tensor([0.023]), density_of(start), [(-4, 5)], 640, [0.0, 1.87]
    truth = solve_on_grid(*given, autonomous=True)[-1]
    assert relative_error(solve(FokkerPlanck(drift, 0.023), start, 1.87)(x), truth(x)) < 3 * TOL


def test_time_is_sampled_in_a_few_calls():
    calls = []

    def drift(t, x):
        calls.append(len(x))
        return x.tanh() * (1 + t)

    CoordinateFlowSolver(FokkerPlanck(drift, 0.5))(gaussian([0.0], 0.2), [0, 1])
    assert len(calls) < 100


def _ring():
    return Field.from_function(lambda x: 1 + 0.8 * x[:, 0].cos(), Grid([PeriodicAxis(0, math.tau)]))


@pytest.mark.parametrize("gap", [1e-10, 1e-16])
def test_an_output_just_after_the_start_leaves_later_ones_right(gap):
    x, equation = uniform([0], [6], 50), AdvectionDiffusionReaction(1.0, 0.1)
    u = CoordinateFlowSolver(equation, tol=1e-9)(_ring(), [0, gap, 1])[-1]
    assert relative_error(u(x), 1 + 0.8 * math.exp(-0.1) * (x[:, 0] - 1).cos()) <= 1e-9


def test_a_scalar_gains_mass_in_a_flow_that_rests_at_the_outputs():
    equation = AdvectionDiffusionReaction(lambda t, x: 8 * t * (1 - t) * (1 - 2 * t) * x.sin())
    u, x = CoordinateFlowSolver(equation)(_ring(), [0, 0.5, 1])[1], uniform([0], [6], 50)
    origins = 2 * ((x[:, 0] / 2).tan() * math.exp(-0.25)).atan()
    assert relative_error(u(x), 1 + 0.8 * origins.cos()) <= 1e-5


@pytest.mark.parametrize("takes_time", [False, True])
def test_a_callback_may_change_a_coefficient_at_an_output(takes_time):
    speed, x = tensor([1.0]), uniform([0], [6], 50)

    def velocity(t, x):
        return speed.expand_as(x) + (0 * t if takes_time else 0)

    def turn_back(snapshot):
        if snapshot.t == 0.5:
            speed.neg_()

    solver = CoordinateFlowSolver(AdvectionDiffusionReaction(velocity, 0.1))
    solution = solver(_ring(), [0, 0.5, 1], callbacks=[turn_back])
    assert solution.stats.engine == "dense"
    assert relative_error(solution[-1](x), 1 + 0.8 * math.exp(-0.1) * x[:, 0].cos()) <= 1e-5


@pytest.mark.parametrize("grid", [Grid([OpenAxis(64)]), Grid.periodic([(-4, 4)], 96)])
def test_a_steady_state_on_one_axis_keeps_the_chosen_points(grid):
    start = Field.from_distribution(gaussian([0.2], 0.2), grid)
    u = CoordinateFlowSolver(FokkerPlanck(lambda t, x: x - x**3, 0.3)).steady_state(start).field
    x = torch.linspace(-4, 4, 801, dtype=torch.float64)
    gibbs = ((x**2 / 2 - x**4 / 4) / 0.3).exp()
    assert u.grid.axes == grid.axes
    assert relative_error(u(x[:, None]), gibbs / torch.trapezoid(gibbs, x)) <= 1e-4
