"""What `plot` draws, read back from the figure and compared with closed forms."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy.stats import multivariate_normal, norm
from torch.distributions import MultivariateNormal, Normal

from torchflow import Field, Grid, WalledAxis, plot

MEAN = np.array([1.0, -2.0, 30.0])
COVARIANCE = np.array([[1.0, 0.6, 0.2], [0.6, 2.0, -0.5], [0.2, -0.5, 0.5]])


@pytest.fixture(scope="module")
def gaussian():
    return Field.from_distribution(MultivariateNormal(torch.tensor(MEAN), torch.tensor(COVARIANCE)))


def heat_map(figure):
    """The centres [n, n, 2] of the cells, and their values."""
    mesh = figure.axes[0].collections[0]
    corners = np.asarray(mesh.get_coordinates())
    centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    return centres, np.asarray(mesh.get_array()).reshape(
        centres.shape[:2]
    )  # flat in matplotlib 3.7


@pytest.mark.parametrize("axes", [None, (2, 0)])
def test_heat_map_is_the_marginal_and_holds_its_mass(gaussian, axes):
    points, values = heat_map(plot(gaussian, axes, points=40))
    kept = list(axes or (0, 1))
    truth = multivariate_normal(MEAN[kept], COVARIANCE[np.ix_(kept, kept)]).pdf(points)
    np.testing.assert_allclose(values, truth, atol=1e-6)
    assert values.sum() * (points[1, 1] - points[0, 0]).prod() > 0.99


def test_slice_goes_through_the_point_within_the_bounds(gaussian):
    x, values = plot(gaussian, 1, at=[0.5, 99, 30], bounds=(-4, 1)).axes[0].lines[0].get_data()
    assert (x[0], x[-1]) == (-4, 1)
    points = np.stack([np.full_like(x, 0.5), x, np.full_like(x, 30)], 1)
    np.testing.assert_allclose(values, multivariate_normal(MEAN, COVARIANCE).pdf(points), atol=1e-7)


def test_moving_coordinates_are_those_of_the_frame(gaussian):
    y, values = heat_map(plot(gaussian, at=[0, 0, 0.3], moving=True, points=20))
    y = np.concatenate([y, np.full_like(y[..., :1], 0.3)], -1)
    x = (y - gaussian.frame.offset.numpy()) @ np.linalg.inv(gaussian.frame.matrix.numpy()).T
    np.testing.assert_allclose(values, multivariate_normal(MEAN, COVARIANCE).pdf(x), atol=1e-7)
    assert values.max() > 1e-2


def test_one_variable_is_a_curve_on_the_given_axes():
    figure = Figure()
    assert plot(Field.from_distribution(Normal(3.0, 0.5)), ax=figure.add_subplot()) is figure
    x, values = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(values, norm(3, 0.5).pdf(x), atol=1e-6)


def test_window_runs_from_wall_to_wall():
    u = Field.from_function(lambda x: torch.exp(-9 * x[:, 0]), Grid([WalledAxis(1.0, 3.0)]))
    x, _ = plot(u).axes[0].lines[0].get_data()
    assert (x[0], x[-1]) == pytest.approx((1, 3))


@pytest.mark.parametrize(
    "options",
    [
        {"axes": (0, 1, 2)},
        {"axes": (0, -3)},
        {"axes": 3},
        {"axes": 0.5},
        {"at": [0.0, 0.0]},
        {"at": "middle"},
        {"bounds": [(0, 1)]},
        {"bounds": [(0, 1), (1, 0)]},
        {"points": 1},
    ],
)
def test_bad_option_is_named(gaussian, options):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(options))} must"):
        plot(gaussian, **options)


def test_matplotlib_is_imported_late_and_pyplot_never():
    script = (
        "import sys, torch, torchflow\n"
        "assert 'matplotlib' not in sys.modules\n"
        "torchflow.plot(torchflow.Field.from_distribution(torch.distributions.Normal(0.0, 1.0)))\n"
        "assert 'matplotlib' in sys.modules and 'matplotlib.pyplot' not in sys.modules\n"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
