"""Input as people write it gives the answer that clean input gives."""

from functools import partial

import numpy as np
import pytest
import torch
from support import distance, evolved, gaussian, points_of, randn, relative_error, tensor
from torch import nn

from torchflow import CoordinateFlowSolver, Field, FokkerPlanck, Grid, Liouville, WalledAxis

START = gaussian([1.0, -0.5], [[1.0, 0.25], [0.25, 0.5]])
MATRIX = [[-1, 2], [0, -1]]
IDENTITY, ZERO = [[1, 0], [0, 1]], [[0, 0], [0, 0]]
FORMS = {
    "list": lambda values: values,
    "tuple": lambda values: tuple(tuple(v) if isinstance(v, list) else v for v in values),
    "numpy": np.array,
    "numpy float32": lambda values: np.array(values, np.float32),
    "numpy reversed": lambda values: np.array(values[::-1], float)[::-1],
    "numpy big-endian": lambda values: np.array(values, ">f8"),
    "numpy long double": lambda values: np.array(values, np.longdouble),
    "integer": torch.tensor,
    "float32": lambda values: torch.tensor(values, dtype=torch.float32),
    "strided": lambda values: torch.stack([tensor(values)] * 2, -1)[..., 0],
    "list of tensors": lambda values: list(tensor(values)),
}
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def solve(drift, diffusion=0.5, t=(0.0, 1.0), start=START, **options):
    return CoordinateFlowSolver(FokkerPlanck(drift, diffusion), **options)(start, t)


def truth(matrix, diffusion=0.5, t=1.0, shift=0.0):
    return evolved(START, matrix, diffusion * tensor(IDENTITY), t, shift)


@pytest.fixture(scope="module")
def field():
    return Field.from_distribution(START)


@forms
def test_coefficients_and_times(form):
    solution = solve(form(MATRIX), form([1, 1]), form([0, 1, 2]))
    assert solution.t.tolist() == [0, 1, 2]
    assert distance(solution[-1], truth(MATRIX, 1, 2)) < 1e-5


@forms
def test_points(field, form):
    x = [[0, 1], [2, -1], [1, 0]]
    assert relative_error(field(form(x)), START.log_prob(tensor(x)).exp()) < 1e-7
    assert (
        relative_error(field.to_distribution().log_prob(form(x)), START.log_prob(tensor(x))) < 1e-7
    )
    assert relative_error(field.frame.inverse(field.frame(form(x))), tensor(x)) < 1e-12


@forms
def test_bounds_and_hints(form):
    assert Grid.periodic(form([[-1, 2], [0, 3]]), 8) == Grid.periodic([(-1.0, 2.0), (0.0, 3.0)], 8)
    u = Field.from_function(
        lambda x: START.log_prob(x).exp(), center=form([1, 0]), scale=form([1, 2])
    )
    assert distance(u, START) < 1e-7


@pytest.mark.parametrize("number", [np.float32, np.float64, np.array, torch.tensor])
def test_numbers_from_other_libraries(number):
    solution = solve(MATRIX, number(0.5), [0, number(1.0)], tol=number(1e-6), dt=number(0.125))
    assert distance(solution[-1], truth(MATRIX)) < 1e-4
    assert WalledAxis(number(0.0), number(1.0), np.int64(8)) == WalledAxis(0, 1, 8)


@pytest.mark.parametrize("shape", [(), (1,), (0,), (3, 0), (2, 3, 4)], ids=str)
def test_any_batch_of_points(field, shape):
    x = randn(*shape, 2)
    expected = START.log_prob(x) if x.numel() else x[..., 0]
    torch.testing.assert_close(field(x), expected.exp())
    torch.testing.assert_close(field.to_distribution().log_prob(x), expected, atol=1e-3, rtol=0)
    assert field.frame(x).shape == x.shape


def test_infinite_points_are_empty_and_nan_stays_nan(field):
    values = field(
        [[torch.inf, 0.0], [1.0, -torch.inf], [1e300, 0.0], [torch.nan, 0.0], [1.0, 0.0]]
    )
    assert values[:3].tolist() == [0, 0, 0]
    assert values[3].isnan()
    assert (field.to_distribution().log_prob([[torch.inf, 0.0], [0.0, -1e300]]) < -1e100).all()
    assert float(values[4]) == pytest.approx(float(START.log_prob(tensor([1.0, 0.0])).exp()))


def in_place(t, x):
    x *= -1
    return x


def into_a_buffer(t, x):
    out = torch.zeros(x.shape)
    out[:, 0], out[:, 1] = 2 * x[:, 1] - x[:, 0], -x[:, 1]
    return out


def down_a_potential(t, x, rate=1.0):
    energy = rate * x.requires_grad_().square().sum() / 2
    return -torch.autograd.grad(energy, x, create_graph=True)[0]


def float32_layer():
    layer = nn.Linear(2, 2, bias=False).requires_grad_(False)
    layer.weight.copy_(torch.tensor(MATRIX))
    return lambda t, x: layer(x)


