"""Gaussians that advance together, against closed forms and the ODE of their moments."""

import math

import pytest
import torch
from stand_in import DEVICE, StandIn
from support import randn, tensor
from torch.distributions import Independent, MultivariateNormal, Normal, kl_divergence

from torchflow import (
    AdvectionDiffusionReaction,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Liouville,
    SolverError,
)
from torchflow.equations import model
from torchflow.fields.gaussians import Gaussians

RATES = tensor([[0.5], [1.0], [2.0]])
TURN = tensor([[-1.0, 2.0], [-1.5, -0.3]])


def normals(means, width=0.5):
    return Independent(Normal(means, torch.ones_like(means) * width), 1)


def solver_of(drift=lambda t, x, c: -c * x, diffusion=0.5, tol=1e-4):
    return CoordinateFlowSolver(FokkerPlanck(drift, diffusion), tol=tol)


def groups(u):
    """The members of each stack of Gaussians."""
    return sorted(part for part, stack in u._parts if isinstance(stack, Gaussians))


def relaxed(rates, means, t=1.0):
    decay = torch.exp(-rates * t)
    return normals(means * decay, (0.25 * decay**2 + (1 - decay**2) / (2 * rates)).sqrt())


def assert_same_gradients(found, expected, inputs, tol):
    pairs = zip(*(torch.autograd.grad(v.sum(), inputs, None, True) for v in (found, expected)))
    assert all((a - b).norm() <= tol * b.norm() for a, b in pairs)


def test_values_and_gradients_under_coefficients_that_change():
    rows, turn = tensor([[0.5, 0.0], [1.0, 2.0], [2.0, -1.0]]), TURN.clone()
    means, hidden = randn(3, 2), tensor(0.0)
    inputs = [part.requires_grad_() for part in (rows, turn, means, hidden)]

    def drift(t, x, c):
        return c[:, :1] * (1 + t) * x @ turn.T + c[:, 1:] * t.cos() + hidden * (9 * t).sin() * x

    def rates(t, mean, covariance):
        slope = rows[:, :1, None] * (1 + t) * turn + hidden * (9 * t).sin() * torch.eye(2)
        half = slope @ covariance + (rows[:, :1, None] * t) * torch.eye(2)
        return drift(t, mean, rows), half + half.mT

    state, h, laws = (means, 0.25 * torch.eye(2).double().expand(3, 2, 2)), 0.01, []
    for k in range(100):  # the classical Runge-Kutta scheme
        stages = [rates(tensor(k * h), *state)]
        for share in (0.5, 0.5, 1.0):
            trial = (u + share * h * rate for u, rate in zip(state, stages[-1]))
            stages.append(rates(tensor((k + share) * h), *trial))
        state = [u + h / 6 * (a + 2 * b + 2 * c + d) for u, a, b, c, d in zip(state, *stages)]
        laws.append(MultivariateNormal(*state))
    solver = solver_of(drift, lambda t, x, c: c[:, 0] * t)
    solution, x = solver(normals(means), [0, 0.3, 0.3, 1], args=rows), 0.5 * randn(4, 3, 2)
    assert groups(solution[-1]) == [[0, 1, 2]] and solution.stats.engine == "gaussian"
    found = torch.stack([solution[2].to_distribution().log_prob(x), solution[3](x)])
    expected = torch.stack([laws[29].log_prob(x), laws[-1].log_prob(x).exp()])
    assert torch.allclose(found, expected, 1e-3, 1e-4)
    assert_same_gradients(found, expected, inputs, 1e-3)
    assert solution.gradient.route == "gaussian"


def test_each_row_has_its_own_brief_pulse():
    when = torch.linspace(0.1, 0.9, 15).double()[:, None]
    solver = solver_of(lambda t, x, c: 100.0 * ((t > c) & (t < c + 0.01)) - x)
    u = solver(normals(tensor([0.0])), [0, 1], args=when)[-1]
    assert groups(u) == [list(range(15))]
    assert torch.allclose(u.mean(), 100 * math.expm1(0.01) * (when - 1).exp(), 1e-5)


def test_a_row_that_moves_a_jump_warns():
    when = tensor([[5.0], [0.4]]).requires_grad_()
    with pytest.warns(match="a parameter moves a jump"):
        solver_of(lambda t, x, c: 1.0 * (t > c) - x)(normals(tensor([0.0])), [0, 1], args=when)


