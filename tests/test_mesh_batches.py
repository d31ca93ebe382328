"""Members that advance together on one mesh, against a plain Fourier box and closed forms."""

import math

import pytest
import torch
from stand_in import DEVICE, StandIn
from support import relative_error, tensor
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal, VonMises

from torchflow import (
    AdvectionDiffusionReaction,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    OpenAxis,
    PeriodicAxis,
    WalledAxis,
)
from torchflow.equations import timeline
from torchflow.mesh.stack import OnMesh

TOL = 1e-3
ROWS = tensor([[1.0, 0.0, 0.3], [0.5, 0.4, 0.2], [1.4, -0.3, 0.4]])  # depth, tilt, diffusion
MEANS = tensor([[0.5], [-0.6], [0.0]])
X = (torch.arange(61).double() - 30) * (8 / 61)


def normals(means, width=0.4):
    return Independent(Normal(means, torch.ones_like(means) * width), 1)


def well(t, x, c):
    return c[:, :1] * x - x**3 + c[:, 1:2]


def rocked(t, x, c):
    return well(t, x, c) + c[:, :1] * torch.sin(3 * t)


def noise(t, x, c):
    return c[:, 2]


def solver_of(drift=well, diffusion=noise, tol=TOL):
    return CoordinateFlowSolver(FokkerPlanck(drift, diffusion), tol=tol)


def groups(u):
    return sorted(part for part, stack in u._parts if isinstance(stack, OnMesh))


def on_a_box(drift, rows, u, span=(0.0, 1.0), steps=1):
    """The values [B, n] at X, from `u`, by the exponential of the operator in mid-step."""
    waves = torch.fft.fftfreq(len(X), 8 / 61 / (2 * math.pi), dtype=torch.float64)
    slope = torch.fft.ifft(
        1j * waves[:, None] * torch.fft.fft(torch.eye(len(X)).double(), dim=0), dim=0
    ).real
    h, x, c = (
        (span[1] - span[0]) / steps,
        X.repeat(len(rows))[:, None],
        rows.repeat_interleave(len(X), 0),
    )
    for k in range(steps):
        f = drift(tensor(span[0] + (k + 0.5) * h), x, c).view(len(rows), 1, -1).clamp(-25, 25)
        u = (
            torch.linalg.matrix_exp(h * (rows[:, 2, None, None] * slope @ slope - slope * f))
            @ u[..., None]
        )[..., 0]
    return u


def worst(u, truth, x=X):
    return max(map(relative_error, u(x.view(len(x), 1, -1)).T, truth))


def density(law):
    return law.log_prob(X[:, None, None]).exp().T


