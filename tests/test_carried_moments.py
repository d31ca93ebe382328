"""Averages in a characteristic frame, against closed forms and full quadrature rules."""

import math

import pytest
import torch
from scipy.special import roots_hermitenorm, roots_legendre
from support import gaussian, relative_error, tensor
from torch.distributions import (
    Categorical,
    Independent,
    MixtureSameFamily,
    MultivariateNormal,
    Uniform,
)

from experiments import orbit_moments
from experiments.orbit_moments import errors
from torchflow import AdvectionDiffusionReaction, CoordinateFlowSolver, Field, Liouville
from torchflow.fields.statistics import integrals

pytestmark = pytest.mark.filterwarnings("error:the quadrature")


def carried(drift, start, end, tol):
    solver = CoordinateFlowSolver(Liouville(drift), flow="characteristic", tol=tol)
    return solver(start, [0, end])[-1]


def moments(u):
    return u.mean(), u.covariance()


def weighted(x, weights):
    return weights @ x / weights.sum(), torch.cov(x.T, correction=0, aweights=weights)


def full_rule(roots, d):
    z, weights = (torch.cartesian_prod(*[tensor(part)] * d) for part in roots)
    return z, weights.prod(1) / weights.prod(1).sum()


def twisting(t, x):
    """Each pair turns at the square of its radius."""
    z = torch.complex(x[:, ::2], x[:, 1::2])
    return torch.view_as_real(1j * z * (z * z.conj())).flatten(1)


def twisted(x, t):
    z = torch.complex(x[:, ::2], x[:, 1::2])
    return torch.view_as_real(z * torch.exp(1j * t * z.abs() ** 2)).flatten(1)


def test_an_orbit_is_right_in_its_thinnest_direction_from_few_trajectories(tmp_path):
    sizes = []

    def drift(t, x):
        sizes.append(len(x))
        return orbit_moments.drift(t, x)

    u = carried(drift, orbit_moments.START, orbit_moments.PERIOD, 1e-3)
    u.save(tmp_path / "u.pt", without_drift=True)
    truth, p = orbit_moments.true_moments(orbit_moments.PERIOD), u.to_distribution()
    sizes.clear()
    assert max(errors((p.mean, p.covariance_matrix), truth)) < 1e-3
    assert max(errors(moments(Field.load(tmp_path / "u.pt", drift=drift)), truth)) < 1e-3
    momentum = u.expectation(lambda x: x[:, 0] * x[:, 4] - x[:, 1] * x[:, 3])
    assert float(momentum) == pytest.approx(orbit_moments.RADIUS * orbit_moments.SPEED, abs=1e-2)
    assert max(sizes) < 1000


@pytest.mark.parametrize(("pairs", "tol"), [(1, 1e-7), (3, 1e-5), (6, 1e-4)])
def test_twisted_pairs(pairs, tol):
    z, weights = full_rule(roots_hermitenorm(30), 2)
    mean, covariance = weighted(twisted(tensor([1, 0]) + 0.05 * z, 3), weights)
    u = carried(twisting, gaussian([1, 0] * pairs, 0.05**2), 3, tol)
    truth = mean.repeat(pairs), torch.block_diag(*[covariance] * pairs)
    assert max(errors(moments(u), truth)) < tol


def test_a_mixture_and_a_uniform_start():
    means, shares = tensor([[1, 0, 0.5, 0], [0.8, 0.2, 0.3, 0.3]]), tensor([0.3, 0.7])
    widths = tensor([[0.1, 0.1, 0.1, 0.1], [0.08, 0.12, 0.07, 0.11]])
    parts = MultivariateNormal(means, scale_tril=widths.diag_embed())
    u = carried(twisting, MixtureSameFamily(Categorical(shares), parts), 1, 1e-4)
    z, weights = full_rule(roots_hermitenorm(10), 4)
    x = twisted((means[:, None] + widths[:, None] * z).flatten(0, 1), 1)
    assert max(u.ranks) > 1
    assert max(errors(moments(u), weighted(x, shares.kron(weights)))) < 1e-4
    u = carried(twisting, Independent(Uniform(means[0] - 0.2, means[0] + 0.2), 1), 1, 1e-4)
    z, weights = full_rule(roots_legendre(8), 4)
    assert max(errors(moments(u), weighted(twisted(means[0] + 0.2 * z, 1), weights))) < 1e-4


def test_a_reaction_tilts_the_moments():
    equation = AdvectionDiffusionReaction(twisting, None, lambda t, x, u: x.square().sum(1) * u)
    u = CoordinateFlowSolver(equation, tol=1e-4)(gaussian([1, 0, 0.5, 0], 0.01), [0, 1])[-1]
    z, weights = full_rule(roots_hermitenorm(10), 4)
    x = twisted(tensor([1, 0, 0.5, 0]) + 0.1 * z, 1)
    weights = weights * x.square().sum(1).exp()
    assert float(u.integral()) == pytest.approx(float(weights.sum()), rel=1e-4)
    assert max(errors(moments(u), weighted(x, weights))) < 1e-4


def test_a_tail_that_the_flow_draws_far_out():
    def growth(t, x):
        return torch.stack([0 * x[:, 0], x[:, 0] * x[:, 1]], 1)

    u, t = carried(growth, gaussian([0, 1], [1, 0.01]), 1.5, 1e-4), 1.5
    mean = math.exp(t**2 / 2)
    covariance = tensor([[1, t * mean], [t * mean, 1.01 * mean**4 - mean**2]])
    assert max(errors(moments(u), (tensor([0, mean]), covariance))) < 1e-4
    assert float(u.norm()) == pytest.approx(math.sqrt(mean**0.5 / (0.4 * math.pi)), rel=1e-4)


def test_the_derivative_by_a_parameter_at_zero():
    """The flow is affine there, and its derivative is not."""
    size, center = tensor(0.0).requires_grad_(), tensor([0.3] * 4).requires_grad_()
    start = MultivariateNormal(center, torch.eye(4, dtype=torch.float64))
    u = carried(lambda t, x: size * torch.sin(2 * x), start, 1, 1e-4)
    by_size, by_center = torch.autograd.grad(u.mean()[0] + u.covariance()[1, 1], [size, center])
    assert float(by_size) == pytest.approx((math.sin(0.6) + 4 * math.cos(0.6)) / math.e**2, 1e-4)
    assert relative_error(by_center, tensor([1, 0, 0, 0])) < 1e-4


def test_a_rule_that_does_not_settle_warns(monkeypatch):
    monkeypatch.setattr(integrals, "_MOST_DRAWS", 1024)
    u = carried(lambda t, x: 2 * torch.sin(x), gaussian([0, 0, 0, 0], 0.5**2), 2, 1e-4)
    with pytest.warns(RuntimeWarning, match="has not settled"):
        u.covariance()
