"""Points, boxes and narrow laws as starts, with default options."""

import math

import pytest
import torch
from support import density_of, distance, evolved, gaussian, normal, randn, relative_error, tensor
from torch.distributions import Independent, Uniform
from volumes import volumes

from torchflow import (
    AdvectionDiffusionReaction,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    OpenAxis,
    PeriodicAxis,
    WalledAxis,
)

TOL = 1e-5  # the default
WALLS = Grid([WalledAxis(-1, 1, boundary="absorbing")])
LINE = torch.linspace(-1, 1, 401, dtype=torch.float64)[:, None]


def point_between_walls(x, t, pushed):
    """From 0 with D = 1/2, where a uniform drift has `pushed` so far."""
    waves = torch.arange(1, 200, 2).double() * math.pi / 2
    modes = torch.cos(waves * x) @ torch.exp(-(waves**2) * t / 2)
    return modes * torch.exp(pushed / t * x[:, 0] - pushed**2 / t / 2)


def test_a_point_is_right_at_each_output():
    times = [0, 1e-3, 0.05, 0.5]
    solution = CoordinateFlowSolver(FokkerPlanck(1.0, 0.5))(Field.from_point([0.0], WALLS), times)
    for t, u in zip(times[1:], solution[1:]):
        assert relative_error(u(LINE), point_between_walls(LINE, t, t)) < TOL
    assert abs(solution[0].integral() - 1) < 1e-12
    assert abs(solution[-1].integral() - 0.58568) < 2 * TOL


def test_a_point_under_noise_that_changes_in_time():
    equation = FokkerPlanck(0.0, lambda t, x: 0.5 + 0.4 * torch.sin(5 * t))
    u = CoordinateFlowSolver(equation)(Field.from_point([0.0], WALLS), [0, 0.5])[-1]
    elapsed = 0.5 + 0.16 * (1 - math.cos(2.5))
    assert relative_error(u(LINE), point_between_walls(LINE, elapsed, 0.0)) < TOL


def test_a_point_under_a_nonlinear_drift():
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: x.tanh(), 0.5))
    u = solver(Field.from_point([0.7]), [0, 1])
    x = 6 * LINE
    truth = density_of(normal(0.7, 1))(x) * x[:, 0].cosh() / math.cosh(0.7) / math.exp(0.5)
    assert relative_error(u[-1](x), truth) < TOL


def test_a_point_that_noise_reaches_only_through_the_drift():
    matrix, diffusion = [[0.0, 1.0], [-1.0, -0.3]], [[0.0, 0.0], [0.0, 0.4]]
    u = CoordinateFlowSolver(FokkerPlanck(matrix, diffusion))(Field.from_point([1.0, 0.0]), [0, 1])
    assert distance(u[-1], evolved(gaussian([1.0, 0.0], 1e-30), matrix, diffusion, 1.0)) < TOL


def test_a_point_that_is_never_spread_is_refused():
    with pytest.raises(ValueError, match=r"does not spread the point along the axes \[0\]"):
        CoordinateFlowSolver(FokkerPlanck(lambda t, x: -x, [0.0, 1.0]))(
            Field.from_point([1.0, 0.0]), [0, 1]
        )


@pytest.mark.parametrize(
    ("law", "mass"), [(normal(0, 0.02), 0.58546), (Uniform(tensor(-1), tensor(1)), 0.39609)]
)
def test_narrow_and_uniform_laws_between_walls(law, mass):
    u = CoordinateFlowSolver(FokkerPlanck(1.0, 0.5))(Field.from_distribution(law, WALLS), [0, 0.5])
    x, truth = volumes(1.0, 0.5, density_of(law), (-1, 1), 0.5, ("absorbing",) * 2)
    assert relative_error(u[-1](x), truth) < TOL
    assert abs(u[-1].integral() - mass) < 2 * TOL


@pytest.mark.parametrize(("d", "tol"), [(1, TOL), (3, 1e-3)])
def test_a_box_on_the_line(d, tol):
    box = Independent(Uniform(tensor([0.0] * d), tensor([1.0] * d)), 1)
    u = CoordinateFlowSolver(FokkerPlanck(lambda t, x: -x, 0.5), tol=tol)(box, [0, 1])[-1]
    x, blur = randn(400, d), normal(0, math.sqrt((1 - math.e**-2) / 2))
    truth = (math.e * (blur.cdf(x) - blur.cdf(x - 1 / math.e))).prod(1)
    assert relative_error(u(x), truth) < tol


def test_a_point_between_walls_among_other_axes():
    def drift(t, x):
        return torch.cat([1 + 0 * x[:, :1], x[:, 1:].tanh()], 1)

    start = Field.from_point([0.0] * 4, Grid([*WALLS.axes, *[OpenAxis()] * 3]))
    u = CoordinateFlowSolver(FokkerPlanck(drift, 0.5), tol=1e-3)(start, [0, 0.5])[-1]
    rest = 0.7 * randn(len(LINE), 3)
    others = normal(0, 0.5**0.5).log_prob(rest).exp() * rest.cosh() / math.exp(0.25)
    truth = point_between_walls(LINE, 0.5, 0.5) * others.prod(1)
    assert relative_error(u(torch.cat([LINE, rest], 1)), truth) < 1e-3


def test_a_law_on_the_line_is_wrapped_on_a_circle():
    u = Field.from_distribution(normal(2.5, 0.5), Grid([PeriodicAxis(-math.pi, math.pi)]))
    x = math.pi * LINE
    truth = sum(density_of(normal(2.5, 0.5))(x + 2 * math.pi * k) for k in range(-2, 3))
    assert relative_error(u(x), truth) < 1e-7
    assert abs(u.integral() - 1) < 1e-7


def test_a_narrow_bump_in_a_wide_box():
    u = Field.from_function(
        lambda x: torch.exp(-(x - 0.83).square().sum(1) / 0.002),
        Grid([WalledAxis(0, 2)] * 6),
        center=[0.83] * 6,
        scale=0.03,
    )
    assert abs(u.integral() / (0.002 * math.pi) ** 3 - 1) < 1e-6


def test_a_zero_start_with_a_source():
    def source(t, x, u):
        return torch.cos(math.pi * x[:, 0] / 2)

    zero = Field.from_point([0.0], WALLS).multiply(lambda x: 0.0)
    u = CoordinateFlowSolver(AdvectionDiffusionReaction(None, 1.0, source))(zero, [0, 0.3])[-1]
    rate = math.pi**2 / 4
    assert relative_error(u(LINE), source(0, LINE, 0) * -math.expm1(-0.3 * rate) / rate) < TOL


@pytest.mark.parametrize("d", [1, 3])
def test_a_box_that_the_drift_stretches_keeps_its_edges(d):
    box = Independent(Uniform(tensor([-0.5] * d), tensor([0.5] * d)), 1)
    u = CoordinateFlowSolver(FokkerPlanck(lambda t, x: 2 * x, 0.05), tol=1e-3)(box, [0, 1])[-1]
    x, blur = 0.4 * randn(400, d), normal(0, math.sqrt(0.025 * (1 - math.e**-4)))
    truth = (blur.cdf(x + 0.5) - blur.cdf(x - 0.5)).prod(1) / math.exp(2 * d)
    assert relative_error(u(math.e**2 * x), truth) < 1e-3