@pytest.mark.parametrize(("drift", "steps"), [(well, 1), (rocked, 60)])
def test_each_member_and_its_gradients_are_right(drift, steps):
    rows, means = ROWS.clone().requires_grad_(), MEANS.clone().requires_grad_()
    gain = tensor(1.0).requires_grad_()

    def scaled(t, x, c):
        return gain * drift(t, x, c)

    solution = solver_of(scaled)(normals(means), [0, 0.5, 1], args=rows)
    half = on_a_box(scaled, rows, density(normals(means)), (0, 0.5), steps // 2 or 1)
    whole = on_a_box(scaled, rows, half, (0.5, 1), steps // 2 or 1)
    assert groups(solution[-1]) == [[0, 1, 2]]
    assert worst(solution[1], half.detach()) < TOL and worst(solution[2], whole.detach()) < TOL
    data, weights = [25, 31, 36], tensor([1.0, -2.0, 0.0])
    loss = (
        solution[2].to_distribution().log_prob(X[data, None, None]).sum(0)
        + solution[1].mean()[:, 0]
    )
    truth = whole[:, data].log().sum(1) + half @ X / half.sum(1)
    ours, theirs = (torch.autograd.grad(v @ weights, [rows, means, gain]) for v in (loss, truth))
    assert max(map(relative_error, ours, theirs)) < 0.01
    assert solution.gradient.route == "grid"


def test_a_member_taken_as_a_field_has_every_gradient():
    rows = ROWS.clone().requires_grad_()
    u = solver_of()(normals(MEANS), [0, 1], args=rows)[-1]
    truth = on_a_box(well, rows, density(normals(MEANS)))
    x = X[33:34, None].clone().requires_grad_()
    (slope,) = torch.autograd.grad(u[2](x).sum(), x, create_graph=True)
    ours = u[0].mean()[0] + u[1].expectation(lambda x: x[:, 0].sin()) + slope.sum()
    steep = (8 * (truth[2, 34] - truth[2, 32]) - truth[2, 35] + truth[2, 31]) / (12 * 8 / 61)
    theirs = (truth[0] @ X + truth[1] @ X.sin()) * (8 / 61) + steep
    found, wanted = (torch.autograd.grad(v, rows)[0] for v in (ours, theirs))
    assert max(map(relative_error, found, wanted)) < 0.02


def test_a_batch_starts_another_and_the_gradient_passes_through():
    rows, solver = ROWS.clone().requires_grad_(), solver_of()
    u = solver(solver(normals(MEANS), [0, 0.4], args=rows)[-1], [0.4, 1], args=rows)[-1]
    truth = on_a_box(well, rows, density(normals(MEANS)))
    assert groups(u) == [[0, 1, 2]] and worst(u, truth.detach()) < TOL
    found, wanted = (torch.autograd.grad(v.sum(), rows)[0] for v in (u.mean(), truth @ X * 8 / 61))
    assert relative_error(found, wanted) < 0.01


def test_mixtures_start_together():
    parts = normals(torch.stack([MEANS - 0.7, MEANS + 0.6], 1), 0.2)
    law = MixtureSameFamily(Categorical(tensor([[1, 2], [3, 1], [1, 1]])), parts)
    u = solver_of()(law, [0, 0.3], args=ROWS)[-1]
    assert groups(u) == [[0, 1, 2]] and worst(u, on_a_box(well, ROWS, density(law), (0, 0.3))) < TOL


@pytest.mark.parametrize("d", [2, 3])
def test_in_more_variables(d):
    rows = ROWS[:2].clone().requires_grad_()
    solution = solver_of()(normals(MEANS[:2].expand(-1, d)), [0, 0.2], args=rows)
    u, factor = solution[-1], on_a_box(well, rows, density(normals(MEANS[:2])), (0, 0.2))
    index = torch.cartesian_prod(*[torch.arange(18, 44, 3)] * d)
    assert groups(u) == [[0, 1]] and worst(u, factor.detach()[:, index].prod(2), X[index]) < TOL
    variance = factor @ X**2 * (8 / 61) - (factor @ X * (8 / 61)) ** 2
    assert relative_error(u.covariance(), variance[:, None, None].detach() * torch.eye(d)) < 3 * TOL
    marginal = u[0].condition({0: 0.1}).mean()[0] if d == 2 else u[0].mean()[0]
    ours, theirs = u.covariance()[1, 1, 1] + marginal, variance[1] + factor[0] @ X * (8 / 61)
    found, wanted = (torch.autograd.grad(v, rows)[0] for v in (ours, theirs))
    assert max(map(relative_error, found, wanted)) < 0.016


def in_cells(drift, rows, u, boundary, end, steps):
    """As `on_a_box`, by central fluxes between the equal cells of [−1, 1]."""
    (count, n), unit = u.shape, torch.eye(u.shape[1]).double()
    x, c = torch.linspace(-1, 1, n + 1).double().repeat(count), rows.repeat_interleave(n + 1, 0)
    padded = torch.cat([-unit[:1], unit, -unit[-1:]])  # zero on the walls
    for k in range(steps):
        f = drift(tensor((k + 0.5) * end / steps), x[:, None], c).view(count, -1, 1)
        flux = (
            f * (padded[1:] + padded[:-1]) / 2 - rows[:, 2, None, None] * padded.diff(dim=0) * n / 2
        )
        if boundary == "reflecting":
            flux[:, [0, -1]] = 0
        u = (torch.linalg.matrix_exp(-flux.diff(dim=1) * n / 2 * end / steps) @ u[..., None])[
            ..., 0
        ]
    return u


@pytest.mark.parametrize("boundary", ["reflecting", "absorbing"])
@pytest.mark.parametrize(("drift", "steps", "d"), [(well, 1, 1), (rocked, 40, 1), (well, 1, 2)])
def test_between_walls(boundary, drift, steps, d):
    grid = Grid([WalledAxis(-1, 1, boundary=boundary)] * d)
    start = Field.from_function(lambda x: (1 - x**2).prod(1) ** 4, grid)
    u = solver_of(drift)(start, [0, 0.5], args=ROWS[:2])[-1]
    x = (torch.arange(160).double() + 0.5) / 80 - 1
    factor = in_cells(drift, ROWS[:2], ((1 - x**2) ** 4).expand(2, -1), boundary, 0.5, steps)
    index = torch.cartesian_prod(*[torch.arange(2, 160, 5)] * d).view(-1, d)
    assert groups(u) == [[0, 1]] and worst(u, factor[:, index].prod(2), x[index]) < TOL


CYLINDER = Grid([PeriodicAxis(-math.pi, math.pi), OpenAxis()])
ON_IT = torch.cartesian_prod(*[torch.linspace(-3, 3, 15).double()] * 2)


def test_pendulums_with_no_noise_on_the_angle_settle_together():
    def drift(t, x, c):
        angle, speed = x.split(1, 1)
        return torch.cat([speed, -c * angle.sin() - 1.5 * speed], 1)

    start = Field.from_distribution(normals(tensor([0.0, 0.3]), 0.7), CYLINDER)
    u = solver_of(drift, [0.0, 1.5])(start, [0, 14], args=(c := tensor([[0.5], [1.0]])))[-1]
    gibbs = (VonMises(0.0, c).log_prob(ON_IT[:, 0]) + Normal(0, 1).log_prob(ON_IT[:, 1])).exp()
    assert groups(u) == [[0, 1]] and worst(u, gibbs, ON_IT) < TOL


def test_a_stiff_batch_on_a_cylinder():
    def drift(t, x, c):
        return torch.cat([-c * x[:, :1].sin(), -x[:, 1:]], 1)

    start = Field.from_distribution(normals(tensor([0.0, 0.0]), tensor([0.2, 1.0])), CYLINDER)
    u = solver_of(drift, 1.0)(start, [0, 14], args=(c := tensor([[0.5], [1.0]])))[-1]
    gibbs = (VonMises(0.0, c).log_prob(ON_IT[:, 0]) + Normal(0, 1).log_prob(ON_IT[:, 1])).exp()
    assert worst(u, gibbs, ON_IT) < TOL


def test_on_a_circle():
    start = Field.from_distribution(
        VonMises(tensor(1.0), tensor(2.0)), Grid([PeriodicAxis(0, 2 * math.pi)])
    )
    u = solver_of(lambda t, x, c: -c * x.sin(), 1.0)(start, [0, 14], args=[[0.5], [2.0]])[-1]
    x = torch.linspace(0, 6, 40).double()
    truth = VonMises(0.0, tensor([[0.5], [2.0]])).log_prob(x).exp()
    assert groups(u) == [[0, 1]] and worst(u, truth, x) < TOL


def test_a_nonlinear_reaction():
    rates = tensor([[0.5], [2.0]]).requires_grad_()
    equation = AdvectionDiffusionReaction(None, 0.1, lambda t, x, u, c: c[:, 0] * u * (1 - u))
    start = Field.from_function(lambda x: 0.2 + 0 * x[:, 0], Grid([PeriodicAxis(0, 1)]))
    u = CoordinateFlowSolver(equation, tol=TOL)(start, [0, 1], args=rates)[-1]
    truth = 1 / (1 + 4 * torch.exp(-rates[:, 0]))
    found, wanted = (torch.autograd.grad(v.sum(), rates)[0] for v in (u.integral(), truth))
    assert groups(u) == [[0, 1]] and relative_error(u.integral(), truth.detach()) < TOL
    assert relative_error(found, wanted) < 0.01


def test_a_far_source_in_one_row_is_not_missed():
    def source(t, x, u, c):
        return c[:, 0] * torch.exp(-2 * (x[:, 0] - 9) ** 2)

    solver = CoordinateFlowSolver(AdvectionDiffusionReaction(None, 0.1, source), tol=TOL)
    masses = solver(normals(tensor([0.0])), [0, 1], args=[[0.0], [1.0]])[-1].integral()
    assert relative_error(masses, tensor([1, 1 + math.sqrt(math.pi / 2)])) < 3 * TOL


def test_a_pulse_in_a_late_row_is_not_missed():
    def drift(t, x, c):
        return -0.01 * x.tanh() + c * ((t - 0.3).abs() < 0.002)

    kicks = tensor([[0.0]] * 19 + [[100.0]])
    means = solver_of(drift, 0.1)(normals(tensor([0.0])), [0, 1], args=kicks)[-1].mean()
    assert means[:-1].abs().max() < TOL and abs(means[-1] - 0.4) < 4e-3


def test_a_function_that_reads_only_the_first_row_is_still_right():
    u = solver_of(lambda t, x, c: well(t, x, c[:1]))(normals(MEANS), [0, 1], args=ROWS)[-1]
    assert worst(u, on_a_box(well, ROWS, density(normals(MEANS)))) < TOL


def test_members_that_need_other_meshes_go_apart():
    def drift(t, x, c):
        return -(x - c) - (x - c) ** 3

    places = tensor([[0.0, 0.0]] * 3 + [[40.0, -30.0]] + [[0.1, 0.0]] * 2)
    u = solver_of(drift, 0.3)(normals(places), [0, 0.3], args=places)[-1]
    assert groups(u) == [[0, 1, 2, 4, 5]]
    assert (u.mean() - places).abs().max() < TOL


def test_a_jump_in_one_row_is_resolved():
    def drift(t, x, c):
        return -x - x**3 - c * x.sign()

    u = solver_of(drift, 0.5)(normals(tensor([0.3])), [0, 12], args=[[0.0], [0.0], [1.0]])[-1]
    truth = torch.exp(-(X**2) - X**4 / 2 - 2 * tensor([[0.0], [0.0], [1.0]]) * X.abs())
    fine = torch.linspace(-4, 4, 8001).double()
    masses = torch.exp(-(fine**2) - fine**4 / 2 - 2 * tensor([[0.0], [0.0], [1.0]]) * fine.abs())
    assert worst(u, truth / masses.sum(1, keepdim=True) * 1000) < 3 * TOL


def test_a_row_that_moves_a_jump_warns():
    times = tensor([[0.4], [0.6]]).requires_grad_()
    with pytest.warns(RuntimeWarning, match="moves a jump"):
        solver_of(lambda t, x, c: (t > c).double() - x**3, 0.3)(
            normals(MEANS[:2]), [0, 1], args=times
        )


def test_in_float32():
    u = solver_of().float()(normals(MEANS.float()), [0, 1], args=ROWS.float())[-1]
    assert u.dtype == u.mean().dtype == u[0].dtype == torch.float32 and groups(u) == [[0, 1, 2]]
    assert worst(u, on_a_box(well, ROWS, density(normals(MEANS)))) < TOL


@pytest.mark.parametrize(("d", "steady"), [(1, False), (1, True), (2, True)])
def test_operations_and_reads_do_not_grow_with_the_batch(d, steady, monkeypatch):
    if steady:  # on the stand-in, every coefficient seems to touch the time
        monkeypatch.setattr(timeline, "_use_of_time", lambda *_: (False, False))

    def counts(copies):
        with StandIn() as device:
            rows = ROWS[:2].repeat(copies, 1).to(DEVICE).requires_grad_()
            means = MEANS[:2].repeat(copies, d).to(DEVICE).requires_grad_()
            u = solver_of().to(DEVICE)(normals(means), [0, 0.05], args=rows)[-1]
            (u.mean().sum() + u.to_distribution().log_prob(means).sum()).backward()
            assert len(groups(u)) == 1
        return [part.total() for part in (device.operations, device.reads)]

    counts(2)  # this fills the cache of bases
    few, many = counts(2), counts(16)
    assert all(later <= 1.02 * earlier for later, earlier in zip(many, few)), (few, many)


@pytest.mark.parametrize("learns", [False, True])
def test_coefficients_that_use_only_the_row(learns):
    rows = ROWS.clone().requires_grad_(learns)
    equation = AdvectionDiffusionReaction(
        lambda t, x, c: c[:, :2], noise, lambda t, x, u, c: -c[:, 0] * u
    )
    start = Field.from_function(lambda x: (-2 * x.square().sum(1)).exp(), Grid([OpenAxis()] * 2))
    u = CoordinateFlowSolver(equation, tol=TOL)(start, [0, 0.5], args=rows)[-1]
    law = Independent(Normal(rows[:, :2] / 2, (0.25 + rows[:, 2:]).sqrt()), 1)
    truth = law.log_prob(ON_IT[:, None]).exp().T * (-rows[:, :1] / 2).exp() * math.pi / 2
    assert groups(u) == [[0, 1, 2]] and worst(u, truth.detach(), ON_IT) < TOL
    if learns:
        losses = u(ON_IT[112]).sum(), truth[:, 112].sum()
        assert relative_error(*(torch.autograd.grad(loss, rows)[0] for loss in losses)) < 0.016


def test_a_stratonovich_noise_that_uses_only_the_row():
    class Sde:
        noise_type, sde_type = "diagonal", "stratonovich"
        f = staticmethod(well)

        def g(self, t, x, c):
            return (2 * c[:, 2:]).sqrt()

    u = CoordinateFlowSolver(FokkerPlanck.from_sde(Sde()), tol=TOL)(
        normals(MEANS), [0, 1], args=ROWS
    )[-1]
    assert (
        groups(u) == [[0, 1, 2]] and worst(u, on_a_box(well, ROWS, density(normals(MEANS)))) < TOL
    )
