"""The plain methods and the models' references, proved without the solver."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from torch.distributions import Independent, Normal

from experiments import batch_cases, benchmark, plain_methods, references
from experiments.isolation import Result
from experiments.metrics import moment_error
from experiments.peers import (
    PLAIN_METHODS,
    batched_grid,
    fourier_box,
    full_grid,
    split_paths,
    volumes,
)
from experiments.peers.drifts import DRIFTS
from experiments.peers.krylov import propagate
from experiments.peers.sampling import Samples
from experiments.references import BOXES, Box, relative_error
from torchflow import problems
from torchflow.problems import CATALOGUE
from torchflow.problems.quadrature import box_rule

COARSE = (
    Box([(-2.0, 1.7)] * 2, (52, 52), (3, 3)),
    Box([(-2.2, 1.8)] * 2, (64, 64), (3.5, 3.5)),
)


@pytest.fixture
def coarse_reference(monkeypatch):
    monkeypatch.setitem(BOXES, "lotka_volterra", COARSE)
    monkeypatch.setattr(references, "ACCURACY", 1e-3)


def plain(name):
    peer, settings = PLAIN_METHODS[name]
    return peer(CATALOGUE[name](), **settings)


@pytest.mark.parametrize("name", PLAIN_METHODS)
def test_numpy_drift_is_the_catalogues(name):
    problem = CATALOGUE[name]()
    x = np.random.default_rng(0).normal(size=(problem.dimension, 7))
    expected = problem.drift(torch.tensor(0.3, dtype=torch.float64), torch.from_numpy(x.T))
    np.testing.assert_allclose(np.array(DRIFTS[name](0.3, x)).T, expected, rtol=1e-11)


@pytest.mark.parametrize("name", BOXES)
def test_plain_grid_gives_the_known_moments(name):
    rule, u = box_rule(PLAIN_METHODS[name][1]["bounds"], 100), plain(name)
    weights = u(rule.points) * rule.log_weights.exp()
    for known in CATALOGUE[name]().observables.values():
        assert float(weights @ known.function(rule.points)) == pytest.approx(known.value, abs=2e-3)


@pytest.mark.parametrize("name", [name for name in PLAIN_METHODS if name not in BOXES])
def test_paths_give_the_known_moments(name):
    problem = CATALOGUE[name]()
    samples = split_paths(problem, 10_000, PLAIN_METHODS[name][1]["steps"])
    for known in problem.observables.values():
        slack = 4 * float(samples.standard_error(known.function)) + known.uncertainty
        assert known(samples) == pytest.approx(known.value, abs=slack)


def test_peers_refuse_what_they_cannot_solve():
    with pytest.raises(ValueError, match="constant D"):
        split_paths(problems.lotka_volterra(), 10, 10)
    with pytest.raises(ValueError, match="steady drift"):
        volumes(problems.forced_duffing(), [(-3, 3)] * 2, 10, 10)
    with pytest.raises(ValueError, match="steady coefficients"):
        full_grid(problems.forced_duffing(), [(-3, 3)] * 2, 10, krylov_tol=1e-3)
    crossed = replace(problems.lotka_volterra(), diffusion=lambda t, x: x.flip(1) ** 2)
    with pytest.raises(ValueError, match="x_i alone"):
        fourier_box(crossed, [(0, 4)] * 2, (10, 10), (3, 3), 10)
    with pytest.raises(FloatingPointError, match="more than 100 steps"):
        fourier_box(problems.van_der_pol(), [(-4, 4)] * 2, (60, 60), (9, 9), 100)


@pytest.mark.parametrize("tol", [1e-4, 1e-9])
def test_krylov_exponential_of_stiff_transport(tol):
    n = 120
    matrix = 900 * np.eye(n, k=1) - 2000 * np.eye(n) + 1100 * np.eye(n, k=-1)
    u = np.random.default_rng(0).random(n)
    found = propagate(matrix.__matmul__, u, 0.3, tol, vectors=20)
    assert np.linalg.norm(found - expm(0.3 * matrix) @ u) < tol * np.linalg.norm(u)


def test_krylov_exponential_of_an_eigenvector_and_of_nan():
    assert propagate(np.negative, np.ones(4), 2.0, 1e-9) == pytest.approx(math.exp(-2))
    with pytest.raises(FloatingPointError):
        propagate(lambda u: u * math.nan, np.ones(4), 2.0, 1e-9)


def test_full_grid_by_an_exponential():
    problem = problems.hidden_product(2)
    assert problem.error(full_grid(problem, [(-12, 12)] * 2, 56, krylov_tol=1e-8)) < 1e-6


def test_reference_in_logarithms_agrees_with_a_grid_in_x(coarse_reference, tmp_path, monkeypatch):
    u = plain("lotka_volterra")
    assert relative_error("lotka_volterra", u, tmp_path) < 1e-3
    monkeypatch.setattr(references, "_refined", None)  # from here on, the file must do
    scaled = relative_error("lotka_volterra", lambda x: 1.1 * u(x), tmp_path)
    assert scaled == pytest.approx(0.1, rel=0.01)


def test_reference_that_fails_its_check_is_not_kept(monkeypatch, tmp_path):
    monkeypatch.setitem(BOXES, "lotka_volterra", COARSE)
    with pytest.raises(RuntimeError, match="differ by"):
        references.reference("lotka_volterra", tmp_path)
    assert not list(tmp_path.iterdir())


def test_moment_error_is_in_standard_deviations():
    problem = problems.ginzburg_landau()
    deviation = torch.tensor([0.579, 0.653]).sqrt()
    pair = torch.stack([deviation, -deviation]) / math.sqrt(2)
    assert moment_error(problem, Samples(pair + 0.1 * deviation)) == pytest.approx(0.1, rel=1e-4)
    assert moment_error(problem, Samples(pair * 1.01)) == pytest.approx(0.01, rel=0.01)


def test_geometric_mean_counts_the_models_that_failed():
    runs = {
        "van_der_pol": (Result(seconds=8), Result(seconds=1, error=2e-3)),
        "muller_brown": (Result(seconds=1), Result(seconds=2)),
        "forced_duffing": (Result(seconds=1), Result("over 1 s")),
    }
    assert "2 of 3: geometric mean 2×, least 0.5×" in plain_methods.summary(runs, 1e-3)


def test_benchmark_sets_a_model_beside_its_plain_method(tmp_path):
    options = ["--only", "models", "--problems", "kepler", "benes", "--limit", "0.01"]
    benchmark.main(["--logdir", str(tmp_path), *options])
    text = (tmp_path / "benchmark" / "models.md").read_text(encoding="utf-8")
    assert "| split_paths  | over 0.01 s" in text and "benes" not in text


def test_the_tuned_batched_grid_keeps_every_member_within_its_tolerance():
    result = batch_cases.well_batch(64, "tuned")
    assert 0 < result.error < 1e-3
    assert 0 < result.gradient_error < 1e-3**0.5 / 2


@pytest.mark.parametrize("steps", [None, 200])
def test_batched_grid_gives_each_row_its_gaussian(steps):
    rates, x = torch.tensor([[0.5], [2.0]]).double(), torch.linspace(-2, 2, 9).double()[:, None]
    starts = Independent(Normal(torch.ones_like(rates), 0.5), 1)
    box = {"half_width": 5.0, "points": 64, "steps": steps}
    u = batched_grid(lambda t, x, c: -c * x, 0.3, starts, rates, 1.0, **box)
    decay = (-rates.T).exp()
    truth = Normal(decay, (0.25 * decay**2 + 0.3 / rates.T * (1 - decay**2)).sqrt())
    torch.testing.assert_close(u(x[:, None]), truth.log_prob(x).exp(), rtol=0, atol=1e-6)
