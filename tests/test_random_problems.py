"""The generator of random problems, its references and its runner, proved without the solver."""

import math
import random
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.linalg import expm

from experiments.random_problems import KINDS, RandomProblem, random_problem, reference, refinement
from experiments.random_problems.__main__ import main
from experiments.random_problems.embedding import Units, side_by_side
from experiments.random_problems.galerkin import mesh
from experiments.random_problems.model import Interval, Mixture, Model
from experiments.random_problems.refinement import refine
from experiments.random_problems.rough import table
from experiments.random_problems.summary import verdict
from experiments.random_problems.turning import UNSTEADY
from experiments.random_problems.worker import Outcome, Worker, attempt
from torchflow.problems.gaussians import tensor

ABSORBING, REFLECTING = ("absorbing",) * 2, ("reflecting",) * 2
KNOTS = torch.linspace(-1, 1, 21, dtype=torch.float64)
HALF = tensor([0.5])


def gaussian(mean, deviation):
    return Mixture(tensor([1.0]), tensor([mean]), tensor(deviation).diag()[None])


def as_problem(*blocks, tol=1e-5, units=None):
    d = sum(len(block.axes) for block in blocks)
    return RandomProblem("test", 0, (), tol, blocks, units or Units(*tensor([[1] * d, [0] * d])))


def between_walls(drift, diffusion, breaks):
    axis = Interval(ABSORBING, -1, 1, tuple(breaks))
    return Model((axis,), drift, diffusion, gaussian([0.0], [0.08]), 0.5)


def unit(t, x):
    return torch.ones_like(x)


def still(t, x):
    return torch.zeros_like(x)


def two_materials(ends, rate=None):
    def diffusivity(t, x):
        return 0.1 + 0.9 * (x < 0.5).to(x)

    axis = Interval(ends, 0, 1, (0.5,))
    return Model((axis,), still, diffusivity, gaussian([0.3], [0.05]), 0.1, True, rate)


# Masses at the end, from 8,000 finite volumes.
ROUGH = [
    (
        Model(
            (Interval(ABSORBING, -2, 2, (0.0,)),),
            lambda t, x: -x.sign(),
            HALF,
            gaussian([0.5], [0.2]),
            1.0,
        ),
        0.97078,
    ),
    (between_walls(lambda t, x: 1 - x + 0.1 * (x > 0.3), HALF, [0.3]), 0.67307),
    (between_walls(unit, lambda t, x: (1 + x.abs()) / 2, [0.0]), 0.49063),
    (between_walls(unit, lambda t, x: table(KNOTS, 0.5 + 0.3 * KNOTS**2)(x), KNOTS.tolist()), 0.55),
    (
        between_walls(
            lambda t, x: table(KNOTS, (3 * KNOTS).sin() - KNOTS)(x), HALF, KNOTS.tolist()
        ),
        0.62193,
    ),
    (two_materials(ABSORBING), 0.43479),
    (two_materials(REFLECTING, lambda t, x: -unit(t, x)[:, 0]), math.exp(-0.1)),
]


@pytest.mark.parametrize(("model", "mass"), ROUGH)
def test_reference_with_a_rough_coefficient(model, mass):
    assert refine(model, 1e-5).u.integral() == pytest.approx(mass, abs=1e-5)


@pytest.mark.parametrize("advective", [False, True])
@pytest.mark.parametrize("diffusion", [[[0.3, -0.2], [-0.2, 0.4]], [[0, 0], [0, 0.4]]])
def test_reference_of_a_forced_linear_drift(diffusion, advective):
    a, d, end = np.array([[0, 1.0], [-1, -0.5]]), np.array(diffusion), 0.8

    def drift(t, x):
        return x @ tensor(a).T + tensor([0, 1]) * torch.sin(3 * t)

    start = gaussian([1.0, 0.0], [0.5, 0.4])
    model = Model((Interval(),) * 2, drift, tensor(d), start, end, advective, None, (0.0,))
    # The mean, with sin 3t and cos 3t as two more variables; the covariance, by Van Loan's formula.
    joint = np.block([[a, np.array([[0, 0], [1, 0]])], [0 * a, np.array([[0, 3], [-3, 0]])]])
    mean = (expm(end * joint) @ [1, 0, 0, 1])[:2]
    blocks = expm(end * np.block([[a, 2 * d], [0 * a, -a.T]]))
    covariance = (blocks[:2, :2] @ np.diag([0.25, 0.16]) + blocks[:2, 2:]) @ blocks[:2, :2].T
    exact = torch.distributions.MultivariateNormal(tensor(mean), tensor(covariance))
    mass = math.exp(end * a.trace()) if advective else 1.0
    truth = reference(as_problem(model), None)
    assert truth.converged
    assert truth.error(lambda x: mass * exact.log_prob(x).exp()) < 1e-6


