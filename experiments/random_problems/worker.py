"""Solve problems one after another in a second process, which is replaced if one overruns."""

import multiprocessing
import time
import warnings
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path

import torch

from experiments.random_problems.generator import random_problem
from experiments.random_problems.long.problem import Answers
from experiments.random_problems.problem import RandomProblem
from experiments.random_problems.truth import reference
from experiments.random_problems.ways import solved
from torchflow import Field, SolverError

ANSWERED, WARNED, REFUSED, CRASHED, OVER = "answered", "warned", "refused", "crashed", "over limit"
NO_REFERENCE = "no reference"
STATUSES = (ANSWERED, WARNED, REFUSED, CRASHED, OVER, NO_REFERENCE)

# Reading a field's values has a limit of its own, since a solve's may be far too short for it.
_READING_SECONDS = 120.0
# Notices about libraries say nothing of the answer, and must not excuse a wrong one.
_IRRELEVANT = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)


@dataclass(frozen=True)
class Outcome:
    """What became of one problem. `ratio` is the error over tol, if there is an answer."""

    status: str
    ratio: float | None = None
    engine: str = ""
    seconds: float = 0.0  # of CPU, for the start and the solve
    message: str = ""
    rank: int | None = None  # the answer's largest


def attempt(problem: RandomProblem, way: str = "plain") -> tuple[Outcome, Field | Answers | None]:
    """Solve in this process. The outcome has no error yet."""
    began, u = time.process_time(), None
    with warnings.catch_warnings(record=True) as caught, torch.no_grad():
        warnings.simplefilter("always")
        try:
            solution = solved(problem, way)
        except (SolverError, ValueError) as error:
            outcome = Outcome(REFUSED, message=str(error))
        except Exception as error:
            outcome = Outcome(CRASHED, message=repr(error))
        else:
            said = [str(w.message) for w in caught if not issubclass(w.category, _IRRELEVANT)]
            u = solution if isinstance(solution, Answers) else solution[-1]
            engine = str(getattr(solution.stats, "engine", ""))
            outcome = Outcome(WARNED if said else ANSWERED, None, engine, message="".join(said[:1]))
    return replace(outcome, seconds=time.process_time() - began), u


class Worker:
    """A context in which `run` solves a problem within `limit` seconds, or gives it up."""

    def __init__(self, limit: float, cache: Path, way: str = "plain") -> None:
        self.limit, self.cache, self.way = limit, cache, way
        self.child: tuple[BaseProcess, Connection] | None = None

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *error: object) -> None:
        self._stop()

    def run(self, problem: RandomProblem) -> Outcome:
        """The problem's reference must be in the cache already."""
        try:
            pipe = self._started()
            pipe.send((problem.seed, problem.family))
            if not pipe.poll(self.limit):
                outcome = Outcome(OVER, seconds=self.limit)
            elif (done := pipe.recv()).status not in (ANSWERED, WARNED):
                return done
            elif pipe.poll(_READING_SECONDS):
                return pipe.recv()
            else:
                outcome = replace(done, status=OVER, message="while reading the answer's values")
        except (EOFError, ConnectionError):
            outcome = Outcome(CRASHED, message="the process died")
        self._stop()
        return outcome

    def _started(self) -> Connection:
        if self.child is None:
            context = multiprocessing.get_context("forkserver")
            context.set_forkserver_preload([__name__])
            ours, theirs = context.Pipe()
            process = context.Process(
                target=_serve, args=(theirs, self.cache, self.way), daemon=True
            )
            process.start()
            theirs.close()
            self.child = process, ours
            ours.recv()  # no clock runs until the imports are done
        return self.child[1]

    def _stop(self) -> None:
        if self.child is not None:
            (process, pipe), self.child = self.child, None
            process.kill()
            process.join()
            pipe.close()


def _serve(pipe: Connection, cache: Path, way: str) -> None:
    torch.set_num_threads(1)
    pipe.send(None)
    while True:
        problem = random_problem(*pipe.recv())
        outcome, u = attempt(problem, way)
        pipe.send(outcome)
        if u is not None:
            try:
                ratio = reference(problem, cache).error(u) / problem.tol
                outcome = replace(outcome, ratio=ratio, rank=max(u.ranks))
            except Exception as error:
                outcome = replace(outcome, status=CRASHED, message=f"reading the answer: {error!r}")
            pipe.send(outcome)
