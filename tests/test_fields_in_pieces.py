"""All that a field offers, on a half-line in pieces beside an open axis."""

import math
import shutil
from pathlib import Path

import pytest
import torch
from format_2 import SOLVER, TIMES, first_factor, start, truth
from support import relative_error, uniform
from torch.utils.tensorboard import SummaryWriter

from torchflow import Checkpointer, Field, TensorBoardLogger, plot

DATA = Path(__file__).parent / "data"
TOL = 1e-4
X = uniform([0, -3], [4, 3])
LINE = torch.linspace(0, 9, 9001, dtype=torch.float64)
MASS, MEAN, SQUARE = (torch.trapezoid(LINE**k * first_factor(LINE), LINE) for k in range(3))
MEAN, SQUARE = MEAN / MASS, SQUARE / MASS


@pytest.fixture(scope="module")
def u():
    return SOLVER(start(), TIMES)[-1]


def test_values_and_integrals(u):
    assert relative_error(u(X), truth(X)) < TOL
    assert u([[-0.1, 0.0], [1e3, 0.0]]).tolist() == [0, 0]
    assert abs(u.integral() - MASS) < TOL
    assert abs(u.mean()[0] - MEAN) < 3 * TOL
    assert abs(u.covariance()[0, 0] - (SQUARE - MEAN**2)) < 10 * TOL
    assert abs(u.expectation(lambda x: x[:, 0] ** 2) - SQUARE) < 10 * TOL
    squares = torch.trapezoid(first_factor(LINE) ** 2, LINE) / (2 * math.sqrt(math.pi))
    assert abs(u.norm() ** 2 / squares - 1) < TOL


def test_marginals_conditions_and_products(u):
    assert relative_error(u.marginal([0])(X[:, :1]), first_factor(X[:, 0])) < TOL
    assert relative_error(u.marginal([1, 0])(X.flip(1)), truth(X)) < TOL
    assert relative_error(u.condition({1: 0.5})(X[:, :1]), first_factor(X[:, 0]) / MASS) < 2 * TOL
    product = u.multiply(lambda x: torch.exp(-x[:, 0] * x[:, 1] ** 2))
    assert relative_error(product(X), truth(X) * torch.exp(-X[:, 0] * X[:, 1] ** 2)) < 3 * TOL
    assert relative_error(u.reframe().normalize()(X), truth(X) / MASS) < 2 * TOL
    assert relative_error(u.to(torch.float32)(X.float()), truth(X)) < 2 * TOL


def test_as_a_distribution(u):
    p, line = u.to_distribution(), u.marginal([0]).to_distribution()
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        draws = p.sample((20_000,))
    assert draws[:, 0].min() > 0
    assert abs(draws[:, 0].mean() - MEAN) < 0.02
    below = torch.trapezoid(first_factor(LINE[:1001]), LINE[:1001]) / MASS
    assert abs(line.cdf(LINE[1000:1001]) - below) < 3 * TOL
    density = first_factor(LINE[1:]) / MASS
    assert abs(line.entropy() + torch.trapezoid(density * density.log(), LINE[1:])) < 1e-3


def test_round_trips(u, tmp_path):
    u.save(tmp_path / "u.pt")
    assert torch.load(tmp_path / "u.pt", weights_only=True)["format"] == 2
    loaded = Field.load(tmp_path / "u.pt")
    assert torch.equal(loaded(X), u(X)) and loaded.grid == u.grid
    assert relative_error(Field.from_tntorch(u.to_tntorch(), u.grid)(X), u(X)) < 1e-12


def test_plots_and_logs(u, tmp_path):
    (curve,) = plot(u, [0]).axes[0].lines
    x, values = torch.as_tensor(curve.get_xydata()).T
    assert x.min() >= 0 and x.max() > 3
    assert relative_error(values, first_factor(x)) < 3 * TOL
    with SummaryWriter(tmp_path) as writer:
        logged = SOLVER(start(), TIMES, callbacks=[TensorBoardLogger(writer, pictures=2)])[-1]
    assert torch.equal(logged(X), u(X))


def test_resuming_from_any_step(u, tmp_path):
    copies = []

    def keep(snapshot):
        copies.append(shutil.copy(tmp_path / "run.pt", tmp_path / f"{len(copies)}.pt"))

    SOLVER(start(), TIMES, callbacks=[Checkpointer(tmp_path / "run.pt", every=1), keep])
    for path in (copies[0], copies[len(copies) // 2]):
        assert relative_error(SOLVER.resume(path)[-1](X), u(X)) < 1e-9


def test_files_of_format_2_still_open():
    assert relative_error(Field.load(DATA / "pieces.pt")(X), truth(X)) < TOL
    assert relative_error(SOLVER.resume(DATA / "pieces_checkpoint.pt")[-1](X), truth(X)) < TOL
