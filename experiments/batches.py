"""Batches and repeated calls, beside grids that were written by hand and tuned against the answer.

Every case runs at tol = 1e-3, in a process of its own, and its seconds are CPU time on one thread.
"""

import argparse
import statistics
import tempfile
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path

from experiments import batch_cases as cases
from experiments import revisions
from experiments.common import (
    add_cache_option,
    cache_directory,
    count,
    make_parser,
    positive,
    report,
    table,
)
from experiments.isolation import Result, isolated
from experiments.references import BOXES, reference


class Parts:
    """One method for each part of the report. A case that two parts need is run once."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.cache = args, cache_directory(args)
        self.run = cache(self._run)

    def _run(self, case: Callable[..., Result], *arguments: object) -> Result:
        result = isolated(partial(case, *arguments), self.args.limit)
        named = (str(value) for value in arguments if not isinstance(value, Path))
        print(f"{case.__name__}({', '.join(named)}): {result}", flush=True)
        return result

    def planar(self, case: Callable[..., Result], name: str, *arguments: int) -> Result:
        # Computed here, the references are outside every case's time limit.
        reference(name, self.cache)
        if case is cases.planar_batch:
            reference(name, self.cache, 1 + cases.SPREAD)
        return self.run(case, name, self.cache, *arguments)

    def wells(self) -> str:
        ours = self.run(cases.well_batch, self.args.wells)
        runs = {
            f"{name} grid": self.run(cases.well_batch, self.args.wells, name)
            for name in cases.GRIDS
        }
        rows = [
            (name, run, f"{run.gradient_error:.1e}", _times(_speed(ours, run)))
            for name, run in (runs | {"torchflow": ours}).items()
        ]
        header = ("method", "run, with the worst error", "gradient's error", "torchflow's speed")
        return (
            f"{self.args.wells} starts and rows in 1D, with the gradient\n\n{table(header, rows)}"
        )

    def rows(self) -> str:
        members = self.args.rows
        title = f"{members} nearby rows: the speed for each member. Two members' errors are checked"
        return self._race(
            f"{title}, and {len(cases.LOOPED)} members of the loop are timed.",
            lambda name: self.planar(cases.planar_batch, name, members),
            {"tuned peer": cases.planar_peer, "loop": cases.planar_loop},
            members,
        )

    def warm(self) -> str:
        return self._race(
            f"One at a time, warm from a drift {cases.NEARBY:.0%} away",
            lambda name: self.planar(cases.planar_call, name, True),
            {"tuned peer": cases.planar_peer, "first call": cases.planar_call},
        )

    def first(self) -> str:
        ours = partial(self.planar, cases.planar_call)
        return self._race("A first call", ours, {"tuned peer": cases.planar_peer})

    def _race(
        self,
        title: str,
        ours: Callable[[str], Result],
        others: dict[str, Callable[..., Result]],
        members: int = 1,
    ) -> str:
        """Our speed over each of the `others` on the planar models."""
        rows, speeds = [], []
        for name in self.args.problems:
            run, theirs = ours(name), [self.planar(case, name) for case in others.values()]
            speeds.append([_speed(run, other, members) for other in theirs])
            seconds = (other.verdict or f"{other.seconds:.3g} s" for other in theirs)
            rows.append((name, run.verdict or run, *seconds, *map(_times, speeds[-1])))
        for label, summary in (("geometric mean", statistics.geometric_mean), ("least", min)):
            found = (summary(column) if all(column) else None for column in zip(*speeds))
            rows.append((label, *[""] * (1 + len(others)), *map(_times, found)))
        header = ("model", "torchflow", *others, *(f"over the {other}" for other in others))
        return f"{title}\n\n{table(header, rows)}"

    def step(self) -> str:
        revision, limit = self.args.revision, self.args.limit
        with tempfile.TemporaryDirectory() as folder:
            revisions.export(revision, Path(folder))
            old = revisions.measure("training_step", Path(folder), limit)
        rows = [(revision, old, "")]
        for label, name in (("plain", "training_step"), ("warm", "training_step_warm")):
            new = revisions.measure(name, revisions.ROOT, limit)
            rows.append((label, new, _times(_speed(new, old))))
        header = ("side", "run, with the gradient's error", "speed")
        return f"A training step of a network drift in 2D\n\n{table(header, rows)}"

    def tenfold(self) -> str:
        name, rows = self.args.problems[0], []
        for label, run, members in (
            ("wells, with the gradient", partial(self.run, cases.well_batch), self.args.wells),
            (name, partial(self.planar, cases.planar_batch, name), self.args.rows),
        ):
            small, large = run(members), run(10 * members)
            rows.append((label, members, small, large, _times(_speed(small, large))))
        header = ("work", "members", "that batch", "ten times that", "time")
        return f"Ten times the batch\n\n{table(header, rows)}"

    def memory(self) -> str:
        steps = self.args.steps
        run = self.run(cases.long_training, steps)
        early = run.verdict or f"{run.megabytes / run.ratio:.0f} MB"
        header = ("peak memory after a tenth of them", "the whole run")
        title = f"{steps} training steps of {cases.MINIBATCH} wells, each warm from the last"
        return f"{title}\n\n{table(header, [(early, run)])}"


PARTS = ("wells", "rows", "warm", "first", "step", "tenfold", "memory")


def _speed(ours: Result, theirs: Result, members: int = 1) -> float | None:
    return None if ours.failure or theirs.failure else members * theirs.seconds / ours.seconds


def _times(ratio: float | None) -> str:
    return "" if ratio is None else f"{ratio:.3g}×"


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, device=False)
    add_cache_option(parser)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="which parts")
    parser.add_argument(
        "--problems", nargs="+", choices=BOXES, default=list(BOXES), metavar="NAME", help="planar"
    )
    parser.add_argument("--wells", type=count, default=64, help="members of the batch in 1D")
    parser.add_argument("--rows", type=count, default=16, help="members of a planar batch")
    parser.add_argument("--steps", type=count, default=1000, help="of the long training")
    parser.add_argument("--revision", default="a8cc149", help="for the training step")
    parser.add_argument("--limit", type=positive, default=300.0, help="seconds allowed per case")
    args = parser.parse_args(argv)
    parts = Parts(args)
    for name in args.only:
        report(getattr(parts, name)(), args.logdir / "batches" / f"{name}.md")


if __name__ == "__main__":
    main()
