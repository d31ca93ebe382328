"""The catalogue's answers and error measures, proved without the solver."""

import math
from functools import partial

import pytest
import torch
from scipy.integrate import solve_ivp

from experiments.peers.coefficients import diffusion_entries
from experiments.peers.full_grid import full_grid, solve_on_grid
from torchflow import problems
from torchflow.problems import CATALOGUE
from torchflow.problems.characteristics import carry
from torchflow.problems.gaussians import normal, tensor
from torchflow.problems.quadrature import box_rule, normal_rule

CIRCLE = (-math.pi, math.pi)
REFERENCED = [name for name, build in CATALOGUE.items() if build().reference is not None]
EVOLVING = [name for name in REFERENCED if not CATALOGUE[name]().steady]
NOT_CONSERVING = ("logistic_growth", "absorbing_heat", "first_passage")


def gradient(values, x):
    return torch.autograd.grad(values.sum(), x, create_graph=True)[0]


def flux(problem, t, x):
    """u and J = f u − ∇·(D u). Every diffusion in the catalogue is diagonal."""
    u = problem.reference(t, x)
    time = x.new_tensor(t)
    spread = diffusion_entries(problem.diffusion, time, x) * u[:, None]
    slope = torch.stack([gradient(column, x)[:, i] for i, column in enumerate(spread.T)], 1)
    return u, problem.drift(time, x) * u[:, None] - slope


def typical_points(problem, t, count=40):
    rule = problem.quadrature(t)
    weights = (problem.reference(t, rule.points).log() + rule.log_weights).softmax(0)
    return rule.points[
        torch.multinomial(weights, count, generator=torch.Generator().manual_seed(0))
    ]


def mass(problem, t):
    rule = problem.quadrature(t)
    return float(problem.reference(t, rule.points) @ rule.log_weights.exp())


@pytest.mark.parametrize("name", CATALOGUE)
def test_coefficients_follow_their_argument(name):
    problem = CATALOGUE[name]()
    assert problem.name == name
    for dtype, device in ((torch.float32, "cpu"), (torch.float64, "meta")):
        x = torch.ones(5, problem.dimension, dtype=dtype, device=device)
        t = x.new_tensor(0.3)
        f, entries = problem.drift(t, x), diffusion_entries(problem.diffusion, t, x)
        assert f.shape == x.shape
        assert (f.dtype, f.device) == (entries.dtype, entries.device) == (x.dtype, x.device)


@pytest.mark.parametrize("name", REFERENCED)
def test_reference_solves_its_equation(name):
    problem = CATALOGUE[name]()
    t, h = 0.23 * problem.times[-1], 1e-6
    x = typical_points(problem, t).requires_grad_()
    u, current = flux(problem, t, x)
    terms = [gradient(column, x)[:, i] for i, column in enumerate(current.T)]
    if problem.reaction is not None:
        terms.append(-problem.reaction(x.new_tensor(t), x, u))
    terms.append((problem.reference(t + h, x) - problem.reference(t - h, x)) / (2 * h))
    size = sum(term.norm() for term in terms) + u.norm() / problem.times[-1]
    assert sum(terms).norm() < 1e-6 * size


@pytest.mark.parametrize("name", EVOLVING)
def test_reference_begins_at_the_start(name):
    problem = CATALOGUE[name]()
    assert problem.error(problem.initial_values, problem.times[0]) < 1e-12


@pytest.mark.parametrize("name", [name for name in REFERENCED if name not in NOT_CONSERVING])
def test_reference_has_unit_mass_under_its_own_quadrature(name):
    problem = CATALOGUE[name]()
    assert mass(problem, problem.times[-1]) == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize(
    ("build", "bounds"),
    [
        (problems.benes, [(-20, 20)]),
        (partial(problems.hidden_product, 2), [(-18, 18)] * 2),
        (problems.geometric_brownian, [(0, 10)]),
        (problems.duffing, [(-9, 9)] * 2),
        (partial(problems.quartic_chain, 3), [(-5.5, 5.5)] * 3),
        (problems.pendulum, [CIRCLE, (-9, 9)]),
        (partial(problems.rotor_chain, 3), [CIRCLE] * 3),
        (problems.wall_layer, [(0, 1)]),
    ],
)
def test_normalising_constants_against_a_full_grid(build, bounds):
    problem = build()
    rule = box_rule(bounds, {1: 200_000, 2: 150, 3: 50}[len(bounds)])
    for values in (problem.initial_values(rule.points), problem.reference(1.0, rule.points)):
        assert float(values @ rule.log_weights.exp()) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("name", ["reflecting_diffusion", "wall_layer"])
