"""Half-lines, outflows, held values, dying noise and far walls, with default options."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import density_of, normal, relative_error, tensor
from volumes import volumes

from torchflow import (
    AdvectionDiffusionReaction,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    SolverError,
    WalledAxis,
)

TOL = 1e-5  # the default
UNIT = torch.linspace(0, 1, 401, dtype=torch.float64)[:, None]


def on(law, *axis, **options):
    return Field.from_distribution(law, Grid([WalledAxis(*axis, **options)]))


@pytest.mark.parametrize("side", [1, -1])
def test_the_steady_state_on_a_half_line(side):
    start = on(normal(side, 0.1), *sorted((0, side * math.inf)))
    u = CoordinateFlowSolver(FokkerPlanck(-side, 0.5)).steady_state(start).field
    assert relative_error(u(8 * side * UNIT), 2 * torch.exp(-16 * UNIT[:, 0])) < TOL


def test_first_passage_on_a_half_line():
    start = Field.from_point([1.0], Grid([WalledAxis(0, math.inf, boundary="absorbing")]))
    u = CoordinateFlowSolver(FokkerPlanck(-0.5, 0.5))(start, [0, 1])[-1]
    x = 6 * UNIT
    truth = density_of(normal(0.5, 1))(x) - math.e * density_of(normal(-1.5, 1))(x)
    assert relative_error(u(x), truth) < TOL


@pytest.mark.parametrize("kappa", [1.5, 0.5], ids=["Feller's condition holds", "it fails"])
def test_cox_ingersoll_ross(kappa):
    equation = FokkerPlanck(lambda t, v: kappa * (0.04 - v), lambda t, v: 0.045 * v)
    u = CoordinateFlowSolver(equation)(on(normal(0.04, 0.005), 0, math.inf), [0, 1])[-1]
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    c, x = 2 * kappa / (0.045 * -math.expm1(-kappa)), 0.002 + 0.4 * UNIT
    laws = stats.ncx2(0.08 * kappa / 0.045, c * math.exp(-kappa) * (0.04 + 0.005 * nodes), 0, 1 / c)
    assert relative_error(u(x), tensor(laws.pdf(x.numpy()) @ weights / weights.sum())) < 3 * TOL
    assert abs(u.mean() / 0.04 - 1) < 3 * TOL


def test_wright_fisher():
    equation = FokkerPlanck(0.0, lambda t, x: x * (1 - x))
    u = CoordinateFlowSolver(equation)(on(normal(0.4, 0.05), 0, 1, boundary="absorbing"), [0, 0.5])
    assert abs(u[-1].integral() - 0.52266) < 2 * TOL
    heterozygosity = u[-1].expectation(lambda x: x[:, 0] * (1 - x[:, 0])) * u[-1].integral()
    assert abs(heterozygosity - (0.24 - 0.05**2) / math.e) < TOL


def test_far_walls_take_few_points():
    u = CoordinateFlowSolver(FokkerPlanck(1.0, 1e-4))(on(normal(0, 0.5), -800, 800), [0, 1])[-1]
    x = 8 * UNIT - 3
    assert relative_error(u(x), density_of(normal(1, 0.2502**0.5))(x)) < TOL
    assert u.cores[0].shape[1] < 200


def test_a_pulse_leaves_a_pipe():
    law, ends = normal(0.3, 0.04), ("absorbing", "outflow")
    equation = AdvectionDiffusionReaction(1.0, 0.05)
    u = CoordinateFlowSolver(equation)(on(law, 0, 1, boundary=ends), [0, 0.7])[-1]
    x, truth = volumes(1.0, 0.05, density_of(law), (0, 1), 0.7, ends, scalar=True)
    assert relative_error(u(x), truth) < TOL


def test_a_pulse_that_has_left_is_nothing():
    start = on(normal(0.3, 0.04), 0, 1, boundary=("absorbing", "outflow"))
    with pytest.warns(RuntimeWarning, match="flowed out"):
        solution = CoordinateFlowSolver(AdvectionDiffusionReaction(1.0, 1e-3))(start, [0, 0.3, 2])
    assert relative_error(solution[1](UNIT), density_of(normal(0.6, 0.0022**0.5))(UNIT)) < TOL
    assert solution[2].norm() < TOL * start.norm()


def test_a_wall_held_at_a_value():
    grid = Grid([WalledAxis(0, math.inf, boundary=2.0)])
    zero = Field.from_point([1.0], grid).multiply(lambda x: 0.0)
    u = CoordinateFlowSolver(AdvectionDiffusionReaction(None, 0.25))(zero, [0, 1])[-1]
    assert relative_error(u(5 * UNIT), 2 * torch.erfc(5 * UNIT[:, 0])) < TOL


def heat_in_a_ball(centre):
    grid = Grid([WalledAxis(0, 1, boundary=(centre, "absorbing"))])
    start = Field.from_function(lambda r: r[:, 0].sinc(), grid)
    equation = AdvectionDiffusionReaction(lambda t, r: -2 / r, 1.0)
    return CoordinateFlowSolver(equation)(start, [0, 0.1])[-1]


def test_heat_in_a_ball():
    truth = UNIT[:, 0].sinc() * math.exp(-0.1 * math.pi**2)
    assert relative_error(heat_in_a_ball("outflow")(UNIT), truth) < TOL
    with pytest.raises((SolverError, ValueError), match='"outflow"'):
        heat_in_a_ball("reflecting")
