"""Eight independent wells, seen from a turning frame: fixed axes beside the default."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.util.tensor_util import make_ndarray

from experiments import turning_models as models
from experiments.common import count, make_parser, new_writer, positive, report, table
from torchflow import CoordinateFlowSolver, SolverError, TensorBoardLogger

TOL = 1e-3
FLOWS = {"fixed": "cartesian", "moving": "auto"}
_OUTPUTS, _TICKS = 10, 1000
_CHARTS = {
    "rank/max": "rank of the solution",
    "rank/operator": "rank of the operator",
    "error/relative_l2": "relative L² error",
    "time/wall": "seconds",
}
Curves = dict[str, list[float]]


def _solve(model: models.Model, name: str, args: argparse.Namespace) -> Curves:
    """The run's charts, read back from its log."""
    print(f"{name} frame", flush=True)
    limit = args.cap if name == "fixed" else None
    solver = CoordinateFlowSolver(model.equation, flow=FLOWS[name], tol=TOL, max_seconds=limit)
    density = model.reference
    assert density is not None
    with new_writer(args.logdir / "turning" / name) as writer, torch.no_grad():
        logger = TensorBoardLogger(
            writer,
            reference=lambda t, x: density(float(t), x),
            pictures=args.pictures,
            time_unit=model.end / _TICKS,
        )
        times = [model.end * k / _OUTPUTS for k in range(_OUTPUTS + 1)]
        try:
            solver.to(args.device)(model.start, times, callbacks=[logger], progress=True)
        except SolverError as error:
            print(f"stopped: {error.cause}")
    log = EventAccumulator(writer.log_dir, {"tensors": 0}).Reload()
    events = {tag: log.Tensors(tag) for tag in ("time/t", *_CHARTS)}
    return {tag: [make_ndarray(e.tensor_proto).item() for e in row] for tag, row in events.items()}


def _figure(runs: dict[str, Curves], path: Path) -> None:
    figure = Figure(figsize=(11, 2.9), layout="constrained")
    for ax, (tag, title) in zip(figure.subplots(1, len(_CHARTS)), _CHARTS.items()):
        first = tag.startswith("error")  # the start's error is zero
        for (name, run), style in zip(runs.items(), ("C0.-", "C3.-")):
            ax.plot(run["time/t"][first:], run[tag][first:], style, label=f"{name} frame")
        ax.set(title=title, xlabel="t", yscale="log" if first else "linear")
    figure.axes[0].legend()
    figure.savefig(path)


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--dimension", type=count, default=8, help="the number of wells")
    parser.add_argument("--cap", type=positive, default=12.0, help="seconds for the fixed frame")
    parser.add_argument("--pictures", type=count, default=2, help="per run, in TensorBoard")
    args = parser.parse_args(argv)
    if args.dimension < 2:
        parser.error("a frame needs two axes to turn")
    model = models.turned(models.wells(args.dimension), models.generator(args.dimension, False))

    print(f"{args.dimension} turning wells to t = {model.end:g} with tol = {TOL:g}")
    runs = {name: _solve(model, name, args) for name in FLOWS}
    _figure(runs, args.logdir / "turning" / "curves.png")
    rows = [(name, *(f"{curve[-1]:.3g}" for curve in run.values())) for name, run in runs.items()]
    text = table(("frame", "reached t", *_CHARTS.values()), rows)
    report(text, args.logdir / "turning" / "table.md")


if __name__ == "__main__":
    main()