def test_nothing_crosses_a_reflecting_wall(name):
    problem = CATALOGUE[name]()
    for axis in range(problem.dimension):
        x = torch.full((2, problem.dimension), 0.3, dtype=torch.float64)
        x[:, axis] = tensor([0, 1])
        assert flux(problem, 0.2, x.requires_grad_())[1][:, axis].abs().max() < 1e-13


@pytest.mark.parametrize(("name", "far_wall"), [("absorbing_heat", 1), ("first_passage", 12)])
def test_absorbing_walls_and_survival(name, far_wall):
    problem = CATALOGUE[name]()
    x = torch.full((2, problem.dimension), 0.3, dtype=torch.float64)
    x[:, -1] = tensor([0, far_wall])
    end = problem.times[-1]
    assert problem.reference(end, x).abs().max() < 1e-11
    slack = 1e-6 if problem.dimension == 1 else 2e-3
    assert mass(problem, 0.0) == pytest.approx(1, rel=slack)
    assert mass(problem, end) == pytest.approx(problem.observables["survival"].value, rel=slack)


@pytest.mark.parametrize(
    ("build", "bounds", "points", "basis", "bound"),
    [
        (problems.duffing, [(-7.2, 7.2), (-6.5, 6.5)], (64, 36), "sinc", 2e-5),
        (partial(problems.quartic_chain, 2), [(-3.4, 3.4)] * 2, 32, "fourier", 3e-5),
        (problems.pendulum, [CIRCLE, (-7, 7)], (24, 32), ("angle", "sinc"), 1e-5),
        (partial(problems.rotor_chain, 2), [CIRCLE] * 2, 20, "angle", 1e-4),
    ],
)
def test_steady_state_is_reached_by_the_final_time(build, bounds, points, basis, bound):
    problem = build()
    assert problem.error(problem.initial_values) > 0.05
    assert problem.error(full_grid(problem, bounds, points, basis)) < bound


def test_wall_layer_is_reached_by_the_final_time():
    problem = problems.wall_layer()
    rule = problem.quadrature(0.0)
    x, weights = rule.points[:, 0], rule.log_weights.exp()
    # The modes of drift −1 and D = 0.1, orthogonal under the weight e^{10x}.
    k = math.pi * torch.arange(1, 20, dtype=torch.float64)[:, None]
    modes = torch.exp(-5 * x) * (torch.cos(k * x) - 5 / k * torch.sin(k * x))
    duals = modes * torch.exp(10 * x) * weights
    amplitudes = duals @ problem.initial_values(rule.points) / (duals * modes).sum(1)
    steady = problem.reference(0.0, rule.points)
    assert problem.error(lambda _: steady + amplitudes @ modes) == pytest.approx(
        problem.error(problem.initial_values), rel=1e-3
    )
    transient = amplitudes * torch.exp(-0.1 * (k[:, 0] ** 2 + 25) * problem.times[-1]) @ modes
    assert problem.error(lambda _: steady + transient) < 1e-5


def test_stored_fokker_planck_values_against_a_full_grid():
    problem = problems.fokker_planck_3d()
    solution = solve_on_grid(
        problem.drift,
        problem.diffusion,
        problem.initial_values,
        [(-8, 7), (-6, 7), (-8, 8)],
        (48, 56, 40),
        problem.times,
        autonomous=True,
    )
    for t, u in zip(problem.times, solution):
        assert problem.max_error(u, t) < 5e-6
    with pytest.raises(ValueError, match="known only at"):
        problem.error(solution[0], 0.3)


def test_dumbbell_stresses_against_a_coarse_grid():
    problem = problems.dumbbell()
    u = full_grid(problem, [(-10, 10), (-5.4, 5.4), (-4.5, 4.5)], (56, 32, 26), "sinc")
    for observable in problem.observables.values():
        assert observable(u) == pytest.approx(observable.value, rel=1e-2)
    with pytest.raises(ValueError, match="eta"):
        problem.error(u)


