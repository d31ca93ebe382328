"""The paper's three problems, mostly on its own Fourier boxes and with a fixed step."""

import pytest
import torch

from torchflow import CoordinateFlowSolver, Grid, problems

B = torch.tensor([[0.0, 1, 0], [-1, 0, 0], [0, 1, 0]], dtype=torch.float64)


def solve(problem, points, callbacks=(), **options):
    start = problem.start(Grid.periodic(problem.bounds, points))
    return CoordinateFlowSolver(problem.equation, **options)(
        start, problem.times, callbacks=callbacks
    )


def test_the_vortex_has_a_lower_rank_in_a_linear_frame():
    problem, ends = problems.vortex(), {}
    for flow in ("cartesian", "linear"):
        ends[flow] = solve(problem, 200, flow=flow, method="rk4", dt=0.1, tol=1e-8)[-1]
        assert problem.max_error(ends[flow]) <= 1.5e-5
    assert ends["linear"].ranks[1] <= 26 < ends["cartesian"].ranks[1]


def test_the_vortex_by_projected_dynamics():
    problem = problems.vortex()
    u = solve(problem, 200, flow="linear", method="projected", dt=0.1, tol=1e-8)[-1]
    assert problem.max_error(u) <= 1.5e-5
    assert u.ranks[1] <= 26


@pytest.mark.parametrize(("method", "dt"), [("rk4", 0.05), ("ab2", 0.005), ("projected", 0.05)])
def test_liouville_keeps_rank_one_in_the_exact_frame(method, dt):
    problem, seen = problems.liouville_3d(), []

    def watch(snapshot):
        gap = snapshot.field.frame.matrix - torch.linalg.matrix_exp(snapshot.t * B)
        seen.append((snapshot.field.ranks, float(gap.abs().max())))

    u = solve(problem, 128, [watch], flow="linear", method=method, dt=dt)[-1]
    assert problem.max_error(u) <= 1e-6
    assert len(seen) == round(1 / dt)
    assert all(ranks == [1, 1, 1, 1] and gap <= 1e-4 for ranks, gap in seen)


@pytest.mark.parametrize("method", ["rk4", "projected"])
def test_fokker_planck_matches_the_full_grid(method):
    problem = problems.fokker_planck_3d()
    solution = solve(problem, [96, 128, 96], flow="linear", method=method, dt=0.02)
    for u, t in zip(solution, problem.times, strict=True):
        assert problem.max_error(u, t) <= 5e-6
    assert sum(solution[-1].ranks) <= 40


@pytest.mark.parametrize("tol", [5e-3, 1e-3, 3e-4])
def test_fokker_planck_stays_near_tol_while_its_rank_grows_fast(tol):
    problem = problems.fokker_planck_3d()
    u = CoordinateFlowSolver(problem.equation, tol=tol)(problem.initial, [0.0, 1.0])[-1]
    assert problem.error(u) <= 1.5 * tol
