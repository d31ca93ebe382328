"""Solve, multiply and normalise, against the two filters that are known exactly."""

from experiments.filter import run_filter
from experiments.filter_models import BenesModel, LinearModel


def test_filter_equals_kalman_filter_at_rank_one():
    updates = list(run_filter(LinearModel(d=6), 8, tol=1e-6))
    assert len(updates) == 8
    assert max(update.error for update in updates) < 1e-4
    assert updates[-1].posterior.ranks == [1] * 7


def test_filter_equals_benes_filter_with_two_modes():
    updates = list(run_filter(BenesModel(), 8, tol=1e-5))
    assert max(update.error for update in updates) < 1e-3
    left, middle, right = updates[-1].posterior([-1.8, 0.0, 1.8])
    assert middle < min(left, right)


def test_error_notices_a_missed_observation():
    model = LinearModel(d=2)
    (update,) = run_filter(model, 1, tol=1e-6)
    assert model.error(update.posterior, model.predict(model.prior)) > 0.1
