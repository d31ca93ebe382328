"""Torchflow beyond three variables: against a million sample paths, and against itself.

Options are the defaults, at tol = 1e-3. Times are CPU seconds on one thread, in one run.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch

from experiments import cases, variations
from experiments.cases import Builder
from experiments.common import make_parser, positive, report, table
from experiments.isolation import Result, isolated
from experiments.metrics import known_error, moment_error
from experiments.peers import PLAIN_METHODS
from experiments.peers.plain import Method
from experiments.reads import Reads
from torchflow import CoordinateFlowSolver, PeriodicAxis, SolverError
from torchflow.problems import CATALOGUE

TOL, MAX_SECONDS = 1e-3, 20.0
Row = tuple[str, str]
Measure = Callable[[Callable[[], Result]], Result]


def _seconds(build: Builder) -> Result:
    problem = build()
    metric = known_error if problem.quadrature and problem.steady else lambda *_: 0.0
    return cases.ours(build, TOL, metric=metric)


def _race(build: Builder, method: Method) -> Result:
    """The paths' time over ours, and the largest gap between the means or deviations."""
    problem, (peer, settings) = build(), method
    solution, seconds = cases.timed(partial(cases.solve, problem, TOL))
    began = time.process_time()
    x = peer(problem, **settings).points
    ratio, u = (time.process_time() - began) / seconds, solution[-1]
    for k, axis in enumerate(problem.grid.axes if problem.grid else ()):
        if isinstance(axis, PeriodicAxis):
            x[:, k] = axis.low + (x[:, k] - axis.low) % (axis.high - axis.low)
    gaps = torch.stack([u.mean() - x.mean(0), u.covariance().diagonal().sqrt() - x.std(0)])
    return Result("", seconds, float((gaps / x.std(0)).abs().max()), max(u.ranks), ratio=ratio)


def _bounded(name: str, end: float) -> Result:
    problem, began = CATALOGUE[name](), time.perf_counter()
    solver = CoordinateFlowSolver(problem.equation, tol=TOL, max_seconds=MAX_SECONDS)
    try:
        u = solver(problem.initial, [0, end])[-1]
    except SolverError as error:
        wall, rank = time.perf_counter() - began, max(error.last.ranks)
        return Result(f"stopped after {wall:.1f} s at t = {error.t:.2g}; `last` has rank {rank}")
    wall, known = time.perf_counter() - began, end == problem.times[-1]
    return Result("", wall, moment_error(problem, u) if known else 0.0, max(u.ranks))


def _reads(build: Builder) -> Result:
    problem = build()
    with Reads() as reads:
        steps = cases.solve(problem, TOL).stats.steps
    return Result(steps=steps, ratio=reads.count / steps)


def _raced(name: str, found: Result) -> Row:
    figures = f"{found.ratio:.3g}× in {found.seconds:.3g} s, moments within {found.error:.1e} σ"
    return f"{name}, against the paths", found.failure or figures


def _relative(title: str, first: Result, second: Result) -> Row:
    failure = first.failure or second.failure
    return title, failure or f"{first.seconds / second.seconds:.3g}× ({first}; {second})"


def paths(measure: Measure) -> Iterator[Row]:
    ratios = []
    for name in ("ginzburg_landau", "forced_chain", "kepler"):
        found = measure(partial(_race, CATALOGUE[name], PLAIN_METHODS[name]))
        ratios.append(found.ratio)
        yield _raced(name, found)
    yield "geometric mean of the two chains", f"{math.sqrt(ratios[0] * ratios[1]):.3g}×"


def further(measure: Measure) -> Iterator[Row]:
    for name, (build, method) in variations.FURTHER.items():
        yield _raced(name, measure(partial(_race, build, method)))


def cliffs(measure: Measure) -> Iterator[Row]:
    plain = measure(partial(_seconds, variations.plain_chain))
    for title, build in ("forced", CATALOGUE["forced_chain"]), ("walled", variations.walled_chain):
        yield _relative(f"{title} chain / plain chain", measure(partial(_seconds, build)), plain)
    moving, steady = (
        measure(partial(_seconds, partial(build, 100)))
        for build in (variations.moving_trap, CATALOGUE["dense_ou"])
    )
    yield _relative("moving / steady linear trap, 100D", moving, steady)


def _quartic(measure: Measure, d: int) -> Result:
    return measure(partial(_seconds, partial(CATALOGUE["quartic_chain"], d)))


def scaling(measure: Measure) -> Iterator[Row]:
    yield _relative("quartic chain, 100D / 50D", _quartic(measure, 100), _quartic(measure, 50))


def limits(measure: Measure) -> Iterator[Row]:
    for name, end in ("fput", 2.0), ("lorenz63", 3.0):
        title = f"{name} to T = {end:g}, with max_seconds = {MAX_SECONDS:g}"
        yield title, str(measure(partial(_bounded, name, end)))


def device(measure: Measure) -> Iterator[Row]:
    found = measure(partial(_reads, partial(CATALOGUE["quartic_chain"], 10)))
    yield "reads of a value in a step, quartic chain 10D", found.failure or f"{found.ratio:.0f}"
    for name in ("ginzburg_landau", "forced_chain"):
        found = measure(partial(cases.profiled, CATALOGUE[name], TOL))
        yield f"{name}, share in BLAS and LAPACK", found.failure or f"{found.algebra_share:.0%}"


def largest(measure: Measure) -> Iterator[Row]:
    yield _relative("quartic chain, 512D / 64D", _quartic(measure, 512), _quartic(measure, 64))


PARTS = {p.__name__: p for p in (paths, further, cliffs, scaling, limits, device, largest)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, device=False)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="parts")
    parser.add_argument("--limit", type=positive, default=600.0, help="seconds allowed per case")
    args, rows = parser.parse_args(argv), []
    for name in args.only:
        for row in PARTS[name](partial(isolated, limit=args.limit)):
            print(*row, sep=": ", flush=True)
            rows.append(row)
    report(table(("measure", "result"), rows), args.logdir / "many_variables.md")


if __name__ == "__main__":
    main()
