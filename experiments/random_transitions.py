"""Run `log_transition` on seeded random problems with outliers, against closed forms.

Parameters, intervals and units range over many decades. An error is given over what the manual
allows: `tol` at the density's peak, and up to 5e-3 in its tail. Seeds 0 to 199 are for tuning.
Seeds from 1000 on are kept for runs that nothing was tuned on.
"""

import math
import random
import re
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from experiments.common import make_parser, positive, report, table
from experiments.transition_laws import BENES, CIR, OU, Law, Map, bent_ou, seen_through
from torchflow import CoordinateFlowSolver, FokkerPlanck, SolverError

WRONG = 3.0  # times the allowed error
_DRAWS = 64  # from each x0, which show the density's width and the height of its peak
_TAIL = 5e-3  # the largest error that the manual allows without a warning

_PLAIN = Map(torch.clone, torch.clone, torch.ones_like, torch.zeros_like)
_EXP = Map(torch.exp, torch.log, torch.exp, torch.exp)
_SINH = Map(torch.sinh, torch.asinh, torch.cosh, torch.sinh)
_TANH = Map(
    torch.tanh, torch.atanh, lambda y: y.cosh() ** -2, lambda y: -2 * y.tanh() / y.cosh() ** 2
)
_ROOT = Map(torch.sqrt, torch.square, lambda y: y**-0.5 / 2, lambda y: -(y**-1.5) / 4)
_RECIPROCAL = Map(torch.reciprocal, torch.reciprocal, lambda y: -(y**-2), lambda y: 2 * y**-3)


