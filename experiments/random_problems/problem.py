"""A random problem, and its statement in the solver's terms."""

import math
from dataclasses import dataclass, field
from functools import cached_property

from torch.distributions import Distribution

from experiments.random_problems.embedding import Units, side_by_side
from experiments.random_problems.model import Interval, Model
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


@dataclass(frozen=True)
class RandomProblem:
    """Independent `blocks` of one to three variables, side by side and seen in other `units`."""

    family: str
    seed: int
    kinds: tuple[str, ...]
    tol: float
    blocks: tuple[Model, ...] = field(repr=False)
    units: Units = field(repr=False)

    @cached_property
    def model(self) -> Model:
        """The whole problem in the user's units, which is all that the solver sees."""
        return self.units.convert(side_by_side(self.blocks))

    @property
    def dimension(self) -> int:
        return len(self.units.lengths)

    @property
    def times(self) -> tuple[float, float]:
        return 0.0, self.model.end

    @property
    def equation(self) -> Equation:
        model, rate = self.model, self.model.rate
        if not model.advective:
            return FokkerPlanck(model.drift, model.diffusion)
        reaction = None if rate is None else lambda t, x, u: rate(t, x) * u
        return AdvectionDiffusionReaction(model.drift, model.diffusion, reaction)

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
        boundary = axis.ends if math.isfinite(axis.high) else axis.ends[0]
        return WalledAxis(axis.low, axis.high, boundary=boundary)
    return OpenAxis() if axis.open else PeriodicAxis(axis.low, axis.high)
