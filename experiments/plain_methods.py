"""Torchflow with its default options beside each model's plain method, measured in one run."""

import statistics
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from experiments import cases
from experiments.common import table
from experiments.isolation import Result
from experiments.metrics import model_error, moment_uncertainty
from experiments.peers import PLAIN_METHODS
from experiments.references import BOXES, reference
from experiments.work_precision import Measure
from torchflow.problems import CATALOGUE

Runs = dict[str, tuple[Result, Result]]  # the plain method's, then ours

HEADER = ("model", "plain method", "its run", "torchflow's run", "error / tol", "speed-up")
NOTE = """Errors are relative L² in two dimensions. Beyond, they are the largest of a mean or a
variance, in standard deviations, and ± is the uncertainty of the known moments. The plain methods
are tuned for 1e-3, whatever tol is. On one thread, seconds are CPU time."""


def race(names: Sequence[str], measure: Measure, tol: float, cache: Path) -> Runs:
    """Both contenders on each of `names` that has a plain method."""
    metric, runs = partial(model_error, cache), {}
    for name in (name for name in names if name in PLAIN_METHODS):
        if name in BOXES:
            reference(name, cache)  # computed here, it is outside every case's time limit
        (peer, settings), build = PLAIN_METHODS[name], CATALOGUE[name]
        theirs = partial(cases.theirs, peer, build, settings, metric)
        ours = partial(cases.ours, build, tol, metric=metric)
        runs[name] = measure(f"{name}, {peer.__name__}", theirs), measure(f"{name}, ours", ours)
    return runs


def summary(runs: Runs, tol: float) -> str:
    """The table, and the geometric mean of the speed-ups in two dimensions and beyond."""
    rows, ratios = [], {}
    for name, (theirs, ours) in runs.items():
        error = "" if ours.failure else f"{ours.error / tol:.2g}"
        if error and name not in BOXES:
            error += f" ± {moment_uncertainty(CATALOGUE[name]()) / tol:.2g}"
        if not (theirs.failure or ours.failure):
            ratios[name] = theirs.seconds / ours.seconds
        ratio = f"{ratios[name]:.3g}×" if name in ratios else ""
        rows.append(
            (name, PLAIN_METHODS[name][0].__name__, theirs, ours.verdict or ours, error, ratio)
        )
    means = []
    for title, planar in (("In two dimensions", True), ("Beyond two", False)):
        names = [name for name in runs if (name in BOXES) == planar]
        if found := [ratios[name] for name in names if name in ratios]:
            means.append(
                f"{title}, both finished {len(found)} of {len(names)}: geometric mean "
                f"{statistics.geometric_mean(found):.3g}×, least {min(found):.3g}×."
            )
    return "\n\n".join([table(HEADER, rows), *means, NOTE])
