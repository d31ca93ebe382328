"""Walls at or near a zero of the diffusion, where a thin layer holds much of the mass."""

import math

import pytest
import torch
from scipy import integrate, special
from support import gaussian, normal, tensor

from torchflow import CoordinateFlowSolver, Field, FokkerPlanck, Grid, OpenAxis, WalledAxis


def gamma_mean(shape, rate, low, high):
    """Of the density x^(shape − 1) exp(−rate x) between two walls."""
    masses = [
        special.gammainc(s, rate * high) - special.gammainc(s, rate * low)
        for s in (shape + 1, shape)
    ]
    return shape / rate * masses[0] / masses[1]


def square_root(sign=1, zero=0.0):
    return FokkerPlanck(
        lambda t, x: 0.3 * sign - 2 * (x - zero), lambda t, x: 1.5 * sign * (x - zero)
    )


@pytest.mark.parametrize(("gap", "sign", "zero"), [(1e-6, 1, 0), (1e-9, 1, 0), (1e-5, -1, 40)])
def test_a_wall_just_short_of_a_zero(gap, sign, zero):
    grid = Grid([WalledAxis(*sorted([zero + sign * gap, zero + sign * 2]))])
    start = Field.from_point([zero + sign * 0.3], grid)
    u = CoordinateFlowSolver(square_root(sign, zero))(start, [0, 10])[-1]
    assert sign * (u.mean().item() - zero) == pytest.approx(
        gamma_mean(0.2, 4 / 3, gap, 2), rel=3e-5
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("gap", "tol"), [(0.0, 1e-3), (1e-6, 1e-3), (1e-9, 1e-3), (1e-7, 1e-5)])
def test_the_gradient_beside_such_a_wall(gap, tol):
    def mean(a, b, c):
        return gamma_mean(a / c, b / c, gap, 2)

    theta = tensor([0.3, 2, 1.5]).requires_grad_()
    equation = FokkerPlanck(lambda t, x: theta[0] - theta[1] * x, lambda t, x: theta[2] * x)
    start = Field.from_point([0.3], Grid([WalledAxis(gap, 2)]))
    CoordinateFlowSolver(equation, tol=tol)(start, [0, 10])[-1].mean().sum().backward()
    ahead, behind = ((theta + h * torch.eye(3).double()).tolist() for h in (1e-5, -1e-5))
    truth = tensor([(mean(*a) - mean(*b)) / 2e-5 for a, b in zip(ahead, behind)])
    assert (theta.grad - truth).norm() < math.sqrt(tol) / 2 * truth.norm()


def test_a_gap_too_small_to_resolve_warns():
    start = Field.from_point([0.3], Grid([WalledAxis(1e-13, 2)]))
    with pytest.warns(RuntimeWarning, match="too near a zero of the diffusion"):
        CoordinateFlowSolver(square_root())(start, [0, 10])


def test_a_stationary_start_with_a_thin_layer_stays():
    grid = Grid([WalledAxis(5e-9, 2)])
    start = Field.from_function(lambda x: x[:, 0] ** -0.75 * torch.exp(-1.25 * x[:, 0]), grid)
    equation = FokkerPlanck(lambda t, x: 0.5 - 2.5 * x, lambda t, x: 2 * x)
    u = CoordinateFlowSolver(equation)(start, [0, 1])[-1]
    assert u.mean().item() == pytest.approx(0.178783, rel=3e-5)


def test_a_power_law_over_seven_decades():
    start = Field.from_distribution(normal(1, 0.1), Grid([WalledAxis(1e-4, 1e3)]))
    u = CoordinateFlowSolver(FokkerPlanck(0.0, lambda t, x: 0.05 * x**2))(start, [0, 5000])[-1]
    assert u.mean().item() == pytest.approx(0.00161181, rel=3e-5)


def test_two_such_walls_in_a_plane():
    gaps = 1e-4, 1e-3
    grid = Grid([WalledAxis(gap, 2) for gap in gaps])
    start = Field.from_distribution(gaussian([0.6, 0.6], 0.01), grid)
    u = CoordinateFlowSolver(square_root(), tol=1e-3)(start, [0, 10])[-1]
    assert u.mean().tolist() == pytest.approx(
        [gamma_mean(0.2, 4 / 3, g, 2) for g in gaps], rel=3e-3
    )


def test_heston_where_the_variance_reaches_zero():
    noise = tensor([[1, -0.7 * 0.45], [-0.7 * 0.45, 0.45**2]]) / 2
    equation = FokkerPlanck(
        lambda t, x: torch.stack([-x[:, 1] / 2, 1.2 * (0.04 - x[:, 1])], 1),
        lambda t, x: x[:, 1, None, None] * noise,
    )
    start = Field.from_point([0, 0.04], Grid([OpenAxis(), WalledAxis(0, math.inf)]))
    u, x = CoordinateFlowSolver(equation, tol=1e-3)(start, [0, 1])[-1], torch.arange(2001) / 1000
    call = integrate.simpson(u.marginal([0])(x.double()) * x.expm1(), dx=1e-3)
    assert call == pytest.approx(0.0704818, rel=3e-3)
