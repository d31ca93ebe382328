"""Bayesian filtering: solve to the next observation, multiply by its likelihood, normalise.

The filter sees only a drift and a likelihood. It is compared with two that are exact: Kalman's on
a linear model in six dimensions, and Beneš's on dx = tanh x dt + dW, whose density has two modes.
"""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from experiments.common import count, make_parser, new_writer, positive, report, table
from experiments.filter_models import BenesModel, LinearModel, Model
from torchflow import CoordinateFlowSolver, Field, FokkerPlanck, plot
from torchflow.callbacks.progress import Meter

MODELS = {"kalman": LinearModel, "benes": BenesModel}


@dataclass(frozen=True)
class Update:
    posterior: Field
    error: float  # relative L², against the exact filter
    seconds: float


def run_filter(
    model: Model, updates: int, tol: float, device: torch.device | str = "cpu"
) -> Iterator[Update]:
    solver = CoordinateFlowSolver(FokkerPlanck(model.drift, model.diffusion), tol=tol).to(device)
    exact = model.prior
    u = model.start().to(device)
    for observation in model.observations(updates):
        began = time.perf_counter()
        u = solver(u, [0.0, model.interval])[-1]
        u = u.multiply(partial(_likelihood, model, observation)).normalize()
        seconds = time.perf_counter() - began
        exact = model.correct(model.predict(exact), observation)
        yield Update(u, model.error(u.to("cpu"), exact), seconds)


def _likelihood(model: Model, observation: Tensor, x: Tensor) -> Tensor:
    residual = observation.to(x) - x @ model.sensor.to(x).T
    return torch.exp(-residual.square().sum(-1) / (2 * model.noise))


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS), help="models")
    parser.add_argument("--updates", type=count, default=50, help="observations per model")
    parser.add_argument("--tol", type=positive, default=1e-6, help="the solver's tolerance")
    args = parser.parse_args(argv)

    rows = []
    for name in args.only:
        history = []
        updates = run_filter(MODELS[name](), args.updates, args.tol, args.device)
        directory = args.logdir / "filter" / name
        with new_writer(directory) as writer, closing(Meter(args.updates)) as meter:
            for step, update in enumerate(updates, 1):
                meter.show(step, f"{name}, update {step}")
                u = update.posterior
                history.append((max(u.ranks), update.error, update.seconds))
                writer.add_scalar("filter/error", update.error, step)
                writer.add_scalar("filter/rank", max(u.ranks), step)
                writer.add_scalar("filter/mean_1", u.mean()[0], step)
                writer.add_scalar("filter/deviation_1", u.covariance()[0, 0].sqrt(), step)
                if (step - 1) % math.ceil(args.updates / 5) == 0:
                    writer.add_figure("filter/posterior", plot(u), step)
        ranks, errors, seconds = zip(*history)
        rows.append((name, args.updates, max(ranks), f"{max(errors):.1e}", f"{sum(seconds):.1f}"))
    header = ("exact filter", "updates", "largest rank", "largest relative L² error", "seconds")
    report(table(header, rows), args.logdir / "filter" / "table.md")


if __name__ == "__main__":
    main()
