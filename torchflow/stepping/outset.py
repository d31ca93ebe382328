"""The first evaluation of a step, from which its frame motion and its system are made."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchflow.errors import Breakdown
from torchflow.flows.base import Situation
from torchflow.flows.motion import Pose
from torchflow.ode import clamp_inside
from torchflow.randomness import Randomness
from torchflow.stepping import mean_field, sealing
from torchflow.stepping.dynamics import Derivatives, Dynamics
from torchflow.stepping.state import Plan, Replay, State
from torchflow.stepping.system import Stepper, System
from torchflow.tensor import dither
from torchflow.tensor.cross import rebuild
from torchflow.tensor.fibres import Fibres
from torchflow.tensor.rounding import round_train
from torchflow.tensor.tangent import TangentSpace, follow
from torchflow.tensor.train import Cores, Train, sum_along

_MILD = 3.0  # a drift that squeezes by fewer e-folds in the whole run needs no seal
# A step holds several arrays of this many numbers: about 5 GB in all.
_MAX_COORDINATES = 80_000_000


@dataclass(eq=False)
class Outset:
    """A state, sampled on fibres chosen from its guide. Any step size can be tried from it."""

    plan: Plan
    state: State
    space: TangentSpace
    extra: tuple[int, ...]
    interval: tuple[float, float]
    attempt: int

    def __post_init__(self) -> None:
        plan, state, chart = self.plan, self.state, self.state.expansion.chart
        train = state.expansion.train
        self.guide = state.guide or train
        space = self.space if self.guide is train else TangentSpace(self.guide)
        self.fibres = Fibres(space, self.extra, Randomness(64 * state.tally.steps + self.attempt))
        if sum(self.fibres.sizes) * chart.dimension > _MAX_COORDINATES:
            raise Breakdown(
                f"a step at ranks up to {max(self.guide.ranks)} would pass the memory limit",
                "Raise tol, or try another flow",
            )
        self.dynamics = self._dynamics()
        self.dynamics.operators(state.t, chart.frame, audit=True)
        kept: list[Derivatives] = []
        self.values, rate = self.dynamics.rate(
            train.cores, state.t, Pose(chart.frame), train.log_scale, kept
        )
        self.operators = self.dynamics.linearized(state.t, chart.frame, train.log_scale, kept)
        situation = Situation(
            plan.model,
            chart,
            self.space,
            self.fibres,
            state.t,
            self.interval,
            max(plan.tol / 100, 100 * chart.eps),
            state.control.stiff,
            self.values,
            rate,
            self.dynamics.points,
            [found[1] for found in kept],
            [op.velocity for op in self.operators],
        )
        if not rate.sum().isfinite():
            raise Breakdown(
                "the solution's rate of change is not finite: it blows up", "Stop earlier"
            )
        self.still_speed = situation.change(rate)
        self.motion = plan.flow.motion(situation)
        rate = situation.rate_in(self.motion.start)
        growth = float((rate @ self.values) / (self.values @ self.values))
        self.growth = growth - self.motion.start.gain_rate
        self.first = rate - growth * self.values
        self.speed = float(self.first.norm() / self.values.norm())
        self.leaves: list[Tensor] = []
        self.nudge = self._nudge() if plan.nudge else None

    def _dynamics(self) -> Dynamics:
        plan, lines = self.plan, self.state.expansion.chart.lines
        return Dynamics(plan.model, lines, self.fibres, self.interval, 3 * (plan.tol + plan.nudge))

    def _nudge(self) -> Cores | None:
        """The rate's response to a random change of the parameters, as a small train."""
        train, state = self.state.expansion.train, self.state
        with torch.enable_grad():
            rate = self._dynamics().rate(
                train.cores, state.t, Pose(state.expansion.chart.frame), train.log_scale
            )[1]
            # Leaves made on the way, such as the points, are new in a second call.
            now = rate.new_tensor(clamp_inside(state.t, *self.interval, train.eps))
            x = state.expansion.chart.frame.place(self.dynamics.points[0].T[: len(train.cores) + 1])
            again = [
                leaf
                for part in self.plan.model.coefficients(now, x).values()
                for leaf in dither.leaves(part)
            ]
            self.leaves = [
                leaf for leaf in dither.leaves(rate) if any(leaf is other for other in again)
            ]
            if not self.leaves:
                return None
            change = dither.response(rate, self.leaves) * self.values.norm()
        cores = rebuild(self.fibres, change, 1e-4).cores
        return Train(cores).times(self.plan.nudge / self.plan.duration).cores

    def require_sound(self, h: float) -> None:
        """Name a coefficient that goes bad within a failed step, as its likeliest cause."""
        state, train = self.state, self.state.expansion.train
        self.dynamics.rate(
            train.cores, state.t + h, Pose(state.expansion.chart.frame), train.log_scale
        )

    @cached_property
    def stiffness(self) -> float:
        return mean_field.stiffness(self.dynamics, self.operators, self.motion.start)

    @cached_property
    def _averages(self) -> list[mean_field.Averages]:
        return mean_field.averages(self.dynamics, self.operators, self.motion.start, self.values)

    @cached_property
    def means(self) -> list[Tensor]:
        lines, profiles = self.dynamics.lines, self.space.profiles
        return list(map(mean_field.mean_operator, lines, self._averages, profiles))

    @cached_property
    def seals(self) -> list[Tensor] | None:
        """A fixed step gets none, as they could move its limit of stability."""
        lines = self.dynamics.lines
        if self.plan.dt or not (self.dynamics.in_flux_form and any(map(sealing.applies, lines))):
            return None
        pairs = list(zip(lines, self._averages, strict=True))
        squeeze = max(sealing.squeeze(line, mean.velocity) for line, mean in pairs)
        if squeeze * self.plan.duration < _MILD:
            return None
        return [sealing.correction(line, mean.velocity, mean.diffusivity) for line, mean in pairs]

    @cached_property
    def conserving(self) -> bool:
        """Whether mass is conserved, and is large enough to steer by: v has one sign."""
        low, high = torch.stack(self.values.aminmax()).tolist()
        one_signed = min(-low, high) < 0.02 * max(-low, high) + 10 * self.plan.tol
        closed = not any(line.absorbs for line in self.dynamics.lines)
        return self.dynamics.in_flux_form and closed and one_signed

    @property
    def separable(self) -> bool:
        """Whether the axes evolve independently, and a still frame would do: the exponential
        stepper is then exact."""
        if not self.plan.model.autonomous:
            return False
        remainder = self.first - self.fibres.sample(
            sum_along(self.means, self.state.expansion.train).cores
        )
        remainder = remainder - self.values * (remainder @ self.values) / (
            self.values @ self.values
        )
        return float(remainder.norm()) < 1e-3 * float(self.first.norm())

    def slack(self, remaining: float) -> list[float]:
        """For each line, how far its tail may pass its target. At a wall, a start that breaks the
        boundary condition has a rough tail, which diffusion removes before the next output."""
        lines = self.dynamics.lines
        if all(line.free or line.basis.kind == "periodic" for line in lines):
            return [1.0] * len(lines)
        rates = mean_field.damping(lines, self.operators)
        walled = (line.absorbs or line.reflects for line in lines)
        return [
            min(1 + wall * rate * remaining / 4, 1e3)
            for wall, rate in zip(walled, rates, strict=True)
        ]

    def system(self, floor: float, stiff: bool) -> System:
        state = self.state
        nudge = None if self.nudge is None else self.fibres.sample(self.nudge)
        first = self.first if nudge is None else self.first + nudge
        if self.seals and not stiff:
            first = first + self.fibres.sample(sum_along(self.seals, state.expansion.train).cores)
        return System(
            self.dynamics,
            self.motion,
            state.t,
            state.expansion.train,
            self.values,
            first,
            self.growth,
            floor,
            self.guide,
            state.history,
            nudge,
            self.means if stiff else None,
            self.seals,
        )

    def replay(self, system: System, stepper: Stepper, h: float, result: Train) -> Replay:
        """The accepted step as a function of its trains. It keeps no sample of this outset."""
        dynamics, nudge, expected = system.dynamics, self.nudge, float(system.first.norm())
        arguments = dynamics.model, dynamics.lines, self.fibres, self.interval, dynamics.negligible
        empty = self.values.new_empty(0)
        bare = replace(system, dynamics=None, start=empty, first=empty, nudge=None)  # type: ignore[arg-type]
        scale = float(self.values.norm()) * (self.stiffness + abs(self.growth))

        def replay(trains: list[Train]) -> list[Train]:
            fresh = Dynamics(*arguments)
            history = tuple(
                replace(past, train=train)
                for past, train in zip(bare.history, trains[1:], strict=True)
            )
            again = replace(
                bare,
                dynamics=fresh,
                train=trains[0],
                start=fresh.fibres.sample(trains[0].cores),
                history=history,
                nudge=None if nudge is None else fresh.fibres.sample(nudge),
            )
            again = replace(again, first=again.rate(trains[0].cores, 0.0))
            if not math.isclose(
                float(again.first.detach().norm()), expected, abs_tol=result.eps**0.6 * scale
            ):
                raise RuntimeError(
                    "the equation's coefficients changed between the solve and its backward pass"
                )
            return [follow(stepper.step(again, h, False).train, result), *trains[: stepper.memory]]

        return replay


def normal_norm(plan: Plan, state: State, interval: tuple[float, float], tol: float) -> float:
    """The norm of v_t's part normal to the manifold of v's ranks at `tol`, for ‖v‖ = 1."""
    train = round_train(state.expansion.train, tol).train
    space, guide = TangentSpace(train), state.expansion.train
    trimmed = replace(state, expansion=replace(state.expansion, train=train), guide=guide)
    extra = tuple(4 + rank // 2 for rank in guide.ranks[1:-1])
    outset = Outset(replace(plan, nudge=0.0), trimmed, space, extra, interval, 0)
    return space.normal_norm(Train(rebuild(outset.fibres, outset.first, 0.0).cores))
