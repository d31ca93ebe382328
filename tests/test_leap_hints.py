"""A leap's sparse factors, and its start from the hint of another."""

import math

import pytest
import torch
from support import tensor

from torchflow import CoordinateFlowSolver, FokkerPlanck
from torchflow.clock import Clock
from torchflow.mesh.coefficients import Coefficients
from torchflow.mesh.mesh import Mesh
from torchflow.mesh.operator import Operator
from torchflow.mesh.rare import resolving
from torchflow.mesh.rare.leap import Leap
from torchflow.mesh.rare.sparse import SparseFactors
from torchflow.space.frames import Frame
from torchflow.space.layout import Domain, Layout
from torchflow.space.window import window

LIKE = tensor([0.0])


@pytest.mark.parametrize("ends", [("periodic",) * 2, ("absorbing", "reflecting")])
def test_the_factors_against_a_dense_solve(ends):
    broken = Layout(Domain(0, 5, ends), (0, 1, 2, 2.5, 3, 4, 4.5, 5), 4, breaks=(1,))
    mesh = resolving._mesh([broken, Layout(Domain(), (-2, -1, 0.5, 2), 5)], LIKE)
    x, y = mesh.points.T.reshape(2, *mesh.shape)
    noise = {(0, 0): 2 + y.sin(), (1, 1): 1 + x, (0, 1): 0.3 + 0 * x, (1, 0): 0.3 + 0 * x}
    linear = Operator(mesh, Coefficients([y, x.sin() - y], noise, -1.0)).linear
    bases = [line.basis for line in mesh.lines]
    joining, b = torch.kron(*(basis.joining for basis in bases)), torch.stack([x * y, x.cos()])
    inverse = joining @ (joining.T @ linear.matrix() @ joining).inverse() @ joining.T
    for transposed, matrix in enumerate([inverse.T, inverse]):
        found = SparseFactors(linear, bases).solve(b, transposed)
        torch.testing.assert_close(found.flatten(1), b.flatten(1) @ matrix)


def leap_to_rest(tilt, hint=None, unit=1.0, d=1, origin=0.0):
    """From one well of two. The answer is checked against Gibbs's density."""

    def drift(t, x):
        z = (x - origin) / unit
        return unit * torch.cat([z[:, :1] - z[:, :1] ** 3 + tilt, -z[:, 1:]], 1)

    def values(mesh, logs):
        u = logs((mesh.points - origin) / unit).exp().view(mesh.shape) * mesh.roots
        return u / (u * mesh.roots).sum() / math.exp(mesh.log_volume)

    def gibbs(z):
        return (
            z[:, 0] ** 2 / 2 - z[:, 0] ** 4 / 4 + tilt * z[:, 0] - (z[:, 1:] ** 2).sum(1) / 2
        ) * 30

    like, solver = LIKE.expand(d), CoordinateFlowSolver(FokkerPlanck(drift, unit**2 / 30))
    lines = [window(origin + unit * (c - 1), origin + unit * (c + 1), 33, like) for c in (1, 0)[:d]]
    mesh = Mesh(tuple(lines), Frame.identity(d, like))
    start = values(mesh, lambda z: -25 * (z - tensor([1.0, 0.0])[:d]).square().sum(1))
    leap = Leap.of(solver._plan(like, (0.0, 1e7), 1e-3, Clock(None)), mesh, start, [1e7], hint)
    exact = values(leap.fine.mesh, gibbs).flatten()
    assert (leap.fine.answers[0] - exact).norm() < 1e-3 * exact.norm()
    return leap


@pytest.mark.parametrize("d", [1, 2])
def test_a_near_hint_takes_two_meshes_and_stays_as_it_is(monkeypatch, d):
    hint, meshes, exchange = leap_to_rest(0.01, d=d).hint, [], resolving._exchange
    monkeypatch.setattr(resolving, "_exchange", lambda *a: meshes.append(a) or exchange(*a))
    assert leap_to_rest(0.011, hint, d=d).hint is hint
    assert len(meshes) == 2


@pytest.mark.parametrize("other", [{"unit": 1e3}, {"unit": 1e-3}, {"origin": 1.5}, {"d": 2}])
def test_the_hint_of_an_unlike_problem_changes_nothing(other):
    assert leap_to_rest(0.01, leap_to_rest(0.01, **other).hint).hint == leap_to_rest(0.01).hint


def test_a_well_that_holds_little_behind_a_high_barrier_keeps_it():
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: x - x**3, 0.008))
    mesh = Mesh((window(-1.5, 1.5, 81, LIKE),), Frame.identity(1, LIKE))
    x, plan = mesh.points[:, 0], solver._plan(LIKE, (0.0, 1e4), 1e-3, Clock(None))
    start = (-50 * (x - 1) ** 2).exp() + 0.008 * (-50 * (x + 1) ** 2).exp()
    fine = Leap.of(plan, mesh, start * mesh.roots, [1e4]).fine
    masses = fine.answers[0] * fine.mesh.roots
    assert abs(masses[fine.mesh.points[:, 0] < 0].sum() / masses.sum() - 0.008) < 1e-4
