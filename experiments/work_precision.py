"""Time against error: torchflow beside each peer, all measured in one run."""

import importlib.util
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial

from matplotlib.figure import Figure

from experiments import cases
from experiments.common import table
from experiments.isolation import Result
from experiments.metrics import Metric, covariance_error, known_error, uniform_error
from experiments.peers import LADDERS, Ladder, euler_maruyama, fpcross_demo
from torchflow.problems import Problem

Measure = Callable[[str, Callable[[], Result]], Result]
Rung = tuple[str, Callable[[], Result]]

OURS = "torchflow"
TOLS = (1e-2, 5e-3, 2e-3, 1e-3, 5e-4, 2e-4, 1e-4, 5e-5, 2e-5, 1e-5, 1e-6, 1e-7, 1e-8)


@dataclass
class Contest:
    """Everyone's results on one problem, under one measure of error."""

    build: cases.Builder
    metric: Metric
    curves: dict[str, list[Result]] = field(default_factory=dict)


def _kind(ladder: Ladder, problem: Problem) -> str:
    if problem.quadrature is None:
        return "stresses"
    if ladder.peer is euler_maruyama:
        return "covariance"
    return "relative L²" if problem.bounds is None else "L∞"


def _metric(kind: str, problem: Problem) -> Metric:
    if kind == "L∞":
        return uniform_error(problem)
    return covariance_error if kind == "covariance" else known_error


def _climb(rungs: Iterable[Rung], measure: Measure, patience: float, goal: float) -> list[Result]:
    """Ever finer runs, until one fails, takes longer than `patience` or reaches the `goal`."""
    results = []
    for label, case in rungs:
        results.append(last := measure(label, case))
        if last.failure or last.seconds > patience or last.error <= goal:
            break
    return results


def race(names: Sequence[str], measure: Measure, patience: float) -> dict[str, Contest]:
    """The peers on those of their problems that are in `names`, then torchflow to their best."""
    contests: dict[str, Contest] = {}
    for ladder in LADDERS:
        problem, peer = ladder.problem(), ladder.peer.__name__
        if problem.name not in names:
            continue
        kind = _kind(ladder, problem)
        title = f"{problem.name}, d = {problem.dimension}, {kind}"
        if title not in contests:
            contests[title] = Contest(ladder.problem, _metric(kind, problem))
        curves, metric = contests[title].curves, contests[title].metric
        if ladder.peer is fpcross_demo and importlib.util.find_spec("fpcross") is None:
            curves[peer] = [Result("not installed")]
            continue
        run = partial(cases.theirs, ladder.peer, ladder.problem)
        rungs = [(f"{title}, {peer}", partial(run, rung, metric)) for rung in ladder.rungs]
        curves[peer] = _climb(rungs, measure, patience, 0.0)
    for title, contest in contests.items():
        errors = [r.error for curve in contest.curves.values() for r in curve if not r.failure]
        run = partial(cases.ours, contest.build, metric=contest.metric)
        rungs = [(f"{title}, tol {tol:.0e}", partial(run, tol)) for tol in TOLS]
        contest.curves[OURS] = _climb(rungs, measure, 2 * patience, min(errors, default=math.inf))
    return contests


def ratios(contests: dict[str, Contest]) -> str:
    """Each run of a peer beside torchflow's fastest run that is at least as accurate."""
    rows: list[Sequence[object]] = []
    for title, contest in contests.items():
        ours = sorted((r for r in contest.curves[OURS] if not r.failure), key=lambda r: r.seconds)
        for peer, curve in contest.curves.items():
            for run in curve if peer != OURS else []:
                match = next((r for r in ours if r.error <= run.error), None)
                if run.failure or match is None:
                    rows.append((title, peer, str(run), "" if run.failure else "not reached", ""))
                else:
                    rows.append((title, peer, run, match, f"{run.seconds / match.seconds:.3g}×"))
    return table(("problem", "peer", "its run", "torchflow's run", "speed-up"), rows)


def draw(contests: dict[str, Contest]) -> Figure:
    columns = min(len(contests), 4)
    rows = math.ceil(len(contests) / columns)
    figure = Figure(figsize=(3.6 * columns, 3.1 * rows), layout="constrained")
    names = list(dict.fromkeys([OURS, *(ladder.peer.__name__ for ladder in LADDERS)]))
    for k, (title, contest) in enumerate(contests.items(), 1):
        ax = figure.add_subplot(rows, columns, k, xlabel="seconds", ylabel="error")
        ax.set_title(title, fontsize="medium")
        for name, curve in contest.curves.items():
            if points := [(r.seconds, r.error) for r in curve if not r.failure]:
                ax.loglog(*zip(*points), f"C{names.index(name)}o-", label=name)
        ax.tick_params(which="minor", labelbottom=False, labelleft=False)
        if ax.lines:  # whole decades, so that the axis has labels
            low, high = map(math.log10, ax.get_ylim())
            ax.set_ylim(10 ** math.floor(low), 10 ** math.ceil(high))
    drawn = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    figure.legend(drawn.values(), drawn, loc="outside upper center", ncols=len(names))
    return figure
