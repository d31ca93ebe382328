"""CPU time and peak memory of the working tree, over those of a git revision.

Each case runs on each side in a fresh process, on one thread, through the public API. A brief case
is repeated, and its least time counts. A ratio over 1.2 is marked with "!".
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import torch

import torchflow
from experiments.cases import timed
from experiments.common import (
    make_parser,
    positive,
    report,
    table,
)
from experiments.isolation import Result, peak_megabytes
from experiments.revision_cases import CASES, QUOTIENTS, SLOW

ROOT = Path(__file__).resolve().parents[1]
ALLOWED = 1.2
_REPEATS = 30  # a case of milliseconds needs many to outlast the machine's noise

Runs = dict[str, tuple[Result, Result]]  # the revision's, then the working tree's


def export(revision: str, folder: Path) -> None:
    """Write the revision's `torchflow/` into `folder`."""
    git = subprocess.run(["git", "archive", revision, "torchflow"], cwd=ROOT, capture_output=True)
    if git.returncode:
        raise SystemExit(f"cannot export {revision}: {git.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(git.stdout)) as archive:
        archive.extractall(folder, filter="data")


def measure(name: str, folder: Path, limit: float) -> Result:
    """One case in a new process, which imports `torchflow` from `folder`."""
    code = "import sys; from experiments.revisions import work; work(*sys.argv[1:])"
    environment = os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}", "OMP_NUM_THREADS": "1"}
    try:
        process = subprocess.run(
            [sys.executable, "-c", code, name, str(folder)],
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
            timeout=limit,
        )
    except subprocess.TimeoutExpired:
        return Result(f"over {limit:g} s")
    if process.returncode:
        last = process.stderr.strip().rpartition("\n")[2]
        return Result(f"failed: {last or f'exit code {process.returncode}'}")
    return Result(**json.loads(process.stdout.splitlines()[-1]))


def in_turns(name: str, exported: Path, limit: float) -> tuple[Result, Result]:
    """The revision's result and the working tree's. If the second looks slower, both run again
    and the least times count, since other work on the machine can slow one process."""
    old, new = (measure(name, side, limit) for side in (exported, ROOT))
    if old.failure or new.failure or new.seconds <= ALLOWED * old.seconds:
        return old, new
    again = (measure(name, side, limit) for side in (exported, ROOT))
    old, new = (
        second if not second.failure and second.seconds < first.seconds else first
        for first, second in zip((old, new), again, strict=True)
    )
    return old, new


def work(name: str, folder: str) -> None:
    """Run a case in this process, and print its result as JSON."""
    if Path(torchflow.__file__).resolve().parents[1] != Path(folder).resolve():
        raise RuntimeError(f"imported {torchflow.__file__}, not the copy in {folder}")
    torch.set_num_threads(1)
    run, error = CASES[name]()
    answer, seconds = timed(run, _REPEATS)
    megabytes = peak_megabytes()  # before the error is measured, which may need more
    print(json.dumps(asdict(Result(seconds=seconds, error=error(answer), megabytes=megabytes))))


def comparison(runs: Runs, revision: str) -> str:
    """Each case on both sides, with the ratios of time and memory."""
    rows = []
    for name, (old, new) in runs.items():
        ratios = ["", "!" if new.failure else ""]
        if not (old.failure or new.failure):
            ratios = [_marked(new.seconds / old.seconds), _marked(new.megabytes / old.megabytes)]
        rows.append((name, old.verdict or old, new.verdict or new, *ratios))
    return table(("case", revision, "working tree", "time", "memory"), rows)


def quotients(runs: Runs, revision: str) -> str:
    """One case's time over another's, on each side. Empty if no such pair was run."""
    rows = []
    for first, second in QUOTIENTS:
        if first in runs and second in runs:
            sides = zip(runs[first], runs[second], strict=True)
            cells = [
                "" if a.failure or b.failure else _times(a.seconds / b.seconds) for a, b in sides
            ]
            rows.append((f"{first} over {second}", *cells))
    return table(("time of", revision, "working tree"), rows) if rows else ""


def _times(ratio: float) -> str:
    return f"{ratio:.2f}×"


def _marked(ratio: float) -> str:
    return _times(ratio) + (" !" if ratio > ALLOWED else "")


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = make_parser(__doc__, device=False)
    parser.add_argument("revision", help="a commit, tag or branch")
    parser.add_argument(
        "--only", nargs="+", choices=CASES, metavar="NAME", help=f"among {', '.join(CASES)}"
    )
    parser.add_argument("--limit", type=positive, default=180.0, help="seconds allowed per case")
    return parser.parse_args(argv)


def main(argv: Sequence[str] | None = None) -> None:
    args = _arguments(argv)
    runs: Runs = {}
    with tempfile.TemporaryDirectory() as folder:
        export(args.revision, Path(folder))
        for name in args.only or [name for name in CASES if name not in SLOW]:
            old, new = in_turns(name, Path(folder), args.limit)
            print(f"{name}: {old}; now {new}", flush=True)
            runs[name] = old, new
    parts = [comparison(runs, args.revision), quotients(runs, args.revision)]
    if not args.only:
        parts.append(f"Left out, since they take minutes: {', '.join(SLOW)}. --only runs them.")
    report("\n\n".join(filter(None, parts)), args.logdir / "revisions.md")


if __name__ == "__main__":
    main()
