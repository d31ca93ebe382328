"""Which engine runs, what the others say, and the rules that keep them apart."""

import ast
import importlib
import math
from pathlib import Path

import format_2
import format_3
import pytest
import torch
from format_1 import ENGINE_TIMES, ENGINE_TOL, ENGINES
from support import double_well, gaussian, points_of, relative_error, shear

import torchflow
from torchflow import CoordinateFlowSolver, FokkerPlanck, Liouville

DATA, PACKAGE = Path(__file__).parent / "data", Path(torchflow.__file__).parent
START = gaussian([0.5, 0.0], 0.3)
LINEAR = FokkerPlanck([[-1.0, 0.5], [0.0, -0.5]], 0.2)
# From the top down. A part imports only from those after it.
LAYERS = (
    "problems solver transitions steady callbacks plotting boundary solution gradients engines "
)
LAYERS += "mesh operators control flows sde equations fields space calculus "
LAYERS += (
    "calling parameters tensor integrate randomness deterministic torch_internals clock errors"
)


def stats(equation, start=START, **options):
    return CoordinateFlowSolver(equation, tol=1e-3, **options)(start, [0, 0.3]).stats


def test_a_linear_drift_takes_the_closed_form():
    assert (stats(LINEAR).engine, stats(LINEAR).declined) == ("gaussian", {})


def test_nonlinear_transport_follows_its_characteristics():
    found = stats(Liouville(shear))
    assert found.engine == "characteristic"
    assert found.declined == {"gaussian": "the drift is not affine in x"}


def test_a_chain_is_swept():
    found = stats(*ENGINES["sweeps"])
    assert found.engine == "sweeps"
    assert found.declined["characteristic"] == "the equation has diffusion"


@pytest.mark.parametrize(
    ("equation", "options", "engine", "reason"),
    [
        (LINEAR, {"method": "rk4"}, "gaussian", "method='rk4' was given"),
        (LINEAR, {"dt": 0.1}, "sweeps", "dt = 0.1 was given"),
        (LINEAR, {"flow": "linear"}, "gaussian", "flow='linear' was given"),
        (Liouville(shear), {"method": "rk4"}, "characteristic", "method='rk4' was given"),
        (FokkerPlanck(double_well, 0.3), {"method": "rk4"}, "gaussian", "not affine in x"),
    ],
)
def test_a_chosen_scheme_is_collocation_and_the_others_say_why(equation, options, engine, reason):
    found = stats(equation, **options)
    assert found.engine == "collocation"
    assert reason in found.declined[engine]
    assert "collocation" not in found.declined


@pytest.mark.parametrize("name", ENGINES)
def test_each_engines_checkpoint_of_format_1_resumes_to_the_same_answer(name):
    (equation, start), first = ENGINES[name], []
    solution = CoordinateFlowSolver(equation, tol=ENGINE_TOL).resume(
        DATA / f"engine_{name}.pt", callbacks=[lambda snapshot: first.append(snapshot.t)]
    )
    assert solution.t.tolist() == ENGINE_TIMES
    assert first[0] > 0.4
    for u, values in zip(solution, torch.load(DATA / "engine_answers.pt")[name], strict=True):
        assert relative_error(u(points_of(start, 50)), values) <= ENGINE_TOL


@pytest.mark.parametrize("name", format_2.ENGINES)
def test_each_engines_checkpoint_of_format_2_resumes_to_the_same_answer(name):
    solver, steps = format_2.engine_solver(name), []
    solution = solver.resume(DATA / f"format_2_{name}.pt", callbacks=[steps.append])
    assert solution.t.tolist() == ENGINE_TIMES
    assert solution.stats.engine == format_2.ENGINES[name][0]
    assert steps[0].t > 0.4
    answers = torch.load(DATA / "format_2_answers.pt")[name]
    for u, (x, values) in zip(solution, answers, strict=True):
        assert relative_error(u(x), values) <= solver.tol


def test_a_checkpoint_of_format_3_resumes_to_the_closed_form():
    solver, steps = format_3.SOLVER, []
    solution = solver.resume(DATA / "format_3_dense.pt", callbacks=[steps.append])
    assert steps[0].t > 0.3
    x = torch.linspace(-6, 6, 241, dtype=torch.float64)
    for t, u in zip(format_3.TIMES, solution, strict=True):
        assert relative_error(u(x[:, None]), format_3.benes(t).log_prob(x).exp()) <= solver.tol


def imports():
    """Pairs of a module and one that it imports, as tuples of names below `torchflow`."""
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchflow."):
                for alias in node.names:
                    yield own, (*node.module.split(".")[1:], alias.name)


def test_imports_point_down():
    order = ["__init__", "stepping", *LAYERS.split()]
    assert not [pair for pair in imports() if order.index(pair[0][0]) > order.index(pair[1][0])]


def test_nothing_outside_an_engine_imports_its_insides():
    """Others take only the names that an engine's `__init__` offers."""
    outside = [b for a, b in imports() if b[0] == "engines" and b[1] != "base" and a[:2] != b[:2]]
    assert outside
    for _, engine, *names in outside:
        assert names[0] in importlib.import_module(f"torchflow.engines.{engine}").__all__


def test_only_the_solver_knows_the_engines():
    users = {a[0] for a, b in imports() if b[0] == "engines" and b[1] != "base"}
    assert users == {"__init__", "stepping", "solver", "engines"}


def test_no_engine_imports_another():
    pairs = [(a[1], b[1]) for a, b in imports() if a[0] == b[0] == "engines"]
    assert pairs
    assert all(other in (own, "base") for own, other in pairs)


def test_the_frame_follows_a_stiff_axis_that_is_coupled_to_no_other():
    def drift(t, x):
        return torch.cat([300 * (t.sin() - x[:, :1]), -x[:, 1:] - x[:, 1:] ** 3], 1)

    solver = CoordinateFlowSolver(FokkerPlanck(drift, 0.5), tol=1e-4)
    solution = solver(gaussian([0.0] * 4, 0.49), [0, 1])
    mean = 300 * (300 * math.sin(1) - math.cos(1)) / (300**2 + 1)
    assert abs(solution[-1].mean()[0] - mean) < 1e-5
    assert solution.stats.steps < 25