def test_reference_settles_on_a_circle_and_between_walls():
    circle, segment = Interval(("periodic",) * 2, -math.pi, math.pi), Interval(REFLECTING, 0, 3)
    rotor = Model((circle,), lambda t, x: -x.sin(), tensor([1]), gaussian([0.0], [0.45]), 20.0)
    sediment = Model(
        (segment,), lambda t, x: -unit(t, x), lambda t, x: 1 + x, gaussian([1.5], [0.22]), 20.0
    )
    total = 2 * math.pi * np.i0(1) * 0.75
    truth = reference(as_problem(rotor, sediment), None)
    assert truth.error(lambda x: x[:, 0].cos().exp() / (1 + x[:, 1]) ** 2 / total) < 1e-6


def test_walls_in_two_dimensions_give_the_product_of_two_lines():
    first, second = (
        ROUGH[0][0],
        Model((Interval(REFLECTING, -2, 2),), unit, HALF, gaussian([0.0], [0.3]), 1.0),
    )
    blocks = [replace(block, end=0.3) for block in (first, second)]
    plane = reference(as_problem(side_by_side(blocks), tol=1e-3), None)
    assert reference(as_problem(*blocks), None).error(plane) < 1e-4


def test_short_elements_are_refined_too():
    problem = random_problem(85)  # a narrow density, on a few of a table's 17 pieces
    assert "table" in problem.kinds
    sharper = reference(replace(problem, tol=problem.tol / 100), None)
    assert sharper.error(reference(problem, None)) < problem.tol / 10


def test_reference_feels_a_short_pulse():
    def drift(t, x):
        return -x + 100 * ((t - 0.5).abs() < 0.005)

    model = Model(
        (Interval(),), drift, HALF, gaussian([0.0], [0.5]), 1.0, time_breaks=(0.495, 0.505)
    )
    u = refine(model, 1e-5).u
    mean = u.values @ (u.lines[0].nodes * u.lines[0].weights)
    assert mean == pytest.approx(100 * (math.exp(-0.495) - math.exp(-0.505)), abs=1e-6)


def first_with(*kinds, d=None):
    problems = map(random_problem, range(1000))
    return next(p for p in problems if {*kinds} <= {*p.kinds} and d in (None, p.dimension))


@pytest.mark.parametrize(
    "kinds",
    [
        ("rotated", "units"),
        ("product", "correlated", "state-dependent", "mixture"),
        ("reaction", "forced", "units", "correlated"),
    ],
)
def test_users_equation_is_the_blocks_in_other_coordinates(kinds):
    problem = first_with(*kinds)
    model, units, sizes = problem.model, problem.units, [len(b.axes) for b in problem.blocks]
    x = model.start.means[:1] + 0.3 * units.lengths
    t, jacobian = x.new_tensor(0.4 * model.end), torch.func.jacrev(units.inward)(x[0])
    parts = list(zip(problem.blocks, units.inward(x).split(sizes, -1)))
    s = t / units.duration
    drift = torch.cat([block.drift(s, z)[0] for block, z in parts])
    torch.testing.assert_close(jacobian @ model.drift(t, x)[0] * units.duration, drift)
    diffusion = torch.block_diag(*(block.matrix_at(s, z)[0] for block, z in parts))
    pulled = jacobian @ model.matrix_at(t, x)[0] @ jacobian.T
    torch.testing.assert_close(pulled * units.duration, diffusion)
    start = sum(block.start.distribution().log_prob(z) for block, z in parts)
    pushed = start + jacobian.slogdet().logabsdet
    torch.testing.assert_close(model.start.distribution().log_prob(x), pushed)
    if model.rate is not None:
        torch.testing.assert_close(
            model.rate(t, x) * units.duration, parts[0][0].rate(s, parts[0][1])
        )


@pytest.mark.parametrize("kind", ["isotropic", "sheared", *filter(None, UNSTEADY)])
def test_turned_reference_solves_the_equation_that_the_user_states(kind):
    problems = (random_problem(seed, "turning") for seed in range(1000))
    problem = next(p for p in problems if p.dimension == 2 and kind in p.kinds)
    blocks = tuple(replace(block, end=0.15, time_breaks=(0.0,)) for block in problem.blocks)
    problem = replace(problem, blocks=blocks, tol=1e-3)
    direct = reference(as_problem(problem.turning.watch(side_by_side(blocks)), tol=1e-3), None)
    units = problem.units
    assert reference(problem, None).error(lambda x: direct(units.inward(x)) / units.volume) < 1e-3


