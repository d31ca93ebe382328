"""A warm start changes the work, and never the answer's accuracy."""

import gc
import pickle
import weakref

import pytest
import torch
from support import gaussian, relative_error, tensor
from test_mesh_batches import (
    MEANS,
    ROWS,
    TOL,
    X,
    density,
    normals,
    on_a_box,
    solver_of,
    well,
    worst,
)

from torchflow import CoordinateFlowSolver, Field, FokkerPlanck, Grid, WalledAxis
from torchflow.mesh.march import March

INDEX = torch.cartesian_prod(*[torch.arange(14, 48, 2)] * 2)


def solve(row, mean, t=1.0, width=0.4, d=2, **options):
    solver = solver_of(lambda t, x: well(t, x, tensor([row])), row[2])
    return solver(normals(tensor([mean] * d), width), [0, t], **options)


def error(solution, row, mean, width=0.4):
    start = density(normals(tensor([[mean]]), width))
    (factor,) = on_a_box(well, tensor([row]), start, solution.t.tolist())
    return relative_error(solution[-1](X[INDEX]), factor[INDEX].prod(1))


def test_a_nearby_problem_needs_no_search(monkeypatch):
    earlier, row = solve([1.0, 1.0, 0.3], -1.0, width=0.25), [1.01, 1.01, 0.3]
    monkeypatch.setattr(March, "_refit", None)
    assert error(solve(row, -1.0, width=0.25, warm_start=earlier), row, -1.0, 0.25) < TOL


def unlike():
    walls = Field.from_distribution(gaussian([0.0], 0.02), Grid([WalledAxis(-1, 1)]))
    yield solve([1.0, 0.0, 0.3], 0.5, t=0.2)  # it ends too soon
    yield solve([1.0, -1.0, 0.3], 0.5)  # it goes the other way
    yield solve([1.0, 0.8, 2.0], 0.5, width=1.0)  # its mesh is too coarse
    yield solve([1.0, 0.8, 0.3], 0.5, d=1)
    yield solver_of(0.0, 1.0)(walls, [0, 1])
    yield solver_of(0.0, 1.0)(gaussian([0.0] * 5, 1.0), [0, 1])
    yield solver_of()(normals(MEANS.expand(-1, 2)), [0, 0.3], args=ROWS)


def test_an_unlike_problem_is_right_all_the_same():
    row = [1.0, 0.8, 0.25]
    assert all(error(solve(row, 0.5, warm_start=other), row, 0.5) < TOL for other in unlike())


def test_a_feature_that_the_earlier_problem_lacked_is_found():
    def drift(size):
        return lambda t, x: -x - x**3 + size * torch.sin(25 * x)

    start, x = gaussian([0.0], 0.3), torch.linspace(-3, 3, 6001).double()
    earlier = solver_of(drift(0.0), 0.5)(start, [0, 8])
    u = solver_of(drift(3.0), 0.5)(start, [0, 8], warm_start=earlier)[-1]
    truth = torch.exp(-(x**2) - x**4 / 2 - 6 / 25 * torch.cos(25 * x))
    assert relative_error(u(x[:, None]), truth / truth.sum() * 1000) < TOL


def test_a_batch_and_its_gradient():
    rows, solver = ROWS.clone().requires_grad_(), solver_of()
    earlier = solver(normals(MEANS[:2]), [0, 1], args=1.01 * ROWS[:2])
    u = solver(normals(MEANS), [0, 1], args=rows, warm_start=earlier)[-1]
    truth = on_a_box(well, rows, density(normals(MEANS)))
    found, wanted = (torch.autograd.grad(v.sum(), rows)[0] for v in (u.mean(), truth @ X * 8 / 61))
    assert worst(u, truth.detach()) < TOL and relative_error(found, wanted) < 0.01


def test_a_chain_of_warm_starts_keeps_nothing_and_does_not_grow():
    rate, solution, sizes, fields = tensor(1.0).requires_grad_(), None, [], []
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: rate * x - x**3, 0.3), tol=TOL)
    for _ in range(20):
        solution = solver(gaussian([0.5], 0.1), [0, 1], warm_start=solution)
        fields.append(weakref.ref(solution[-1]._link.source))
        sizes.append(len(pickle.dumps(solution._itineraries)))
    gc.collect()
    assert sum(field() is not None for field in fields) == 1 and sizes[-1] < 1.1 * sizes[2]


def test_anything_else_is_refused():
    with pytest.raises(TypeError, match="warm_start must be a Solution or None, got Field"):
        solve([1.0, 0.0, 0.3], 0.5, warm_start=Field.from_point([0.0]))
