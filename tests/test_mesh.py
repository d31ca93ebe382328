"""The shared parts on a mesh, each against a closed form or the same thing done densely."""

import math
from dataclasses import replace

import pytest
import torch
from support import evolved, gaussian, randn, relative_error, tensor

from torchflow import CoordinateFlowSolver, FokkerPlanck
from torchflow.clock import Clock
from torchflow.integrate import magnus
from torchflow.integrate.arnoldi import Arnoldi, gmres
from torchflow.integrate.exponential import Exponential, orbit_times
from torchflow.mesh import cost
from torchflow.mesh.coefficients import Coefficients
from torchflow.mesh.equation import Adjoint, MeshEquation
from torchflow.mesh.mesh import Mesh
from torchflow.mesh.operator import Operator
from torchflow.mesh.propagator import Propagator
from torchflow.mesh.request import Control, Request
from torchflow.mesh.resolvent import Resolvent
from torchflow.space.bases import get_basis
from torchflow.space.frames import Frame
from torchflow.space.layout import Domain, Layout
from torchflow.space.line import Line
from torchflow.space.window import window

LIKE = tensor([0.0])


def smooth(kind, n):
    basis = get_basis(kind, n, LIKE.dtype, LIKE.device)
    return Line(basis, 0.5, 0.5 / basis.reach)


def in_pieces(*ends):
    return Line.in_pieces(Layout(Domain(0.0, 1.0, ends), (0.0, 0.3, 0.5, 1.0), 16), LIKE)


# Lines on [0, 1], or around it. sin⁴(π y) meets every one of their boundary conditions.
LINES = {
    "circle": smooth("periodic", 21),
    "reflecting": smooth("reflecting/reflecting", 28),
    "absorbing": smooth("absorbing/absorbing", 28),
    "mixed": smooth("absorbing/reflecting", 28),
    "pieces": in_pieces("reflecting", "absorbing"),
}


def mesh_of(*lines):
    return Mesh(lines, Frame.identity(len(lines), LIKE))


def drift(x):
    return torch.stack([(2 * math.pi * x[:, 1]).sin(), 1 + (2 * math.pi * x[:, 0]).cos()], 1)


def diffusion(x):
    return tensor([[0.5, 0.2], [0.2, 0.4]]) * (2 + (2 * math.pi * x.sum(1)).sin())[:, None, None]


def operator_on(mesh, density, varying=True):
    x, matrices = mesh.points, diffusion(mesh.points)
    entries = {
        (k, j): matrices[:, k, j].reshape(mesh.shape) if varying else float(matrices[0, k, j])
        for k in range(2)
        for j in range(2)
    }
    return Operator(mesh, Coefficients(drift(x).T.reshape(2, *mesh.shape), entries), density)


def slope(values, x):
    return torch.autograd.grad(values.sum(), x, create_graph=True)[0]


@pytest.mark.parametrize("varying", [True, False])
@pytest.mark.parametrize("density", [True, False])
@pytest.mark.parametrize("name", LINES)
def test_the_operator_against_autograd(name, density, varying):
    mesh = mesh_of(LINES[name], LINES["circle"])
    x = mesh.points.clone().requires_grad_()
    u, f = (math.pi * x).sin().pow(4).prod(1), drift(x)
    noise = diffusion(x) if varying else diffusion(mesh.points)[:1].expand(len(x), 2, 2)
    truth = 0 if density else -(f * slope(u, x)).sum(1)
    for k in range(2):
        flux = sum(slope(noise[:, k, j] * u, x)[:, j] for j in range(2)) - f[:, k] * u
        flux = flux if density else (noise[:, k] * slope(u, x)).sum(1)
        truth = truth + slope(flux, x)[:, k]
    found = operator_on(mesh, density, varying)(u.detach().view(mesh.shape) * mesh.roots)
    assert relative_error(found.flatten(), truth.detach() * mesh.roots.flatten()) < 1e-3


@pytest.mark.parametrize("density", [True, False])
@pytest.mark.parametrize("name", LINES)
def test_the_transpose_and_the_matrix(name, density):
    operator = operator_on(mesh := mesh_of(LINES[name], smooth("periodic", 5)), density)
    u, v = randn(2, *mesh.shape)
    assert (v * operator(u)).sum() == pytest.approx(float((operator.T(v) * u).sum()), rel=1e-10)
    assert relative_error(operator.linear.matrix() @ u.flatten(), operator(u).flatten()) < 1e-12


def test_each_member_of_a_batch_has_its_own_coefficients():
    mesh, factors = mesh_of(LINES["pieces"], LINES["circle"]), tensor([1.0, -2.0, 0.5])
    one, u = operator_on(mesh, True), randn(3, *mesh.shape)

    def scaled(factor):
        velocity = [factor * part for part in one.coefficients.velocity]
        return replace(one, coefficients=replace(one.coefficients, velocity=velocity))

    apart = torch.stack([scaled(factor)(part) for factor, part in zip(factors, u)])
    assert relative_error(scaled(factors[:, None, None])(u), apart) < 1e-13


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("lines", [("circle",) * 2, ("absorbing", "pieces"), ("wide",) * 2])
def test_a_solve_with_a_shift(lines, transposed):
    """Whole, and with each of the preconditioners."""
    mesh = mesh_of(*(LINES.get(name, smooth("periodic", 31)) for name in lines))
    operator, b = replace(operator_on(mesh, True), transposed=transposed), randn(2, *mesh.shape)
    x = Resolvent(operator, 0.002, 1e-9).solve(b, torch.empty_like(b), 1e-9)
    assert relative_error(x - 0.002 * operator(x), b) < 1e-5


