"""The shared parts of fields/ that draw points and place lines, against closed forms."""

import math

import pytest
import torch
from support import gaussian, relative_error, tensor
from torch import distributions as dist

from torchflow import Field, Grid, OpenAxis, WalledAxis
from torchflow.fields.fitting import laws
from torchflow.fields.fitting.orientation import hermite_line
from torchflow.fields.statistics.sampling import typical_points
from torchflow.space.bases import get_basis
from torchflow.space.line import Line

COVARIANCE = tensor([[1.0, 0.5, 0.0], [0.5, 1.0, 0.0], [0.0, 0.0, 2.0]])


@pytest.mark.parametrize("power", [1.0, 0.5])
@pytest.mark.parametrize("grid", [None, Grid([WalledAxis(-9, 9, points=128)] * 3)], ids=str)
def test_typical_points_follow_a_power_of_the_square(grid, power):
    law = gaussian([0.5, -0.5, 0.0], COVARIANCE)
    u = Field.from_distribution(law, grid, tol=1e-6)._expansion
    x = u.chart.frame.place(typical_points(u, 10_000, power))
    assert (x.mean(0) - law.mean).abs().max() < 0.05
    assert relative_error(x.T.cov(), COVARIANCE / (2 * power)) < 0.1


def test_typical_points_repeat_and_ignore_the_sign():
    u = Field.from_function(lambda x: x[:, 0] * (-x.square().sum(1)).exp(), Grid([OpenAxis()] * 2))
    y = typical_points(u._expansion, 4000)
    assert torch.equal(y, typical_points(u._expansion, 4000))
    assert abs((u.frame.inverse(y)[:, 0] > 0).double().mean() - 0.5) < 0.03


def test_a_hermite_line_reaches_as_far_as_asked():
    first = Line(get_basis("open", 4, torch.float64, torch.device("cpu")))
    line = hermite_line(first, 1.0, 9.0, 16.0, 0)
    reach = math.sqrt(2 * line.n)
    assert (line.center, line.scale * reach, reach / line.scale) == pytest.approx((5, 4, 16))


def test_a_log_density_is_minus_infinity_off_its_support():
    law, x = dist.Exponential(tensor([1.0, 2.0])), tensor([[-1.0, 1.0], [2.0, -1.0]])
    assert laws.log_prob(law, x).tolist() == [[-math.inf, math.log(2) - 2], [-2, -math.inf]]
    assert (laws.log_prob(law, -x.abs()) == -math.inf).all()
