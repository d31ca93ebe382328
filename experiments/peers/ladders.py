"""The settings that the benchmark sweeps for each peer, from cheap to accurate.

Boxes and sizes were tuned against the known answers, an advantage that no user would have.
A full grid takes a Krylov exponential wherever that beats RK4, at the loosest tolerance that
leaves the grid's own error in the lead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from experiments.peers.fpcross_demos import fpcross_demo
from experiments.peers.full_grid import full_grid
from experiments.peers.sampling import euler_maruyama
from experiments.peers.step_truncation import step_truncation
from torchflow import problems
from torchflow.problems import Problem

Settings = dict[str, Any]


@dataclass(frozen=True)
class Ladder:
    """One work-precision curve: `peer(problem(), **rung)` for each rung."""

    peer: Callable[..., Any]
    problem: Callable[[], Problem]
    rungs: list[Settings]


def _table(names: str, *rows: tuple[Any, ...], **shared: Any) -> list[Settings]:
    return [dict(zip(names.split(), row, strict=True), **shared) for row in rows]


_LIOUVILLE_GRIDS = (
    ([(-6, 4.5), (-4, 5), (-7, 7)], (32, 32, 20), 1 / 36),
    ([(-7, 5.5), (-5, 6), (-8, 7.5)], (48, 48, 28), 1 / 72),
    ([(-8, 7), (-6, 7), (-9, 9)], (64, 64, 40), 1 / 120),
)
_FOKKER_PLANCK_GRIDS = (
    ([(-5.75, 4.25), (-3, 6), (-6, 6)], (24, 26, 20), 1 / 28),
    ([(-6.75, 5.5), (-4.25, 6.5), (-7, 7)], (36, 38, 28), 1 / 40),
    ([(-7.5, 6.5), (-5.25, 7.25), (-8, 7.75)], (50, 54, 38), 1 / 76),
)


def _grid_rungs(grids: tuple[tuple[Any, ...], ...], *tols: float | None) -> list[Settings]:
    rows = [(*grid, tol) for grid, tol in zip(grids, tols, strict=True)]
    return _table("bounds points dt krylov_tol", *rows, basis="fourier")


def _train_rungs(grids: tuple[tuple[Any, ...], ...], *tols: float) -> list[Settings]:
    rows = [(*grid, tol) for grid, tol in zip(grids, tols, strict=True)]
    return _table("bounds points dt tol", *rows, method="rk4", algorithm="eig")


def _quartic_rungs(d: int) -> list[Settings]:
    rows = ((2.4, 14, "fourier"), (2.6, 16, "sinc"), (2.7, 18, "fourier"), (2.7, 20, "sinc"))
    grids = [([(-r, r)] * d, n, basis) for r, n, basis in rows]
    return _table("bounds points basis", *grids, krylov_tol=1e-2)


# The second rung of each is fpcross's own default.
_FPCROSS = "half_width points steps tol"
_FPCROSS_OU = _table(_FPCROSS, (4.5, 24, 40, 1e-3), (5, 30, 100, 1e-4), (5, 36, 250, 1e-5))
_FPCROSS_DUMBBELL = _table(_FPCROSS, (8, 50, 50, 1e-4), (10, 60, 100, 1e-5))

# The bias falls as dt and the noise as 1/√paths, so the two are refined together.
_SAMPLING = _table("paths dt", (10_000, 0.04), (160_000, 0.01), (640_000, 0.005))

LADDERS = [
    Ladder(full_grid, problems.liouville_3d, _grid_rungs(_LIOUVILLE_GRIDS, 1e-1, 1e-3, 1e-5)),
    Ladder(
        full_grid, problems.fokker_planck_3d, _grid_rungs(_FOKKER_PLANCK_GRIDS, None, None, 1e-3)
    ),
    Ladder(
        full_grid,
        problems.dumbbell,
        _table(
            "bounds points krylov_tol",
            ([(-10, 10), (-5, 5), (-4, 4)], (56, 28, 22), 1e-1),
            ([(-12, 12), (-5.4, 5.4), (-4.5, 4.5)], (80, 36, 30), 1e-2),
            ([(-13, 13), (-5.4, 5.4), (-4.5, 4.5)], (104, 44, 36), 1e-3),
        ),
    ),
    Ladder(full_grid, partial(problems.quartic_chain, 4), _quartic_rungs(4)),
    Ladder(full_grid, partial(problems.quartic_chain, 5), _quartic_rungs(5)),
    Ladder(
        step_truncation, problems.liouville_3d, _train_rungs(_LIOUVILLE_GRIDS, 1e-3, 1e-5, 3e-7)
    ),
    Ladder(
        step_truncation,
        problems.fokker_planck_3d,
        _train_rungs(_FOKKER_PLANCK_GRIDS, 3e-4, 1e-5, 1e-6),
    ),
    Ladder(fpcross_demo, problems.ou_3d, _FPCROSS_OU),
    Ladder(fpcross_demo, problems.ou_5d, _FPCROSS_OU),
    Ladder(fpcross_demo, problems.dumbbell, _FPCROSS_DUMBBELL),
    Ladder(euler_maruyama, problems.ou_5d, _SAMPLING),
    Ladder(euler_maruyama, problems.dumbbell, _SAMPLING),
]
