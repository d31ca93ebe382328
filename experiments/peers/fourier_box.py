"""The plain method in two dimensions: Fourier collocation on a box fitted by hand.

Derivatives are dense matrices. A sponge empties the edges, the drift is clipped where there is no
mass, and RK4 steps at its stability limit.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch

from experiments.peers.coefficients import diffusion_entries
from experiments.peers.drifts import DRIFTS, Drift
from experiments.peers.full_grid import GridFunction
from experiments.peers.spectral import Axis
from torchflow.problems import Problem
from torchflow.problems.quadrature import Bounds

# The sponge's depth in cells, and its greatest rate over that of transport across a cell.
_SPONGE_CELLS = 4
_SPONGE_RATE = 1.0


class BoxOperator:
    """−∇·(f u) + Σ ∂i² (D_i u) − sponge · u, with each |f_i| clipped at `speeds[i]`."""

    def __init__(
        self, problem: Problem, drift: Drift, axes: Sequence[Axis], speeds: Sequence[float]
    ) -> None:
        self.drift, self.speeds, self.autonomous = drift, speeds, problem.autonomous
        shape = [axis.points for axis in axes]
        self.mesh = np.ix_(*(axis.nodes.numpy() for axis in axes))
        x = torch.cartesian_prod(*(axis.nodes for axis in axes))
        self.start = problem.initial_values(x).numpy().reshape(shape)
        self.time, self.f = 0.0, self._clipped(0.0)

        (dx, dxx), (dy, dyy) = ([m.numpy() for m in axis.derivatives()] for axis in axes)
        self.dx, self.dy = -dx, -dy.T.copy()
        # Each D_i depends on x_i alone, so it folds into that axis's matrix.
        entries = diffusion_entries(problem.diffusion, x.new_zeros(()), x).expand_as(x)
        entries = entries.numpy().reshape(*shape, 2)
        along_x, along_y = entries[:, :1, 0], entries[:1, :, 1]
        if (entries[..., 0] != along_x).any() or (entries[..., 1] != along_y).any():
            raise ValueError(f"each D_i must depend on x_i alone, unlike in {problem.name}")
        self.dxx = dxx * along_x.T if along_x.any() else None
        self.dyy = (dyy * along_y).T.copy()
        sponges = (_sponge(axis, np.abs(f).max()) for axis, f in zip(axes, self.f))
        self.damping = -np.maximum(*np.ix_(*sponges))

    def __call__(self, t: float, u: np.ndarray) -> np.ndarray:
        if not self.autonomous and t != self.time:
            self.time, self.f = t, self._clipped(t)
        result = self.damping * u
        result += self.dx @ (self.f[0] * u)
        result += (self.f[1] * u) @ self.dy
        result += u @ self.dyy
        if self.dxx is not None:
            result += self.dxx @ u
        return result

    def _clipped(self, t: float) -> list[np.ndarray]:
        components = zip(self.drift(t, self.mesh), self.speeds, strict=True)
        return [np.minimum(np.maximum(f, -speed), speed) for f, speed in components]


def fourier_box(
    problem: Problem, bounds: Bounds, points: Sequence[int], speeds: Sequence[float], steps: int
) -> GridFunction:
    """The solution of one of the planar models at its final time."""
    axes = [Axis(*box, n, "fourier") for box, n in zip(bounds, points, strict=True)]
    operator = BoxOperator(problem, DRIFTS[problem.name], axes, speeds)
    u = runge_kutta(operator, problem.times[-1], steps)
    return GridFunction(axes, torch.from_numpy(u))


def runge_kutta(operator: BoxOperator, end: float, steps: int) -> np.ndarray:
    """The operator's start, carried from time zero to `end` by classical RK4."""
    u, h = operator.start, end / steps
    with np.errstate(over="ignore", invalid="ignore"):
        for step in range(steps):
            t, middle = step * h, (step + 0.5) * h
            k1 = operator(t, u)
            k2 = operator(middle, u + h / 2 * k1)
            k3 = operator(middle, u + h / 2 * k2)
            k4 = operator((step + 1) * h, u + h * k3)
            u = u + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    if not np.isfinite(u).all():
        raise FloatingPointError(f"the grid solution blew up; take more than {steps} steps")
    return u


def _sponge(axis: Axis, speed: float) -> np.ndarray:
    cells = np.arange(axis.points) + 0.5
    depth = np.maximum(1 - np.minimum(cells, cells[::-1]) / _SPONGE_CELLS, 0)
    return _SPONGE_RATE * speed / axis.spacing * np.sin(math.pi / 2 * depth) ** 2