def propagator_for(equation, n):
    mesh = mesh_of(window(-8.0, 8.0, n, LIKE))
    plan = CoordinateFlowSolver(equation)._plan(LIKE, (0.0, 1.0), 1e-6, Clock())
    plan = plan.examined((0.0, 1.0), randn(66, 1))
    return Propagator(MeshEquation(plan, mesh, torch.ones_like(mesh.roots))), mesh


def stored(mesh, laws):
    return torch.stack([law.log_prob(mesh.points).exp() for law in laws]) * mesh.roots


STARTS = [gaussian([1.0], 0.3), gaussian([-0.5], 0.5)]


@pytest.mark.parametrize("factorised", [False, True])
@pytest.mark.parametrize("small", [True, False])
@pytest.mark.parametrize("steady", [True, False])
def test_every_scheme_advances_a_batch_and_its_adjoint(steady, small, factorised, monkeypatch):
    """The clock s = t + t² / 2 turns the equation that changes in time into the steady one."""
    monkeypatch.setattr(cost, "_SMALL", 100 * small)
    rate = (lambda t: 1.0) if steady else (lambda t: 1 + t)
    equation = FokkerPlanck(lambda t, x: -rate(t) * x, lambda t, x: 0.5 * rate(t))
    (propagator, mesh), control = propagator_for(equation, 81), Control(0.1, factorised)
    u, transposed = propagator.evenly(
        Request(0.0, stored(mesh, STARTS), 0.0, 1.0, (0.0, 1.0)), control
    )
    for k, values in enumerate(u):
        s = k / 8 + (not steady) * (k / 8) ** 2 / 2
        truth = stored(mesh, [evolved(start, [[-1.0]], [[0.5]], s) for start in STARTS])
        assert relative_error(values, truth) < 3e-6
    backward = Propagator(Adjoint(propagator.plan, propagator.equation))
    duals = backward.evenly(Request(-1.0, u[-1], 0.0, 1.0, (-1.0, 0.0)), control)[0].flip(0)
    products = (duals * u).sum((1, 2))
    assert (products / products[0] - 1).abs().max() < 3e-6
    assert (transposed is not None) == (small and not steady)
    if transposed:
        assert relative_error(transposed(u[-1, 0]) * u[:, 0], duals[:, 0] * u[:, 0]) < 3e-6


@pytest.mark.parametrize("size", [1e-3, 1.0, 300.0])
def test_the_dense_exponential_at_any_time(size):
    matrix, rows = size * (randn(6, 6) - 4 * torch.eye(6)), randn(3, 6, seed=1)
    exponential, shares = Exponential(matrix, 5), tensor([0.0, 0.003, 1.0])
    truth = torch.linalg.matrix_exp(shares[:, None, None] * matrix) @ rows[..., None]
    assert relative_error(exponential.at(rows, shares), truth[..., 0]) < 1e-10
    truth = rows @ torch.linalg.matrix_exp(tensor(orbit_times(3, 2))[:, None, None] * matrix).mT
    assert relative_error(exponential.orbit(rows, 3, 2), truth) < 1e-10


@pytest.mark.parametrize("recent", [None, 2])
def test_arnoldis_relation_and_gmres(recent):
    matrix, b = torch.eye(30) + randn(30, 30) / 12, randn(30, seed=1)
    space = Arnoldi(lambda x, out: torch.mv(matrix, x, out=out), b, 8, recent)
    space.grow(8)
    assert (
        relative_error(space.hessenberg.T @ space.vectors(9), space.vectors(8) @ matrix.T) < 1e-13
    )
    x = gmres(lambda x, out: torch.mv(matrix, x, out=out), b, 1e-10)
    assert relative_error(x, torch.linalg.solve(matrix, b)) < 1e-9


@pytest.mark.parametrize("rule", [magnus.GAUSS, magnus.SIMPSON])
def test_magnus_has_order_four(rule):
    """A(t) = R B Rᵀ with R = exp(t W) has the propagator R exp(t (B − W))."""
    turn, body = tensor([[0.0, 2.0], [-2.0, 0.0]]), tensor([[-1.0, 0.5], [0.0, 0.3]])
    truth, errors = torch.linalg.matrix_exp(turn) @ torch.linalg.matrix_exp(body - turn), []
    for steps in (8, 16):
        edges = torch.linspace(0, 1, steps + 1, dtype=torch.float64)
        turns = torch.linalg.matrix_exp(magnus.sample_times(edges, rule)[:, None, None] * turn)
        factors = torch.linalg.matrix_exp(magnus.exponents(turns @ body @ turns.mT, edges, rule))
        errors.append(relative_error(torch.linalg.multi_dot([*factors.flip(0)]), truth))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)