def test_transport_backward_in_time_and_in_float32():
    start, x = normals(tensor([1.0, 0.0])), randn(5, 3, 2)
    back = torch.linalg.matrix_exp(0.3 * RATES[:, :, None] * TURN)
    values = start.log_prob((back @ x[..., None])[..., 0]).exp()
    for kind, mass in ((Liouville, 1), (AdvectionDiffusionReaction, 1 / back.det())):
        solver = CoordinateFlowSolver(kind(lambda t, x, c: c * x @ TURN.T), tol=1e-3).float()
        u = solver(start, [0.3, 0], args=RATES)[-1]
        assert groups(u) == [[0, 1, 2]] and u.dtype == u[1].dtype == torch.float32
        assert torch.allclose(u(x).double(), values * back.det() * mass, 1e-4, 1e-7)
        for name in ("integral", "norm", "mean", "covariance"):
            assert torch.allclose(getattr(u, name)()[1], getattr(u[1], name)(), 1e-4)


@pytest.mark.parametrize(
    "loss",
    [
        lambda u, law: (u.mean(), law.mean),
        lambda u, law: (u.expectation(lambda x: x[:, 0].cos()), law.mean[0].cos() * damping(law)),
        lambda u, law: (u.marginal(1)([0.2]), law.base_dist.log_prob(tensor(0.2))[1].exp()),
        lambda u, law: (u.to_distribution().entropy(), law.entropy()),
        lambda u, law: (u.condition({0: 0.3}).mean(), law.mean[1]),
    ],
    ids=["mean", "expectation", "marginal", "entropy", "condition"],
)
def test_one_member_is_a_field_with_gradients(loss):
    rates = RATES.clone().requires_grad_()
    u = solver_of()(normals(tensor([1.0, 2.0])), [0, 1], args=rates)[-1]
    assert_same_gradients(*loss(u[1], relaxed(rates[1], tensor([1.0, 2.0]))), [rates], 1e-3)


def test_entropy_and_divergence_have_gradients_in_many_variables():
    rates, start = RATES.clone().requires_grad_(), normals(torch.ones(30).double())
    solver = solver_of(lambda t, x, c: x.roll(1, 1) - c * x)
    u = solver(start, [0, 1], args=rates)[-1]
    own, same = u.to_distribution(), MultivariateNormal(u.mean(), u.covariance())
    other = MultivariateNormal(start.mean, torch.eye(30).double() + 0.1)
    assert_same_gradients(own.entropy(), same.entropy(), [rates], 1e-9)
    assert_same_gradients(kl_divergence(own, other), kl_divergence(same, other), [rates], 1e-9)


def damping(law):
    return torch.exp(-law.variance[0] / 2)


def test_gaussians_start_another_batch():
    rates, means = RATES.clone().requires_grad_(), randn(3, 5).requires_grad_()
    half = solver_of()(normals(means), [0, 0.5], args=rates)[-1]
    u, law = solver_of()(half, [0.5, 1], args=rates)[-1], relaxed(rates, means)
    assert groups(u) == [[0, 1, 2]]
    assert_same_gradients(u(means), law.log_prob(means).exp(), [rates, means], 1e-9)
    assert_same_gradients(u.to_distribution().rsample((40000,)).mean(0), law.mean, [means], 1e-9)
    fields = [Field.from_distribution(normals(mean.detach())) for mean in means]
    for starts, expected in ((fields, law), (fields[0], relaxed(rates, means[0]))):
        u = solver_of()(starts, [0, 1], args=RATES)[-1]
        assert groups(u) == [[0, 1, 2]] and torch.allclose(u.mean(), expected.mean)


def test_members_that_leave_the_affine_part_or_are_fast_go_their_own_way():
    solver = solver_of(lambda t, x, c: c - (x - 8).relu() ** 2, 0.01, 1e-3)
    u = solver(normals(tensor([0.0]), 0.2), [0, 1], args=[[1.0], [9.0], [-1e4], [2.0]])[-1]
    assert groups(u) == [[0, 3], [2]] and u.mean()[1] < 8.99
    assert torch.allclose(u.mean()[[0, 2, 3], 0], tensor([1.0, -1e4, 2.0]))


def test_a_derivative_that_is_not_affine_is_left_to_other_routes():
    size = tensor(0.0).requires_grad_()
    solver = solver_of(lambda t, x, c: size * c * x**3, 0.0, 1e-3)
    u = solver(normals(tensor([0.0])), [0, 1], args=[[1.0], [-1.0]])[-1]
    assert not groups(u)
    assert abs(torch.autograd.grad(u.covariance()[0].sum(), size)[0] - 6 * 0.5**4) < 0.01


