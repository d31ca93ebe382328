"""Rows of `args` and batches of starts: the interface."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import Gamma, Independent, Laplace, MultivariateNormal, Normal

from torchflow import (
    AdvectionDiffusionReaction,
    CoordinateFlowSolver,
    Equation,
    Field,
    FieldBatch,
    FokkerPlanck,
    Grid,
    Liouville,
    SolverError,
    WalledAxis,
)

RATES = torch.tensor([[0.5], [1.0], [2.0]], dtype=torch.float64)
PLACES = torch.tensor([[1.0], [-2.0], [0.5]], dtype=torch.float64)


def normals(means, width=0.5):
    means = torch.as_tensor(means, dtype=torch.float64)
    return Independent(Normal(means, torch.full_like(means, width)), 1)


def relaxation(t, x, c):
    return -c * x


def solver_of(drift=relaxation, diffusion=0.5, tol=1e-4, **options):
    return CoordinateFlowSolver(FokkerPlanck(drift, diffusion), tol=tol, **options)


def moments(rates, places, t=1.0, variance=0.25):
    decay = torch.exp(-rates * t)
    return places * decay, variance * decay**2 + (1 - decay**2) / (2 * rates)


@pytest.mark.parametrize(
    "starts",
    [
        normals(PLACES),
        [normals(place) for place in PLACES],
        FieldBatch(Field.from_distribution(normals(place)) for place in PLACES),
    ],
    ids=["distribution", "list", "FieldBatch"],
)
def test_each_member_has_its_own_start_and_row(starts):
    u, (mean, variance) = solver_of()(starts, [0, 1], args=RATES)[-1], moments(RATES, PLACES)
    assert isinstance(u, FieldBatch) and len(u) == 3 and isinstance(u[-1], Field)
    assert torch.allclose(u.integral(), torch.ones(3).double(), atol=1e-4)
    assert torch.allclose(u.mean(), mean, atol=3e-4)
    assert torch.allclose(u.covariance(), variance[:, :, None], atol=3e-4)
    assert torch.allclose(u.expectation(lambda x: x[:, 0] ** 2), (mean**2 + variance)[:, 0], 1e-3)
    assert torch.allclose(u[1:].mean(), mean[1:], atol=3e-4)
    x, law = mean + torch.linspace(-1, 1, 10).view(5, 2, 1, 1), u.to_distribution()
    truth = Normal(mean, variance.sqrt()).log_prob(x)[..., 0]
    assert (law.batch_shape, law.event_shape, law.sample((4,)).shape) == ((3,), (1,), (4, 3, 1))
    assert torch.allclose(u(x), truth.exp(), atol=3e-4)
    assert torch.allclose(law.log_prob(x), truth, atol=3e-3)


def test_one_start_serves_all_rows_and_no_rows_serve_all_starts():
    u = solver_of()(normals([1.0]), [0, 1], args=RATES)[-1]
    assert torch.allclose(u.mean(), moments(RATES, 1.0)[0], atol=3e-4)
    u = solver_of(lambda t, x: -x)(normals(PLACES), [0, 1])[-1]
    assert torch.allclose(u.mean(), PLACES / math.e, atol=3e-4)


def test_a_batch_of_one_is_a_field_only_without_args():
    assert isinstance(solver_of(lambda t, x: -x)(normals([[1.0]]), [0, 1])[-1], Field)
    assert len(solver_of()(normals([[1.0]]), [0, 1], args=[[1.0]])[-1]) == 1


@pytest.mark.parametrize("family", [Laplace, Gamma])
def test_a_batch_of_any_family(family):
    law = Independent(family(PLACES.abs() + 6, torch.ones(3, 1).double()), 1)
    u = solver_of(tol=1e-3)(law, [0, 0.5], args=RATES)[-1]
    assert torch.allclose(u.mean(), law.mean * torch.exp(-RATES / 2), atol=3e-3)


class Heat(Equation):
    def forward(self, t, x, u, gradient, hessian, c):
        return c[:, 0] * hessian[:, 0, 0]


class Sde(nn.Module):
    noise_type, sde_type = "diagonal", "stratonovich"

    def f(self, t, y, c):
        return 0 * y

    def g(self, t, y, c):
        return (2 * c).sqrt()


@pytest.mark.parametrize(
    "equation",
    [
        FokkerPlanck(0.0, lambda t, x, c: c),
        FokkerPlanck.from_sde(Sde()),
        AdvectionDiffusionReaction(None, lambda t, x, c: c, lambda t, x, u, c: -c[:, 0] * u),
        Heat(),
    ],
    ids=["diffusion", "sde", "reaction", "own"],
)
def test_every_kind_of_coefficient_takes_its_row(equation):
    u = CoordinateFlowSolver(equation, tol=1e-3)(normals([0.0]), [0, 0.1], args=RATES)[-1]
    assert torch.allclose(u.covariance()[:, 0], 0.25 + 0.2 * RATES, atol=2e-3)


def test_rows_may_be_indices_and_may_steer_pure_transport():
    table = torch.tensor([[0.5], [2.0]], dtype=torch.float64)
    solver = CoordinateFlowSolver(Liouville(lambda t, x, c: -table[c] * x**3), tol=1e-4)
    u, x = solver(normals([0.0]), [0, 1], args=torch.tensor([1, 0]))[-1], 0.3
    stretch = (1 - 2 * table.flip(0)[:, 0] * x**2) ** -0.5
    assert torch.allclose(u([[x]]), Normal(0, 0.5).log_prob(x * stretch).exp() * stretch**3, 1e-3)


def test_steady_states_take_rows():
    found = solver_of().steady_state(normals([0.0]), args=RATES)
    assert torch.allclose(found.field.covariance()[:, 0], 0.5 / RATES, 1e-3)


def test_a_learnt_wall_has_its_gradient_in_a_batch():
    wall = nn.Parameter(torch.tensor(1.0))
    point = Field.from_point([0.0], Grid([WalledAxis(-1, wall, boundary="absorbing")]))
    solver = solver_of(0.0, lambda t, x, c: c, tol=1e-3)
    for starts in (point, [point, point]):
        masses = solver(starts, [0, 1], args=[[0.5], [0.5]])[-1].integral()
        assert abs(torch.autograd.grad(masses.sum(), wall)[0] - 2 * 0.45737) < 0.01


@pytest.mark.parametrize(
    ("drift", "u0", "args", "error", "message"),
    [
        (lambda t, x: -x, normals([0.0]), RATES, TypeError, r"drift must take \(t, x, c\)"),
        (relaxation, normals([0.0]), None, TypeError, r"takes \(t, x, c\).*needs args="),
        (1.0, normals([0.0]), RATES, ValueError, "no coefficient is a callable"),
        (relaxation, normals(PLACES), RATES[:2], ValueError, r"\[3, \.\.\.\], got 2 rows"),
        (relaxation, normals([0.0]), 1.0, ValueError, r"args must have shape \[B, \.\.\.\]"),
        (relaxation, normals([0.0]), [[1.0], [math.nan]], ValueError, "row 1 is not"),
        (relaxation, normals([0.0]), RATES[:, 0], ValueError, r"drift must give \[N, d\]"),
        (relaxation, [normals([0.0]), normals([0, 0])], RATES[:2], ValueError, "one dimension"),
        (relaxation, [normals([0.0]), 1.0], RATES[:2], TypeError, "or a list of those"),
        (relaxation, Normal(PLACES[:, 0], 1.0), RATES, ValueError, "Independent"),
    ],
)
def test_bad_input_says_what_was_expected(drift, u0, args, error, message):
    with pytest.raises(error, match=message):
        solver_of(drift)(u0, [0, 1], args=args)


def test_points_must_have_an_axis_for_the_members():
    u = solver_of()(MultivariateNormal(PLACES, torch.eye(1).double()), [0, 1], args=RATES)[-1]
    with pytest.raises(ValueError, match=r"\[\.\.\., 3, 1\], got \[5, 1\]"):
        u(torch.zeros(5, 1))


def test_a_failure_names_its_row():
    solver = solver_of(lambda t, x, c: -(x**3) * torch.where(t > 0.5, c, 1.0).sqrt(), tol=1e-3)
    with pytest.raises(SolverError, match="for row 2, a coefficient is non-finite"):
        solver(normals([0.0]), [0, 1], args=[[1.0], [2.0], [-1.0], [1.5]])
    with pytest.raises(ValueError, match="for row 1, diffusion must be positive"):
        solver_of(0.0, lambda t, x, c: c)(normals([0.0]), [0, 1], args=[[1.0], [-1.0]])