@pytest.mark.parametrize(
    ("drift", "matrix", "shift"),
    [
        pytest.param(lambda t, x: x, IDENTITY, 0, id="returns its argument"),
        pytest.param(in_place, -tensor(IDENTITY), 0, id="changes it in place"),
        pytest.param(lambda t, x: torch.ones_like(x), ZERO, 1, id="ignores it"),
        pytest.param(lambda t, x: torch.tensor([1, 2]), ZERO, [1, 2], id="an integer constant"),
        pytest.param(lambda t, x: [1.0, 2.0], ZERO, [1, 2], id="a list"),
        pytest.param(lambda t, x: np.array([1.0, 2.0]), ZERO, [1, 2], id="an array"),
        pytest.param(lambda t, x: 2 * t, ZERO, 1, id="time alone"),
        pytest.param(lambda t, x: np.pi / 2 * np.sin(np.pi * float(t)), ZERO, 1, id="float(t)"),
        pytest.param(lambda *args: -args[1], -tensor(IDENTITY), 0, id="star arguments"),
        pytest.param(down_a_potential, -tensor(IDENTITY), 0, id="autograd inside"),
        pytest.param(into_a_buffer, MATRIX, 0, id="fills a float32 buffer"),
        pytest.param(float32_layer(), MATRIX, 0, id="a float32 layer"),
        pytest.param(lambda t, x: -x.float(), -tensor(IDENTITY), 0, id="casts down"),
        pytest.param(0, ZERO, 0, id="zero"),
        pytest.param([1, 2], ZERO, [1, 2], id="a constant vector"),
    ],
)
def test_drifts(drift, matrix, shift):
    assert distance(solve(drift)[-1], truth(matrix, shift=shift)) < 1e-5


@pytest.mark.parametrize(("diffusion", "flow"), [(0.5, "auto"), (0.0, "characteristic")])
def test_autograd_inside_a_drift_gives_a_graph_only_for_its_parameters(diffusion, flow):
    def mean(rate):
        drift = partial(down_a_potential, rate=rate)
        return solve(drift, diffusion, flow=flow, tol=1e-4)[-1].mean()[0]

    assert not mean(1.0).requires_grad
    rate = tensor(1.0).requires_grad_()
    assert float(torch.autograd.grad(mean(rate), rate)[0]) == pytest.approx(-np.exp(-1), rel=1e-3)


@pytest.mark.parametrize("zero", [0, [0.0, 0.0], lambda t, x: 0 * x[:, 0]])
def test_zero_diffusion(zero):
    assert distance(solve(MATRIX, zero)[-1], truth(MATRIX, 0)) < 1e-5
    assert distance(solve(0, zero)[-1], START) < 1e-5


def test_a_zero_field_stays_zero(field):
    assert solve(MATRIX, start=field.multiply(lambda x: 0))[-1].norm() == 0


@pytest.mark.parametrize("drift", [lambda t, x: -x, lambda t, x: -x[:, 0], [[-1]]])
@pytest.mark.parametrize("flow", ["auto", "cartesian", "linear", "affine", "polynomial"])
def test_one_dimension(drift, flow):
    u = solve(drift, start=torch.distributions.Normal(1.0, 0.5), flow=flow)[-1]
    expected = evolved(gaussian([1.0], 0.25), [[-1]], [[0.5]], 1.0)
    assert distance(u, expected) < 1e-4
    assert u(0.5).shape == ()
    assert torch.equal(u([0.5, 1.0]), u([[0.5], [1.0]]))


@pytest.mark.parametrize(
    "t",
    [
        [0.0],
        [0, 0],
        [0, 0, 1],
        [0, 0.5, 0.5, 1, 1],
        [-3, -2],
        [1e6, 1e6 + 1],
        [0, 1e-13, 1],
        range(3),
    ],
    ids=str,
)
def test_output_times(t):
    solution = solve(MATRIX, t=t)
    assert solution.t.tolist() == list(t)
    for time, u in zip(t, solution, strict=True):
        assert distance(u, truth(MATRIX, t=time - t[0])) < 1e-5


def test_a_start_time_other_than_zero_reaches_the_drift():
    assert distance(solve(lambda t, x: t, t=[2.0, 3.0])[-1], truth(ZERO, shift=2.5)) < 1e-5


def test_backward_time_without_diffusion():
    u = CoordinateFlowSolver(Liouville(MATRIX))(truth(MATRIX, 0), [1.0, 0.0])[-1]
    assert distance(u, START) < 1e-5


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("diffusion", [0.0, 0.5])
def test_without_autograd(mode, diffusion):
    def run():
        weight = nn.Parameter(torch.tensor(0.5), requires_grad=False)
        start = gaussian([0.0, 0.0], 1.0)
        u = solve(lambda t, x: -weight * x.tanh(), diffusion, [0, 0.2], start, tol=1e-3)[-1]
        x = points_of(START, 20)
        found = u(x), u.mean(), u.marginal([1])(0.0), u.frame(x), u.to_distribution().log_prob(x)
        return torch.cat([part.flatten() for part in found])

    expected = run()
    with mode():
        assert relative_error(run(), expected) < 1e-3


def test_a_field_made_in_inference_mode_can_be_trained_through():
    with torch.inference_mode():
        u = Field.from_distribution(gaussian([1.0], 1.0))
    x = tensor([0.0]).requires_grad_()
    assert float(torch.autograd.grad(u(x).log(), x)[0]) == pytest.approx(1)


def test_a_start_with_a_batch_of_one():
    start = torch.distributions.MultivariateNormal(START.mean[None], START.covariance_matrix)
    assert distance(solve(MATRIX, start=start)[-1], truth(MATRIX)) < 1e-5


def test_a_solution_is_a_sequence_with_a_readable_repr():
    solution = solve(MATRIX, t=[0, 1, 2])
    assert list(solution)[1:] == list(solution[1:])
    assert "3 fields" in repr(solution)
    assert "ranks=[1, 1, 1]" in repr(solution[-1])
