"""A model's structure: what is found, how cheaply, and that using the model leaves it alone."""

import math

import pytest
import torch
from support import distance, evolved, gaussian, randn, relative_error, tensor
from torch.overrides import TorchFunctionMode

from torchflow import CoordinateFlowSolver, FokkerPlanck
from torchflow.clock import Clock
from torchflow.equations.model import Structure

X = randn(68, 2)


def plan_for(drift, diffusion=0.5, times=(0.0, 1.0)):
    plan = CoordinateFlowSolver(FokkerPlanck(drift, diffusion))._plan(X[0], times, 1e-5, Clock())
    return plan.examined(times, X)


@pytest.mark.parametrize(
    ("drift", "diffusion", "structure"),
    [
        (lambda t, x: 1 - x, 0.5, Structure(affine=True, uniform=True, autonomous=True)),
        (lambda t, x: (1 + t) * x**3, [0.5, 1.0], Structure(uniform=True, batched=True)),
        (lambda t, x: math.cos(t) * x, lambda t, x: 1 + x**2, Structure(affine=True)),
        (
            lambda t, x: x.detach().numpy() ** 3,
            lambda t, x: 1 + x.flip(1) ** 2,
            Structure(divergence_free=True, opaque="drift", autonomous=True),
        ),
    ],
)
def test_what_is_found(drift, diffusion, structure):
    assert plan_for(drift, diffusion).model.structure == structure


def test_a_drift_that_is_affine_only_near_the_start():
    model, t = plan_for(lambda t, x: -x - (x - 10).relu() ** 2).model, tensor(0.0)
    with torch.no_grad():
        divergence = model.drift.with_divergence(t, X + 20)[1]
    assert relative_error(divergence, (-1 - 2 * (X + 10)).sum(1)) < 1e-13
    assert not model.affine_at(t, X + 20)
    assert model.affine_at(t, X) and model.structure.affine


@pytest.mark.parametrize("batched", [True, False])
def test_pulses_and_jumps_are_found_with_or_without_vmap(batched):
    def drift(t, x):
        on = (t >= 1 / 3) & (t < 1 / 3 + 1 / 1000)
        return -x + (on if batched else bool(on))

    plan = plan_for(drift).with_stops()
    assert plan.model.structure.batched == batched
    assert {1 / 3, 1 / 3 + 1 / 1000} <= set(plan.stops)
    t = tensor([0.0, 0.3335, 0.5, 0.3335, 0.9])
    found = plan.model.values(t, X.expand(5, -1, -1)).drift
    assert torch.equal(found, -X + tensor([0, 1, 0, 1, 0])[:, None, None])


class Largest(TorchFunctionMode):
    """Of the numbers that any one result holds in memory."""

    size = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if type(result) is torch.Tensor and not torch._C._are_functorch_transforms_active():
            self.size = max(self.size, result.untyped_storage().nbytes() // result.element_size())
        return result


@pytest.mark.parametrize("given", ["constant", "callable", "expanded"])
@pytest.mark.parametrize("moving", [False, True])
def test_a_uniform_diffusion_matrix_is_not_spread_over_points_and_times(given, moving):
    d, sizes = 60, []
    matrix, slope = torch.eye(d, dtype=torch.float64) / 2, randn(d, d) / d - torch.eye(d)
    diffusions = {
        "constant": matrix,
        "callable": lambda t, x: matrix,
        "expanded": lambda t, x: matrix.expand(len(x), d, d),
    }
    start = gaussian([1.0] * d, 0.3)
    for diffusion in (0.5, diffusions[given]):
        equation = FokkerPlanck(lambda t, x: x @ slope.T + (0 * t if moving else 0), diffusion)
        with Largest() as largest:
            u = CoordinateFlowSolver(equation)(start, [0, 1])[-1]
        sizes.append(largest.size)
    assert distance(u, evolved(start, slope, matrix, 1.0)) < 1e-5
    assert sizes[1] <= 2 * sizes[0]


def test_a_coefficient_may_keep_what_it_is_given():
    seen = []

    def drift(t, x):
        seen.append((t, x.abs().max()))
        return t - x

    assert not plan_for(drift).model.structure.batched
    u = CoordinateFlowSolver(FokkerPlanck(drift, 0.5))(gaussian([0.0], 0.3), [0, 1])[-1]
    assert abs(u.mean() - math.exp(-1)) < 1e-5
    assert max(float(t + size) for t, size in seen[-50:]) > 1
