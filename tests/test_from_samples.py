"""Densities estimated from points, measured on fresh points against the law that gave them."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import gaussian, points_of, randn, relative_error, tensor, uniform

from experiments import density_estimate
from torchflow import (
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    OpenAxis,
    PeriodicAxis,
    WalledAxis,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*not resolved", "error:.*blurred")


def divergence(u, x, logs):
    return float((tensor(logs) - u.to_distribution().log_prob(x)).mean())


def humps(count, d=2):
    """Two humps on each axis, independently: the points, and their log density."""
    x = 0.5 * randn(count, d) + 1.5 * randn(count, d, seed=1).sign()
    logs = torch.distributions.Normal(tensor([-1.5, 1.5]), 0.5).log_prob(x[..., None])
    return x, (logs.logsumexp(2) - math.log(2)).sum(1)


def test_five_gaussians_in_six_dimensions():
    truth, x = density_estimate.mixture(6, 5, 7000, seed=1)
    u = Field.from_samples(x[:5000])
    assert float(u.integral()) == pytest.approx(1)
    assert -0.01 < divergence(u, x[5000:], truth(x[5000:])) < 0.15


def test_the_experiment_reports(tmp_path):
    sizes = ["--dimension", "1", "--components", "2", "--points", "300", "--fresh", "200"]
    density_estimate.main([*sizes, "--logdir", str(tmp_path)])
    assert "Field.from_samples" in (tmp_path / "density_estimate.md").read_text("utf-8")


def test_the_rank_follows_the_structure():
    x, logs = humps(3000, 4)  # 16 clusters
    u = Field.from_samples(x[:2000])
    assert max(u.ranks) <= 2 and divergence(u, x[2000:], logs[2000:]) < 0.05
    law = gaussian([1.0, 2.0, 3.0], [[1.0, 0.999, 0.0], [0.999, 1.0, 0.0], [0.0, 0.0, 4.0]])
    x = points_of(law, 2000)
    u = Field.from_samples(x[:1000])
    assert max(u.ranks) == 1 and divergence(u, x[1000:], law.log_prob(x[1000:])) < 0.02


def test_units_types_and_global_state_do_not_matter():
    x, state = humps(1000)[0].float(), torch.get_rng_state()
    values, units = Field.from_samples(x)(x), tensor([1e-9, 1e7])
    assert torch.equal(Field.from_samples(x.numpy())(x), values)
    moved = (x + tensor([1e4, -50])) * units
    assert relative_error(Field.from_samples(moved)(moved) * units.prod(), values) < 1e-5
    assert torch.equal(torch.get_rng_state(), state)


def test_weights_and_repeats():
    wide, law = gaussian([0.0, 0.0], 4.0), gaussian([1.0, -1.0], [[1.0, 0.5], [0.5, 1.0]])
    x, fresh = points_of(wide, 4000), points_of(law, 2000)
    weights = (law.log_prob(x) - wide.log_prob(x)).exp()
    u = Field.from_samples(x, weights=1e-30 * weights)
    assert divergence(u, fresh, law.log_prob(fresh)) < 0.02
    repeated = Field.from_samples(fresh[:200].repeat(20, 1))
    assert divergence(repeated, fresh[200:], law.log_prob(fresh[200:])) < 0.06


def test_walls_and_angles():
    wall, turn = stats.beta(1, 3), stats.vonmises(4)
    levels = uniform([0, 0], [1, 1], 2000)
    first, second = wall.ppf(levels[:, 0]), np.random.default_rng(0).vonmises(0, 4, 2000)
    x = tensor(np.stack([first, second + 3 + 2 * first], 1))  # across the seam, and beyond it
    grid = Grid(
        [WalledAxis(0, 1, boundary=("reflecting", "absorbing")), PeriodicAxis(-math.pi, math.pi)]
    )
    u = Field.from_samples(x[:1200], grid)
    assert u.grid == grid and float(u.integral()) == pytest.approx(1)
    assert divergence(u, x[1200:], (wall.logpdf(first) + turn.logpdf(second))[1200:]) < 0.05


def test_rounded_samples_give_no_spikes():
    x = (5 * randn(3000)).round() / 5
    z = torch.linspace(-2, 2, 201, dtype=torch.float64)
    assert relative_error(Field.from_samples(x)(z), tensor(stats.norm.pdf(z))) < 0.05


def test_the_estimate_starts_a_solve():
    x = humps(2000)[0] + 1
    u = CoordinateFlowSolver(FokkerPlanck(-torch.eye(2), 0.5), tol=1e-3)(
        Field.from_samples(x), [0, 0.5]
    )[-1]
    assert relative_error(u.mean(), x.mean(0) * math.exp(-0.5)) < 5e-3
    spread = x.T.cov() * math.exp(-1) + torch.eye(2) * (1 - math.exp(-1)) / 2
    assert relative_error(u.covariance(), spread) < 1e-2


@pytest.mark.parametrize("fault", ["few points", "few values", "far walls"])
def test_detail_that_an_axis_cannot_hold_is_announced(fault):
    x, grid = randn(1000, 2), None
    if fault == "few points":
        x[:, 1], grid = x[:, 1].sign() + x[:, 1] / 20, Grid([OpenAxis(), OpenAxis(32)])
    elif fault == "few values":
        x[:, 1] = x[:, 1].sign()
    else:
        grid = Grid([WalledAxis(-5, 5), WalledAxis(-1000, 1000)])
    with pytest.warns(UserWarning, match=" 1 .*blurred"):
        Field.from_samples(x, grid)


X = randn(100, 3)


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (
            X.index_fill(0, torch.tensor([7, 9]), math.nan),
            {},
            "NaN.* 2 of 100 rows, first in row 7",
        ),
        (X * tensor([1, 0, 1]), {}, "column 1 .*constant"),
        (X[:, [0, 1, 0]] * tensor([1, 1, 3]), {}, r"columns \[0, 2\] .*dependent"),
        (X[:5], {}, "too few samples"),
        (X[:0], {}, "too few samples"),
        (X[:5].repeat(20, 1), {}, "too few distinct"),
        (torch.cat([randn(2000), tensor([1e6])]), {}, "outliers"),
        (X[None], {}, r"shape \[N, d\]"),
        (X, {"weights": X[:, 0]}, "weights are negative"),
        (X, {"weights": X[:, 0] * math.inf}, "weights are NaN or infinite"),
        (X, {"weights": X[:, 0] * 0}, "all zero"),
        (X, {"weights": torch.ones(99)}, "one per sample"),
        (X, {"weights": (20 * X[:, 0]).exp()}, "weights leave too few"),
        (X, {"grid": Grid([WalledAxis(-1, 1)] * 3)}, "outside the walls"),
        (X, {"grid": Grid([WalledAxis(-9, 9)])}, "grid has 1 axes"),
    ],
)
def test_bad_samples(samples, options, message):
    with pytest.raises(ValueError, match=message):
        Field.from_samples(samples, **options)
