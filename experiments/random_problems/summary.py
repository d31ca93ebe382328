"""The outcomes of many random problems, as lines, a table, a verdict and a plot."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from experiments.common import table
from experiments.random_problems.problem import RandomProblem
from experiments.random_problems.worker import ANSWERED, NO_REFERENCE, STATUSES, WARNED, Outcome

Run = tuple[RandomProblem, Outcome]

WRONG = 3.0  # times tol
HEADER = (
    *("seed", "d", "kinds", "tol", "outcome"),
    *("error / tol", "rank", "engine", "seconds", "message"),
)
_MESSAGE_LENGTH = 160
_PLOTTED = 1e-4, 1e3  # errors over tol beyond these are drawn at the edge


def cells(problem: RandomProblem, outcome: Outcome) -> tuple[str, ...]:
    return (
        str(problem.seed),
        f"{problem.dimension}D",
        " ".join(problem.kinds),
        f"{problem.tol:.0e}",
        "SILENTLY WRONG" if silently_wrong(outcome) else outcome.status,
        "" if outcome.ratio is None else f"{outcome.ratio:.2g}",
        "" if outcome.rank is None else f"rank {outcome.rank}",
        outcome.engine,
        f"{outcome.seconds:.2f} s",
        " ".join(outcome.message.split())[:_MESSAGE_LENGTH],
    )


def silently_wrong(outcome: Outcome) -> bool:
    """An error of NaN is wrong too."""
    return outcome.status == ANSWERED and outcome.ratio is not None and not outcome.ratio <= WRONG


def verdict(runs: Sequence[Run]) -> str:
    """Counts by group, then the two figures that matter."""
    rows = []
    for group, members in {**_groups(runs), "all": runs}.items():
        counts = Counter(outcome.status for _, outcome in members if not silently_wrong(outcome))
        wrong = len(members) - counts.total()
        rows.append((group, len(members), *(counts[status] for status in STATUSES), wrong))
    judged = [(problem, outcome) for problem, outcome in runs if outcome.status != NO_REFERENCE]
    seeds = [problem.seed for problem, outcome in judged if silently_wrong(outcome)]
    lines = [
        f"Silently wrong, by over {WRONG:g}·tol: {len(seeds)} of {len(judged)}"
        + (f", seeds {seeds}." if seeds else ".")
    ]
    for name in ("Smooth", "Long", "Other"):
        if ends := [o.status for p, o in judged if _sort(p) == name]:
            quiet, warned = ends.count(ANSWERED), ends.count(WARNED)
            lines.append(
                f"{name} problems answered without a warning: {quiet} of {len(ends)}, or "
                f"{quiet / len(ends):.1%}. Another {warned} came with one."
            )
    if skipped := [problem.seed for problem, outcome in runs if outcome.status == NO_REFERENCE]:
        lines.append(f"Not counted, since the reference did not converge: seeds {skipped}.")
    header = ("problems", "count", *STATUSES, "silently wrong")
    return "\n\n".join([table(header, rows), "\n".join(lines)])


def draw(runs: Sequence[Run]) -> Figure:
    """Error over tol for every answer. Those that came with a warning are crosses."""
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    ax = figure.add_subplot(xlabel="seed", ylabel="error / tol", yscale="log")
    ax.set_ylim(_PLOTTED[0] / 2, _PLOTTED[1] * 2)
    for k, (group, members) in enumerate(_groups(runs).items()):
        for status, marker, label in ((ANSWERED, ".", group), (WARNED, "x", f"{group}, warned")):
            if points := [(p.seed, o.ratio) for p, o in members if o.status == status]:
                seeds, ratios = np.array(points).T
                ratios = np.nan_to_num(ratios, nan=np.inf).clip(*_PLOTTED)
                ax.plot(seeds, ratios, f"C{k}{marker}", label=label)
    ax.axhline(1, color="gray", linewidth=0.8, label="tol")
    ax.axhline(WRONG, color="black", linewidth=0.8, linestyle="--", label=f"{WRONG:g}·tol")
    figure.legend(loc="outside right upper")
    return figure


def _sort(problem: RandomProblem) -> str:
    return (
        "Long" if problem.family == "long" else "Smooth" if "smooth" in problem.kinds else "Other"
    )


def _groups(runs: Sequence[Run]) -> dict[str, list[Run]]:
    groups: dict[str, list[Run]] = {}
    for problem, outcome in runs:
        special = [kind for kind in ("turning", "embedded", "rough") if kind in problem.kinds]
        plain = "smooth" if "smooth" in problem.kinds else "start or wall,"
        group = special[0] if special else f"{plain} {problem.dimension}D"
        if problem.family == "long":
            group = f"{problem.kinds[0]} {problem.dimension}D"
        groups.setdefault(group, []).append((problem, outcome))
    return dict(sorted(groups.items()))
