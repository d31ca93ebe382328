"""The variational system, the groups, and the curved frames."""

import pytest
import torch
from random_problems import DURATION, grid_error, random_problem
from support import distance, evolved, gaussian, randn, relative_error, tensor

from torchflow import (
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    LinearFlow,
    Liouville,
    problems,
)
from torchflow.flows import variational
from torchflow.flows.linear import linear_directions
from torchflow.tensor.tangent import TangentSpace


def dense(cores):
    return torch.einsum("pnb,bmc->nm", *cores)


@pytest.mark.parametrize("cost", ["total", "normal"])
def test_the_system_minimises_its_cost(cost):
    def bumps(x):
        return torch.exp(-((x - 0.7) ** 2).sum(1)) + 0.5 * torch.exp(-((x + 0.6) ** 4).sum(1))

    expansion = Field.from_function(bumps, center=[0.0, 0.0], tol=1e-6)._expansion
    chart, cores = expansion.chart, expansion.train.cores
    (first, second), v = chart.lines, dense(cores)
    rate = [randn(1, first.n, 3) / 5, randn(3, second.n, 1, seed=1) / 5]
    y = first.nodes[:, None], second.nodes[None]
    columns = [
        slope * along for slope in (first.derivative @ v, v @ second.derivative.T) for along in y
    ]
    columns = torch.stack([*columns, dense(rate)])
    if cost == "normal":
        left, _, right = torch.linalg.svd(v)
        normal = left[:, 2:].T @ columns @ right[2:].T
        seen = normal[:4].square().sum((1, 2)) / columns[:4].square().sum((1, 2))
        weight = (variational.TOTAL_SHARE * seen.mean()).sqrt()
        columns = torch.cat([normal.flatten(1), weight * columns.flatten(1)], 1)
    columns = columns.flatten(1)
    expected = torch.linalg.lstsq(columns[:4].T, columns[4, :, None]).solution[:, 0]
    directions = linear_directions(chart, cores, tensor([0, 0]))
    batch = variational.stacked([directions, [core[None] for core in rate]])
    total, normal = variational.steadied(batch, TangentSpace(expansion.train))
    found = variational.minimiser(
        total, normal if cost == "normal" else total, total.new_ones(4).diag()
    )
    assert (found - expected).norm() <= 1e-5 * expected.norm()


@pytest.mark.parametrize("method", ["rk4", "ab2"])
@pytest.mark.parametrize("cost", ["total", "normal"])
@pytest.mark.parametrize("group", ["GL", "SL", "SO"])
def test_each_group_keeps_its_invariant(group, cost, method):
    matrix, start = tensor([[-0.3, 1.0], [-0.4, 0.1]]), gaussian([0.5, 0.0], [0.4, 0.9])
    u0 = Field.from_distribution(start, Grid.periodic([(-9, 9)] * 2, 64))
    dt = 0.02 if method == "rk4" else 0.004
    flow = LinearFlow(cost, group)
    u = CoordinateFlowSolver(FokkerPlanck(matrix, 0.1), flow=flow, method=method, dt=dt, tol=1e-7)(
        u0, [0, 0.4]
    )[-1]
    gamma, identity = u.frame.matrix, torch.eye(2, dtype=torch.float64)
    assert distance(u, evolved(start, matrix, 0.1 * identity, 0.4)) <= 1e-4
    assert (gamma - identity).norm() > 0.05
    assert (abs(float(gamma.det()) - 1) < 1e-9) == (group != "GL")
    assert bool((gamma.T @ gamma - identity).norm() < 1e-9) == (group == "SO")


@pytest.mark.parametrize(
    "flow", ["cartesian", "linear", "affine", "polynomial", LinearFlow("normal")], ids=str
)
def test_every_flow_gives_the_same_density(flow):
    drift, diffusion, start = random_problem(2, 3)
    u = CoordinateFlowSolver(FokkerPlanck(drift, diffusion), flow=flow)(start, [0, DURATION])[-1]
    assert grid_error(u, drift, diffusion, start) <= 1e-4


