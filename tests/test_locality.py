"""Probes of many axes at once, against probes of one at a time."""

import pytest
import torch
from support import gaussian, randn
from torch.nn.functional import pad

from torchflow import CoordinateFlowSolver, FokkerPlanck
from torchflow.clock import Clock
from torchflow.control import aliasing, roughness
from torchflow.flows.motion import Motion, Pose
from torchflow.operators.train.generator import Generator
from torchflow.space.breaks import on_axes
from torchflow.space.locality import NotLocal, find_reach, scan
from torchflow.tensor.tangent import TangentSpace

D = 48


def chain(x, apart=1):
    return torch.sin(pad(x, (apart, 0))[:, :-apart] - x) - x**3


def begun(drift, diffusion=0.5, d=D):
    """The plan and the start."""
    solver = CoordinateFlowSolver(FokkerPlanck(drift, diffusion), flow="cartesian", tol=1e-3)
    run = solver._begin(gaussian([0.0] * d, 0.5), (0.0, 1.0), Clock(None), 1e-3)
    return run.plan, run.state.expansion


def far_feature(x, feature):
    """Axis 5 acts on column 30, but only where hardly any sample falls."""
    return chain(x) + pad(feature(x[:, 5:6]), (30, D - 31))


@pytest.mark.parametrize(
    ("function", "reach"),
    [
        (chain, 1),
        (lambda x: torch.cat([x, chain(x, 3)], 1), 3),
        (lambda x: chain(x) + 1e-6 * x.mean(1, keepdim=True), None),
        (lambda x: x.roll(1, 1), None),
        (lambda x: torch.cat([x, x.sum(1, keepdim=True)], 1), None),
    ],
    ids=["chain", "third neighbours", "mean field", "ring", "reaction"],
)
def test_the_reach(function, reach):
    assert find_reach(function, randn(160, D)) == reach


def test_a_scan_gives_the_columns_near_each_axis():
    axes, places = torch.tensor([47, 0, 3, 3, 6, 20]), randn(6, 9)
    anchors = randn(3, D)[axes % 3]
    whole = chain(on_axes(anchors, axes, places).flatten(0, 1)).view(6, 9, D)
    near = torch.stack([pad(rows, (1, 1))[:, k : k + 3] for rows, k in zip(whole, axes)])
    change = scan(chain, anchors, axes, places, 1) - near
    assert change.diff(dim=1).abs().max() < 1e-12
    with pytest.raises(NotLocal):
        scan(lambda x: chain(x, 2), anchors, axes, places, 1)


@pytest.mark.parametrize("distant", [False, True])
def test_a_kink_in_a_long_chain_is_found_on_its_own_axis(distant):
    def drift(t, x):
        if distant:
            return far_feature(x, lambda y: (y - 2.9).relu())
        return chain(x) + (x - 2.9).relu() * (torch.arange(D) == 5)

    plan, start = begun(drift)
    assert plan.model.structure.reach == 1
    found = roughness.find(plan, 0.0, (0.0, 1.0), [start])
    assert [(one.axis, one.place) for one in found] == [(5, 2.9)]


def test_a_narrow_feature_that_acts_from_afar_is_not_missed():
    def bump(y):
        return 50 * (1 - ((y - 2.01) / 0.02) ** 2).relu() ** 4

    plan, start = begun(lambda t, x: far_feature(x, bump))
    assert plan.model.structure.reach == 1
    assert 5 in aliasing.blind_axes(plan.model, start, 0.0, 1e-3)


@pytest.mark.parametrize(
    ("drift", "diffusion", "reach"),
    [
        (lambda t, x: chain(x, 2), lambda t, x: 1 + torch.cos(pad(x, (0, 1))[:, 1:]) / 2, 2),
        (lambda t, x: chain(x), torch.eye(D) + torch.ones(D, D).triu(-1).tril(1) / 4, 1),
        (lambda t, x: chain(x) + x.mean(1, keepdim=True), 0.5, D),
        (lambda t, x: x.roll(1, 1) - x**3, 0.5, D),
    ],
    ids=["second neighbours", "mixed noise", "mean field", "ring"],
)
def test_the_operator_of_a_long_chain_matches_its_coefficients(drift, diffusion, reach):
    plan, start = begun(drift, diffusion)
    chart, profiles = start.chart, TangentSpace(start.train).profiles
    still = Motion(Pose(chart.frame))
    found = Generator.find(plan.model, chart, still, profiles, 0.0, 0.1, (0.0, 1.0), 1e-9)
    assert found.symbols[0].reach == reach
    assert found.misfit(chart.lines, profiles, 0) < 1e-8


def test_the_points_at_which_a_chain_is_probed_do_not_grow_with_its_length():
    def points(d):
        counts = []
        plan, start = begun(lambda t, x: counts.append(len(x)) or chain(x), d=d)
        counts.clear()
        chart, profiles = start.chart, TangentSpace(start.train).profiles
        around = plan.model, chart, Motion(Pose(chart.frame)), profiles
        Generator.find(*around, 0.0, 0.1, (0.0, 1.0), 1e-9).factors(chart.lines)
        aliasing.blind_axes(plan.model, start, 0.0, 1e-3)
        roughness.find(plan, 0.0, (0.0, 1.0), [start])
        return sum(counts)

    assert points(96) < 1.2 * points(24)
