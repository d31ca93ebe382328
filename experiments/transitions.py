"""Time `log_transition`, forward and backward, on nonlinear SDEs with known transition densities.

The pairs come from exact paths, at uneven intervals between 0.25 and 0.75.
"""

import time
from collections.abc import Sequence

import torch

from experiments.common import count, make_parser, positive, report, table
from experiments.transition_laws import LAWS, Law
from torchflow import CoordinateFlowSolver


def measure(law: Law, size: int, tol: float) -> tuple[float, float, float]:
    """The largest error of a log density, the relative error of the gradient, and CPU seconds."""
    draws = torch.rand(size, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    durations, theta = 0.25 * 3**draws, law.theta()
    x0, x1 = law.series(durations)
    solver, began = CoordinateFlowSolver(law.equation(theta), tol=tol), time.process_time()
    found = solver.log_transition(x0, x1, 0.0, durations)
    (gradient,) = torch.autograd.grad(found.sum(), theta)
    seconds = time.process_time() - began
    truth = law.log_density(theta, x0, x1, durations)
    (exact,) = torch.autograd.grad(truth.sum(), theta)
    error = (found - truth).detach().abs().max()
    return float(error), float((gradient - exact).norm() / exact.norm()), seconds


def main(arguments: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, device=False)
    parser.add_argument("--laws", nargs="+", choices=list(LAWS), default=list(LAWS), help="to run")
    parser.add_argument("--pairs", type=count, default=200, help="and in 1D also ten times these")
    parser.add_argument("--tol", type=positive, default=1e-4, help="the solver's")
    args, rows = parser.parse_args(arguments), []
    measure(LAWS["cir"], 10, args.tol)  # torch's first backward pass loads modules
    for name in args.laws:
        for size in (args.pairs, 10 * args.pairs)[: 1 + (len(LAWS[name].start) == 1)]:
            error, gradient, seconds = measure(LAWS[name], size, args.tol)
            rows.append([name, size, f"{error:.0e}", f"{gradient:.0e}", f"{seconds:.2f}"])
    header = ["law", "pairs", "largest error of log p", "error of the gradient", "CPU s"]
    report(table(header, rows), args.logdir / "transitions.md")


if __name__ == "__main__":
    main()