@pytest.mark.parametrize(("group", "strain"), [("GL", 0), ("SL", 0), ("SO", 0), ("GL", 1)])
def test_the_normal_cost_keeps_turning_wells_at_rank_one(group, strain):
    a = randn(3, 3)
    generator = (a - a.T) / 2 + strain * (a + a.T) / 8

    def drift(t, x):
        y = x @ torch.matrix_exp(-t * generator).T
        return x @ generator.T + (y - y**3) @ torch.matrix_exp(t * generator).T

    def diffusion(t, x):
        return 0.3 * torch.matrix_exp(t * generator) @ torch.matrix_exp(t * generator).T

    start, turn = gaussian([-0.5, 0.2, 0.8], 0.4), torch.matrix_exp(generator)
    at_rest = CoordinateFlowSolver(FokkerPlanck(lambda t, y: y - y**3, 0.3))(start, [0, 1])[-1]
    flow = LinearFlow("normal", group)
    u = CoordinateFlowSolver(FokkerPlanck(drift, diffusion), flow=flow, tol=1e-3)(start, [0, 1])[-1]
    y = randn(200, 3, seed=1)
    assert u.ranks == [1, 1, 1, 1]
    assert relative_error(u(y @ turn.T) * turn.det(), at_rest(y)) <= 1e-3


def test_the_polynomial_flow_straightens_the_vortex():
    problem = problems.vortex()
    solver = CoordinateFlowSolver(problem.equation, flow="polynomial", tol=1e-8)
    u = solver(problem.start(), problem.times)[-1]
    assert u.ranks[1] <= 18
    assert problem.max_error(u) <= 1.5e-5


@pytest.mark.parametrize("d", [5, 10])
def test_a_hidden_product_is_found(d):
    problem = problems.hidden_product(d)
    u = CoordinateFlowSolver(problem.equation)(problem.start(), problem.times)[-1]
    assert max(u.ranks) <= 4
    assert problem.error(u) <= 1e-4


@pytest.mark.parametrize("width", [1e-2, 1e-4])
def test_a_thin_banana(width):
    problem = problems.banana(width)
    solution = CoordinateFlowSolver(problem.equation)(problem.start(), problem.times)
    assert solution.stats.flow == "characteristic"
    assert max(solution[-1].ranks) <= 8
    assert problem.error(solution[-1]) <= 1e-4


def test_lorenz_96():
    problem = problems.lorenz96()
    u = CoordinateFlowSolver(problem.equation)(problem.start(), problem.times)[-1]
    assert problem.error(u) <= 1e-4
    with pytest.warns(RuntimeWarning, match="not settled"):
        mean = u.mean()
    assert (mean - tensor([o.value for o in problem.observables.values()])).abs().max() <= 0.01


def test_points_whose_past_blows_up_have_no_density():
    u = CoordinateFlowSolver(Liouville(lambda t, x: -(x**3)))(gaussian([0.0], 0.25), [0, 1])[-1]
    x = tensor([0.0, 0.3, 0.6, 0.8, 5.0])
    squeeze = (1 - 2 * x**2).clamp_min(1e-9)
    truth = gaussian([0.0], 0.25).log_prob((x / squeeze.sqrt())[:, None]).exp() / squeeze**1.5
    assert torch.allclose(u(x[:, None]), truth, atol=1e-4)


def test_auto_bends_the_frame_for_a_thin_banana_under_weak_noise():
    def shear(t, x):
        return torch.stack([0 * x[:, 0], x[:, 0] ** 2], 1)

    solver = CoordinateFlowSolver(FokkerPlanck(shear, [0, 1e-5]), tol=1e-4)
    solution = solver(gaussian([0.0, 0.0], [1, 1e-4]), [0, 1])
    straight = gaussian([0.0, 0.0], [1, 1.2e-4])
    assert solution.stats.flow == "polynomial"
    assert distance(lambda z: solution[-1](z + shear(0, z)), straight) <= 1e-3
