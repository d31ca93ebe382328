"""The default frame follows the operator, and the drift's linear part, where that pays."""

import math
from dataclasses import replace
from functools import partial

import pytest
import torch
from support import gaussian, tensor
from torch.nn.functional import pad

from experiments import turning_models as models
from experiments.frames import distance
from torchflow import (
    AdvectionDiffusionReaction,
    Checkpointer,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    OpenAxis,
    PeriodicAxis,
    SolverError,
)
from torchflow.callbacks.measures import describe
from torchflow.flows.forecast import gaussian_rank
from torchflow.integrate import chebyshev

TOL = 1e-3


def solve(model, times=None, callbacks=(), **options):
    solver = CoordinateFlowSolver(model.equation, **{"tol": TOL, **options})
    return solver(model.start, times or [0.0, model.end], callbacks=callbacks)


def error(model, u, t=1.0):
    return distance(u, partial(model.reference, t))


def turned_wells(d, shear=True, speed=1.0):
    return models.turned(models.wells(d), speed * models.generator(d, shear))


@pytest.mark.parametrize(("d", "shear", "speed"), [(3, True, 1), (8, False, 1), (5, False, 6)])
def test_turning_wells_keep_rank_one(d, shear, speed):
    model = turned_wells(d, shear, speed)
    solution = solve(model)
    assert (solution.stats.engine, solution.stats.flow) == ("sweeps", "affine")
    assert max(solution[-1].ranks) == 1 and error(model, solution[-1]) < 2 * TOL


def test_a_symmetry_leaves_the_turn_to_the_linear_part():
    model = models.turned(models.radial(), models.generator(6, False))
    u = solve(model, [0.0, 0.4])[-1]
    assert max(u.ranks) <= 10 and error(model, u, 0.4) < 2 * TOL


def test_a_turn_that_begins_later_and_changes_its_axis():
    rest, first, second = models.wells(4), models.generator(4, True), models.generator(4, False, 1)

    def turn(t):
        return torch.linalg.matrix_exp(t**2 * first) @ torch.linalg.matrix_exp(t**3 * second)

    def drift(t, x):
        outer, back = torch.linalg.matrix_exp(t**2 * first), turn(t).inverse()
        rate = 2 * t * first + 3 * t**2 * outer @ second @ outer.inverse()
        return (x - t) @ rate.T + 1 + rest.drift(t, (x - t) @ back.T) @ turn(t).T

    back = turn(tensor(1.0)).inverse()
    u = solve(replace(rest, drift=drift, diffusion=lambda t, x: 0.3 * turn(t) @ turn(t).T))[-1]
    assert max(u.ranks) == 1
    assert distance(u, lambda x: rest.reference(1.0, (x - 1) @ back.T) * back.det()) < 2 * TOL


def test_a_force_and_a_changing_nonlinearity_do_not_hide_the_turn():
    def forced(t, y):
        phases = t * torch.arange(1, 5)
        return torch.cos(phases) - y + (1 + torch.sin(phases) / 3) * torch.sin(2 * y + phases)

    rest, rate = replace(models.wells(4), drift=forced, end=0.5), models.generator(4, False)
    u = solve(models.turned(rest, rate))[-1]
    random, y = torch.Generator().manual_seed(0), torch.full((40_000, 4), 0.4).double()
    y = y + 0.4 * torch.randn(y.shape, generator=random)
    for k in range(100):
        kick = math.sqrt(0.6 / 200) * torch.randn(y.shape, generator=random)
        y = y + forced(tensor((k + 0.5) / 200), y) / 200 + kick
    assert max(u.ranks) == 1
    assert (u.mean() - torch.linalg.matrix_exp(rate / 2) @ y.mean(0)).abs().max() < 0.015


def test_a_later_start_is_put_in_the_axes_of_the_wells():
    model, turn = turned_wells(4), torch.linalg.matrix_exp(0.7 * models.generator(4, True))
    start = torch.distributions.MultivariateNormal(turn @ model.start.mean, 0.16 * turn @ turn.T)
    u, back = solve(replace(model, start=start), [0.7, 1.2])[-1], turn.inverse()
    assert max(u.ranks) == 1
    assert distance(u, lambda x: model.reference(0.5, x @ back.T) * back.det()) < 2 * TOL


def test_an_angle_stays_while_the_open_axes_turn():
    inner = turned_wells(3, shear=False)
    equation = FokkerPlanck(lambda t, x: pad(inner.drift(t, x[:, :3]), (0, 1)), 0.3)
    grid = Grid([OpenAxis()] * 3 + [PeriodicAxis(-math.pi, math.pi)])

    def truth(t, x):
        return inner.reference(t, x[:, :3]) * (1 + math.exp(-0.3 * t) * x[:, 3].cos()) / 2 / math.pi

    def first(x):
        return inner.start.log_prob(x[:, :3]).exp() * (1 + x[:, 3].cos()) / 2 / math.pi

    u = CoordinateFlowSolver(equation, tol=TOL)(Field.from_function(first, grid), [0.0, 1.0])[-1]
    assert max(u.ranks) == 1 and distance(u, partial(truth, 1.0)) < 2 * TOL


