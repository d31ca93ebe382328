"""What a gradient costs beside a plain run, and how right it is, at tol = 1e-3.

The cost is the CPU time of forward and backward over that of the best run under no_grad, with its
loss. The error is relative, in the norm of the gradient. Its reference is a closed form, or central
differences of tighter runs: in each parameter, or for a network along a few random directions.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal
from torch.nn.functional import linear, pad

from experiments.common import count, make_parser, positive, report, table
from experiments.isolation import Result, isolated
from torchflow import CoordinateFlowSolver, Field, FokkerPlanck, Solution

TOL, POINTS, WIDTH = 1e-3, 300, 16
_ENOUGH = 5.0  # CPU seconds, after which a run is not repeated
_REPEATS = 5


def _normal(*shape: int, seed: int) -> Tensor:
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def _start(d: int, mean: float, variance: float) -> MultivariateNormal:
    ones = torch.ones(d, dtype=torch.float64)
    return MultivariateNormal(mean * ones, variance * ones.diag())


@dataclass(frozen=True)
class Case:
    theta: Tensor
    equation: Callable[[Tensor], FokkerPlanck]
    start: MultivariateNormal
    end: float
    loss: Callable[[Field], Tensor]
    tighter: float = 1e-5  # the reference's tol
    step: float = 0.03  # of its differences
    closed_form: Callable[[Tensor], Tensor] | None = None

    def run(self, theta: Tensor, tol: float = TOL) -> tuple[Tensor, Solution]:
        solution = CoordinateFlowSolver(self.equation(theta), tol=tol)(self.start, [0, self.end])
        return self.loss(solution[-1]), solution


def chain_drift(theta: Tensor, x: Tensor) -> Tensor:
    """−∇V for V = Σ (θ₀ x²/2 + θ₁ x⁴/4) + θ₂ Σ (x_{i+1} − x_i)²/2."""
    return theta[2] * pad(x.diff(dim=-1), (1, 1)).diff(dim=-1) - theta[0] * x - theta[1] * x**3


def chain(d: int) -> Case:
    return Case(
        torch.tensor([1.0, 1.0, 0.5], dtype=torch.float64),
        lambda theta: FokkerPlanck(lambda t, x: chain_drift(theta, x), 1.0),
        _start(d, 0.0, 0.49),
        2.0,
        lambda u: u.covariance().diagonal(1).sum(),
        tighter=1e-4,
    )


def _likelihood(x: Tensor, u: Field) -> Tensor:
    return u.to_distribution().log_prob(x).mean()


def matrix(d: int) -> Case:
    start, identity = _start(d, 0.5, 0.3), torch.eye(d, dtype=torch.float64)
    x = 0.2 + 0.7 * _normal(POINTS, d, seed=1)

    def closed_form(theta: Tensor) -> Tensor:
        """By Van Loan's block exponential, with 2 D = I."""
        a = theta.view(d, d)
        blocks = torch.cat([torch.cat([a, identity], 1), torch.cat([0 * a, -a.T], 1)]).matrix_exp()
        turn = blocks[:d, :d]
        covariance = (turn @ start.covariance_matrix + blocks[:d, d:]) @ turn.T
        law = MultivariateNormal(turn @ start.mean, (covariance + covariance.T) / 2)
        return law.log_prob(x).mean()

    return Case(
        (0.5 * _normal(d, d, seed=0) / math.sqrt(d) - identity).flatten(),
        lambda theta: FokkerPlanck(theta.view(d, d), 0.5),
        start,
        1.0,
        partial(_likelihood, x),
        closed_form=closed_form,
    )


