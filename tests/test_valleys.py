"""Plain steps keep the shares of wells that exchange mass slowly."""

import pytest
import torch
from support import density_of, gaussian, normal, relative_error, tensor
from volumes import volumes

from torchflow import CoordinateFlowSolver, FokkerPlanck
from torchflow.mesh.propagator import Propagator

TOL = 1e-3
START = normal(-0.1, 0.5)


def wells(t, x):
    return x - x**3


@pytest.mark.parametrize(("noise", "end"), [(0.02, 30.0), (0.02, 90.0), (0.06, 90.0)])
def test_the_spectral_tail_carries_no_mass_over_a_barrier(noise, end):
    x, truth = volumes(wells, noise, density_of(START), (-3.0, 3.0), end)
    u = CoordinateFlowSolver(FokkerPlanck(wells, noise), tol=TOL)(START, [0, end])[-1]
    assert relative_error(u(x), truth) < 3 * TOL


def test_a_brief_pulse_between_long_rests_needs_no_factors(monkeypatch):
    def drift(t, x):
        return torch.stack([wells(t, x[:, 0]) + 0.25 * (t % 100 > 99.9), -x[:, 1]], 1)

    def by_solves(self, stage, asked, control, inner=Propagator._by_solves):
        spans.append(asked.interval[1] - asked.t)
        return inner(self, stage, asked, control)

    spans = []
    monkeypatch.setattr(Propagator, "_by_solves", by_solves)
    solver = CoordinateFlowSolver(FokkerPlanck(drift, tensor([0.15, 0.15])), tol=TOL)
    solver(gaussian([-0.1, 0.0], [0.25, 0.15]), [0, 300])
    assert min(spans) > 1