def _decades(rng: random.Random, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def _cir(rng: random.Random, least: float = 0.4) -> tuple[Law, float]:
    """A law whose time scale is 1, and an interval. `least` bounds Feller's ratio 2 κ μ / σ²."""
    noise = math.sqrt(2 / _decades(rng, least, 300))
    return replace(CIR, parameters=(1.0, 1.0, noise), start=(1.0,)), _decades(rng, 1e-3, 10)


def _ou(rng: random.Random, widest: float = 1.5) -> tuple[Law, float]:
    parameters = 1.0, rng.uniform(-1, 1), _decades(rng, 0.02, widest)
    return replace(OU, parameters=parameters), _decades(rng, 1e-4, 30)


def _brownian(rng: random.Random) -> tuple[Law, float]:
    parameters = 1e-30, rng.uniform(-0.3, 0.3), _decades(rng, 0.02, 1)
    return replace(OU, parameters=parameters), _decades(rng, 1e-4, 2)


def _benes(rng: random.Random) -> tuple[Law, float]:
    return replace(BENES, parameters=(1.0, 1.0)), _decades(rng, 1e-4, 5)


def _bent(rng: random.Random) -> tuple[Law, float]:
    parameters = 1.0, _decades(rng, 0.03, 0.7), rng.uniform(-2, 2)
    return replace(bent_ou(2, rng.uniform(0.1, 0.4)), parameters=parameters), _decades(rng, 1e-3, 1)


# The law of y, the map from y to x, and the number of variables.
KINDS: dict[str, tuple[Callable[[random.Random], tuple[Law, float]], Map, int]] = {
    "cir": (_cir, _PLAIN, 1),
    "rates": (lambda rng: (_cir(rng, 1)[0], _decades(rng, 1e-3, 0.03)), _PLAIN, 1),
    "bessel": (lambda rng: _cir(rng, 1.5), _ROOT, 1),
    "three halves": (lambda rng: _cir(rng, 3), _RECIPROCAL, 1),
    "ou": (_ou, _PLAIN, 1),
    "gbm": (_brownian, _EXP, 1),
    "exp ou": (_ou, _EXP, 1),
    "sinh ou": (_ou, _SINH, 1),
    "tanh ou": (lambda rng: _ou(rng, 0.7), _TANH, 1),
    "benes": (_benes, _PLAIN, 1),
    "sinh benes": (lambda rng: (_benes(rng)[0], _decades(rng, 1e-4, 0.2)), _SINH, 1),
    "cir 2D": (lambda rng: (_cir(rng, 4)[0], _decades(rng, 1e-3, 0.3)), _PLAIN, 2),
    "gbm 2D": (_brownian, _EXP, 2),
    "bent ou 2D": (_bent, _PLAIN, 2),
}


@dataclass(frozen=True)
class Problem:
    seed: int
    kind: str
    tol: float
    theta: Tensor  # it requires a gradient in every fourth problem
    equation: FokkerPlanck
    arguments: tuple[Tensor, Tensor, Tensor, Tensor]  # x0, x1, t0 and t1
    truth: Tensor  # [N]
    depth: Tensor  # [N]: of the log density under its peak

    @property
    def allowed(self) -> Tensor:
        return (self.tol * (self.depth / 2).exp()).clamp_max(max(_TAIL, self.tol))


def _in_each_variable(law: Law, d: int) -> Law:
    """Independent copies of a law in one variable."""
    if len(law.start) == d:
        return law

    def log_density(p: Tensor, x0: Tensor, x1: Tensor, dt: Tensor) -> Tensor:
        return sum(law.log_density(p, x0[:, [k]], x1[:, [k]], dt) for k in range(d))

    return replace(law, start=law.start * d, log_density=log_density)


def _pairs(
    rng: random.Random, law: Law, dt: Tensor, seed: int
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """y0 and y1 [N, d] with up to three outliers, and other draws from y0."""
    # A fit also asks at parameters that did not make the data.
    misfit = rng.choice([1.0, 1.0, 1.5])
    theta = law.theta().detach()
    source = theta * theta.new_tensor([_decades(rng, 1 / misfit, misfit) for _ in theta])
    starts = theta.new_tensor(law.start).repeat(len(dt), 1)
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        y0 = law.draw(source, starts, torch.full_like(dt, rng.uniform(0.1, 3))[:, None])
        y1 = law.draw(source, y0, dt[:, None])
        draws = [law.draw(theta, y0, dt[:, None]) for _ in range(_DRAWS)]
    # An outlier lies 4 to 15 deviations out, in the variable in which the noise is even.
    even = _ROOT if law.draw is CIR.draw else _PLAIN
    for _ in range(rng.choice([0, 1, 1, 3])):
        place = rng.randrange(len(dt)), rng.randrange(len(law.start))
        cloud = even.forward(torch.stack([y[place] for y in draws]))
        far = cloud.mean() + rng.choice([-1, 1]) * _decades(rng, 4, 15) * cloud.std()
        y1[place] = even.inverse(far)
    return y0, y1, draws


def _rescaled(plain: FokkerPlanck, origin: float, unit: float, rate: Callable) -> FokkerPlanck:
    """In other units of length, and on a clock that runs at `rate(t)`."""
    return FokkerPlanck(
        lambda t, x: rate(t) * unit * plain.drift(t, (x - origin) / unit),
        lambda t, x: rate(t) * unit**2 * plain.diffusion(t, (x - origin) / unit),
    )


def random_problem(seed: int) -> Problem:
    rng, kind = random.Random(seed), list(KINDS)[seed % len(KINDS)]
    make, change, d = KINDS[kind]
    law, interval = make(rng)
    # In some the clock runs unevenly, so that the coefficients depend on time.
    law, swing = _in_each_variable(law, d), rng.choice([0.0] * 7 + [0.5])
    count = round(_decades(rng, 3, 12 if d > 1 else 30 if swing else 600))
    uneven, pace = rng.choice([1, 1, 3, 30]), _decades(rng, 1e-4, 1e4)
    steps = [0.0, *(interval / _decades(rng, 1, uneven) for _ in range(count))]
    t = torch.tensor(steps, dtype=torch.float64).cumsum(0)
    dt = (t + swing * interval * (t / interval).sin()).diff()

    def rate(t: Tensor) -> Tensor | float:
        return pace * (1 + swing * (pace * t / interval).cos()) if swing else pace

    y0, y1, draws = _pairs(rng, law, dt, seed)
    theta = law.theta().requires_grad_(seed % 4 == 0)
    with torch.no_grad():
        peak = torch.stack([law.log_density(theta, y0, y, dt) for y in draws[:8]]).median(0).values
        depth = (peak + d / 4 - law.log_density(theta, y0, y1, dt)).relu()
    law = law if change is _PLAIN else seen_through(law, change)
    unit = _decades(rng, 1e-4, 1e4)
    origin = unit * rng.choice([0, 0, rng.uniform(-100, 100)])
    x0, x1 = (origin + unit * change.forward(y) for y in (y0, y1))
    truth = law.log_density(theta, (x0 - origin) / unit, (x1 - origin) / unit, dt)
    return Problem(
        seed,
        kind + ", in time" * bool(swing),
        rng.choice([1e-3, 1e-4, 1e-5, 1e-6][: 4 if d == 1 else 2]),
        theta,
        _rescaled(law.equation(theta), origin, unit, rate),
        (x0, x1, t[:-1] / pace, t[1:] / pace),
        truth - d * math.log(unit),
        depth,
    )


@dataclass(frozen=True)
class Outcome:
    status: str  # "answered", "warned", "refused" or "silently wrong"
    seconds: float
    error: float = 0.0  # the largest over what is allowed, but for as many pairs as were warned of
    over_tol: float = 0.0  # the same, over `tol` however deep in the tail
    gradient: float = 0.0  # the relative error, if it was asked for and nothing warned
    message: str = ""


def solve(problem: Problem, limit: float) -> Outcome:
    solver = CoordinateFlowSolver(problem.equation, tol=problem.tol, max_seconds=limit)
    began, theta, gradient = time.process_time(), problem.theta, 0.0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = solver.log_transition(*problem.arguments)
            pull = torch.autograd.grad(found.sum(), theta)[0] if theta.requires_grad else None
        except SolverError as error:
            return Outcome("refused", time.process_time() - began, message=error.cause)
    seconds, message = time.process_time() - began, "; ".join(str(w.message) for w in caught)
    if pull is not None and not caught:
        (exact,) = torch.autograd.grad(problem.truth.sum(), theta, retain_graph=True)
        gradient = float(((pull - exact) * theta.detach()).norm() / (exact * theta.detach()).norm())
    gaps = (found - problem.truth).detach().abs().nan_to_num(math.inf)
    excused = sum(map(int, re.findall(r"(\d+) of \d+ pairs", message)))
    kept = (gaps / problem.allowed).argsort()[: len(gaps) - excused]
    error = max((gaps / problem.allowed)[kept].tolist(), default=0.0)
    over_tol = max(gaps[kept].tolist(), default=0.0) / problem.tol
    status = "silently wrong" if error > WRONG else "warned" if caught else "answered"
    return Outcome(status, seconds, error, over_tol, gradient, message)


def summary(outcomes: Sequence[Outcome]) -> str:
    seconds = [one.seconds for one in outcomes]
    statuses = "answered", "warned", "refused", "silently wrong"
    rows: list[list[object]] = [[s, sum(one.status == s for one in outcomes)] for s in statuses]
    rows += [
        ["worst error over what is allowed", f"{max(one.error for one in outcomes):.2g}"],
        ["worst error over tol, at any depth", f"{max(one.over_tol for one in outcomes):.2g}"],
        ["worst error of a gradient", f"{max(one.gradient for one in outcomes):.0e}"],
        ["CPU s: median, longest", f"{statistics.median(seconds):.2f}, {max(seconds):.1f}"],
        ["CPU s in all", f"{sum(seconds):.0f}"],
    ]
    return table(["problems", str(len(outcomes))], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, device=False)
    parser.add_argument(
        "--seeds", nargs=2, type=int, default=(0, 199), metavar=("A", "B"), help="first and last"
    )
    parser.add_argument("--limit", type=positive, default=30.0, help="seconds allowed per problem")
    args, outcomes = parser.parse_args(arguments), []
    if args.seeds[0] > args.seeds[1]:
        parser.error("--seeds takes the first seed, then the last")
    for seed in range(args.seeds[0], args.seeds[1] + 1):
        problem = random_problem(seed)
        outcomes.append(one := solve(problem, args.limit))
        print(
            f"{seed} | {problem.kind} | {len(problem.truth)} pairs | tol {problem.tol:.0e} | "
            f"depth {problem.depth.max():.0f} | {one.status} | {one.error:.2g} allowed | "
            f"{one.over_tol:.2g} tol | {one.seconds:.2f} s | {one.message[:80]}",
            flush=True,
        )
    report(summary(outcomes), args.logdir / "random_transitions.md")


if __name__ == "__main__":
    main()
