"""Where the default frame pays: turning problems beside their rest, and others beside fixed axes.

Options are the defaults, at tol = 1e-3. Times are CPU seconds on one thread, in one run.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from experiments import turning_models as models
from experiments.cases import timed
from experiments.common import make_parser, positive, report, table
from experiments.turning_models import Model
from torchflow import CoordinateFlowSolver, Field, SolverError

TOL, _FINER, _DRAWS = 1e-3, 30, 20_000
TURNING = {
    "wells, 8D": partial(models.wells, 8),
    "wells, 16D": partial(models.wells, 16),
    "chain, 8D": partial(models.chain, 8),
    "radial, 6D": models.radial,
}
INEXACT = {
    "fast oscillators, 6D, cubic 0.2": partial(models.oscillators, 0.2),
    "fast oscillators, 6D, cubic 1": partial(models.oscillators, 1.0),
    "FPUT, 6D, cubic 0.3": partial(models.fput, 3, 0.3),
    "FPUT, 12D, cubic 0.2": partial(models.fput, 6, 0.2),
    "FPUT, 6D, cubic 2": partial(models.fput, 3, 2.0),
    "shear flow, 4D, ripple 0.1": partial(models.shear_flow, 0.1),
    "shear flow, 4D, ripple 0.4": partial(models.shear_flow, 0.4),
    "limit cycles, 6D": models.limit_cycles,
    "chain, 8D": partial(models.chain, 8),
}


def solved(model: Model, tol: float = TOL, flow: str = "auto", limit: float | None = None) -> Field:
    solver = CoordinateFlowSolver(model.equation, flow=flow, tol=tol, max_seconds=limit)
    return solver(model.start, [0.0, model.end])[-1]


def distance(u: Field, truth: Callable[[Tensor], Tensor]) -> float:
    """The relative L² distance, by importance sampling from u."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        x = u.to_distribution().sample((_DRAWS,))
    values, true = u(x), truth(x)
    density = torch.maximum(values, true.abs())
    return float((((values - true) ** 2 / density).sum() / (true**2 / density).sum()).sqrt())


def _carried(u: Field, rate: Tensor, x: Tensor) -> Tensor:
    back = torch.linalg.matrix_exp(-rate)
    return u(x @ back.T) * back.det()


def turning(limit: float) -> Iterator[Sequence[object]]:
    yield "problem", "rank", "at rest", "seconds", "over those at rest", "error / tol", "against"
    for name, build in TURNING.items():
        rest = build()
        still, base = timed(partial(solved, rest))
        finer = None if rest.reference else solved(rest, TOL / _FINER)
        for shear in False, True:
            rate = models.generator(len(rest.start.mean), shear)
            model = models.turned(rest, rate)
            u, seconds = timed(partial(solved, model, limit=limit))
            if model.reference:
                truth, kind = partial(model.reference, model.end), "a grid"
            else:
                assert finer is not None
                truth, kind = partial(_carried, finer, rate * model.end), "a finer run at rest"
            figures = f"{seconds:.2f}", f"{seconds / base:.1f}×", f"{distance(u, truth) / TOL:.2f}"
            yield name + shear * ", sheared", max(u.ranks), max(still.ranks), *figures, kind


def inexact(limit: float) -> Iterator[Sequence[object]]:
    yield "model", "fixed axes", "default", "speed-up", "their distance / tol"
    for name, build in INEXACT.items():
        cells, finished = [], []
        for flow in "cartesian", "auto":
            try:
                u, seconds = timed(partial(solved, build(), TOL, flow, limit))
            except SolverError as error:
                cells.append(f"rank {max(error.last.ranks)} when stopped at t = {error.t:.2g}")
            else:
                cells.append(f"rank {max(u.ranks)}, {seconds:.2g} s")
                finished.append((u, seconds))
        if len(finished) == 2:
            (fixed, slow), (moving, fast) = finished
            cells += [f"{slow / fast:.2g}×", f"{distance(moving, fixed) / TOL:.1f}"]
        yield name, *cells, *[""] * (4 - len(cells))


PARTS = {part.__name__: part for part in (turning, inexact)}


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, device=False)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="parts")
    parser.add_argument("--limit", type=positive, default=40.0, help="seconds allowed per case")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    for name in args.only:
        header, *rows = PARTS[name](args.limit)
        report(table([str(cell) for cell in header], rows), args.logdir / f"frames_{name}.md")


if __name__ == "__main__":
    main()