def test_functions_that_treat_the_rows_as_a_whole():
    u = solver_of(lambda t, x, c: -c[0] * x)(normals(tensor([1.0])), [0, 1], args=RATES)[-1]
    assert torch.allclose(u.mean(), (-RATES).exp())
    rates = torch.ones_like(RATES).requires_grad_()
    u = solver_of(lambda t, x, c: -c[0] * x)(normals(tensor([1.0])), [0, 1], args=rates)[-1]
    assert_same_gradients(u.mean(), (-rates).exp(), [rates], 1e-4)
    experts = [tensor(1.0).requires_grad_() for _ in range(4)]

    def drift(t, x, c):
        return -x * sum((c == k) * experts[k] for k in c.unique().tolist())[:, None]

    u = solver_of(drift)(normals(tensor([1.0])), [0, 1], args=torch.arange(4))[-1]
    assert abs(torch.autograd.grad(u.mean().sum(), experts)[-1] + 1 / math.e) < 1e-6


@pytest.mark.parametrize("cubic", [0.0, 0.1], ids=["gaussians", "mesh"])
@pytest.mark.parametrize(
    ("force", "noise"),
    [
        (lambda t, c: c[0], lambda c: 0.5),
        (lambda t, c: c[0] * t, lambda c: 0.5),
        (lambda t, c: 0, lambda c: c[0, 0]),
    ],
    ids=["drift", "later", "diffusion"],
)
def test_a_function_that_reads_only_the_first_row(force, noise, cubic):
    solver = solver_of(lambda t, x, c: force(t, c) - cubic * x**3, lambda t, x, c: noise(c), 1e-3)
    start, rows = normals(tensor([1.0])), tensor([[0.5], [1.0], [0.5]])
    u, alone = (solver(start, [0, 1], args=given)[-1] for given in (rows, rows[1:2]))
    assert torch.allclose(u([0.5])[1], alone([0.5])[0], 1e-2)


def test_each_start_has_its_own_brief_pulse():
    means = tensor([[0.0]] * 14 + [[50.0]])
    solver = solver_of(lambda t, x: 100.0 * ((t > 0.41) & (t < 0.42) & (x > 25)))
    assert torch.allclose(solver(normals(means), [0, 1])[-1].mean()[-1], tensor(51.0))


def test_outputs_that_differ_by_rounding_have_one_gradient_each():
    rate, times = tensor(1.0).requires_grad_(), [0, 0.3, 0.1 + 0.2]
    solution = solver_of(lambda t, x: -2 * t * rate * x)(normals(tensor([1.0])), times)
    loss = solution[1].mean() + solution[2].mean()
    assert_same_gradients(loss, 2 * torch.exp(-0.09 * rate), [rate], 1e-4)


def test_a_bad_member_is_named():
    with pytest.raises(SolverError, match="for row 1"):
        solver_of(lambda t, x, c: c * x, 0.0)(normals(tensor([1.0])), [0, 1], args=[[1.0], [2e3]])


def test_a_large_batch_is_taken_in_parts_and_shown_to_callbacks():
    rates, seen = 1 + torch.arange(25.0).double()[:, None] / 25, []
    start = normals(torch.ones(100).double())
    u = solver_of()(start, [0, 0.5, 1], args=rates, callbacks=[lambda s: seen.append(s.t)])[-1]
    assert len(groups(u)) == 2 and {0.5, 1} <= set(seen)
    assert torch.allclose(u.mean(), relaxed(rates, start.mean).mean)


def test_the_work_asked_of_a_device_does_not_grow_with_the_batch(monkeypatch):
    monkeypatch.setattr(model, "_CHUNK", 1 << 30)  # it only caps the memory of a user's function

    def counts(copies):
        with StandIn() as device:
            rates = RATES.repeat(copies, 1).to(DEVICE).requires_grad_()
            means = torch.ones(3 * copies, 2).double().to(DEVICE).requires_grad_()
            solver = solver_of(lambda t, x, c: t.cos() - c * x, tol=1e-3).to(DEVICE)
            u = solver(normals(means), [0, 1], args=rates)[-1]
            (u.mean().sum() + u.to_distribution().log_prob(means).sum()).backward()
            assert len(groups(u)) == 1
        return [part.total() for part in (device.operations, device.reads, device.waits)]

    few, many = counts(8), counts(24)
    assert all(later <= earlier for later, earlier in zip(many, few))
