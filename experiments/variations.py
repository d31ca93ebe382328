"""Problems in many variables beyond the catalogue: variations on a chain, and further models.

The further models were written after the solver was tuned. Each drift is written once, for NumPy
or torch, on a state that holds one variable to a row.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments.peers.paths import split_paths
from experiments.peers.plain import Method
from torchflow import FokkerPlanck, Grid, OpenAxis, PeriodicAxis, WalledAxis
from torchflow.problems import CATALOGUE, Problem
from torchflow.problems.gaussians import normal, tensor
from torchflow.problems.problem import Coefficient

Rows = Callable[[Any, Any, Any], Any]  # (np or torch, t, x [d, N]) → [d, N]


def _with_drift(problem: Problem, drift: Coefficient, autonomous: bool) -> Problem:
    equation = FokkerPlanck(drift, problem.diffusion)
    return replace(problem, equation=equation, drift=drift, autonomous=autonomous, quadrature=None)


def plain_chain() -> Problem:
    """The forced chain without its force, which is zero at t = 0."""
    forced = CATALOGUE["forced_chain"]()
    return _with_drift(forced, partial(_at_first, forced.drift), True)


def _at_first(drift: Coefficient, t: Tensor, x: Tensor) -> Tensor:
    return drift(x.new_zeros(()), x)


def walled_chain() -> Problem:
    """The plain chain, with its first variable between reflecting walls."""
    plain = plain_chain()
    return replace(plain, grid=Grid([WalledAxis(-1.5, 1.5), *[OpenAxis()] * (plain.dimension - 1)]))


def moving_trap(d: int) -> Problem:
    """The dense linear problem, with a centre that goes round once."""
    steady = CATALOGUE["dense_ou"](d)
    phases, rate = torch.arange(d, dtype=torch.float64), 2 * math.pi / steady.times[-1]
    return _with_drift(steady, lambda t, x: steady.drift(t, x - (rate * t + phases).sin()), False)


def _pulls(xp: Any, tension: Any) -> Any:
    """The net force on each member of a chain with free ends."""
    return xp.concatenate([tension[:1], tension[1:] - tension[:-1], -tension[-1:]])


def _duffing_chain(xp: Any, t: Any, x: Any) -> Any:
    """Five damped, hardening oscillators joined by springs, ordered q₁, p₁, q₂, …"""
    q, p, f = x[0::2], x[1::2], xp.empty_like(x)
    f[0::2], f[1::2] = p, 0.25 * _pulls(xp, q[1:] - q[:-1]) - q * (1 + 0.5 * q * q) - 0.6 * p
    return f


def _stuart_landau(xp: Any, t: Any, x: Any) -> Any:
    """Three limit cycles in a row, each as its real and imaginary parts."""
    a, b, f = x[0::2], x[1::2], xp.empty_like(x)
    growth = 1 - a * a - b * b
    f[0::2] = growth * a - b + 0.2 * _pulls(xp, a[1:] - a[:-1])
    f[1::2] = growth * b + a + 0.2 * _pulls(xp, b[1:] - b[:-1])
    return f


def _junctions(xp: Any, t: Any, x: Any) -> Any:
    """An array of overdamped Josephson junctions under a bias that oscillates."""
    bias = 0.4 + 0.3 * (math.sin(2 * t) if xp is np else xp.sin(2 * t))
    return bias - xp.sin(x) + 0.4 * _pulls(xp, xp.sin(x[1:] - x[:-1]))


def _galaxy(xp: Any, t: Any, x: Any) -> Any:
    """A star in the flattened potential ½ log(0.1 + x² + (y / 0.9)²)."""
    level = 0.1 + x[0] * x[0] + x[1] * x[1] / 0.81
    return xp.stack([x[2], x[3], -x[0] / level, -x[1] / 0.81 / level])


def _problem(
    rows: Rows,
    diffusion: Sequence[float],
    mean: Sequence[float],
    deviation: float,
    end: float,
    angles: bool = False,
) -> Problem:
    def drift(t: Tensor, x: Tensor) -> Tensor:
        return rows(torch, t, x.T).T

    return Problem(
        name=rows.__name__,
        dimension=len(mean),
        equation=FokkerPlanck(drift, tensor(diffusion)),
        drift=drift,
        diffusion=tensor(diffusion),
        times=(0.0, end),
        initial=normal(mean, [deviation**2] * len(mean)),
        grid=Grid([PeriodicAxis(-math.pi, math.pi)] * len(mean)) if angles else None,
    )


def _in_numpy(rows: Rows, t: float, x: np.ndarray) -> np.ndarray:
    return rows(np, t, x)


def _further(rows: Rows, steps: int, *settings: Any) -> tuple[Callable[[], Problem], Method]:
    paths = {"paths": 1_000_000, "steps": steps, "drift": partial(_in_numpy, rows)}
    return partial(_problem, rows, *settings), (split_paths, paths)


# The paths' steps are about a tenth of each model's quickest time.
FURTHER = {
    "duffing_chain": _further(_duffing_chain, 30, [0, 0.2] * 5, [1] + [0] * 9, 0.35, 3.0),
    "stuart_landau": _further(_stuart_landau, 40, [0.15] * 6, [1, 0] * 3, 0.3, 2.0),
    "junctions": _further(_junctions, 40, [0.4] * 14, [0] * 14, 0.5, 3.0, True),
    "galaxy": _further(_galaxy, 70, [0, 0, 2e-6, 2e-6], [1, 0, 0, 0.8], 0.01, 9.0),
}
