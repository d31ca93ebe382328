"""Solve seeded random problems with default options, and count the answers that are silently wrong.

Seeds 0 to 149 are for tuning. Seeds from 1400 on are kept for runs that nothing was tuned on.
The family "long" holds long times and rare events; `--kinds escape`, say, keeps one kind of it.
"""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

from experiments.common import (
    add_cache_option,
    cache_directory,
    make_parser,
    positive,
    report,
    table,
)
from experiments.random_problems import FAMILIES, KINDS, RandomProblem, random_problem, reference
from experiments.random_problems.long.generator import LONG_KINDS
from experiments.random_problems.summary import HEADER, Run, cells, draw, verdict
from experiments.random_problems.ways import WAYS
from experiments.random_problems.worker import NO_REFERENCE, Outcome, Worker


def main(argv: Sequence[str] | None = None) -> None:
    args = _options(argv)
    first, last = args.seeds
    problems = [random_problem(seed, args.family) for seed in range(first, last + 1)]
    problems = [p for p in problems if set(args.kinds) <= {*p.kinds, f"{p.dimension}D"}]
    cache = cache_directory(args)
    runs: list[Run] = []
    with Worker(args.limit, cache, args.way) as worker:
        for problem in problems:
            outcome = _referenced(problem, cache)
            if outcome.status != NO_REFERENCE and not args.references_only:
                outcome = worker.run(problem)
            runs.append((problem, outcome))
            print(" | ".join(filter(None, cells(problem, outcome))), flush=True)
    if args.references_only:
        failed = [problem.seed for problem, outcome in runs if outcome.status == NO_REFERENCE]
        print(f"{len(runs) - len(failed)} of {len(runs)} references converged; not {failed}")
        return
    directory = args.logdir / "random_problems"
    report(verdict(runs), directory / "summary.md")
    rows = table(HEADER, [cells(*run) for run in runs])
    (directory / "table.md").write_text(rows + "\n", encoding="utf-8")
    draw(runs).savefig(directory / "errors.png", dpi=130)


def _referenced(problem: RandomProblem, cache: Path) -> Outcome:
    """Compute the reference if the cache lacks it, and say whether it can be trusted."""
    began = time.process_time()
    try:
        truth = reference(problem, cache)
    except FloatingPointError as error:
        return Outcome(NO_REFERENCE, message=str(error))
    return Outcome(
        "reference" if truth.converged else NO_REFERENCE,
        seconds=time.process_time() - began,
        message=f"the two finest grids differ by {truth.gap / problem.tol:.2g}·tol",
    )


def _options(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = make_parser(__doc__, device=False)
    add_cache_option(parser)
    parser.add_argument(
        "--seeds", nargs=2, type=int, default=(0, 149), metavar=("A", "B"), help="first and last"
    )
    parser.add_argument(
        "--kinds",
        nargs="+",
        choices=list(dict.fromkeys((*KINDS, *LONG_KINDS, "1D", "2D", "3D"))),
        default=(),
        metavar="KIND",
        help="keep the problems that have all of these: %(choices)s",
    )
    parser.add_argument("--family", choices=FAMILIES, default="standard", help="of problems")
    parser.add_argument("--way", choices=WAYS, default="plain", help="of asking for the solution")
    parser.add_argument("--limit", type=positive, default=60.0, help="seconds allowed per solve")
    parser.add_argument("--references-only", action="store_true", help="only fill the cache")
    args = parser.parse_args(argv)
    if args.seeds[0] > args.seeds[1]:
        parser.error("--seeds takes the first seed, then the last")
    if args.family == "long" and args.way != "plain":
        parser.error("the long problems are asked for only in the plain way")
    return args


if __name__ == "__main__":
    main()
