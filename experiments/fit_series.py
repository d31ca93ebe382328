"""Fit a double well to a coarsely sampled series, by the true likelihood and by Euler's.

The model is dx = (a x − b x³) dt + σ dW. Each likelihood is maximised on several independent
series, so that its bias can be told from chance.
"""

import math
import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from experiments.common import count, make_parser, positive, report, table
from torchflow import CoordinateFlowSolver, FokkerPlanck

TRUTH = {"a": 1.0, "b": 1.0, "σ": 0.7}
FINE_STEP = 0.005  # of the simulation, whose own bias is then far below the estimates' scatter
Likelihood = Callable[[Tensor, Tensor, float], Tensor]


def drift(theta: Tensor, x: Tensor) -> Tensor:
    return theta[0] * x - theta[1] * x**3


def simulate(series: int, length: int, interval: float, seed: int) -> Tensor:
    """[series, length + 1, 1], by Heun's scheme."""
    generator, theta = torch.Generator().manual_seed(seed), torch.tensor([*TRUTH.values()]).double()
    steps, path = math.ceil(interval / FINE_STEP), [torch.ones(series, 1, dtype=torch.float64)]
    h = interval / steps
    for _ in range(length):
        x = path[-1]
        for kick in theta[2] * h**0.5 * torch.randn(steps, series, 1, generator=generator):
            slope = drift(theta, x)
            x = x + kick + h * (slope + drift(theta, x + kick + h * slope)) / 2
        path.append(x)
    return torch.stack(path, 1)


def exact(theta: Tensor, x: Tensor, interval: float) -> Tensor:
    equation = FokkerPlanck(lambda t, x: drift(theta, x), theta[2] ** 2 / 2)
    return CoordinateFlowSolver(equation, tol=1e-4).log_transition(x[:-1], x[1:], 0.0, interval)


def euler(theta: Tensor, x: Tensor, interval: float) -> Tensor:
    mean = x[:-1] + interval * drift(theta, x[:-1])
    return torch.distributions.Normal(mean, theta[2] * interval**0.5).log_prob(x[1:])


def fit(likelihood: Likelihood, x: Tensor, interval: float) -> Tensor:
    logs = torch.full((3,), math.log(0.5), dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS(
        [logs], max_iter=50, tolerance_grad=1e-4, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = -likelihood(logs.exp(), x, interval).mean()
        loss.backward()
        return loss

    optimizer.step(closure)
    return logs.detach().exp()


def main(arguments: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, device=False)
    parser.add_argument("--series", type=count, default=8, help="to average over")
    parser.add_argument("--length", type=count, default=1000, help="transitions in each")
    parser.add_argument("--interval", type=positive, default=0.5, help="between observations")
    parser.add_argument("--seed", type=int, default=0, help="of the series")
    args = parser.parse_args(arguments)
    data, rows = simulate(args.series, args.length, args.interval, args.seed), []
    for name, likelihood in {"log_transition": exact, "Euler": euler}.items():
        began = time.process_time()
        estimates = torch.stack([fit(likelihood, x, args.interval) for x in data])
        errors = 100 * (estimates / torch.tensor([*TRUTH.values()]) - 1)
        biases = [f"{e.mean():+.1f} ± {e.std() / len(e) ** 0.5:.1f}%" for e in errors.T]
        rows.append([name, *biases, f"{(time.process_time() - began) / args.series:.2f}"])
    header = ["likelihood", *(f"bias of {name}" for name in TRUTH), "CPU s per fit"]
    report(table(header, rows), args.logdir / "fit_series.md")


if __name__ == "__main__":
    main()
