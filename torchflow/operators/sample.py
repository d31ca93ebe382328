"""A field and its rate of change G(v) on fibres, in a frame held still."""

from functools import cached_property

import torch
from torch import Tensor

from torchflow.calculus import not_differentiable
from torchflow.control.state import Interval, Plan
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.signs import one_signed
from torchflow.flows.base import Situation
from torchflow.flows.motion import Pose
from torchflow.operators import axis_averages
from torchflow.operators.dynamics import Derivatives, Dynamics
from torchflow.randomness import Randomness
from torchflow.tensor.fibres import Fibres
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import sum_along

_MAX_COORDINATES = 80_000_000  # a step holds several arrays of this many numbers: about 5 GB
_FRAME_ACCURACY = 0.01  # of tol: what a frame's own integration may err by
_SEPARABLE = 1e-3  # of the rate: the most that may be left beside the axes' own operators


def least_oversampling(dimension: int) -> int:
    """The fewest random fibres at a bond. A short train has few bonds to notice a new direction,
    and more fibres cost it little."""
    return 4 if dimension <= 4 else 2


def fibres_for(space: TangentSpace, oversampling: tuple[int, ...], seed: int) -> Fibres:
    fibres = Fibres(space, oversampling, Randomness(seed))
    if sum(fibres.sizes) * len(space.right) > _MAX_COORDINATES:
        raise Breakdown(
            f"a step at ranks up to {max(map(len, space.right))} would pass the memory limit",
            "Raise tol, or try another flow",
        )
    return fibres


class Sample:
    """`values` [N] of v and `rate` [N] of G(v). A flow is shown them as the `situation`.

    An earlier step's `dynamics` on the same fibres spare the audit of the coefficients.
    """

    def __init__(
        self,
        plan: Plan,
        t: float,
        interval: Interval,
        expansion: Expansion,
        space: TangentSpace,
        fibres: Fibres,
        stiff: bool = False,
        dynamics: Dynamics | None = None,
    ) -> None:
        # Differences give the drift no second derivative, which a gradient would need.
        learning = plan.perturbation or torch.is_grad_enabled()
        if not plan.model.differentiable or (plan.model.opaque and learning):
            raise not_differentiable(plan.model.opaque)
        self.plan, self.t, self.expansion, self.fibres = plan, t, expansion, fibres
        self.profiles = space.profiles
        train, chart = expansion.train, expansion.chart
        fresh = dynamics is None
        self.dynamics = dynamics = dynamics or Dynamics(plan, chart.lines, fibres, interval)
        dynamics.operators(t, chart.frame, audit=fresh)
        jets: list[Derivatives] = []
        self.values, self.rate = dynamics.rate(
            train.cores, t, Pose(chart.frame), train.log_scale, jets
        )
        if not self.rate.sum().isfinite():
            raise Breakdown(
                "the solution's rate of change is not finite: it blows up", "Stop earlier"
            )
        self.operators = dynamics.linearized(t, chart.frame, train.log_scale, jets)
        self.situation = Situation(
            plan.model,
            chart,
            space,
            fibres,
            t,
            interval,
            max(_FRAME_ACCURACY * plan.tol, 100 * chart.eps),
            stiff,
            self.values,
            self.rate,
            dynamics.points,
            [found[1] for found in jets],
            [operator.velocity for operator in self.operators],
            plan.outputs[:1] != (t,),
        )

    @cached_property
    def conserves_mass(self) -> bool:
        """Whether mass is conserved, and is large enough to steer by: v has one sign."""
        closed = not any(line.absorbs for line in self.dynamics.lines)
        return bool(
            self.dynamics.in_flux_form and closed and one_signed(self.values, self.plan.tol)
        )


class Tendency:
    """v_t = G(v) − ẏ·∇v in a moving frame, as `growth` · v + `rate`, with `rate` normal to v."""

    def __init__(self, sample: Sample, pose: Pose) -> None:
        self.sample, self.pose = sample, pose
        values, whole = sample.values, sample.situation.rate_in(pose)
        self.growth = float((whole @ values) / (values @ values))
        self.rate = whole - self.growth * values
        self.speed = float(self.rate.norm() / values.norm())

    @cached_property
    def stiffness(self) -> float:
        return axis_averages.stiffness(self.sample.dynamics, self.sample.operators, self.pose)

    @cached_property
    def averages(self) -> list[axis_averages.Averages]:
        sample = self.sample
        return axis_averages.averages(sample.dynamics, sample.operators, self.pose, sample.values)

    @cached_property
    def means(self) -> list[Tensor]:
        """Each axis's own operator [n, n]."""
        lines, profiles = self.sample.dynamics.lines, self.sample.profiles
        return list(map(axis_averages.mean_operator, lines, self.averages, profiles))

    @property
    def separable(self) -> bool:
        """Whether the axes evolve independently: the exponential stepper is then exact."""
        sample = self.sample
        if not sample.plan.model.autonomous:
            return False
        rest = self.rate - sample.fibres.sample(sum_along(self.means, sample.expansion.train).cores)
        return sample.situation.change(rest) < _SEPARABLE * self.speed
