"""Runs on a mesh that must end after little work: counted in calls of a coefficient."""

import math

import pytest
import torch
from support import gaussian, normal, relative_error, tensor
from torch.distributions import Uniform

from experiments.random_problems import random_problem
from torchflow import AdvectionDiffusionReaction, CoordinateFlowSolver, FokkerPlanck, SolverError
from torchflow.integrate import linear
from torchflow.mesh.operator import Operator

BOX = Uniform(tensor(0.0), tensor(1.0))


def limited(function, most):
    calls = iter(range(most))

    def counted(*arguments):
        assert next(calls, None) is not None, f"more than {most} calls"
        return function(*arguments)

    return counted


@pytest.mark.parametrize(("rate", "noise"), [(0.0, 1e-4), (0.01, 1e-6)])
def test_a_carried_box(rate, noise):
    equation = FokkerPlanck(limited(lambda t, x: 1 - rate * x, 3000), noise)
    u, width = CoordinateFlowSolver(equation)(BOX, [0, 50])[-1], math.exp(-50 * rate)
    low, time = ((1 - width) / rate, (1 - width**2) / rate / 2) if rate else (50, 50)
    blur, x = normal(low, math.sqrt(2 * noise * time)), low + torch.linspace(-1, 2, 900).double()
    assert relative_error(u(x), (blur.cdf(x) - blur.cdf(x - width)) / width) < 3e-5


def test_a_carried_box_feels_a_change_of_the_drift_ahead():
    """Past x = 3 it goes twice as fast."""
    equation = FokkerPlanck(lambda t, x: 1 / (0.75 - torch.erf(4 * (x - 3)) / 4), 1e-3)
    start = Uniform(tensor(-9.0), tensor(-8.0))
    u = CoordinateFlowSolver(equation, tol=1e-3)(start, [0, 14])[-1]
    assert u.mean().item() == pytest.approx(3 + 2 * 2.5, abs=0.01)


def test_a_blow_up_in_a_plane_is_refused_early_with_the_outputs_before_it():
    equation = AdvectionDiffusionReaction(reaction=limited(lambda t, x, u: 50 * u * u, 3000))
    with pytest.raises(SolverError, match="blows up") as caught:
        CoordinateFlowSolver(equation)(gaussian([0.0, 0.0], 1.0), [0, 0.11, 1])
    peak = caught.value.partial[1]([0.0, 0.0]).item()
    assert peak == pytest.approx(1 / (2 * math.pi - 50 * 0.11), rel=1e-3)


def test_a_growth_that_saturates_is_no_blow_up():
    equation = AdvectionDiffusionReaction(None, 0.1, lambda t, x, u: 50 * u * u * (1 - u))
    u = CoordinateFlowSolver(equation, tol=1e-3)(gaussian([0.0, 0.0], 1.0), [0, 0.3])[-1]
    assert u([0.0, 0.0]).item() == pytest.approx(1, abs=0.01)


def test_rounding_far_from_zero_is_no_break():
    equation = FokkerPlanck(limited(lambda t, x: 700 - 0.7 * x, 300), 0.01)
    u = CoordinateFlowSolver(equation, tol=1e-6)(gaussian([1000.2] * 6, 0.01), [0, 1])[-1]
    assert (u.mean() - 1000 - 0.2 * math.exp(-0.7)).abs().max() < 1e-7


def test_a_step_that_all_but_reaches_a_mark_does_not_stall():
    assert random_problem(6163, "standard").solve().stats.steps < 20


def test_no_float32_where_its_products_are_cut_short(monkeypatch):
    like = tensor(0.0)
    assert linear.full_float32(like)
    with torch.autocast("cpu"):
        assert not linear.full_float32(like)
    monkeypatch.setattr(Operator, "single", property(lambda self: 1 / 0))
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: x - x**3, 0.1), tol=1e-3)
    with pytest.raises((ZeroDivisionError, SolverError)):
        solver(gaussian([0.0, 0.0], 0.1), [0, 0.1])
    monkeypatch.setattr(linear, "full_float32", lambda like: False)
    assert solver(gaussian([0.0, 0.0], 0.1), [0, 0.1]).stats.engine == "dense"
