"""A field carries its error through products, slices and solves, against a filter on a grid."""

import pickle
import warnings

import pytest
import torch
from support import double_well, gaussian, normal, randn, relative_error, tensor

from torchflow import CoordinateFlowSolver, Field, FokkerPlanck

pytestmark = pytest.mark.filterwarnings("error")
X = torch.linspace(-3, 3, 241, dtype=torch.float64)[:-1]
MAGNIFIED = "error has been magnified"


def wells(diffusion, tol=1e-3):
    return CoordinateFlowSolver(FokkerPlanck(lambda t, x: x - x**3, diffusion), tol=tol)


def likelihood(y, width=1.0):
    return lambda x: torch.exp(-(((x[:, 0] - y) / width) ** 2) / 2)


def on_a_grid(diffusion, start, observations, width=1.0):
    """The posteriors at X, from Fourier derivatives and a matrix exponential."""
    waves = 2j * torch.pi * torch.fft.fftfreq(len(X), float(X[1] - X[0]), dtype=X.dtype)[:, None]
    first, second = (
        torch.fft.ifft(waves**k * torch.fft.fft(torch.eye(len(X)).to(X), dim=0), dim=0).real
        for k in (1, 2)
    )
    step, u = torch.matrix_exp(diffusion * second - first * (X - X**3)), start.log_prob(X).exp()
    for y in observations:
        u = step @ u * likelihood(y, width)(X[:, None])
        yield (u := u / torch.trapezoid(u, X))


def updated(solver, u, y, width=1.0):
    return solver(u, [0, 1])[-1].multiply(likelihood(y, width)).normalize()


def test_a_well_that_mild_products_sink_and_lift_again():
    u, observations = normal(0.0, 0.5), [1] * 7 + [-1] * 5
    for y, truth in zip(observations, on_a_grid(0.03, u, observations)):
        u = updated(wells(0.03), u, y)
        assert relative_error(u(X[:, None]), truth) < 3e-3
    assert float(u.mean()) == pytest.approx(-0.3108, abs=1e-3)


def test_a_well_that_was_never_seen_warns_before_it_counts(tmp_path):
    """The field passes through a file and a pickle at each step."""
    u = normal(1.0, 0.1)
    with pytest.raises(RuntimeWarning, match=MAGNIFIED):
        for truth in on_a_grid(0.02, u, [-1] * 9):
            updated(wells(0.02), u, -1).save(tmp_path / "u.pt")
            u = pickle.loads(pickle.dumps(Field.load(tmp_path / "u.pt").detach()))
            assert relative_error(u(X[:, None]), truth) < 3e-3


def test_a_filter_forgets_even_an_error_that_it_has_warned_of():
    solver, start = wells(0.3), normal(1.0, 0.2)
    observations = [-3.5, *(0.9 * randn(15)).tolist()]
    with pytest.warns(RuntimeWarning, match=MAGNIFIED):
        u = updated(solver, start, observations[0], 0.7)
    for count, y in enumerate(observations[1:]):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if count < 12 else "error")
            u = updated(solver, u, y, 0.7)
    assert relative_error(u(X[:, None]), [*on_a_grid(0.3, start, observations, 0.7)][-1]) < 3e-3


def test_a_start_is_not_blamed_for_its_own_tolerance():
    u = updated(wells(0.3), normal(0.0, 0.5), 0.5)
    updated(wells(0.3, 1e-6), u, 0.0)


def test_products_alone_add_up():
    u = wells(0.1)(normal(1.0, 0.1), [0, 1])[-1]
    u = u.multiply(likelihood(-1, 2.0))
    with pytest.warns(RuntimeWarning, match=MAGNIFIED):
        for _ in range(10):
            u = u.multiply(likelihood(-1, 2.0))


def test_a_factor_that_grows_meets_no_error_far_out():
    u = Field.from_function(lambda x: (1 + x[:, 0] ** 2) * (-(x[:, 0] ** 2)).exp(), center=[0.0])
    assert float(u.multiply(lambda x: x[:, 0].exp()).mean()) == pytest.approx(11 / 14, rel=1e-6)


def test_a_slice_in_the_tail():
    solver = CoordinateFlowSolver(FokkerPlanck(double_well, 0.3), tol=1e-4)
    u = solver(gaussian([0.5, 0], 0.4), [0, 0.5])[-1]
    for field in (u, u.multiply(likelihood(0.5)).to(torch.float64)):
        field.condition({1: 0.3}).multiply(likelihood(1.0))
        field.marginal(0).multiply(likelihood(1.0))
        with pytest.warns(RuntimeWarning, match=MAGNIFIED):
            field.condition({1: 1.9})


def test_an_integral_that_all_but_cancels():
    u = wells(0.3)(normal(0.0, 0.5), [0, 1])[-1].multiply(lambda x: x[:, 0] + tensor(0.005))
    with pytest.warns(RuntimeWarning, match=MAGNIFIED):
        u.normalize()


def test_a_product_of_a_mixture_that_has_no_train_yet():
    means = tensor([[-1, 0, 0, 0], [1, 0, 0, 0]])
    parts = torch.distributions.MultivariateNormal(means, torch.eye(4, dtype=torch.float64))
    law = torch.distributions.MixtureSameFamily(
        torch.distributions.Categorical(tensor([1, 1])), parts
    )
    u = Field.from_distribution(law, tol=1e-4).multiply(likelihood(0.0))
    assert float(u.covariance()[0, 0]) == pytest.approx(0.75, rel=3e-4)
