"""Sample paths accept a right solution, and say what is wrong with another."""

import math

import pytest
import torch
from support import gaussian

from torchflow import CoordinateFlowSolver, Field, FokkerPlanck, Grid, PeriodicAxis, WalledAxis
from torchflow.control import witness


def verdict(monkeypatch, equation, solved, start, end=1.0):
    """What the paths of `equation` say of the solution of the equation `solved`."""
    calls = []
    with monkeypatch.context() as patch:
        patch.setattr(witness, "discrepancy", lambda *given: calls.append(given))
        for one in (equation, solved):
            CoordinateFlowSolver(one, tol=1e-3)(start, [0, end])
    (plan, times, *_), (_, _, fields, _) = calls[0], calls[-1]
    return witness.discrepancy(plan, times, fields, 1.0)


def bump_on(axis):
    return Field.from_function(lambda x: (math.pi * x[:, 0]).sin() ** 4, Grid([axis]))


@pytest.mark.parametrize(
    ("start", "drift", "other", "cause"),
    [
        (lambda: gaussian([0.0], 1.0), lambda t, x: -(x**5), lambda t, x: 1 - x**5, "elsewhere"),
        (lambda: bump_on(PeriodicAxis(0, 1)), 0.9, 1.4, "elsewhere"),
        (lambda: bump_on(WalledAxis(0, 1, boundary="reflecting")), 0.3, -0.3, "elsewhere"),
        (lambda: bump_on(WalledAxis(0, 1, boundary="absorbing")), 0.4, 0.0, "of the mass, and"),
    ],
    ids=["steep", "circle", "reflecting", "absorbing"],
)
def test_paths_tell_a_wrong_solution_from_the_right_one(monkeypatch, start, drift, other, cause):
    right, wrong = FokkerPlanck(drift, 0.02), FokkerPlanck(other, 0.02)
    assert verdict(monkeypatch, right, right, start()) is None
    found = verdict(monkeypatch, right, wrong, start())
    assert found.certain
    assert cause in found.cause


def test_paths_that_run_out_of_steps_at_rest_elsewhere_raise_a_suspicion(monkeypatch):
    here, there = (FokkerPlanck(lambda t, x, c=c: torch.tanh(c - x), 0.1) for c in (0, 3))
    found = verdict(monkeypatch, here, there, gaussian([0.0], 0.1), 500.0)
    assert not found.certain