def test_a_scalar_that_decays_turns_too():
    """With a constant D and no shear, the density's equation is a scalar's with the rate −∇·f."""
    model, rate = turned_wells(4, shear=False), models.generator(4, False)

    def reaction(t, x, u):
        y = x @ torch.linalg.matrix_exp(-t * rate).T
        return ((3 * y**2 - 1).sum(1) - 1) * u

    equation = AdvectionDiffusionReaction(model.drift, 0.3, reaction)
    u = CoordinateFlowSolver(equation, tol=TOL)(model.start, [0.0, 0.5])[-1]
    assert max(u.ranks) == 1
    assert distance(u, lambda x: model.reference(0.5, x) * math.exp(-0.5)) < 2 * TOL


def test_a_chosen_method_gets_the_turning_frame():
    model = turned_wells(4)
    solution = solve(model, [0.0, 0.3], method="rk4")
    assert solution.stats.engine == "collocation" and max(solution[-1].ranks) == 1
    assert error(model, solution[-1], 0.3) < 2 * TOL


def test_a_resumed_run_goes_on_turning(tmp_path):
    model, path = turned_wells(4), tmp_path / "run.pt"
    whole = solve(model, [0.0, 0.5, 1.0])
    with pytest.raises(SolverError, match="max_steps"):
        solve(model, [0.0, 0.5, 1.0], [Checkpointer(path)], max_steps=1)
    u, x = CoordinateFlowSolver(model.equation, tol=TOL).resume(path)[-1], whole[-1].mean()
    assert torch.equal(u(x), whole[-1](x))


def test_the_gradient_of_a_turning_run():
    rest, unit, speed = models.wells(4), models.generator(4, False), tensor(1.0).requires_grad_()

    def drift(t, x):
        turn = torch.linalg.matrix_exp(t * speed * unit)
        return speed * x @ unit.T + rest.drift(t, x @ turn) @ turn.T

    mean = solve(replace(rest, drift=drift))[-1].mean()
    mean[0].backward()
    assert speed.grad == pytest.approx(float((unit @ mean.detach())[0]), rel=0.03)


@pytest.mark.parametrize("build", [partial(models.chain, 6), models.limit_cycles])
def test_the_frame_stays_where_turning_would_not_pay(build):
    assert solve(build(), [0.0, 0.3]).stats.flow == "scaled"


def test_a_slight_term_that_turns_does_not_turn_the_frame():
    rate = models.generator(4, False)

    def drift(t, x):
        turn = torch.linalg.matrix_exp(t * rate)
        return -x * torch.arange(1, 5) - 1e-5 * (x @ turn) ** 3 @ turn.T

    u = solve(replace(models.wells(4), drift=drift))[-1]
    assert max(u.ranks) == 1


def test_a_shear_flow_is_followed_and_agrees_with_its_paths():
    model, random = models.shear_flow(0.1), torch.Generator().manual_seed(0)
    u, h = solve(model)[-1], model.end / 30
    x = torch.randn(200_000, 4, generator=random) * model.start.stddev.float()
    for _ in range(30):
        x = x + math.sqrt(0.02 * h) * torch.randn(x.shape, generator=random)
        x = x + h * model.drift(0, x + h / 2 * model.drift(0, x))
        x = x + math.sqrt(0.02 * h) * torch.randn(x.shape, generator=random)
    assert max(u.ranks) <= 14  # in fixed axes it passes 80
    assert (u.covariance().diagonal().sqrt() / x.std(0) - 1).abs().max() < 8e-3


@pytest.mark.parametrize(("flow", "least", "most"), [("auto", 2, 2), ("cartesian", 8, 50)])
def test_the_operators_rank_is_logged(flow, least, most):
    seen = []
    solve(turned_wells(4), [0.0, 0.1], [lambda shot: seen.append(describe(shot))], flow=flow)
    assert least <= seen[-1]["rank/operator"] <= most


def test_the_rank_of_a_gaussian():
    normal = gaussian([0.0, 0.0], [[1.0, 0.9], [0.9, 1.0]])
    x = torch.cartesian_prod(*[torch.linspace(-8, 8, 200).double()] * 2)
    values = torch.linalg.svdvals(normal.log_prob(x).exp().view(200, 200))
    assert gaussian_rank(normal.covariance_matrix, 1e-4) == (values > 1e-4 * values[0]).sum()


def test_chebyshev_calculus():
    s = tensor(chebyshev.nodes(13))
    slope = chebyshev.evaluate(chebyshev.derivative(chebyshev.series(s.exp())), s)
    assert (slope - s.exp()).abs().max() < 1e-11
    assert (chebyshev.integrals(13, s) @ s.exp() - s.expm1()).abs().max() < 1e-13


def test_a_bend_that_lasts_keeps_the_axes_unmixed():
    """At first these oscillators look nearly linear, but a frame that followed them would stall."""
    with pytest.raises(SolverError, match="max_steps") as stopped:
        solve(models.oscillators(2.0), max_steps=1)
    assert stopped.value.partial.stats.flow == "scaled"


def test_a_mixture_of_wells_and_linear_axes_is_unmixed():
    turn = torch.linalg.matrix_exp(models.generator(5, False))

    def drift(t, x):
        y = x @ turn
        return (-y * torch.arange(1, 6) / 3 - pad(y[:, :2] ** 3, (0, 3))) @ turn.T

    assert max(solve(replace(models.wells(5), drift=drift), [0.0, 0.3])[-1].ranks) == 1
