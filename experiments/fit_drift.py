"""Fit a drift network to snapshots of samples, by maximum likelihood through the solver.

Clouds of particles are released in a double well and seen twice, with no link between the
snapshots. Under `torchrun --nproc-per-node 2 -m experiments.fit_drift` each process solves for
its own clouds.
"""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.distributions import MultivariateNormal

from experiments.common import count, make_parser, positive, report, table
from experiments.natural_gradient import precondition
from experiments.training import (
    averaged,
    follow,
    in_parallel,
    leader_writer,
    process_group,
    processes,
)
from torchflow import CoordinateFlowSolver, FokkerPlanck

DIFFUSION = 0.25
TIMES = (0.0, 0.1, 0.2)
CENTERS = ((-0.6, -0.5), (0.6, 0.5), (-0.6, 0.5), (0.6, -0.5))
WIDTH = 0.4
_SUBSTEPS = 100
_TAGS = ("fit/loss", "fit/drift_error")


def double_well(x: Tensor) -> Tensor:
    """−∇V for V = a⁴/4 − a²/2 + (b − a/2)²/2."""
    a, b = x.unbind(-1)
    return torch.stack([a - a**3 + (b - a / 2) / 2, a / 2 - b], -1)


@dataclass(frozen=True)
class Cloud:
    """A known start, and samples [len(TIMES) − 1, N, 2] of what became of it."""

    start: MultivariateNormal
    snapshots: Tensor


def release(samples: int, device: torch.device | str = "cpu") -> list[Cloud]:
    """The data, by Euler-Maruyama on the true drift. Each snapshot has particles of its own."""
    generator, clouds = torch.Generator().manual_seed(0), []

    def noise() -> Tensor:
        return torch.randn(samples, 2, generator=generator).double()

    for center in torch.tensor(CENTERS, dtype=torch.float64):
        snapshots = []
        for t in TIMES[1:]:
            x, h = center + WIDTH * noise(), t / _SUBSTEPS
            for _ in range(_SUBSTEPS):
                x = x + h * double_well(x) + math.sqrt(2 * DIFFUSION * h) * noise()
            snapshots.append(x)
        covariance = WIDTH**2 * torch.eye(2, dtype=torch.float64, device=device)
        start = MultivariateNormal(center.to(device), covariance)
        clouds.append(Cloud(start, torch.stack(snapshots).to(device)))
    return clouds


class Drift(nn.Module):
    """One hidden layer. It starts as no drift at all."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.hidden, self.output = nn.Linear(2, width), nn.Linear(width, 2)
        generator = torch.Generator().manual_seed(0)
        nn.init.normal_(self.hidden.weight, std=0.7, generator=generator)
        nn.init.normal_(self.hidden.bias, std=0.7, generator=generator)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.output(self.hidden(x).tanh())


class Likelihood(nn.Module):
    """The mean negative log-likelihood of the clouds' snapshots under a drift."""

    def __init__(self, drift: nn.Module, tol: float) -> None:
        super().__init__()
        self.solver = CoordinateFlowSolver(FokkerPlanck(drift, DIFFUSION), tol=tol)

    def forward(self, clouds: Sequence[Cloud]) -> Tensor:
        losses = [
            -u.to_distribution().log_prob(x).mean()
            for cloud in clouds
            for u, x in zip(self.solver(cloud.start, TIMES)[1:], cloud.snapshots, strict=True)
        ]
        return torch.stack(losses).mean()


def fit(
    drift: nn.Module, clouds: Sequence[Cloud], steps: int, tol: float
) -> Iterator[tuple[float, float]]:
    """Train `drift`. Yields each step's loss, and the relative error of the drift at the data."""
    x = torch.cat([cloud.snapshots[:, :500].flatten(0, 1) for cloud in clouds])
    model, share = in_parallel(Likelihood(drift, tol).to(x.device))
    # By Girsanov's theorem the loss curves by at most t / 2D in the drift, so this is stable.
    rate = 2 * DIFFUSION / TIMES[-1]
    optimizer = torch.optim.SGD(drift.parameters(), lr=rate, momentum=0.5)
    for _ in range(steps):
        optimizer.zero_grad()
        loss = model(clouds[share])
        loss.backward()
        precondition(drift, x)
        optimizer.step()
        with torch.no_grad():
            error = (drift(x.new_zeros(()), x) - double_well(x)).norm() / double_well(x).norm()
        yield averaged(loss), error.item()


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--steps", type=count, default=30, help="of the optimiser")
    parser.add_argument("--samples", type=count, default=50_000, help="in each snapshot")
    parser.add_argument("--tol", type=positive, default=1e-3, help="the solver's tolerance")
    args = parser.parse_args(argv)
    if len(CENTERS) % processes():
        parser.error(f"the number of processes must divide the {len(CENTERS)} clouds")

    with (
        process_group(args.device) as device,
        leader_writer(args.logdir / "fit_drift/run") as writer,
    ):
        clouds, drift = release(args.samples, device), Drift().to(device, torch.float64)
        began = time.perf_counter()
        steps = fit(drift, clouds, args.steps, args.tol)
        history = follow((dict(zip(_TAGS, step)) for step in steps), args.steps, writer)
        seconds = time.perf_counter() - began
    if writer is not None:
        loss, error = history[-1].values()
        row = (args.steps, f"{loss:.5f}", f"{error:.1%}", f"{seconds:.0f}")
        header = ("steps", "loss", "error of the drift at the data", "seconds")
        report(table(header, [row]), args.logdir / "fit_drift" / "table.md")


if __name__ == "__main__":
    main()