def network(d: int, activation: Callable[[Tensor], Tensor], tighter: float) -> Case:
    """Two hidden layers, with weights as large as those that `nn.Linear` starts from."""
    shapes = [(WIDTH, d), (WIDTH,), (WIDTH, WIDTH), (WIDTH,), (d, WIDTH), (d,)]
    sizes, fans = list(map(math.prod, shapes)), [d, d, WIDTH, WIDTH, WIDTH, WIDTH]
    parts = (_normal(n, seed=k) / math.sqrt(3 * fan) for k, (n, fan) in enumerate(zip(sizes, fans)))

    def equation(theta: Tensor) -> FokkerPlanck:
        w = [part.view(shape) for part, shape in zip(theta.split(sizes), shapes, strict=True)]

        def drift(t: Tensor, x: Tensor) -> Tensor:
            hidden = activation(linear(activation(linear(x, *w[:2])), *w[2:4]))
            return linear(hidden, *w[4:]) - x

        return FokkerPlanck(drift, 0.5)

    loss = partial(_likelihood, 0.3 + 0.55 * _normal(POINTS, d, seed=9))
    return Case(torch.cat([*parts]), equation, _start(d, 0.5, 0.3), 0.5, loss, tighter, 0.01)


CASES: dict[str, Callable[[], Case]] = {
    "chain_10": partial(chain, 10),
    "chain_20": partial(chain, 20),
    "matrix_40": partial(matrix, 40),
    "tanh_6": partial(network, 6, torch.tanh, 1e-4),
    "relu_2": partial(network, 2, torch.relu, 1e-4),
}


def _best(work: Callable[[], object]) -> float:
    times: list[float] = []
    while len(times) < _REPEATS and sum(times) < _ENOUGH:
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


@torch.enable_grad()
def _gradient(case: Case) -> tuple[Tensor, Solution]:
    theta = case.theta.clone().requires_grad_()
    loss, solution = case.run(theta)
    return torch.autograd.grad(loss, theta)[0], solution


def cost(name: str) -> Result:
    case, found = CASES[name](), []
    plain, both = _best(partial(case.run, case.theta)), _best(lambda: found.append(_gradient(case)))
    stats = found[-1][1].gradient
    assert stats is not None
    return Result(seconds=plain, ratio=both / plain, error=stats.error_estimate, flow=stats.route)


def error(name: str, directions: int) -> Result:
    case = CASES[name]()
    found, size = _gradient(case)[0], len(case.theta)
    if case.closed_form:
        expected = torch.func.grad(case.closed_form)(case.theta)
        return Result(error=float((found - expected).norm() / expected.norm()))
    # Along a standard normal direction, a vector's mean square is its squared norm.
    rows = _normal(directions, size, seed=10) / math.sqrt(directions)
    rows = torch.eye(size, dtype=torch.float64) if size <= directions else rows
    steps = case.step / rows.square().mean(1, keepdim=True).sqrt().clamp_min(size <= directions)
    sides = torch.tensor(
        [
            [case.run(case.theta + sign * h, case.tighter)[0] for sign in (1, -1)]
            for h in rows * steps
        ]
    )
    expected = (sides[:, 0] - sides[:, 1]) / (2 * steps[:, 0])
    return Result(error=float((rows @ found - expected).norm() / found.norm()))


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, device=False)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), help="cases")
    parser.add_argument("--directions", type=count, default=4, help="for a network's reference")
    parser.add_argument("--limit", type=positive, default=900.0, help="seconds allowed per case")
    args, rows = parser.parse_args(argv), []
    for name in args.only:
        timed = isolated(partial(cost, name), args.limit)
        checked = isolated(partial(error, name, args.directions), args.limit)
        figures = [
            timed.flow,
            f"{timed.seconds:.2g}",
            f"{timed.ratio:.1f}",
            f"{timed.megabytes:.0f}",
        ]
        figures = [timed.failure, *[""] * 4] if timed.failure else [*figures, f"{timed.error:.1e}"]
        rows.append([name, *figures, checked.failure or f"{checked.error:.1e}"])
        print(*rows[-1], flush=True)
    header = "problem", "route", "plain, CPU s", "cost", "peak MB", "own estimate", "error"
    report(table(header, rows), args.logdir / "gradient_costs.md")


if __name__ == "__main__":
    main()
