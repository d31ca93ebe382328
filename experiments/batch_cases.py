"""The cases of `experiments.batches`. Each timed call includes reading its answer."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from experiments import wells
from experiments.cases import timed
from experiments.isolation import Result, peak_megabytes
from experiments.peers import PLAIN_METHODS, batched_grid
from experiments.references import reference
from experiments.wells import Wells
from torchflow import CoordinateFlowSolver, FokkerPlanck, Solution
from torchflow.problems import CATALOGUE, Problem

TOL = 1e-3
SAMPLES = 8  # in each member's likelihood
SPREAD = 0.02  # the planar drifts are scaled by 1 + c, for |c| up to this
NEARBY = 0.01  # the c of the solution that a warm call is given
LOOPED = (0.0, SPREAD, -SPREAD)  # the members of a loop that are timed
MINIBATCH = 16

# The fastest settings found that keep each of 64 wells within 1e-3, which one step fewer does not;
# and a matrix exponential on a grid that one might choose without knowing the answer.
GRIDS = {
    "tuned": {"half_width": 2.6, "points": 28, "speed": 4.0, "steps": 31},
    "guessed": {"half_width": 4.0, "points": 64},
}
_FINE_GRID = {"half_width": 4.0, "points": 96}  # within 1e-8 of a wider and finer one
_READ = 100  # points at which a planar answer is read
_REPEATS = 30  # a case of milliseconds needs many to outlast the machine's noise

Answer = tuple[Callable[[Tensor], Tensor], Tensor]  # the densities, and the samples' logarithms


def _on_grid(settings: dict[str, Any], data: Wells) -> Answer:
    u = batched_grid(
        wells.drift, wells.DIFFUSION, data.laws(), data.rows, wells.TIMES[-1], **settings
    )
    return u, u(data.samples).log()


def _by_solver(data: Wells) -> Answer:
    u = _well_solver()(data.laws(), wells.TIMES, args=data.rows)[-1]
    return u, u.to_distribution().log_prob(data.samples)


def _well_solver() -> CoordinateFlowSolver:
    return CoordinateFlowSolver(FokkerPlanck(wells.drift, wells.DIFFUSION), tol=TOL)


@torch.enable_grad()
def _with_gradient(method: Callable[[Wells], Answer], data: Wells) -> Answer:
    """The densities, and the likelihood's gradient [B, 4] for the rows and the starts."""
    rows, starts = (part.clone().requires_grad_() for part in (data.rows, data.starts))
    u, logs = method(Wells(rows, starts, data.samples))
    return u, torch.cat(torch.autograd.grad(logs.sum(), [rows, starts]), 1)


@torch.no_grad()
def well_batch(members: int, grid: str = "", checked: int = 64) -> Result:
    """Forward and backward, by torchflow or on a plain `grid`. The errors are those of the first
    members, since a reference for many more would set the peak memory."""
    data = Wells.draw(members, SAMPLES)
    method = partial(_on_grid, GRIDS[grid]) if grid else _by_solver
    (u, slopes), seconds = timed(partial(_with_gradient, method, data), _REPEATS)
    x = torch.linspace(-4, 4, 161, dtype=torch.float64)[:, None, None]
    fine = [
        _with_gradient(partial(_on_grid, _FINE_GRID), data[part])
        for part in torch.arange(min(members, checked)).split(4)
    ]
    truth, true_slopes = torch.cat([v(x) for v, _ in fine], 1), torch.cat([g for _, g in fine])
    return Result(
        seconds=seconds,
        error=float(((u(x)[:, :checked] - truth).norm(dim=0) / truth.norm(dim=0)).max()),
        gradient_error=float((slopes[:checked] - true_slopes).norm() / true_slopes.norm()),
    )


@torch.enable_grad()
def long_training(steps: int) -> Result:
    """Minibatches of wells, each warm from the last. `ratio` is the peak memory at the end over
    that after a tenth of the steps."""
    data, solver = Wells.draw(4 * MINIBATCH, SAMPLES), _well_solver()
    optimizer = torch.optim.Adam([data.rows.requires_grad_()], lr=1e-3)
    generator, peaks = torch.Generator().manual_seed(0), []

    def train() -> None:
        solution = None
        for _ in range(steps):
            batch = data[torch.randperm(len(data.rows), generator=generator)[:MINIBATCH]]
            solution = solver(batch.laws(), wells.TIMES, args=batch.rows, warm_start=solution)
            optimizer.zero_grad()
            (-solution[-1].to_distribution().log_prob(batch.samples).mean()).backward()
            optimizer.step()
            peaks.append(peak_megabytes())

    seconds = timed(train, 1)[1]
    return Result(seconds=seconds, ratio=peaks[-1] / peaks[max(steps // 10 - 1, 0)])


def _solve(problem: Problem, c: float | Tensor, warm_start: Solution | None = None) -> Solution:
    """With the drift scaled by 1 + c, for one number or for rows [B, 1]."""
    drift, diffusion = problem.drift, problem.diffusion
    rows = c if isinstance(c, Tensor) else None
    if rows is not None:
        noise = (lambda t, x, c: diffusion(t, x)) if callable(diffusion) else diffusion
        equation = FokkerPlanck(lambda t, x, c: (1 + c) * drift(t, x), noise)
    else:
        equation = FokkerPlanck((lambda t, x: (1 + c) * drift(t, x)) if c else drift, diffusion)
    solver, times = CoordinateFlowSolver(equation, tol=TOL), (problem.times[0], problem.times[-1])
    return solver(problem.initial, times, args=rows, warm_start=warm_start)


def _read(run: Callable[[], Any], name: str, cache: Path, batch: bool = False) -> tuple[Any, float]:
    """The answer, and the seconds to find it and to read it where the density is large."""
    truth = reference(name, cache)
    x = truth.points[truth.values.topk(_READ).indices]

    def answer() -> Any:
        u = run()
        u(x[:, None] if batch else x)
        return u

    return timed(answer)


def planar_peer(name: str, cache: Path) -> Result:
    peer, settings = PLAIN_METHODS[name]
    u, seconds = _read(partial(peer, CATALOGUE[name](), **settings), name, cache)
    return Result(seconds=seconds, error=reference(name, cache).error(u))


def planar_call(name: str, cache: Path, warm: bool = False) -> Result:
    problem = CATALOGUE[name]()
    earlier = _solve(problem, NEARBY) if warm else None
    u, seconds = _read(lambda: _solve(problem, 0.0, earlier)[-1], name, cache)
    return Result(seconds=seconds, error=reference(name, cache).error(u))


def planar_loop(name: str, cache: Path) -> Result:
    """The mean seconds of the members in `LOOPED`, each solved alone."""
    problem = CATALOGUE[name]()
    runs = [_read(lambda c=c: _solve(problem, c)[-1], name, cache) for c in LOOPED]
    return Result(seconds=sum(seconds for _, seconds in runs) / len(runs))


def planar_batch(name: str, cache: Path, members: int) -> Result:
    """The whole batch's seconds, and the larger error of the members at c = 0 and c = `SPREAD`."""
    problem = CATALOGUE[name]()
    c = torch.linspace(-SPREAD, SPREAD, members, dtype=torch.float64)[:, None]
    c[middle := (members - 1) // 2] = 0.0
    u, seconds = _read(lambda: _solve(problem, c)[-1], name, cache, batch=True)
    errors = [reference(name, cache, 1 + float(c[b])).error(u[b]) for b in (middle, -1)]
    return Result(seconds=seconds, error=float(torch.tensor(errors).max()))