def test_lorenz_mean_against_trajectories():
    problem = problems.lorenz96()
    uniform = torch.quasirandom.SobolEngine(6, scramble=True, seed=1).draw(2**14).double()
    x = problem.initial.mean + problem.initial.stddev * torch.special.ndtri(uniform)
    x = carry(problem.drift, x, problem.times[-1], step=0.1)
    for observable in problem.observables.values():
        assert float(observable.function(x).mean()) == pytest.approx(observable.value, abs=0.015)


@pytest.mark.parametrize("name", ["vortex", "lorenz96"])
def test_reference_is_right_at_the_end_of_long_trajectories(name):
    problem = CATALOGUE[name]()
    x, end = typical_points(problem, 0.0, 10), problem.times[-1]

    def slope(t, flat):
        return problem.drift(x.new_tensor(t), torch.from_numpy(flat).view_as(x)).flatten().numpy()

    path = solve_ivp(slope, (0, end), x.flatten().numpy(), "DOP853", rtol=1e-13, atol=1e-13)
    arrived = problem.reference(end, torch.from_numpy(path.y[:, -1]).reshape(x.shape))
    compression = math.exp(6 * end) if name == "lorenz96" else 1.0
    torch.testing.assert_close(arrived, compression * problem.initial_values(x), rtol=1e-8, atol=0)


@pytest.mark.parametrize(("name", "factor"), [("ou_shrinking", 0.01), ("ou_growing", 100)])
def test_width_changes_a_hundredfold(name, factor):
    problem = CATALOGUE[name]()
    before, after = (problem.quadrature(t).points.std(0).norm() for t in problem.times[::2])
    assert float(after / before) == pytest.approx(factor, rel=0.2)


@pytest.mark.parametrize("d", [1, 3, 100])
def test_error_of_a_shifted_gaussian(d):
    problem, shift = problems.dense_ou(d), 1e-3
    moved = normal([shift / math.sqrt(d)] * d, [1.0] * d)
    exact = math.sqrt(-2 * math.expm1(-(shift**2) / 4))
    assert problem.error(lambda x: moved.log_prob(x).exp(), 0.0) == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize("width", [1e-2, 1.0, 1e2])
def test_norm_in_a_hundred_dimensions_at_any_scale(width):
    gaussian = normal([0.0] * 100, [width**2] * 100)
    rule = normal_rule(gaussian.mean, gaussian.scale_tril)
    log_norm = float(rule.log_norm(gaussian.log_prob(rule.points).exp()))
    assert log_norm == pytest.approx(-25 * math.log(4 * math.pi * width**2), abs=0.01)


def test_long_chain_keeps_its_importance_weights_even():
    problem = problems.quartic_chain(50)
    rule = problem.quadrature(0.0)
    weights = (2 * problem.reference(0.0, rule.points).log() + rule.log_weights).softmax(0)
    assert 1 / weights.square().sum() > 0.2 * len(weights)
    assert mass(problem, 0.0) == pytest.approx(1, abs=0.03)


def test_errors_on_a_very_thin_banana():
    problem = problems.banana(1e-4)

    def inflated(x):
        return 1.01 * problem.reference(1.0, x)

    assert problem.error(inflated) == pytest.approx(0.01)
    assert problem.max_error(inflated) == pytest.approx(0.01 / (2 * math.pi * 1e-4), rel=1e-3)


def test_a_broken_solution_never_scores_well():
    problem = problems.benes()
    assert problem.error(lambda x: x.new_zeros(len(x))) == pytest.approx(1)
    assert math.isnan(problem.error(lambda x: x[:, 0].sqrt()))
    assert math.isnan(problem.max_error(lambda x: x[:, 0].sqrt()))
    with pytest.raises(ValueError, match="shape"):
        problem.error(lambda x: x)


def test_problems_are_reproducible_and_leave_the_global_generator_alone():
    state = torch.get_rng_state()
    for build in (problems.dense_ou, problems.hidden_product):
        first, again, other = (build(3, seed) for seed in (0, 0, 1))
        assert first.error(partial(again.reference, 1.0)) == 0
        assert first.error(partial(other.reference, 1.0)) > 1e-2
        assert torch.equal(first.quadrature(1.0).points, again.quadrature(1.0).points)
    assert torch.equal(state, torch.get_rng_state())
