"""Recover a 10D chain's parameters from snapshots of samples, beside torchsde's adjoint.

The chain is released off its centre and seen twice, with no link between the snapshots. Both
libraries match the same moments by L-BFGS.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.distributions import MultivariateNormal

from experiments.common import count, make_parser, new_writer, report, table
from experiments.gradient_costs import chain_drift
from torchflow import CoordinateFlowSolver, FokkerPlanck, Solution

TRUTH = {"linear": 1.0, "cubic": 1.0, "coupling": 0.5, "diffusion": 1.0}
GUESS = 0.5, 0.5, 1.0, 0.5
TIMES = 0.0, 0.15, 0.6
MEAN, WIDTH = 1.0, 0.4  # of each site at the start
DATA_STEP, PEER_STEP = 0.001, 0.01
PEER_PATHS = 4  # for each sample, so that their noise is half the data's
Loss = Callable[["Chain", Tensor], Tensor]  # of snapshots [len(TIMES) − 1, N, d]


class Chain(nn.Module):
    """With torchsde's interface. Its noise is additive, so both calculi agree."""

    noise_type, sde_type = "diagonal", "stratonovich"

    def __init__(self, values: Sequence[float]) -> None:
        super().__init__()
        self.logs = nn.Parameter(torch.tensor(values, dtype=torch.float64).log())

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return chain_drift(self.logs.exp(), y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return (2 * self.logs[3].exp()).sqrt().expand_as(y)


@torch.no_grad()
def release(samples: int, d: int) -> Tensor:
    """The data, by Euler-Maruyama. Each snapshot has particles of its own."""
    generator, truth, snapshots = torch.Generator().manual_seed(0), Chain([*TRUTH.values()]), []
    for t in TIMES[1:]:
        x = MEAN + WIDTH * torch.randn(samples, d, generator=generator).double()
        for _ in range(round(t / DATA_STEP)):
            kick = DATA_STEP**0.5 * torch.randn(samples, d, generator=generator)
            x = x + DATA_STEP * truth.f(x, x) + truth.g(x, x) * kick
        snapshots.append(x)
    return torch.stack(snapshots)


def _solve(chain: Chain, d: int) -> Solution:
    ones = torch.ones(d, dtype=torch.float64)
    solver = CoordinateFlowSolver(FokkerPlanck(chain.f, chain.logs[3].exp()), tol=1e-3)
    return solver(MultivariateNormal(MEAN * ones, WIDTH**2 * ones.diag()), TIMES)


def _mismatch(moments: Sequence[tuple[Tensor, Tensor]], data: Tensor) -> Tensor:
    """Of the means, the variances and the neighbours' covariances, each averaged over the sites."""
    gaps = [
        part.mean()
        for (mean, covariance), x in zip(moments, data, strict=True)
        for part in (mean - x.mean(0), *((covariance - x.T.cov()).diagonal(k) for k in (0, 1)))
    ]
    return torch.stack(gaps).square().sum() * data[0].numel()


def moments(chain: Chain, data: Tensor) -> Tensor:
    return _mismatch([(u.mean(), u.covariance()) for u in _solve(chain, data.shape[2])[1:]], data)


def moments_by_torchsde(chain: Chain, data: Tensor) -> Tensor:
    """With the same noise in each call. The reversible scheme overflows on this cubic drift."""
    import torchsde

    size, times = (PEER_PATHS * data.shape[1], data.shape[2]), data.new_tensor(TIMES)
    x = MEAN + WIDTH * torch.randn(size, generator=torch.Generator().manual_seed(1)).double()
    noise = torchsde.BrownianInterval(0.0, TIMES[-1], size, x.dtype, entropy=1, dt=PEER_STEP)
    paths = torchsde.sdeint_adjoint(chain, x, times, noise, "heun", dt=PEER_STEP)
    return _mismatch([(y.mean(0), y.T.cov()) for y in paths[1:]], data)


LOSSES: dict[str, Loss] = {f.__name__: f for f in (moments, moments_by_torchsde)}


def fit(loss: Loss, data: Tensor, most: int, directory: Path) -> tuple[Tensor, int]:
    """The estimates, and how often the loss was evaluated. Each loss is scaled so that a change of
    about 1 matters beside the data's noise."""
    chain, calls = Chain(GUESS), 0
    optimizer = torch.optim.LBFGS(
        chain.parameters(),
        1,
        most,
        most,
        tolerance_change=0.02 / data.numel(),
        line_search_fn="strong_wolfe",
    )
    with closing(new_writer(directory)) as writer:

        def closure() -> Tensor:
            nonlocal calls
            optimizer.zero_grad()
            (value := loss(chain, data) / data.numel()).backward()
            calls += 1
            writer.add_scalar("fit/loss", value.item(), calls)
            for name, estimate in zip(TRUTH, chain.logs.exp().tolist(), strict=True):
                writer.add_scalar(f"fit/{name}", estimate, calls)
            return value

        optimizer.step(closure)
    return chain.logs.detach().exp(), calls


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, device=False)
    parser.add_argument("--only", nargs="+", choices=LOSSES, default=list(LOSSES), help="losses")
    parser.add_argument("--dimension", type=count, default=10, help="sites")
    parser.add_argument("--samples", type=count, default=2000, help="in each snapshot")
    parser.add_argument("--evaluations", type=count, default=15, help="of a loss, at the most")
    args = parser.parse_args(argv)
    data = release(args.samples, args.dimension)
    rows = [["truth", *(f"{value:.3f}" for value in TRUTH.values()), "", ""]]
    for name in args.only:
        began = time.process_time()
        found, calls = fit(LOSSES[name], data, args.evaluations, args.logdir / "fit_chain" / name)
        seconds = f"{time.process_time() - began:.0f}"
        rows.append([name, *(f"{value:.3f}" for value in found), str(calls), seconds])
        print(*rows[-1], flush=True)
    header = "loss", *TRUTH, "evaluations", "CPU s"
    report(table(header, rows), args.logdir / "fit_chain" / "table.md")


if __name__ == "__main__":
    main()
