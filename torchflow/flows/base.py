"""What a flow is, and what it is shown."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchflow.equations.model import Model
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import refitting
from torchflow.fields.fitting.approximation import Effort
from torchflow.flows.motion import Interval, Motion, Pose
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.space.characteristic import CharacteristicFrame
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.resolution import shape_of
from torchflow.tensor.fibres import Fibres
from torchflow.tensor.tangent import TangentSpace

_SOME = 256  # points in each group of fibres


@dataclass(frozen=True, eq=False)
class Situation:
    """The solution at the start of a step, sampled on fibres, in a frame held still."""

    model: Model
    chart: Chart
    space: TangentSpace
    fibres: Fibres
    t: float
    interval: Interval
    accuracy: float  # what a frame's own integration may err by
    stiff: bool
    values: Tensor  # v [N]
    rate: Tensor  # v_t [N]
    points: list[Tensor]  # y [d, N], by group
    gradients: list[Tensor]  # ∇v [d, N], by group
    velocities: list[Tensor]  # the equation's own transport in y [d, N], by group
    under_way: bool = False  # the run has left its start

    def some_points(self) -> tuple[Tensor, Tensor]:
        """The time, and a few of the fibres' points x [N, d]."""
        y = torch.cat([part[:, :: part.shape[1] // _SOME | 1] for part in self.points], 1)
        now = y.new_tensor(clamp_inside(self.t, *self.interval, self.chart.eps))
        return now, self.chart.frame.place(y.T)

    @cached_property
    def shape(self) -> tuple[Tensor, Tensor]:
        """The centre and the width [d] of v² along each axis."""
        return shape_of(self.chart.lines, self.space.profiles)

    @cached_property
    def free(self) -> Tensor:
        """1 for each axis that a frame may move, else 0."""
        return self.values.new_tensor([line.free for line in self.chart.lines])

    def transported(self, velocities: list[Tensor]) -> Tensor:
        """velocity · ∇v [N]."""
        return torch.cat([(a * b).sum(0) for a, b in zip(velocities, self.gradients, strict=True)])

    def rate_in(self, pose: Pose) -> Tensor:
        """v_t [N] in a moving frame."""
        velocities = [v for y in self.points if (v := pose.velocity(y)) is not None]
        return self.rate - self.transported(velocities) if velocities else self.rate

    def change(self, rate: Tensor) -> float:
        """The relative size of `rate`, less any part that only scales v."""
        growth = (rate @ self.values) / (self.values @ self.values)
        return float((rate - growth * self.values).norm() / self.values.norm())

    def slows(self, pose: Pose, share: float, than: Pose | None = None) -> bool:
        """Whether a moving frame leaves less than this share of v's change in a still one, or in
        the one that moves as `than`."""
        before = self.rate if than is None else self.rate_in(than)
        return self.change(self.rate_in(pose)) < share * self.change(before)


class Flow:
    """A rule for the frame's velocity. This one keeps the frame still."""

    name = "cartesian"
    follows = False  # the frame, and a box with it, is placed on the solution
    needs_free_axes = False
    max_dimension: int | None = None
    differentiable = False  # the frame itself carries the derivative of the solution
    turns = steadies = False  # as in `AutoFlow`
    mixes: bool | None = None

    def __repr__(self) -> str:
        return self.name

    @property
    def insists(self) -> bool:
        """Whether the frame must move as `motion` says, even where a still one is faster."""
        return type(self) is not Flow

    def check(self, chart: Chart) -> None:
        if self.needs_free_axes and not all(line.free for line in chart.lines):
            raise ValueError(
                f"flow={self.name!r} would move a wall or break a period of this grid; use "
                "'auto', 'affine' or 'cartesian'"
            )
        if self.max_dimension and chart.dimension > self.max_dimension:
            raise ValueError(
                f"flow={self.name!r} stops at d = {self.max_dimension}, got d = {chart.dimension}; "
                "use 'affine' or 'auto'"
            )

    def prepare(
        self, start: Expansion, model: Model, t: float, tol: float, effort: Effort
    ) -> Expansion:
        """The start, in a frame that this flow can move."""
        chart = start.chart
        if not (chart.frame.affine and chart.frame.diagonal and (chart.frame.matrix >= 0).all()):
            own = Frame.identity(chart.dimension, chart.like)
            boxed = all(line.basis.kind != "open" for line in chart.lines)
            start = refitting.in_frame(
                start, own, tol, effort, chart if boxed and chart.frame.affine else None
            )
        return replace(start, chart=start.chart.linearized())

    def motion(self, situation: Situation) -> Motion:
        return Motion(Pose(situation.chart.frame))

    def continued(self, situation: Situation, recent: Pose) -> Motion:
        """The motion, where v has hardly changed since this flow chose the `recent` pose."""
        return self.motion(situation)


def steppable(start: Expansion, effort: Effort, curved: bool = False) -> Expansion:
    """The start in a frame that has a velocity: affine, or polynomial if `curved`."""
    frame = start.chart.frame
    if frame.affine or (curved and not isinstance(frame, CharacteristicFrame)):
        return start
    try:
        return refitting.flattened(start, effort)
    except Breakdown as error:
        raise Breakdown(error.cause, "Go on in the flow that made the start") from None
