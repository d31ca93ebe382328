"""Each equation and each shape of coefficient, against closed forms, a full grid or samples."""

import math

import pytest
import torch
import torchsde
from support import (
    distance,
    double_well,
    evolved,
    gaussian,
    points_of,
    randn,
    relative_error,
    tensor,
    uniform,
)
from torch import nn

from experiments.peers import solve_on_grid
from torchflow import (
    AdvectionDiffusionReaction,
    CoordinateFlowSolver,
    Equation,
    Field,
    FokkerPlanck,
    Grid,
    Liouville,
    PeriodicAxis,
    WalledAxis,
)
from torchflow.equations.diffusion import DiffusionField

TOL = 1e-4
START = gaussian([0.5, -0.3], [[0.5, 0.1], [0.1, 0.4]])
MATRIX = tensor([[-1.0, 0.7], [-0.4, -0.5]])
FULL = tensor([[0.3, 0.1], [0.1, 0.2]])


def solve(equation, start=START, end=0.5, **options):
    return CoordinateFlowSolver(equation, tol=TOL, **options)(start, [0.0, end])[-1]


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (0.3, [[0.3, 0], [0, 0.3]]),
        ([0.0, 0.4], [[0, 0], [0, 0.4]]),
        (FULL, FULL),
        ([[0.2, 0.2], [0.2, 0.2]], [[0.2, 0.2], [0.2, 0.2]]),
        (lambda t, x: 0.3, [[0.3, 0], [0, 0.3]]),
        (lambda t, x: torch.full_like(x[:, 0], 0.3), [[0.3, 0], [0, 0.3]]),
        (lambda t, x: tensor([0.1, 0.4]), [[0.1, 0], [0, 0.4]]),
        (lambda t, x: tensor([0.1, 0.4]).expand_as(x), [[0.1, 0], [0, 0.4]]),
        (lambda t, x: FULL, FULL),
        (lambda t, x: FULL.expand(len(x), 2, 2), FULL),
    ],
)
def test_constant_diffusion_in_every_shape(given, meant):
    u = solve(FokkerPlanck(MATRIX, given))
    assert distance(u, evolved(START, MATRIX, meant, 0.5)) < TOL
    assert u.ranks == [1, 1, 1]


def test_diffusion_that_changes_in_time():
    u = solve(FokkerPlanck(0.0, lambda t, x: t * t * FULL), end=1.5)
    assert distance(u, gaussian(START.mean, START.covariance_matrix + 2.25 * FULL)) < TOL


def full_diffusion(t, x):
    own, shared = 0.3 + 0.1 * torch.sin(x + t), 0.08 * torch.cos(x[:, 0] - x[:, 1])
    return torch.diag_embed(own) + shared[:, None, None] * (1 - torch.eye(2))


@pytest.mark.parametrize(
    "diffusion",
    [
        lambda t, x: 0.3 + 0.1 * torch.sin(x[:, 0] - x[:, 1]),
        lambda t, x: 0.3 + 0.1 * torch.sin(x + x.flip(1) / 2),
        full_diffusion,
    ],
    ids=["scalar", "diagonal", "full"],
)
def test_diffusion_that_depends_on_the_state(diffusion):
    def start(x):
        return START.log_prob(x).exp()

    truth = solve_on_grid(double_well, diffusion, start, [(-5, 5)] * 2, 48, [0, 0.3], dt=2e-3)[-1]
    x = points_of(START)
    assert (
        relative_error(solve(FokkerPlanck(double_well, diffusion), end=0.3)(x), truth(x)) < 10 * TOL
    )


def test_a_density_is_compressed_and_a_value_is_not():
    x, truth = points_of(START), evolved(START, MATRIX, 0 * FULL, 0.5)
    assert distance(solve(Liouville(MATRIX)), truth) < TOL
    carried = START.log_prob(x @ torch.linalg.matrix_exp(-0.5 * MATRIX).T).exp()
    assert relative_error(solve(AdvectionDiffusionReaction(MATRIX))(x), carried) < TOL


def test_a_linear_reaction_with_advection_and_diffusion():
    equation = AdvectionDiffusionReaction([1.0, -2.0], FULL, lambda t, x, u: -t * u)
    truth = evolved(START, 0 * MATRIX, FULL, 0.5, shift=[1.0, -2.0])
    x = points_of(truth)
    assert relative_error(solve(equation)(x), math.exp(-0.125) * truth.log_prob(x).exp()) < 10 * TOL


def test_a_nonlinear_reaction():
    x = points_of(START)
    first = START.log_prob(x).exp()
    u = solve(AdvectionDiffusionReaction(reaction=lambda t, x, u: u * (1 - u)))
    assert relative_error(u(x), first / (first + (1 - first) * math.exp(-0.5))) < 10 * TOL


def test_a_source_fills_a_zero_field():
    zero = Field.from_distribution(START).multiply(lambda x: 0.0)
    equation = AdvectionDiffusionReaction(reaction=lambda t, x, u: START.log_prob(x).exp())
    assert distance(solve(equation, zero, end=1.0), START) < 10 * TOL


def test_a_source_away_from_the_start():
    other = gaussian([3.0, 2.0], 0.3)
    equation = AdvectionDiffusionReaction(reaction=lambda t, x, u: other.log_prob(x).exp())
    x = torch.cat([points_of(START), points_of(other)])
    truth = START.log_prob(x).exp() + other.log_prob(x).exp() / 2
    assert relative_error(solve(equation)(x), truth) < 10 * TOL


