"""Every script explains itself, and the shared machinery gets through a tiny run."""

import importlib
import os
import shutil
import time
from functools import partial

import pytest
import torch

from experiments import (
    batches,
    benchmark,
    control,
    encoder,
    flows,
    liouville,
    revisions,
    sweep,
    turning,
)
from experiments.isolation import Result, isolated
from experiments.work_precision import OURS, Contest, ratios

SCRIPTS = "vortex liouville fokker_planck fit_drift filter sweep flows benchmark references"
SCRIPTS += " random_problems.__main__ decisions gradient_costs fit_chain revisions orbit_moments"
SCRIPTS += " turning frames batches control encoder"


def rows(text):
    """The body of a Markdown table, as dictionaries by column."""
    lines = (line.strip("|").split("|") for line in text.splitlines() if line.startswith("|"))
    header, _, *body = ([cell.strip() for cell in line] for line in lines)
    return [dict(zip(header, row, strict=True)) for row in body]


@pytest.mark.parametrize("script", SCRIPTS.split())
def test_help(script, capsys):
    with pytest.raises(SystemExit, match="0"):
        importlib.import_module(f"experiments.{script}").main(["--help"])
    assert "--logdir" in capsys.readouterr().out


def test_comparison_writes_its_logs_figures_and_table(tmp_path, capsys):
    liouville.main(["--logdir", str(tmp_path), "--until", "0.1", "--pictures", "1"])
    cartesian, linear = rows(capsys.readouterr().out)
    assert int(linear["sum"]) == 4 < int(cartesian["sum"])
    assert float(linear["L∞ error"]) < 1e-6
    assert len(list(tmp_path.glob("liouville_3d/*/events.*"))) == 2
    assert len(list(tmp_path.glob("liouville_3d/*.png"))) == 2


def test_sweep_reports_error_against_tol(tmp_path):
    sweep.main(["--logdir", str(tmp_path), "--problems", "benes", "--tol", "1e-3"])
    (row,) = rows((tmp_path / "sweep.md").read_text(encoding="utf-8"))
    assert 0 < float(row["error / tol"]) < 10


def test_flows_reports_a_refusal_beside_an_answer(tmp_path):
    chosen = ["--problems", "ou_3d", "--flows", "characteristic", "auto"]
    flows.main(["--logdir", str(tmp_path), *chosen])
    (row,) = rows((tmp_path / "flows.md").read_text(encoding="utf-8"))
    assert row["characteristic"] == "refused"
    assert row["auto"].startswith("1, ")


def test_benchmark_runs_only_the_chosen_section(tmp_path):
    benchmark.main(["--logdir", str(tmp_path), "--only", "profile", "--problems", "ou_5d"])
    (path,) = (tmp_path / "benchmark").iterdir()
    (row,) = rows(path.read_text(encoding="utf-8"))
    assert "% of" in row["share"]


def test_ratio_is_taken_against_a_run_of_no_larger_error():
    def curve(*points):
        return [Result(seconds=seconds, error=error) for seconds, error in points]

    curves = {"peer": curve((10, 1e-3), (20, 1e-6)), OURS: curve((1, 1e-2), (2, 1e-4), (4, 1e-5))}
    matched, unmatched = rows(ratios({"problem": Contest(None, None, curves)}))
    assert matched["speed-up"] == "5×"
    assert unmatched["torchflow's run"] == "not reached"


def test_case_that_hangs_or_dies_is_reported():
    assert isolated(partial(time.sleep, 600), limit=0.1).failure == "over 0.1 s"
    assert isolated(partial(os._exit, 3), limit=60).failure == "died: exit code 3"


def test_two_flows_are_set_side_by_side(tmp_path):
    benchmark.main(["--logdir", str(tmp_path), "--only", "cartesian", "--problems", "wall_layer"])
    (row,) = rows((tmp_path / "benchmark" / "cartesian.md").read_text(encoding="utf-8"))
    assert float(row["speed-up"].removesuffix("×")) > 0
    assert "error" in row["cartesian"] and "error" in row["auto"]


def test_a_revision_is_set_beside_the_working_tree(tmp_path):
    if not (revisions.ROOT / ".git").exists() or not shutil.which("git"):
        pytest.skip("needs a git checkout")
    revisions.main(["HEAD", "--logdir", str(tmp_path), "--only", "matrix_exponential"])
    (row,) = rows((tmp_path / "revisions.md").read_text(encoding="utf-8"))
    assert "error" in row["HEAD"] and "error" in row["working tree"]
    assert "×" in row["time"] and "×" in row["memory"]


def test_a_side_refuses_the_copy_of_another(tmp_path):
    with pytest.raises(RuntimeError, match="not the copy"):
        revisions.work("benes", str(tmp_path))


def test_a_regression_is_marked():
    old, new = Result(seconds=1.0, megabytes=100), Result(seconds=1.3, megabytes=110)
    (row,) = rows(revisions.comparison({"case": (old, new)}, "old"))
    assert (row["time"], row["memory"]) == ("1.30× !", "1.10×")


def test_turning_wells_beside_fixed_axes(tmp_path, capsys):
    turning.main(["--logdir", str(tmp_path), "--dimension", "3", "--pictures", "1"])
    fixed, moving = rows(capsys.readouterr().out)
    assert float(moving["rank of the solution"]) == 1 < float(fixed["rank of the solution"])
    assert float(moving["rank of the operator"]) == 2 < float(fixed["rank of the operator"])
    assert 0 < float(moving["relative L² error"]) < 3e-3
    assert (tmp_path / "turning" / "curves.png").exists()


def test_a_batch_is_set_beside_the_plain_grids(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "isolated", lambda case, limit: case())
    monkeypatch.setattr(batches.cases, "_REPEATS", 1)
    batches.main(["--logdir", str(tmp_path), "--only", "wells", "--wells", "4"])
    *grids, ours = rows((tmp_path / "batches" / "wells.md").read_text(encoding="utf-8"))
    assert all(float(grid["torchflow's speed"].removesuffix("×")) > 0 for grid in grids)
    assert 0 < float(ours["gradient's error"]) < 0.016


def test_the_optimal_control_attains_the_optimum(monkeypatch):
    least, best = control.optimum()
    halfway = iter((best[1:] + best[:-1])[::-1] / 2)
    monkeypatch.setattr(control, "_values", lambda network, t: next(halfway).clip(-20, 20))
    assert control.checked_cost(None) == pytest.approx(least, rel=1e-4)


def test_control_lowers_a_cost_that_finite_differences_confirm(tmp_path):
    with torch.random.fork_rng([]):
        control.main(["--logdir", str(tmp_path), "--steps", "1"])
    (row,) = rows((tmp_path / "control" / "table.md").read_text(encoding="utf-8"))
    assert float(row["optimum"]) < float(row["learnt"]) < float(row["no control"])
    assert float(row["learnt"]) == pytest.approx(float(row["learnt, by finite differences"]), 1e-3)
    assert list(tmp_path.glob("control/run/events.*"))


def test_encoder_is_set_beside_maximum_likelihood(tmp_path, monkeypatch):
    monkeypatch.setattr(encoder, "_HELD_OUT", 4)
    with torch.random.fork_rng([]):
        encoder.main(["--logdir", str(tmp_path), "--steps", "2", "--batch", "2", "--sets", "8"])
    mean, learnt, best = rows((tmp_path / "encoder" / "table.md").read_text(encoding="utf-8"))
    assert float(best["tilt"]) < float(mean["tilt"]) / 2 and float(learnt["tilt"]) < 1
    assert list(tmp_path.glob("encoder/run/events.*"))
