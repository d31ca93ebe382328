"""Time one solve of a catalogue problem, and measure its error."""

import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from torch.distributions import Distribution

from experiments.isolation import Result
from experiments.metrics import Metric, known_error
from torchflow import CoordinateFlowSolver, Solution
from torchflow.problems import Problem

Builder = Callable[[], Problem]
Setup = tuple[str, int]  # a flow, and a number of threads
T = TypeVar("T")

# First-call costs and the machine's noise would show in one brief run.
_BRIEF = 3.0
_REPEATS = 5
_PROFILES = 3
_TURNS = 9
_ALGEBRA = ("mm", "bmm", "addmm", "baddbmm", "mv", "addmv", "dot", "geqrf", "ormqr", "lu_unpack")
_FACTORISATIONS = (
    "svd",
    "qr",
    "eig",
    "lu",
    "solve",
    "inv",
    "chol",
    "lstsq",
    "slogdet",
    "matrix_exp",
)


def solve(problem: Problem, tol: float, flow: str = "auto") -> Solution:
    """From the start's definition to the final time, with no option but these two."""
    solver = CoordinateFlowSolver(problem.equation, flow=flow, tol=tol)
    times = problem.times[0], problem.times[-1]
    if isinstance(problem.initial, Distribution) and problem.grid is None:
        return solver(problem.initial, times)
    return solver(problem.start(tol=tol / 30), times)


def ours(
    build: Builder,
    tol: float,
    flow: str = "auto",
    metric: Metric = known_error,
) -> Result:
    problem = build()
    solution, seconds = timed(partial(solve, problem, tol, flow))
    u, stats = solution[-1], solution.stats
    return Result("", seconds, metric(problem, u), max(u.ranks), stats.steps, stats.flow)


def theirs(
    peer: Callable[..., Any],
    build: Builder,
    settings: Mapping[str, Any],
    metric: Metric,
) -> Result:
    problem = build()
    u, seconds = timed(partial(peer, problem, **settings))
    return Result(seconds=seconds, error=metric(problem, u))


def in_turns(build: Builder, tol: float, setups: Sequence[Setup]) -> Result:
    """The first setup's time over the second's. Taking turns lets a slow spell fall on both."""
    problem = build()

    def seconds(flow: str, threads: int) -> float:
        torch.set_num_threads(threads)
        return timed(partial(solve, problem, tol, flow), repeats=1)[1]

    first, second = setups
    return Result(
        ratio=statistics.median(seconds(*first) / seconds(*second) for _ in range(_TURNS))
    )


def profiled(build: Builder, tol: float) -> Result:
    """The time inside BLAS and LAPACK, as a share of a solve that the profiler does not slow."""
    run = partial(solve, build(), tol)
    turns = [(timed(run)[1], _seconds_in_algebra(run)) for _ in range(_PROFILES)]
    seconds, inside = map(min, zip(*turns, strict=True))
    return Result(seconds=seconds, algebra_share=inside / seconds)


def _seconds_in_algebra(run: Callable[[], object]) -> float:
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        run()
    # The raw events, because building the profiler's tree of them takes minutes.
    recorded: Any = profile.profiler
    events = recorded.kineto_results.events()
    inside = reached = 0
    for start, end in sorted((e.start_ns(), e.end_ns()) for e in events if _is_algebra(e.name())):
        inside += max(end - max(start, reached), 0)  # calls nest
        reached = max(reached, end)
    return inside * 1e-9


def _is_algebra(operator: str) -> bool:
    name = operator.removeprefix("aten::").strip("_")
    return name in _ALGEBRA or name.startswith(tuple(f"linalg_{f}" for f in _FACTORISATIONS))


def timed(run: Callable[[], T], repeats: int = _REPEATS) -> tuple[T, float]:
    """The result and its seconds. A brief run is repeated, and its best time counts."""
    # CPU time leaves out other processes' work, but would add up the work of several threads.
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    times: list[float] = []
    while len(times) < repeats and sum(times) < _BRIEF:
        began = clock()
        result = run()
        times.append(clock() - began)
    return result, min(times)
