"""One accepted step: try, judge, and try again with more fibres or more points.

Unless the user has chosen a scheme, Dormand-Prince serves while accuracy sets the step, and the
exponential stepper takes over once stability does.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.clock import MAX_TRIES
from torchflow.control import budget, refinement
from torchflow.control.reaching import with_bumps
from torchflow.control.refinement import Refinement
from torchflow.control.state import Interval, Plan, State
from torchflow.engines.base import Engine, Replay, Step
from torchflow.engines.collocation import derivative
from torchflow.engines.collocation.algorithm import SHORTFALL, SPARE, MovingFrameStep, Truncated
from torchflow.engines.collocation.explicit import RungeKutta
from torchflow.engines.collocation.exponential import Exponential
from torchflow.engines.collocation.memory import Memory, decode, encode
from torchflow.engines.collocation.reuse import Choice
from torchflow.engines.collocation.step_size import StepSearch, Trial, first_step
from torchflow.engines.collocation.system import Past, Stepper
from torchflow.errors import Breakdown
from torchflow.fields.storage import Record
from torchflow.flows.closure import Closure
from torchflow.flows.motion import Pose
from torchflow.integrate.runge_kutta import DORMAND_PRINCE, clamp_inside
from torchflow.operators.sample import Sample, fibres_for, least_oversampling
from torchflow.space import resolution
from torchflow.space.line import Lines
from torchflow.tensor.rounding import canonical, round_train
from torchflow.tensor.tangent import TangentSpace

_ACCURATE, _STIFF = RungeKutta("dopri5", DORMAND_PRINCE), Exponential()
_FULL_ATTEMPTS = 4  # after which the step is halved too
_FIRST_OVERSAMPLING = 2  # times the usual: a start of low rank says little of where to look
_HELD = 0.002  # Σ is solved for again once v has changed by this share
_MAX_LEAKS = 2  # refinements in one step
_SURVEY_EVERY = 16  # steps between looks at the coefficients between the nodes
_OVERRUN = 6.0  # times the target tail: a step that ends above this is taken again
_FEW_STEPS = 60.0  # the run's duration times the stiffness, under which explicit steps are few
# The step times the stiffness: explicit steps stall near the first, and none is stable past the
# second.
_STALLED, _UNSTABLE = 1.3, 5.0


class CollocationEngine(Engine):
    """Takes any equation, so it never declines. `stepper=None` chooses one step by step."""

    name = "collocation"
    step_cost = 0.025

    def __init__(self, stepper: Stepper | None) -> None:
        self._stepper = stepper

    def needs_smoothness(self, plan: Plan) -> bool:
        return True

    @torch.no_grad()
    def step(self, plan: Plan, state: State, memory: Memory | None, interval: Interval) -> Step:
        return _Attempts(plan, state, memory, interval, self._stepper).run()

    def encode(self, memory: Memory) -> Record:
        return encode(memory)

    def decode(self, record: Record, like: Tensor) -> Memory:
        return decode(record, like)


class _Attempts:
    def __init__(
        self,
        plan: Plan,
        state: State,
        kept: Memory | None,
        interval: Interval,
        stepper: Stepper | None,
    ) -> None:
        self.plan, self.state, self.interval, self.stepper = plan, state, interval, stepper
        many = (_FIRST_OVERSAMPLING * least_oversampling(plan.dimension),) * (plan.dimension - 1)
        self.first, self.memory = kept is None, kept or Memory(oversampling=many)
        self.inputs = [state.expansion.train, *(past.train for past in self.memory.history)]
        self.field, steps = Refinement(plan, state.expansion, self.memory.least), state.totals.steps
        if (space := self.memory.space) and space.cores is self.inputs[0].cores:
            self.field.space = space
        now = clamp_inside(state.t, *interval, self.inputs[0].eps)
        self.field.adapt(now, steps)
        self.basis_chart, self.rejected, self.leaks = state.expansion.chart, 0, 0
        if fed := with_bumps(plan, self.field.expansion):
            self.memory, self.basis_chart = replace(self.memory, basis=fed.train), fed.chart
        if self.first or steps & (steps - 1) == 0 or steps % _SURVEY_EVERY == 0:
            self.field.resolve_coefficients(now, fed)

    def _start(self, attempt: int) -> MovingFrameStep:
        field, kept, state = self.field, self.memory, self.state
        plan, expansion, basis = self.plan, field.expansion, field.expansion.train
        if kept.basis:
            basis = kept.basis
            if field.lines != self.basis_chart.lines:
                basis = canonical(self.basis_chart.transfer(basis, field.lines))
        choice = None if attempt or field.maps or kept.basis else kept.choice
        if choice and (dynamics := choice.resumed(plan, expansion.chart, self.interval)):
            self.choice, fibres = choice, dynamics.fibres
        else:
            dynamics, seed = None, 64 * state.totals.steps + attempt
            origin = Past(state.t, basis, Pose(expansion.chart.frame))
            self.choice = Choice(origin, kept.oversampling, seed)
            space = TangentSpace(basis) if kept.basis else field.space
            fibres = fibres_for(space, kept.oversampling, seed)
        sample = Sample(
            plan, state.t, self.interval, expansion, field.space, fibres, kept.stiff, dynamics
        )
        # A multistep scheme advances Γ too, and needs a Σ that changes smoothly.
        held = (
            dynamics is not None
            and self.choice.change < _HELD
            and not (self.stepper and self.stepper.memory)
        )
        recent = self.choice.origin.pose if held else None
        start = MovingFrameStep(sample, basis, () if field.maps else kept.history, recent)
        if dynamics is None:
            self.choice = replace(self.choice, origin=replace(origin, pose=start.motion.start))
        if self.first and not (self.stepper or kept.stiff or isinstance(start.motion, Closure)):
            reach = first_step(self.plan, start.tendency.speed) * start.tendency.stiffness
            if start.tendency.separable or (self.plan.model.diffusive and reach > _UNSTABLE):
                self.memory = replace(kept, stiff=True)
                return self._start(attempt)
        return start

    def run(self) -> Step:
        plan = self.plan
        for attempt in range(MAX_TRIES):
            start = self._start(attempt)
            source, parameters = derivative.perturbation(start.sample)
            search = StepSearch(start, self.interval[1], source)
            stepper = self.stepper or (_STIFF if self.memory.stiff else _ACCURATE)
            if plan.dt:
                trial = search.fixed(stepper, plan.dt, self.state.totals, self.memory.last_error)
            else:
                trial = search.adaptive(stepper, self.memory.step)
            result = start.truncate(trial.proposal, trial.delta)
            self.rejected += trial.rejected
            if not self._must_repeat(start, trial, result):
                step = self._accepted(start, trial, result)
                if not plan.perturbation:
                    return step
                outputs = [step.expansion.train, *(past.train for past in step.memory.history)]
                replay = derivative.replay(
                    start, trial, source, self.field.maps, outputs[0], parameters
                )
                return replace(step, replay=Replay(self.inputs, outputs, replay, parameters))
            shorter = abs(trial.h) / (2 if attempt >= _FULL_ATTEMPTS else 1)
            self.memory, self.rejected = replace(self.memory, step=shorter), self.rejected + 1
        raise Breakdown("the ranks and points did not settle in a step", "Raise tol or lower dt")

    def _must_repeat(self, start: MovingFrameStep, trial: Trial, result: Truncated) -> bool:
        """Whether the step needs more fibres or more points, which it then gets."""
        gaps, rounded = trial.proposal.shortfall, result.rounded
        limit = SHORTFALL * trial.delta * math.sqrt(len(gaps))
        if max(rounded.needed, default=1) > self.plan.max_rank and rounded.discarded > limit:
            self._require_bearable(rounded.discarded, max(rounded.needed))
            return False
        # Among many bonds one is always unlucky, so they are judged together first.
        undersampled = [math.hypot(*gaps) > limit and gap > SHORTFALL * trial.delta for gap in gaps]
        lines = self._refined_lines(start, result)
        if lines == self.field.lines and not any(undersampled):
            return False
        bonds = zip(self.memory.oversampling, undersampled, rounded.needed, strict=True)
        more = tuple(min(e + max(2, e // 2), r + 8) if short else e for e, short, r in bonds)
        # The failed step's result shows where the solution is going.
        ahead = trial.proposal.basis or trial.proposal.train
        most = max(start.basis.ranks) * 3 // 2 + 4
        basis = round_train(ahead, result.threshold, spare=SPARE, max_rank=most).train
        self.memory = replace(self.memory, oversampling=more, basis=basis)
        self.basis_chart = self.field.expansion.chart
        self.field.move_to(lines)
        return True

    def _refined_lines(self, start: MovingFrameStep, result: Truncated) -> Lines:
        plan, lines, profiles = self.plan, self.field.lines, result.space.profiles
        target = budget.tail_target(plan, result.expansion.chart)
        tails = list(map(resolution.spectral_tail, lines, profiles))
        excesses = [tail / (_OVERRUN * target) for tail in tails]
        watched = not plan.dt and start.sample.conserves_mass and self.leaks < _MAX_LEAKS
        if (
            max(excesses) <= 1
            and watched
            and budget.leaks(plan, self.field.expansion, result.expansion)
        ):
            excesses, self.leaks = [10 * tail / max(tails) for tail in tails], self.leaks + 1
        parts = zip(lines, start.sample.profiles, profiles, excesses, strict=True)
        return tuple(
            refinement.enlarged(*part, target) if part[-1] > 1 else part[0] for part in parts
        )

    def _require_bearable(self, discarded: float, needed: int) -> None:
        """Raise if keeping to max_rank costs more than tol."""
        plan, totals = self.plan, self.state.totals
        # Such losses have the same direction at each step, so they add up in full.
        total = math.sqrt((totals.rank_error + discarded**2) * (totals.steps + 1))
        if (loss := discarded if plan.dt else total / 3) > plan.tol:
            raise budget.rank_exceeded(plan, totals, needed, loss)

    def _space_error(self, start: MovingFrameStep, result: Truncated) -> float:
        plan, chart = self.plan, result.expansion.chart
        condition = chart.frame.condition(chart.placement[1])
        precise = condition * chart.eps < max(plan.tol, 1e3 * chart.eps) * 3
        if not (precise and math.isfinite(chart.log_volume)):
            raise Breakdown(
                f"the frame's condition number has reached {condition:.1e}: the solution is too "
                "thin for this precision",
                "Stop earlier, raise tol, or add diffusion",
            )
        try:
            return refinement.space_error(plan, chart, result.space.profiles)
        except Breakdown as error:
            if plan.dt is None or plan.dt * start.tendency.stiffness < 1:
                raise
            remedy = f"{error.remedy}; or lower dt, as the step may be unstable"
            raise Breakdown(error.cause, remedy) from None

    def _stability_limits(self, start: MovingFrameStep, trial: Trial) -> bool:
        """Whether the automatic scheme's next step would be set by stability, not by accuracy."""
        if self.stepper or trial.stepper.holds or not self.plan.model.diffusive:
            return False
        stiffness, growing = start.tendency.stiffness, trial.next_step >= 2 * abs(trial.h)
        many = self.plan.duration * stiffness > _FEW_STEPS
        return many and trial.next_step * stiffness > (_UNSTABLE if growing else _STALLED)

    def _accepted(self, start: MovingFrameStep, trial: Trial, result: Truncated) -> Step:
        plan, h, proposal, rounded = self.plan, trial.h, trial.proposal, result.rounded
        space_error = self._space_error(start, result)
        time_error = proposal.error or (self.memory.last_error * abs(h) if plan.dt else 0.0)
        least, basis = least_oversampling(plan.dimension), None
        bonds = zip(self.memory.oversampling, proposal.shortfall, rounded.needed, strict=True)
        oversampling = tuple(
            min(max(extra + (gap > 2 * trial.delta) - (gap < trial.delta), least), 4 + rank // 2)
            for extra, gap, rank in bonds
        )
        if trial.stepper.stiff and proposal.basis is not None:
            coarse = 2 * SHORTFALL * trial.delta * math.sqrt(len(oversampling))
            most = max(rounded.train.ranks) * 3 // 2 + 2
            basis = round_train(proposal.basis, coarse, spare=SPARE, max_rank=most).train
        # A coefficient may jump at an output time, and the past then says nothing.
        lasting = h != self.interval[1] - self.state.t or plan.model.autonomous
        past = Past(self.state.t, self.field.expansion.train, start.motion.start)
        choice = replace(
            self.choice,
            steps=self.choice.steps + 1,
            change=self.choice.change + abs(h) * start.tendency.speed,
            dynamics=start.sample.dynamics,
        )
        fitted = max(proposal.shortfall, default=0.0) < 2 * trial.delta
        lasts = fitted and choice.lasts(plan, rounded.train, oversampling, self.state.totals.steps)
        kept = replace(
            self.memory,
            step=trial.next_step,
            last_error=time_error / abs(h),
            oversampling=oversampling,
            least=self.field.least,
            stiff=self.memory.stiff or self._stability_limits(start, trial),
            basis=basis,
            history=(past, *start.history)[: trial.stepper.memory if lasting else 0],
            choice=choice if lasts else None,
            space=result.space,
        )
        # A fixed step tolerates ripples at a box's edges. Their mass is no fault of the interior's.
        boxed = any(line.basis.kind == "box" for line in self.field.lines)
        rippled = plan.dt is not None and boxed and space_error > plan.tol
        return Step(
            result.expansion,
            h,
            kept,
            start.sample.conserves_mass and not rippled,
            time_error,
            rounded.discarded,
            space_error,
            rejected=self.rejected,
            stiff=trial.stepper.stiff,
            sampling_error=0.0 if plan.dt else math.hypot(*proposal.shortfall),
        )
