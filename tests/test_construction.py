"""Fields from distributions, functions and tntorch tensors."""

import math

import pytest
import tntorch
import torch
from support import distance, gaussian, points_of, randn, relative_error, tensor, uniform
from torch import distributions as dist

from torchflow import Field, Grid, OpenAxis, PeriodicAxis, WalledAxis


def density(distribution):
    return lambda x: distribution.log_prob(x).exp()


def mixture(weights, means, widths):
    parts = dist.Independent(dist.Normal(tensor(means), tensor(widths)[:, None]), 1)
    return dist.MixtureSameFamily(dist.Categorical(tensor(weights)), parts)


@pytest.mark.parametrize("d", [1, 2, 5, 20])
def test_a_correlated_gaussian_has_rank_one(d):
    factor = randn(d, d)
    normal = gaussian(3 * randn(d, seed=1), factor @ factor.T / d + 0.1 * torch.eye(d))
    u = Field.from_distribution(normal)
    assert u.ranks == [1] * (d + 1)
    assert distance(u, normal) < 1e-7


@pytest.mark.parametrize(
    ("mean", "variance"), [([500.0, -2000.0], 1e-6), ([3e-6, 4e5], [1e-12, 1e8])]
)
def test_a_narrow_distribution_far_away_or_in_odd_units(mean, variance):
    normal = gaussian(mean, variance)
    assert distance(Field.from_distribution(normal), normal) < 1e-7


@pytest.mark.parametrize(
    ("mean", "variance", "hints"),
    [
        ([30.0, -20.0], 1e-2, {}),
        ([1e4, 2e4], 1e-6, {"center": [1e4 + 0.1, 2e4], "scale": 0.01}),
    ],
)
def test_the_search_finds_a_narrow_peak_far_away(mean, variance, hints):
    normal = gaussian(mean, variance)
    assert distance(Field.from_function(density(normal), **hints), normal) < 1e-7


@pytest.mark.parametrize("black_box", [False, True])
def test_every_mode_of_a_mixture_is_found(black_box):
    means, widths = [[-6.0, 0.0], [5.0, 4.0], [0.0, -7.0]], [1.0, 0.6, 0.8]
    truth = mixture([0.7, 0.299, 0.001], means, widths)
    u = Field.from_function(density(truth)) if black_box else Field.from_distribution(truth)
    assert u.ranks == [1, 3, 1]
    for mean, width in zip(means, widths):
        x = points_of(gaussian(mean, width**2))
        assert relative_error(u(x), density(truth)(x)) < 1e-4


@pytest.mark.parametrize("height", [1e-200, -1.0, 1e200])
def test_values_of_any_size_and_sign(height):
    def function(x):
        return height * (x[:, 0] + x[:, 1] ** 2 - 1) * torch.exp(-x.square().sum(1))

    u, x = Field.from_function(function, Grid([OpenAxis()] * 2)), randn(200, 2)
    assert relative_error(u(x), function(x)) < 1e-7
    assert max(u.ranks) == 2


def test_all_kinds_of_axis_together():
    def function(x):
        z, angle, wall = x.unbind(1)
        return torch.exp(-((z - angle.sin() / 2) ** 2) + wall * angle.cos() / 2) * (2 - wall)

    walled = WalledAxis(0, 2, boundary=("reflecting", "absorbing"))
    u = Field.from_function(function, Grid([OpenAxis(), PeriodicAxis(0, 2 * math.pi), walled]))
    x = uniform([-3, -10, 0], [3, 10, 2])
    assert relative_error(u(x), function(x)) < 1e-7
    assert not u([[0.0, 1.0, -0.1], [0.0, 1.0, 2.1]]).any()


def test_a_box_is_zero_beyond_its_edges():
    normal = gaussian([0.0, 1.0], [[1.0, 0.3], [0.3, 0.5]])
    u = Field.from_distribution(normal, Grid.periodic([(-8, 8), (-7, 9)], [64, 80]))
    assert [core.shape[1] for core in u.cores] == [64, 80]
    assert distance(u, normal) < 1e-7
    assert u([16.0, 1.0]) == 0


def test_a_box_is_a_torus_for_a_periodic_function():
    def function(x):
        return torch.exp(torch.sin(x[:, 0] + x[:, 1]))

    u = Field.from_function(function, Grid.periodic([(0, 2 * math.pi)] * 2, 32))
    x = uniform([-20, -20], [20, 20])
    assert relative_error(u(x), function(x)) < 1e-7


