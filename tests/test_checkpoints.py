"""A resumed run gives the answer of the run that was never stopped."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import double_well, gaussian, randn, relative_error, shear

from torchflow import (
    AdvectionDiffusionReaction,
    Checkpointer,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    Liouville,
    OpenAxis,
    SolverError,
    WalledAxis,
)

START = gaussian([0.5, 0.0], 0.5)
TIMES = [0.0, 0.1, 0.2, 0.4]
X = randn(50, 2)
NOISY = FokkerPlanck(double_well, 0.3)
SOLVERS = {
    "auto": CoordinateFlowSolver(NOISY, tol=1e-4),
    "ab2": CoordinateFlowSolver(FokkerPlanck(shear, 0.05), flow="linear", method="ab2", dt=0.0125),
    "projected": CoordinateFlowSolver(NOISY, flow="cartesian", method="projected", tol=1e-3),
    "exponential": CoordinateFlowSolver(NOISY, method="exponential", tol=1e-3),
    "polynomial": CoordinateFlowSolver(FokkerPlanck(shear, 0.1), flow="polynomial", tol=1e-3),
    "characteristic": CoordinateFlowSolver(Liouville(shear)),
    "closure": CoordinateFlowSolver(FokkerPlanck(lambda t, x: t - x.flip(1), 0.3)),
    "reaction": CoordinateFlowSolver(
        AdvectionDiffusionReaction(None, 0.1, lambda t, x, u: u * (1 - u)), tol=1e-3
    ),
    "float32": CoordinateFlowSolver(FokkerPlanck(double_well, 0.3), tol=1e-3).float(),
}


def assert_same(resumed, whole):
    assert resumed.t.tolist() == whole.t.tolist()
    assert resumed.stats.steps == whole.stats.steps
    for first, second in zip(resumed, whole, strict=True):
        assert (first.ranks, first.dtype) == (second.ranks, second.dtype)
        assert relative_error(first(X), second(X)) < 1e4 * torch.finfo(first.dtype).eps


def run_and_keep(solver, start, folder):
    """The whole run, and its checkpoint after each step."""
    path, copies = folder / "run.pt", []

    def keep(snapshot):
        copies.append(shutil.copy(path, folder / f"{len(copies)}.pt"))

    return solver(start, TIMES, callbacks=[Checkpointer(path, every=1), keep]), copies


@pytest.mark.parametrize("name", SOLVERS)
def test_resuming_from_the_middle_and_from_the_end(tmp_path, name):
    whole, copies = run_and_keep(SOLVERS[name], START, tmp_path)
    for path in (copies[len(copies) // 2], copies[-1]):
        assert_same(SOLVERS[name].resume(path), whole)


def test_resuming_between_walls(tmp_path):
    grid = Grid([WalledAxis(-1, 1), OpenAxis()])
    start = Field.from_function(lambda x: torch.exp(-(x[:, 0] ** 2) / 2 - x[:, 1] ** 2), grid)
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: -x, 1.0), tol=1e-4)
    whole, copies = run_and_keep(solver, start, tmp_path)
    assert_same(solver.resume(copies[len(copies) // 2]), whole)


KILLED = """
import os, signal, sys
from test_checkpoints import SOLVERS, START, TIMES, Checkpointer

def kill(snapshot):
    if snapshot.step == 3:
        os.kill(os.getpid(), signal.SIGKILL)

SOLVERS["auto"](START, TIMES, callbacks=[Checkpointer(sys.argv[1], every=2), kill])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_resuming_after_a_kill(tmp_path):
    tests = Path(__file__).parent
    environment = {"OMP_NUM_THREADS": "1", "PYTHONPATH": f"{tests}:{tests.parent}"}
    done = subprocess.run([sys.executable, "-c", KILLED, tmp_path / "run.pt"], env=environment)
    assert done.returncode == -9
    steps, solver = [], SOLVERS["auto"]
    resumed = solver.resume(tmp_path / "run.pt", callbacks=[lambda s: steps.append(s.step)])
    assert steps[0] == 3
    assert_same(resumed, solver(START, TIMES))


def test_an_interrupt_leaves_a_checkpoint_of_the_last_step(tmp_path):
    def interrupt(snapshot):
        if snapshot.step == 2:
            raise KeyboardInterrupt

    steps, solver, path = [], SOLVERS["auto"], tmp_path / "run.pt"
    with pytest.raises(KeyboardInterrupt):
        solver(START, TIMES, callbacks=[Checkpointer(path, every=100), interrupt])
    resumed = solver.resume(path, callbacks=[lambda s: steps.append(s.step)])
    assert steps[0] == 3
    assert_same(resumed, solver(START, TIMES))


def test_a_run_that_hit_a_limit_goes_on_under_a_higher_one(tmp_path):
    with pytest.raises(SolverError, match="max_steps"):
        solver = CoordinateFlowSolver(NOISY, tol=1e-4, max_steps=2)
        solver(START, TIMES, callbacks=[Checkpointer(tmp_path / "run.pt")])
    assert_same(SOLVERS["auto"].resume(tmp_path / "run.pt"), SOLVERS["auto"](START, TIMES))


def test_another_solvers_checkpoint_is_refused(tmp_path):
    SOLVERS["auto"](START, [0.0, 0.01], callbacks=[Checkpointer(tmp_path / "run.pt")])
    with pytest.raises(ValueError, match=r"checkpoint was made with.*0.0001"):
        CoordinateFlowSolver(NOISY, tol=1e-3).resume(tmp_path / "run.pt")
    Field.from_distribution(START).save(tmp_path / "field.pt")
    with pytest.raises(ValueError, match="not a torchflow checkpoint"):
        SOLVERS["auto"].resume(tmp_path / "field.pt")
