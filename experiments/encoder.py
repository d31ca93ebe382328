"""Train an encoder that reads a double well's depth and tilt from a set of samples.

It never sees a true parameter. Its guesses for a minibatch are the rows of one batched solve, and
the loss is the samples' likelihood. Under `torchrun --nproc-per-node 2 -m experiments.encoder`
each process solves for its share of every minibatch.
"""

import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from experiments import wells
from experiments.common import count, make_parser, positive, report, table
from experiments.peers import batched_grid
from experiments.training import (
    averaged,
    follow,
    in_parallel,
    leader_writer,
    process_group,
    processes,
)
from experiments.wells import Wells
from torchflow import Callback, CoordinateFlowSolver, FokkerPlanck, Solution, TensorBoardLogger

NAMES = ("depth", "tilt")
_HELD_OUT = 256  # sets that are never trained on
_CHECK_EVERY = 10  # steps
_GRID = {"half_width": 3.2, "points": 48, "speed": 8.0, "steps": 90}


class Encoder(nn.Module):
    """From the mean of the samples' features, and the start, to a row [B, 2]."""

    def __init__(self, features: int = 16, width: int = 64) -> None:
        super().__init__()
        self.features = nn.Sequential(nn.Linear(1, features), nn.Tanh())
        nn.init.constant_(self.features[0].weight, 2.0)  # soft steps, spread over the wells
        self.features[0].bias.data = torch.linspace(-3.0, 3.0, features)
        layers = nn.Linear(features + 2, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        self.head = nn.Sequential(*layers, nn.Linear(width, 2))
        self.double()

    def forward(self, samples: Tensor, starts: Tensor) -> Tensor:
        depth, tilt = self.head(torch.cat([self.features(samples).mean(0), starts], 1)).tanh().T
        return torch.stack([1 + depth, tilt], 1)  # within twice the data's range


class Likelihood(nn.Module):
    """The mean negative log-likelihood of each set's samples, under the row that it is given."""

    def __init__(self, encoder: Encoder, tol: float, callbacks: Sequence[Callback] = ()) -> None:
        super().__init__()
        self.encoder, self.callbacks = encoder, callbacks
        self.solver = CoordinateFlowSolver(FokkerPlanck(wells.drift, wells.DIFFUSION), tol=tol)
        self.last: Solution | None = None

    def forward(self, batch: Wells) -> Tensor:
        rows = self.encoder(batch.samples, batch.starts)
        self.last = self.solver(
            batch.laws(), wells.TIMES, args=rows, warm_start=self.last, callbacks=self.callbacks
        )
        return -self.last[-1].to_distribution().log_prob(batch.samples).mean()


def train(likelihood: Likelihood, data: Wells, steps: int, size: int) -> Iterator[float]:
    """Yields the loss of each minibatch of `size` sets."""
    model, share = in_parallel(likelihood)
    optimizer = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, steps, cycle_momentum=False)
    generator = torch.Generator().manual_seed(0)  # every process draws the same minibatches
    for _ in range(steps):
        optimizer.zero_grad()
        loss = model(data[torch.randint(len(data.rows), (size,), generator=generator)[share]])
        loss.backward()
        optimizer.step()
        schedule.step()
        yield averaged(loss)


def most_likely(data: Wells) -> Tensor:
    """Each set's own maximum of the likelihood [B, 2], found on a plain grid without torchflow."""
    rows = data.rows.clone().requires_grad_()
    optimizer = torch.optim.LBFGS([rows], max_iter=30, line_search_fn="strong_wolfe")
    solve = partial(
        batched_grid, wells.drift, wells.DIFFUSION, data.laws(), rows, wells.TIMES[-1], **_GRID
    )
    weights = torch.stack([*map(solve().axis.cardinals, data.samples[..., 0].T)])

    def loss() -> Tensor:
        optimizer.zero_grad()
        (value := -(weights @ solve().values[..., None]).abs().log().mean(1).sum()).backward()
        return value

    optimizer.step(loss)
    return rows.detach()


def _errors(rows: Tensor, data: Wells) -> list[float]:
    return (rows.cpu() - data.rows).square().mean(0).sqrt().tolist()


def _figure(
    history: Sequence[Mapping[str, float]], found: Tensor, best: Tensor, data: Wells
) -> Figure:
    figure = Figure(figsize=(11, 3.1), layout="constrained")
    curves, *panels = figure.subplots(1, 3)
    for k, (name, ax, least) in enumerate(zip(NAMES, panels, _errors(best, data), strict=True)):
        tag = f"encoder/{name}_error"
        curves.plot(*zip(*((i, s[tag]) for i, s in enumerate(history, 1) if tag in s)), label=name)
        curves.axhline(least, color=f"C{k}", linestyle=":")
        ax.plot(data.rows[:, k], found[:, k], f"C{k}.", markersize=4)
        ax.plot(wells.RANGES[name], wells.RANGES[name], "k", linewidth=1)
        ax.set(title=f"{name} of unseen sets", xlabel="true", ylabel="encoder's")
    curves.set(title="RMS error; dotted, of maximum likelihood", xlabel="step", ylim=(0, None))
    curves.legend()
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--steps", type=count, default=600, help="of the optimiser")
    parser.add_argument("--batch", type=count, default=64, help="sets in a minibatch")
    parser.add_argument("--sets", type=count, default=2048, help="to train on")
    parser.add_argument("--samples", type=count, default=400, help="in each set")
    parser.add_argument("--tol", type=positive, default=1e-3, help="the solver's tolerance")
    args = parser.parse_args(argv)
    if args.batch % processes():
        parser.error(f"the number of processes must divide the minibatch of {args.batch}")
    torch.manual_seed(0)
    directory, unseen = args.logdir / "encoder", Wells.draw(_HELD_OUT, args.samples, seed=1)

    with process_group(args.device) as device, leader_writer(directory / "run") as writer:
        data, encoder = Wells.draw(args.sets, args.samples).to(device), Encoder().to(device)
        likelihood = Likelihood(encoder, args.tol, [TensorBoardLogger(writer)] if writer else [])

        @torch.no_grad()
        def inferred() -> Tensor:
            return encoder(unseen.samples.to(device), unseen.starts.to(device)).cpu()

        def scalars() -> Iterator[dict[str, float]]:
            for step, loss in enumerate(train(likelihood, data, args.steps, args.batch), 1):
                due = step % _CHECK_EVERY == 0 or step in (1, args.steps)
                errors = zip(NAMES, _errors(inferred(), unseen)) if due else ()
                yield {"encoder/loss": loss} | {f"encoder/{k}_error": error for k, error in errors}

        began = time.perf_counter()
        with warnings.catch_warnings():
            # Every step would warn of about one sample in 2,000. The table bounds their bias.
            warnings.filterwarnings("ignore", ".*so far in the tail")
            history = follow(scalars(), args.steps, writer)
        seconds = time.perf_counter() - began
        if writer is None:
            return
        found, best = inferred(), most_likely(unseen)
        figure = _figure(history, found, best, unseen)
        figure.savefig(directory / "encoder.png")
        writer.add_figure("encoder/result", figure, args.steps)
    guesses = {"the mean of all": data.rows.mean(0), "encoder": found, "maximum likelihood": best}
    rows = [(name, *(f"{e:.3f}" for e in _errors(c, unseen))) for name, c in guesses.items()]
    errors = table(("RMS error on unseen sets", *NAMES), rows)
    report(f"{errors}\n\n{args.steps} steps took {seconds:.0f} s.", directory / "table.md")


if __name__ == "__main__":
    main()
