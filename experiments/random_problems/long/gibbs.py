"""Coupled wells in a plane, whose steady state is exp(−V/D) whatever circulates in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from experiments.random_problems.long.factors import Table, panels
from experiments.random_problems.model import Model

_SEARCHED = 12.0
_DEPTH = 45.0  # in kT above the lowest point, where the box is cut
_PANELS = 36, 54  # the table's, and those that normalise it


@dataclass(frozen=True)
class Gibbs:
    """`energy` is V/D, from `[N, 2]` to `[N]`. Only the steady state is known."""

    model: Model
    energy: Callable[[Tensor], Tensor]

    def tabulate(self, times: Sequence[float], tol: float) -> Table:
        points, _, energy = self._sampled([(-_SEARCHED, _SEARCHED)] * 2, 2 * _PANELS[1])
        lowest = energy.min()
        held = points[energy < lowest + _DEPTH]
        box = list(zip(held.min(0), held.max(0)))
        (points, weights, energy), finer = (self._sampled(box, count) for count in _PANELS)
        values = np.exp(lowest - energy) / (np.exp(lowest - finer[2]) @ finer[1])
        return Table(points, weights, values[None], np.ones(1), abs(values @ weights - 1))

    def _sampled(self, box: Sequence[tuple[float, float]], count: int) -> tuple[np.ndarray, ...]:
        (x, across), (y, along) = (panels(low, high, count) for low, high in box)
        points = torch.cartesian_prod(torch.from_numpy(x), torch.from_numpy(y))
        return points.numpy(), np.outer(across, along).ravel(), self.energy(points).numpy()
