"""Pointwise answers for the five planar models, from fine Fourier grids.

Each is computed when first asked for, checked against a coarser grid on a smaller box, and kept
on disk. Running this file fills the cache, which takes a few minutes.
"""

import hashlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments.common import add_cache_option, cache_directory, make_parser
from experiments.peers.drifts import DRIFTS
from experiments.peers.fourier_box import BoxOperator, runge_kutta
from experiments.peers.full_grid import GridFunction
from experiments.peers.krylov import propagate
from experiments.peers.spectral import Axis
from torchflow.problems import CATALOGUE, Problem
from torchflow.problems.problem import Function
from torchflow.problems.quadrature import Bounds

CACHE = Path("runs/references")
ACCURACY = 1e-7  # relative L², which even the coarser grid must meet

_KRYLOV_TOL = 1e-9
_KRYLOV_VECTORS = 96  # stiff wells need a long basis
_CHUNK = 2000  # measuring must not set a case's peak memory


@dataclass(frozen=True)
class Box:
    """A grid, the speeds at which its drift is clipped, and RK4's steps if there is forcing."""

    bounds: Bounds
    points: tuple[int, int]
    speeds: tuple[float, float]
    steps: int = 0


# The coarser grid, then the finer. Lotka-Volterra's are in log x, where its tails are short.
BOXES = {
    "van_der_pol": (
        Box([(-3.5, 3.5), (-6.0, 6.0)], (120, 152), (5.5, 14)),
        Box([(-3.7, 3.7), (-6.3, 6.3)], (140, 180), (6, 16)),
    ),
    "forced_duffing": (
        Box([(-2.9, 2.9), (-4.0, 4.0)], (84, 72), (4, 13), 2400),
        Box([(-3.1, 3.1), (-4.3, 4.3)], (104, 90), (4.3, 15), 3600),
    ),
    "fitzhugh_nagumo": (
        Box([(-2.8, 2.8), (-1.25, 2.1)], (128, 100), (2.5, 1)),
        Box([(-2.9, 2.9), (-1.35, 2.2)], (152, 120), (3, 1)),
    ),
    "lotka_volterra": (
        Box([(-2.9, 2.0), (-2.9, 2.0)], (112, 112), (4.5, 4.5)),
        Box([(-3.2, 2.1), (-3.2, 2.1)], (136, 136), (5, 5)),
    ),
    "muller_brown": (
        Box([(-3.4, 1.7), (-1.4, 3.4)], (144, 176), (900, 900)),
        Box([(-3.5, 1.8), (-1.5, 3.5)], (160, 196), (1000, 1000)),
    ),
}


@dataclass(frozen=True)
class Reference:
    """True `values` at `points` `[N, 2]` with quadrature `weights`, and the coarser grid's gap."""

    points: Tensor
    weights: Tensor
    values: Tensor
    gap: float

    @torch.no_grad()
    def error(self, u: Function) -> float:
        values = torch.cat([u(x.clone()).to(x) for x in self.points.split(_CHUNK)])
        if values.shape != self.values.shape:
            raise ValueError(f"u must map [N, 2] to [N], but gave {values.ndim} dimensions")
        return math.sqrt(
            self.weights @ (values - self.values) ** 2 / (self.weights @ self.values**2)
        )


def relative_error(name: str, u: Function, cache: Path | str = CACHE) -> float:
    """‖u − truth‖₂ / ‖truth‖₂ at a planar model's final time, over the box that holds its mass."""
    return reference(name, cache).error(u)


def reference(name: str, cache: Path | str = CACHE, factor: float = 1.0) -> Reference:
    """A planar model's answer, from the directory `cache` if it is there.

    With a `factor` near 1 on the drift it comes from the coarser grid alone, and has no gap.
    """
    if name not in BOXES:
        raise ValueError(f"{name} has no grid reference; these have: {', '.join(BOXES)}")
    settings = hashlib.sha256(repr(BOXES[name]).encode()).hexdigest()[:10]
    path = Path(cache) / f"{name}-{settings}{f'-{factor:g}' if factor != 1 else ''}.npz"
    if not path.exists():
        save(path, **_refined(name, factor))
    with np.load(path) as stored:
        points, weights, values = (torch.from_numpy(stored[k]) for k in ("x", "weights", "u"))
        return Reference(points, weights, values, float(stored["gap"]))


def save(path: Path, **arrays: Any) -> None:
    """Write arrays so that a reader finds all of the file or none of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial_file = path.with_suffix(f".{os.getpid()}.part")
    with partial_file.open("wb") as file:
        np.savez(file, **arrays)
    partial_file.replace(path)


def _refined(name: str, factor: float) -> dict[str, Any]:
    problem, drift = CATALOGUE[name](), partial(_scaled_drift, name, factor)
    logarithmic = name == "lotka_volterra"
    if logarithmic:
        problem, drift = _in_logarithms(problem), partial(_logarithmic_drift, factor)
    solutions = []
    for box in BOXES[name] if factor == 1 else BOXES[name][:1]:
        axes = [Axis(*ends, n, "fourier") for ends, n in zip(box.bounds, box.points, strict=True)]
        operator, end = BoxOperator(problem, drift, axes, box.speeds), problem.times[-1]
        if problem.autonomous:
            u = propagate(partial(operator, 0.0), operator.start, end, _KRYLOV_TOL, _KRYLOV_VECTORS)
        else:
            u = runge_kutta(operator, end, box.steps)
        solutions.append(GridFunction(axes, torch.from_numpy(u)))
    coarse, fine = solutions[0], solutions[-1]
    x = torch.cartesian_prod(*(axis.nodes for axis in fine.axes))
    weights = x.sum(1).exp() if logarithmic else x.new_ones(len(x))
    u = fine.values.flatten() / weights
    gap = Reference(x, weights, u, 0.0).error(
        lambda y: coarse(y) / (y.sum(1).exp() if logarithmic else 1)
    )
    if not gap <= ACCURACY:
        raise RuntimeError(f"the two grids for {name} differ by {gap:.1e}, over {ACCURACY:.0e}")
    weights = weights * math.prod(axis.spacing for axis in fine.axes)
    return {"x": x.exp() if logarithmic else x, "weights": weights, "u": u, "gap": gap}


def _in_logarithms(problem: Problem) -> Problem:
    """Lotka-Volterra's start and noise for log x. By Itô's rule D = 0.005 x² becomes constant."""

    def start(y: Tensor) -> Tensor:
        return problem.initial_values(y.exp()) * y.sum(-1).exp()

    return replace(problem, diffusion=0.005, initial=start)


def _scaled_drift(name: str, factor: float, t: float, x: Any) -> Any:
    return [factor * f for f in DRIFTS[name](t, x)]


def _logarithmic_drift(factor: float, t: float, y: Any) -> Any:
    return factor * (1 - np.exp(y[1])) - 0.005, factor * (np.exp(y[0]) - 1) - 0.005


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, device=False)
    add_cache_option(parser)
    parser.add_argument(
        "--problems", nargs="+", choices=BOXES, default=list(BOXES), metavar="NAME", help="which"
    )
    args = parser.parse_args(argv)
    for name in args.problems:
        gap = reference(name, cache_directory(args)).gap
        print(f"{name}: the coarser grid is within {gap:.1e}", flush=True)


if __name__ == "__main__":
    main()
