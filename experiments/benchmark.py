"""Time to a stated error, beside the peers; growth with dimension; threads; and where time goes.

Every case runs in a fresh process on the same threads. Its time includes building the start. A
case is repeated, up to five times, until it has run for three seconds; its best time counts. Two
settings of torchflow are compared by the median ratio of runs that take turns.
"""

import argparse
import math
import os
import platform
from collections.abc import Callable, Sequence
from functools import partial

import torch

from experiments import cases, plain_methods, work_precision
from experiments.common import (
    add_cache_option,
    add_case_options,
    cache_directory,
    make_parser,
    positive,
    report,
    table,
)
from experiments.isolation import Result, isolated
from experiments.references import BOXES
from torchflow import problems
from torchflow.problems import CATALOGUE

Options = argparse.Namespace
MOVING = ("liouville_3d", "dense_ou", "hidden_product")
TYPICAL = ("ou_5d", "fokker_planck_3d", "quartic_chain")
_LONG = 10.0  # seconds, over which slow spells average out


def _measure(args: Options, label: str, case: Callable[[], Result], threads: int = 0) -> Result:
    result = isolated(case, args.limit, threads or args.threads)
    print(f"{label}: {result}", flush=True)
    return result


def _compare(
    args: Options, name: str, build: cases.Builder, setups: Sequence[cases.Setup]
) -> tuple[Result, Result, str]:
    """A run of each setup, and the first's time over the second's. Brief runs are compared
    afresh, in turns."""
    case = partial(cases.ours, build, args.tol)
    first, second = (
        _measure(args, f"{name}, {flow}, threads = {n}", partial(case, flow), n)
        for flow, n in setups
    )
    if first.failure or second.failure:
        return first, second, ""
    if first.seconds + second.seconds >= _LONG:
        return first, second, f"{first.seconds / second.seconds:.3g}×"
    paired = isolated(partial(cases.in_turns, build, args.tol, setups), 30 * _LONG)
    return first, second, paired.verdict or f"{paired.ratio:.3g}×"


def peers(args: Options) -> str:
    patience = min(args.patience, 3.0) if args.quick else args.patience
    contests = work_precision.race(args.problems, partial(_measure, args), patience)
    if contests:
        work_precision.draw(contests).savefig(args.logdir / "work_precision.png")
    return f"## Beside the peers, at equal error or less\n\n{work_precision.ratios(contests)}"


def models(args: Options) -> str:
    names = [name for name in args.problems if name in BOXES or not args.quick]
    runs = plain_methods.race(names, partial(_measure, args), args.tol, args.cache)
    return f"## Models beside their plain methods\n\n{plain_methods.summary(runs, args.tol)}"


def cartesian(args: Options) -> str:
    rows = []
    for name in (name for name in args.problems if name in MOVING or not args.quick):
        build = partial(problems.dense_ou, 5) if name == "dense_ou" else CATALOGUE[name]
        setups = [("cartesian", args.threads), ("auto", args.threads)]
        rows.append((name, build().dimension, *_compare(args, name, build, setups)))
    header = ("problem", "d", "cartesian", "auto", "speed-up")
    return f"## Moving against fixed coordinates\n\n{table(header, rows)}"


def dimension(args: Options) -> str:
    series: list[tuple[Callable[[int], problems.Problem], Sequence[int]]] = [
        (problems.quartic_chain, (5, 10, 20) if args.quick else (5, 10, 20, 35, 50)),
        (problems.dense_ou, (10, 30, 100)),
    ]
    rows = []
    for build, sizes in series:
        name, before = build.__name__, None
        for d in sizes if name in args.problems else ():
            run = _measure(
                args, f"{name}, d = {d}", partial(cases.ours, partial(build, d), args.tol)
            )
            growth = ""
            if before is not None and not run.failure:
                growth = f"{math.log(run.seconds / before[1], d / before[0]):.1f}"
            rows.append((name, d, run, growth))
            if run.failure:
                break
            before = d, run.seconds
    header = ("problem", "d", "run", "power of d, from the row above")
    return f"## Growth with dimension\n\n{table(header, rows)}"


def threads(args: Options) -> str:
    rows = []
    for name in (name for name in TYPICAL if name in args.problems):
        rows.append((name, *_compare(args, name, CATALOGUE[name], [("auto", 1), ("auto", 2)])))
    return f"## Two threads against one\n\n{table(('problem', 'one', 'two', 'speed-up'), rows)}"


def profile(args: Options) -> str:
    rows = []
    for name in (name for name in TYPICAL if name in args.problems):
        run = _measure(
            args, f"{name}, profiled", partial(cases.profiled, CATALOGUE[name], args.tol)
        )
        rows.append((name, run.verdict or f"{run.algebra_share:.0%} of {run.seconds:.2f} s"))
    return f"## Time inside BLAS and LAPACK\n\n{table(('problem', 'share'), rows)}"


SECTIONS = {
    section.__name__: section for section in (peers, models, cartesian, dimension, threads, profile)
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, device=False)
    add_case_options(parser)
    add_cache_option(parser)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="parts")
    parser.add_argument("--tol", type=positive, default=1e-3, help="for all but the peers")
    parser.add_argument(
        "--patience", type=positive, default=math.inf, help="a peer stops after a run this long"
    )
    parser.add_argument("--quick", action="store_true", help="fewer cases, of 30 s at most")
    # The full benchmark lets the slowest peers finish.
    parser.set_defaults(limit=600.0)
    if parser.parse_args(argv).quick:
        parser.set_defaults(limit=30.0)
    args = parser.parse_args(argv)
    args.cache = cache_directory(args)
    args.logdir = args.logdir / "benchmark"
    args.logdir.mkdir(parents=True, exist_ok=True)

    setting = (
        f"{platform.machine()}, {os.cpu_count()} cores, torch {torch.__version__}, threads = "
        f"{args.threads}. Memory is the whole process's peak."
    )
    for name in args.only:
        tol = "" if name == "peers" else f"tol = {args.tol:.0e}. "
        report(f"{SECTIONS[name](args)}\n\n{tol}{setting}", args.logdir / f"{name}.md")


if __name__ == "__main__":
    main()
