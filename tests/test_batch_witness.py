"""Sample paths pick the wrong members out of a batch on a mesh."""

import math

import pytest
import torch
from stand_in import DEVICE, StandIn
from support import tensor

from torchflow import CoordinateFlowSolver, FokkerPlanck
from torchflow.clock import Clock
from torchflow.mesh.leg import MeshField
from torchflow.mesh.mesh import Mesh
from torchflow.mesh.witness import doubted
from torchflow.space.frames import Frame
from torchflow.space.line import Line
from torchflow.space.window import window


def plan_of(equation, rows, d, end):
    solver = CoordinateFlowSolver(equation)._with_rows(rows)
    return solver._plan(rows.new_zeros(d), (0.0, end), 1e-3, Clock(None))


def field_of(t, lines, function):
    mesh = Mesh(tuple(lines), Frame.identity(len(lines), lines[0].nodes))
    return MeshField.of(t, mesh, function(*mesh.points.T).view(-1, *mesh.shape) * mesh.roots, 0.0)


def turning(rates, claimed, sizes):
    """A tilted Gaussian that turns about the origin, with hardly any noise."""

    def at(t):
        def density(x, y):
            z = torch.complex(x, y) * (-1j * claimed[:, None] * t).exp() - 1.5
            return sizes[:, None] * (-2 * (z.real + z.imag) ** 2 - 6 * (z.real - z.imag) ** 2).exp()

        return field_of(t, [window(-3 - t, 3 + t, 65, rates)] * 2, density)

    def drift(t, x, c):
        return c[:, None] * torch.stack([-x[:, 1], x[:, 0]], 1)

    return doubted(plan_of(FokkerPlanck(drift, 1e-6), rates, 2, 1.0), [at(0.0), at(1.0)], 1.0)


def test_only_misplaced_members_are_doubted_whatever_their_size():
    rates, sizes = tensor([1.0, 2.0, 3.0, 4.0, -2.0]), tensor([1, 1e-30, 1e-30, 1e9, -1])
    assert turning(rates, rates, sizes) == []
    assert turning(rates, rates + tensor([0, 0.3, 0, 0, 0.3]), sizes) == [1, 4]


@pytest.mark.parametrize("kind", ["absorbing/absorbing", "reflecting/reflecting", "periodic"])
def test_members_that_spread_at_a_wrong_rate_are_doubted(kind):
    noise, waves = tensor([0.3, 0.6, 0.02]), torch.arange(-12, 13)[:, None, None]
    line = Line.between(0, math.pi * (1 + (kind == "periodic")), kind, 32, noise)
    mode = torch.sin if "absorbing" in kind else torch.cos

    def at(t, rates):
        sizes = mode(1.0 * waves) * (-(waves**2) * (0.05 + rates[:, None] * t)).exp()
        return field_of(t, [line], lambda x: (sizes * mode(waves * x)).sum(0))

    plan = plan_of(FokkerPlanck(0.0, lambda t, x, c: c), noise, 1, 1.0)
    assert doubted(plan, [at(t, noise) for t in (0.0, 1.0)], 1.0) == []
    assert doubted(plan, [at(t, noise + tensor([0, 0, 3])) for t in (0.0, 1.0)], 1.0) == [2]


def test_the_work_does_not_grow_with_the_batch():
    counts = []
    for members in (2, 16):
        with StandIn() as device:
            ones = torch.ones(members, dtype=torch.float64).to(DEVICE)
            assert turning(ones, ones, ones) == []
        own = [name for name in device.operations if "witness" in str(name) or "paths" in str(name)]
        counts.append((sum(device.operations[name] for name in own), device.reads.total()))
    assert counts[0] == counts[1] > (0, 0)
