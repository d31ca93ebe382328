"""One of the paper's problems, solved in fixed coordinates and then along a linear flow."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from experiments import figures
from experiments.common import count, make_parser, new_writer, positive, report, table
from experiments.figures import Trace
from torchflow import CoordinateFlowSolver, Grid, TensorBoardLogger
from torchflow.callbacks.scalars import write_scalars
from torchflow.problems import Problem
from torchflow.problems.quadrature import Bounds

FLOWS = ("cartesian", "linear")
_TICKS = 1000  # along a chart, whatever the steps, so that every problem fills its width


@dataclass(frozen=True)
class Settings:
    points: int | tuple[int, ...]
    method: str
    dt: float
    tol: float
    bounds: Bounds | None = None  # the problem's own box by default


def compare(
    problem: Problem,
    default: Settings,
    paper: Settings,
    window: Bounds,
    description: str | None,
    argv: Sequence[str] | None = None,
) -> None:
    """A whole script: read the options, solve twice, draw the `window` and print the table."""
    parser = make_parser(description)
    parser.add_argument("--paper", action="store_true", help=f"use {paper}, not {default}")
    parser.add_argument("--until", type=positive, help="stop at the first output from this time on")
    parser.add_argument("--pictures", type=count, default=4, help="per run, in TensorBoard")
    args = parser.parse_args(argv)
    settings = paper if args.paper else default
    earlier = sum(args.until is None or t < args.until for t in problem.times)
    times = problem.times[: earlier + 1]

    print(f"{problem.name} to t = {times[-1]:g} with {settings}")
    traces = {flow: _solve(problem, flow, settings, times, args) for flow in FLOWS}
    directory = args.logdir / problem.name
    figures.curves(traces).savefig(directory / "curves.png")
    figures.solutions(traces["cartesian"], traces["linear"], window).savefig(
        directory / "solutions.png"
    )
    rows = [
        (flow, run.fields[-1].ranks, run.ranks[-1], f"{run.errors[-1]:.1e}", f"{run.seconds:.1f}")
        for flow, run in traces.items()
    ]
    report(table(("flow", "ranks", "sum", "L∞ error", "seconds"), rows), directory / "table.md")


def _solve(
    problem: Problem,
    flow: str,
    settings: Settings,
    times: Sequence[float],
    args: argparse.Namespace,
) -> Trace:
    bounds = settings.bounds or problem.bounds
    assert bounds is not None
    start = problem.start(Grid.periodic(bounds, settings.points), settings.tol / 10)
    solver = CoordinateFlowSolver(
        problem.equation,
        flow=flow,
        method=settings.method,
        dt=settings.dt,
        tol=settings.tol,
    ).to(args.device)

    def reference(t: Tensor, x: Tensor) -> Tensor:
        assert problem.reference is not None
        return problem.reference(float(t), x.cpu())

    print(f"{flow} flow", flush=True)
    trace, time_unit = Trace(times), problem.times[-1] / _TICKS
    with new_writer(args.logdir / problem.name / flow) as writer, torch.no_grad():
        logger = TensorBoardLogger(
            writer,
            reference=reference if problem.reference else None,
            scalars=35,
            pictures=args.pictures,
            time_unit=time_unit,
        )
        solver(start.to(args.device), times, callbacks=[logger, trace], progress=True)
        for t, u in zip(times, trace.fields, strict=True):
            trace.errors.append(problem.max_error(u, t))
            write_scalars(writer, {"error/max_at_outputs": trace.errors[-1]}, round(t / time_unit))
    return trace
