"""The plain method for stiff wells in two dimensions: finite volumes with implicit steps.

Scharfetter-Gummel fluxes, one sparse LU for all steps of SDIRK2, and Richardson extrapolation
from two grids, the second with half the cell and half the step.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.interpolate import RectBivariateSpline
from scipy.sparse.linalg import splu
from scipy.special import exprel
from torch import Tensor

from experiments.peers.drifts import DRIFTS, Drift
from torchflow.problems import Problem
from torchflow.problems.quadrature import Bounds

_GAMMA = 1 - math.sqrt(0.5)  # makes SDIRK2 L-stable


@dataclass(frozen=True)
class Extrapolated:
    """Two second-order solutions, combined so that their leading errors cancel."""

    bounds: Bounds
    coarse: RectBivariateSpline
    fine: RectBivariateSpline

    def __call__(self, x: Tensor) -> Tensor:
        points = x.numpy()
        low, high = np.transpose(self.bounds)
        inside = ((low <= points) & (points <= high)).all(1)
        values = (4 * self.fine.ev(*points.T) - self.coarse.ev(*points.T)) / 3
        return torch.from_numpy(values * inside)


def volumes(problem: Problem, bounds: Bounds, cells: int, steps: int) -> Extrapolated:
    """A planar model at its final time, for a steady drift and a constant, isotropic D."""
    if not (problem.autonomous and isinstance(problem.diffusion, float)):
        raise ValueError(f"volumes need a steady drift and one number D, unlike {problem.name}")
    return Extrapolated(bounds, *(_solve(problem, bounds, k * cells, k * steps) for k in (1, 2)))


def _solve(problem: Problem, bounds: Bounds, cells: int, steps: int) -> RectBivariateSpline:
    centers = [low + (high - low) * (np.arange(cells) + 0.5) / cells for low, high in bounds]
    x = np.array(np.meshgrid(*centers, indexing="ij")).reshape(2, -1)
    assert isinstance(problem.diffusion, float)
    rates = _generator(DRIFTS[problem.name], problem.diffusion, x, cells)
    h = problem.times[-1] / steps
    # The matrix has a symmetric pattern and dominant columns, so it needs no pivoting.
    implicit = splu(
        sparse.csc_array(sparse.identity(cells**2) - _GAMMA * h * rates),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
    )
    u = problem.initial_values(torch.from_numpy(x.T)).numpy()
    for _ in range(steps):
        u = implicit.solve(u + (1 / _GAMMA - 1) * (implicit.solve(u) - u))
    return RectBivariateSpline(*centers, u.reshape(cells, cells), kx=5, ky=5)


def _generator(drift: Drift, diffusion: float, x: np.ndarray, cells: int) -> sparse.csr_array:
    """The rates of exchange between neighbouring cells. Nothing leaves the box."""
    index = np.arange(cells**2).reshape(cells, cells)
    sources, targets, rates = [], [], []
    for axis, (low, high) in enumerate([(index[:-1], index[1:]), (index[:, :-1], index[:, 1:])]):
        low, high = low.ravel(), high.ravel()
        width = x[axis, high[0]] - x[axis, low[0]]
        peclet = drift(0.0, (x[:, low] + x[:, high]) / 2)[axis] * width / diffusion
        sources += [low, high]
        targets += [high, low]
        rates += [diffusion / width**2 / exprel(sign * peclet) for sign in (-1, 1)]
    gains = sparse.csr_array(
        (np.concatenate(rates), (np.concatenate(targets), np.concatenate(sources)))
    )
    return gains - sparse.diags_array(gains.sum(0))