def test_diffusivity_is_in_divergence_form():
    """Legendre's P₂ is an eigenfunction of ∂(1 − x²)∂, with eigenvalue −6."""
    start = Field.from_function(lambda x: 1 + 3 * x[:, 0] ** 2, Grid([WalledAxis(-1, 1)]))
    u = solve(AdvectionDiffusionReaction(diffusivity=lambda t, x: 1 - x**2), start, end=0.2)
    x = uniform([-1], [1])
    assert relative_error(u(x), 2 + math.exp(-1.2) * (3 * x[:, 0] ** 2 - 1)) < 10 * TOL


class OrnsteinUhlenbeck(Equation):
    def forward(self, t, x, u, gradient, hessian):
        transport = (x @ MATRIX.T * gradient).sum(1) + MATRIX.trace() * u
        return (FULL * hessian).sum((1, 2)) - transport


@pytest.mark.parametrize("flow", ["auto", "cartesian", "linear"])
def test_a_users_own_equation(flow):
    u = solve(OrnsteinUhlenbeck(), flow=flow)
    assert distance(u, evolved(START, MATRIX, FULL, 0.5)) < 10 * TOL


def test_a_users_own_nonlinear_equation():
    class HamiltonJacobi(Equation):
        def forward(self, t, x, u, gradient, hessian):
            return hessian.diagonal(dim1=1, dim2=2).sum(1) + gradient.square().sum(1)

    def exact(x, t):  # exp(u) obeys the heat equation
        return torch.log(2 + math.exp(-2 * t) * x.sum(1).sin())

    start = Field.from_function(lambda x: exact(x, 0), Grid([PeriodicAxis(0, 2 * math.pi)] * 2))
    x = uniform([0, 0], [6, 6])
    assert relative_error(solve(HamiltonJacobi(), start, 0.2)(x), exact(x, 0.2)) < 10 * TOL


class Sde(nn.Module):
    def __init__(self, noise_type, sde_type):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        self.rate = nn.Parameter(torch.tensor(0.5))

    def f(self, t, y):
        return -self.rate * y

    def g(self, t, y):
        own = 0.8 + 0.4 * torch.sin(y)
        if self.noise_type == "diagonal":
            return own
        if self.noise_type == "additive":
            return (1 + t) * y.new_tensor([[0.5, 0.2, 0.0], [0.0, 0.3, 0.4]]).expand(len(y), 2, 3)
        first = torch.stack([own[:, 1], own[:, 0] / 2], 1)
        if self.noise_type == "scalar":
            return first[:, :, None]
        return torch.stack([first, torch.stack([-own[:, 0] / 2, own[:, 1]], 1)], 2)


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("noise_type", ["diagonal", "scalar", "additive", "general"])
def test_an_sde_against_torchsde(noise_type, sde_type):
    """Reading one calculus as the other moves a mean by about ten of these standard errors."""
    sde, count = Sde(noise_type, sde_type), 40_000
    first = points_of(START, count).float()
    motion = torchsde.BrownianInterval(0.0, 0.5, (count, sde.g(0.0, first).shape[-1]), entropy=1)
    with torch.no_grad():
        method = "euler" if sde_type == "ito" else "heun"
        samples = torchsde.sdeint(sde, first, [0.0, 0.5], motion, method, dt=1 / 64)[-1]
        u = CoordinateFlowSolver(FokkerPlanck.from_sde(sde), tol=1e-3)(START, [0.0, 0.5])[-1]

    def statistics(x):
        return torch.cat([x, x * x, x[:, :1] * x[:, 1:], x.sin()], 1)

    drawn = statistics(samples)
    assert ((u.expectation(statistics) - drawn.mean(0)).abs() < 4 * drawn.std(0) / count**0.5).all()


@pytest.mark.parametrize("noise_type", ["diagonal", "scalar", "general"])
def test_the_stratonovich_correction_against_differences(noise_type):
    sde, x, t = Sde(noise_type, "stratonovich").double(), randn(20, 2), tensor(0.0)

    def columns(x):
        return torch.diag_embed(sde.g(t, x)) if noise_type == "diagonal" else sde.g(t, x)

    correction = sum(
        (columns(x + 1e-6 * g) - columns(x - 1e-6 * g))[:, :, k] / 4e-6
        for k, g in enumerate(columns(x).unbind(2))
    )
    equation = FokkerPlanck.from_sde(sde)
    assert relative_error(equation.drift(t, x), correction - x / 2) < 1e-8
    assert list(equation.parameters()) == [sde.rate]


def test_an_audit_finds_where_a_diffusion_begins_to_vary_along_its_own_axis():
    def diffusion(t, x):
        return 1 + x.flip(1).sin() / 2 + (x - 3).relu() ** 3

    x, t = randn(3000, 2), torch.zeros((), dtype=torch.float64)
    field = DiffusionField(diffusion, "diffusion", x[0]).expecting(False, True)
    with torch.no_grad():
        assert field.evaluate(t, x.clamp_max(2), True, True).slope is None
        slope = field.evaluate(t, x, True, True).slope
    assert slope.any() and torch.allclose(slope, 3 * (x - 3).relu() ** 2)
