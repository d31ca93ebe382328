"""A random problem, and its statement in the solver's terms."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

from torch import Tensor
from torch.distributions import Distribution

from experiments.random_problems.embedding import Units, side_by_side
from experiments.random_problems.model import Coefficient, Interval, Model
from experiments.random_problems.turning import Turning
from torchflow import (
    AdvectionDiffusionReaction,
    CoordinateFlowSolver,
    Equation,
    Field,
    FokkerPlanck,
    Grid,
    OpenAxis,
    PeriodicAxis,
    Solution,
    WalledAxis,
)

TRUSTED = 1 / 3  # of tol, for the gap between a reference's two finest grids


@dataclass(frozen=True)
class RandomProblem:
    """Independent `blocks` of one to three variables, side by side and seen in other `units`.

    They may be watched from a `turning` frame, on a clock that reads `began` at the start.
    """

    family: str
    seed: int
    kinds: tuple[str, ...]
    tol: float
    blocks: tuple[Model, ...] = field(repr=False)
    units: Units = field(repr=False)
    turning: Turning | None = field(default=None, repr=False)
    began: float = 0.0

    @cached_property
    def model(self) -> Model:
        """The whole problem in the user's units, with time counted from the start."""
        model = side_by_side(self.blocks)
        return self.units.convert(self.turning.watch(model) if self.turning else model)

    @cached_property
    def final_units(self) -> Units:
        """From the blocks' coordinates to the user's, at the end."""
        if self.turning is None:
            return self.units
        turn, centre = self.turning.pose(self.units.shift.new_tensor(self.blocks[0].end))
        return replace(self.units, rotation=turn, shift=self.units.shift + centre)

    @property
    def dimension(self) -> int:
        return len(self.units.lengths)

    @property
    def times(self) -> tuple[float, float]:
        return self.began, self.began + self.model.end

    @property
    def equation(self) -> Equation:
        model, rate = self.model, self.model.rate
        if self.began:
            return FokkerPlanck(self._delayed(model.drift), self._delayed(model.diffusion))
        if not model.advective:
            return FokkerPlanck(model.drift, model.diffusion)
        reaction = None if rate is None else lambda t, x, u: rate(t, x) * u
        return AdvectionDiffusionReaction(model.drift, model.diffusion, reaction)

    def _delayed(self, coefficient: Tensor | Coefficient) -> Tensor | Coefficient:
        if not callable(coefficient):
            return coefficient
        return lambda t, x: coefficient(t - self.began, x)

    def start(self) -> Distribution | Field:
        start, axes = self.model.start, list(map(_axis, self.model.axes))
        if start.shape == "point":
            return Field.from_point(start.means[0], Grid(axes))
        if all(isinstance(axis, OpenAxis) for axis in axes):
            return start.distribution()
        return Field.from_distribution(start.distribution(), Grid(axes))

    def solve(self) -> Solution:
        """Torchflow's solution, with no option but `tol`."""
        return CoordinateFlowSolver(self.equation, tol=self.tol)(self.start(), self.times)


def _axis(axis: Interval) -> OpenAxis | PeriodicAxis | WalledAxis:
    if axis.far_walls:
        return WalledAxis(*axis.far_walls)
    if axis.walled:
        walls = [end for end, x in zip(axis.ends, (axis.low, axis.high)) if math.isfinite(x)]
        boundary = axis.ends if len(walls) == 2 else walls[0]
        return WalledAxis(axis.low, axis.high, boundary=boundary)
    return OpenAxis() if axis.open else PeriodicAxis(axis.low, axis.high)