def test_a_late_start_shifts_the_clock_alone():
    problems = (random_problem(seed, "turning") for seed in range(1000))
    problem = next(
        p for p in problems if p.dimension == 2 and {"late-start", "units"} <= {*p.kinds}
    )
    assert problem.times[0] != 0
    assert reference(problem, None).error(problem.solve()[-1]) < 3 * problem.tol


def spreading(d):
    """Blocks that end as N(0, 1), in units far from one."""
    block = Model((Interval(),), still, tensor([0.32]), gaussian([0.0], [0.6]), 1.0)
    units = Units(torch.logspace(-6, 5, d, dtype=torch.float64), tensor([2.0] * d), 1e4)
    return reference(as_problem(*[block] * d, units=units), None), units


@pytest.mark.parametrize(("d", "slack"), [(1, 1e-3), (8, 0.05)])
def test_error_of_a_shifted_gaussian(d, slack):
    truth, units = spreading(d)
    exact = math.sqrt(-2 * math.expm1(-d * 0.01**2 / 4))
    assert truth.error(lambda x: truth(x + 0.01 * units.lengths)) == pytest.approx(exact, rel=slack)


def test_error_counts_mass_where_the_reference_has_none():
    truth, units = spreading(1)
    haunted = truth.error(lambda x: truth(x) + 0.01 * truth(x - 12 * units.lengths))
    assert haunted == pytest.approx(0.01, rel=0.2)


def test_seeds_keep_their_problems_and_leave_the_global_generators_alone():
    states = random.getstate(), torch.get_rng_state()
    problems = [random_problem(seed) for seed in range(300)]
    assert states[0] == random.getstate() and torch.equal(states[1], torch.get_rng_state())
    others = [random_problem(seed, name) for name in ("everyday", "turning") for seed in range(100)]
    assert {kind for problem in problems + others for kind in problem.kinds} == set(KINDS)
    assert sum(problem.blocks[0].end for problem in problems) == pytest.approx(381.19399)
    assert sum(float(p.units.lengths.log().sum()) for p in problems) == pytest.approx(-238.04499)


def test_cache_is_read_back_but_not_for_another_problem(tmp_path, monkeypatch):
    problem = first_with("table", d=1)
    truth, x = reference(problem, tmp_path), problem.units.outward(mesh([np.linspace(-1, 1, 9)]))
    monkeypatch.setattr(refinement, "solve", None)
    assert torch.equal(reference(problem, tmp_path)(x), truth(x))
    with pytest.raises(TypeError, match="not callable"):
        reference(replace(problem, blocks=(replace(problem.blocks[0], drift=unit),)), tmp_path)


def test_reference_that_does_not_converge_is_not_counted(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(refinement, "_LEVELS", 1)
    seed = str(first_with(d=1).seed)
    main(["--seeds", seed, seed, "--logdir", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "0 of 0" in printed and f"did not converge: seeds [{seed}]" in printed
    assert (tmp_path / "random_problems" / "errors.png").exists()


@pytest.mark.parametrize(
    ("event", "status"),
    [
        (UserWarning("over tol"), "warned"),
        (DeprecationWarning("old"), "answered"),
        (ValueError("bad"), "refused"),
        (IndexError("bug"), "crashed"),
    ],
)
def test_outcomes_are_classed(event, status):
    class Solution(list):
        stats = None

    def solve():
        if not isinstance(event, Warning):
            raise event
        warnings.warn(event, stacklevel=1)
        return Solution([None])

    assert attempt(SimpleNamespace(solve=solve))[0].status == status


def test_only_a_quiet_answer_is_silently_wrong():
    ratios = ("answered", 2.9), ("answered", 3.1), ("answered", math.nan), ("warned", 50.0)
    smooth = first_with("smooth")
    text = verdict([(replace(smooth, seed=k), Outcome(*pair)) for k, pair in enumerate(ratios)])
    assert "2 of 4, seeds [1, 2]" in text and "3 of 4, or 75.0%" in text


def test_worker_goes_on_after_a_problem_overruns(tmp_path):
    problem = first_with("smooth", "open", d=1)
    reference(problem, tmp_path)
    with Worker(1e-4, tmp_path) as worker:
        assert worker.run(problem).status == "over limit"
        worker.limit = 60
        assert 0 < worker.run(problem).ratio < 100
