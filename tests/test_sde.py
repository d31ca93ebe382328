"""The law of a linear SDE and the step of sample paths, against closed forms."""

import math

import pytest
import torch
from support import evolved, gaussian, randn, tensor

from torchflow.sde.linear import law_after, packed
from torchflow.sde.paths import HeunStep, scaled_noise
from torchflow.sde.region import Region
from torchflow.space.layout import Domain

CIRCLE = Domain(0.0, 2.0, ("periodic", "periodic"))
HALF_LINE = Domain(1.0, math.inf, ("absorbing", "open"))


def test_laws_in_turn_are_the_law_of_their_whole_time():
    slope, force = tensor([[-1.0, 2.0], [-0.5, -0.2]]), tensor([2.0, -1.0])
    noise, start = tensor([[0.3, 0.1], [0.1, 0.2]]), gaussian([1.0, -0.5], 0.3)
    times = tensor([0.1, 1.2, 0.7])[:, None, None]
    turn, shift, added = law_after(times * packed(slope, force, noise)).in_turn()
    truth = evolved(start, slope, noise, 2.0, force)
    assert torch.allclose(turn @ start.mean + shift[:, 0], truth.mean)
    assert torch.allclose(0.3 * turn @ turn.T + added, truth.covariance_matrix)


def test_a_stiff_law_keeps_its_slow_rate():
    law = law_after(packed(tensor([-1e12, -1.0]).diag(), tensor([0.0, 0.0]), torch.eye(2)))
    assert law.covariance.diagonal().tolist() == pytest.approx([1e-12, 1 - math.exp(-2)], 1e-12, 0)


@pytest.mark.parametrize(
    "matrix",
    [
        [[2.0, 1.0, 0.0], [1.0, 1.0, 0.0], [0.0, 0.0, 1e-20]],
        [[1.0, 3.0, 0.0], [3.0, 9.0, 0.0], [0.0, 0.0, 0.0]],
    ],
    ids=["regular", "singular"],
)
def test_the_noise_has_the_covariance_of_the_diffusion(matrix):
    rows = scaled_noise(tensor(matrix).view(1, 9), torch.eye(3).double())
    assert torch.allclose(rows.T @ rows, 2 * tensor(matrix), rtol=1e-12, atol=0)


def test_a_diffusion_that_rounding_left_indefinite_has_a_root():
    matrix = tensor([[1.0, 1 + 1e-7], [1 + 1e-7, 1.0]])
    rows = scaled_noise(matrix.view(1, 4), torch.eye(2).double())
    assert torch.allclose(rows.T @ rows, 2 * matrix, rtol=1e-3)


def test_heuns_step_has_order_two():
    def error(count):
        x = tensor([[1.0]])
        for _ in range(count):
            step = HeunStep(Region((Domain(),)), x, -(x**2), 0 * x, 1 / count)
            x = step.corrected(-(step.predicted**2))
        return abs(float(x) - 0.5)

    assert math.log2(error(20) / error(40)) == pytest.approx(2, abs=0.1)


def test_a_region_wraps_and_reflects_with_a_slope():
    x = tensor([[4.5, 0.25, -7.0]]).requires_grad_()
    inside = Region((CIRCLE, HALF_LINE, Domain())).reflected(x)
    assert inside.tolist() == [[0.5, 1.75, -7.0]]
    assert torch.autograd.grad(inside.sum(), x)[0].tolist() == [[1.0, -1.0, 1.0]]


def test_one_step_survives_a_wall_as_brownian_motion_does():
    noise = randn(100_000, 1)
    step = HeunStep(Region((HALF_LINE,)), 2 + 0 * noise, 0 * noise, noise, 1.0)
    survival = step.survival(0 * noise, tensor([[1.0]])).mean()
    assert float(survival) == pytest.approx(math.erf(0.5**0.5), abs=5e-3)