@pytest.mark.parametrize(
    ("distribution", "axis", "span"),
    [
        (dist.Normal(2.0, 0.5), OpenAxis(), (0, 4)),
        (dist.Gumbel(0.0, 1.0), OpenAxis(), (-2, 6)),
        (dist.Gamma(12.0, 2.0), OpenAxis(), (1, 12)),
        (dist.StudentT(30.0), OpenAxis(), (-4, 4)),
        (dist.Beta(3.0, 2.0), WalledAxis(0, 1), (0.01, 0.99)),
        (dist.Uniform(0.0, 2.0), WalledAxis(0, 2), (0.01, 1.99)),
        (dist.Uniform(0.1, 0.7), WalledAxis(0.1, 0.7), (0.11, 0.69)),
        (dist.VonMises(*tensor([-1.0, 200.0])), PeriodicAxis(0, 2 * math.pi), (5, 5.6)),
        (dist.Exponential(1.0), WalledAxis(0, 30), (0, 5)),
        (dist.VonMises(1.0, 2.0), PeriodicAxis(-math.pi, math.pi), (-3, 3)),
        (dist.VonMises(1.0, 2.0), PeriodicAxis(0, 2 * math.pi), (0, 6)),
        (
            dist.TransformedDistribution(dist.Normal(0.0, 1.0), dist.AffineTransform(3.0, -2.0)),
            OpenAxis(),
            (-2, 8),
        ),
        (dist.LogNormal(0.0, 0.25), OpenAxis(), (0.4, 2)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_distributions_over_scalars(distribution, axis, span):
    u = Field.from_distribution(distribution, Grid([axis]), tol=1e-6)
    x = torch.linspace(*span, 101, dtype=torch.float64)
    assert relative_error(u(x), density(distribution)(x)) < 1e-5


def test_a_heavy_tail_is_refused_with_a_remedy():
    with pytest.raises(ValueError, match=r"smooth it.*WalledAxis"):
        Field.from_distribution(dist.Cauchy(0.0, 1.0))


def test_a_jump_across_no_axis_is_refused():
    with pytest.raises(ValueError, match=r"across no axis.*smooth"):
        Field.from_function(lambda x: x.norm(dim=1) < 1, Grid([OpenAxis()] * 2))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: 0 * x[:, 0], "zero.*center="),
        (lambda x: x[:, 0] * math.nan, "not finite"),
        (lambda x: 1 + 0 * x[:, 0], "does not decay"),
        (lambda x: torch.exp(-x * x), r"function must map.*\[N\]"),
    ],
)
def test_functions_that_are_no_field(function, message):
    with pytest.raises(ValueError, match=message):
        Field.from_function(function, Grid([OpenAxis()] * 2))


@pytest.mark.parametrize(
    ("distribution", "grid", "message"),
    [
        (dist.Normal(1.0, 1e-30), None, "point mass"),
        (dist.Dirichlet(torch.ones(3)), None, "simplex"),
        (dist.Poisson(3.0), None, "density"),
        (dist.Normal(torch.zeros(2), 1.0), None, "Independent"),
        (dist.Normal(0.0, 1.0), Grid([OpenAxis()] * 2), "2 axes.*1 dim"),
        (dist.Normal(0.0, 1.0), Grid([WalledAxis(0, 5)]), "mass of 0.5"),
        (dist.Normal(0.0, 0.05), Grid.periodic([(-5, 5)], 16), "more points"),
    ],
)
def test_distributions_that_are_no_field(distribution, grid, message):
    with pytest.raises(ValueError, match=message):
        Field.from_distribution(distribution, grid)


def test_a_tntorch_tensor_holds_the_values_at_the_nodes():
    nodes = torch.arange(16, dtype=torch.float64) * math.pi / 8
    x = torch.cartesian_prod(nodes, nodes, nodes)
    array = x.sum(1).sin().view(16, 16, 16)
    u = Field.from_tntorch(
        tntorch.Tensor(array, eps=1e-12), Grid.periodic([(0, 2 * math.pi)] * 3, 16)
    )
    between = uniform([0] * 3, [6] * 3)
    assert u.ranks == [1, 2, 2, 1]
    assert relative_error(u(between), between.sum(1).sin()) < 1e-10
    assert relative_error(u.to_tntorch().torch(), array) < 1e-10


@pytest.mark.parametrize("shape", [{"ranks_cp": 2}, {"ranks_tucker": 3}, {"ranks_tt": 2}])
@pytest.mark.parametrize("d", [2, 3])
def test_every_tntorch_format_comes_in(shape, d):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        given = tntorch.rand([8] * d, **shape)
    u = Field.from_tntorch(given, Grid([PeriodicAxis(0, 1)] * d))
    assert relative_error(u.to_tntorch().torch(), given.torch()) < 1e-6


@pytest.mark.parametrize("d", [1, 3])
def test_tntorch_round_trip_in_a_moved_frame(d):
    normal = gaussian(randn(d), 0.5 + torch.eye(d))
    u = Field.from_distribution(normal)
    assert distance(Field.from_tntorch(u.to_tntorch(), u.grid), normal) < 1e-7


def test_a_tntorch_tensor_of_the_wrong_shape():
    with pytest.raises(ValueError, match=r"\[8, 8\], expected \[8, 16\]"):
        Field.from_tntorch(tntorch.ones(8, 8), Grid.periodic([(0, 1)] * 2, [8, 16]))
    with pytest.raises(ValueError, match="at least 4 points"):
        Field.from_tntorch(tntorch.ones(2, 2), Grid([OpenAxis()] * 2))
