"""Find a step whose time error is within the budget."""

import math
from dataclasses import dataclass

import torch

from torchflow.clock import MAX_TRIES
from torchflow.control import budget
from torchflow.control.state import Plan, Totals
from torchflow.engines.collocation.algorithm import MovingFrameStep
from torchflow.engines.collocation.explicit import Hold
from torchflow.engines.collocation.system import Proposal, Stepper, System
from torchflow.errors import Breakdown, UndefinedCoefficient
from torchflow.integrate.runge_kutta import step_factor
from torchflow.tensor.train import Cores

_ESTIMATE_EVERY = 8  # fixed steps, if their error is smooth or they are over `_MANY_STEPS`
_MANY_STEPS = 500
_SMALL = 1e-3  # an error over the whole run, far from `_GROSS`
_GROSS = 0.2  # a fixed step is the user's own choice of accuracy, refused only for such an error
_AT_REST = 1 / 30  # of tol: a solution that would change less in the whole run is held still
# A perturbation mixes all the parameters, and each one's part has to survive truncation.
_PERTURBED_SHARE = 0.07
# Of tol, in one step: the fibres may miss several times what is truncated, and few long steps have
# no later ones to find that.
_MOST_SHARE = 0.1
_FAULTS = (FloatingPointError, torch.linalg.LinAlgError, Breakdown)


@dataclass(frozen=True)
class Trial:
    stepper: Stepper
    system: System
    proposal: Proposal
    h: float
    delta: float  # what the step may discard at each bond
    next_step: float
    rejected: int = 0


def _allowed_error(plan: Plan, h: float, stepper: Stepper) -> float:
    """An estimate of lower order than the result overstates it, so such steps share `tol` in
    squares. The floors let a step cross a jump in a coefficient."""
    share = abs(h) / plan.duration
    if stepper.extrapolates:
        return plan.tol * max(math.sqrt(share), 0.03)
    return plan.tol * max(2 * share, 1e-4) * (0.1 if stepper.holds else 1)


def _truncation(plan: Plan, h: float, eps: float) -> float:
    share = (
        0.2 * math.sqrt(min(plan.dt / plan.duration, 0.1))
        if plan.dt
        else min(max(3 * abs(h) / plan.duration, 0.01), _MOST_SHARE)
    )
    share *= _PERTURBED_SHARE if plan.perturbation else 1
    return max(plan.tol * share / math.sqrt(max(plan.dimension - 1, 1)), 30 * eps)


def first_step(plan: Plan, speed: float) -> float:
    # The first step's fibres have not yet met the perturbation's directions, so little rests on it.
    longest = plan.longest_step / (40 if plan.perturbation else 4)
    return min(longest, plan.tol**0.2 / (speed + 1e-300) / 2)


@dataclass(frozen=True)
class StepSearch:
    """Tries steps from one start toward the time `end`."""

    start: MovingFrameStep
    end: float
    source: Cores | None

    def _take(self, stepper: Stepper, h: float, estimate: bool) -> tuple[System, Proposal, float]:
        sample = self.start.sample
        delta = _truncation(sample.plan, h, sample.expansion.chart.eps)
        system = self.start.system(delta, stepper.stiff, self.source)
        return system, self.start.step(system, stepper, h, estimate), delta

    def _require_sound(self, h: float) -> None:
        """Name a coefficient that goes bad within a failed step, as its likeliest cause."""
        sample, train = self.start.sample, self.start.sample.expansion.train
        sample.dynamics.rate(train.cores, sample.t + h, self.start.motion.start, train.log_scale)

    def fixed(self, stepper: Stepper, dt: float, totals: Totals, last_error: float) -> Trial:
        """`last_error` is the latest estimate, per unit time."""
        plan, t = self.start.sample.plan, self.start.sample.t
        h = budget.within(dt, self.end - t, fixed=True)
        # A steady, linear equation's small error changes smoothly, unless the step is unstable. The
        # estimate before an output would show that.
        smooth = plan.model.autonomous and plan.model.linear and last_error * plan.duration < _SMALL
        sudden = not smooth or h == self.end - t or totals.steps < _ESTIMATE_EVERY
        estimate = totals.steps % _ESTIMATE_EVERY == 0 or (
            sudden and plan.duration < _MANY_STEPS * dt
        )
        try:
            system, proposal, delta = self._take(stepper, h, estimate)
            if totals.time_error + proposal.error + abs(totals.mass_correction) < _GROSS:
                return Trial(stepper, system, proposal, h, delta, dt)
        except UndefinedCoefficient:
            raise
        except _FAULTS:
            pass
        self._require_sound(h)
        raise Breakdown(
            f"the fixed step dt = {dt:g} is unstable or far too long, or the solution blows up",
            "Lower dt, or leave it to the solver",
        )

    def adaptive(self, stepper: Stepper, step: float) -> Trial:
        """Shorten `step`, or the first step if it is 0, until it passes."""
        sample, tendency = self.start.sample, self.start.tendency
        plan = sample.plan
        at_rest = tendency.speed * plan.duration < _AT_REST * plan.tol
        scheme = Hold() if at_rest and not (plan.method or plan.perturbation) else stepper
        step = step or first_step(plan, tendency.speed)
        failure = Breakdown(
            "the step size collapsed: the solution blows up, or a coefficient is singular or too "
            "rough",
            "Stop before that time, or make the time of a jump an output time",
        )
        for rejected in range(MAX_TRIES):
            h = budget.within(step, self.end - sample.t)
            try:
                system, proposal, delta = self._take(scheme, h, True)
            except _FAULTS as error:
                failure, step = error if isinstance(error, Breakdown) else failure, abs(h) / 5
                if (
                    isinstance(error, UndefinedCoefficient)
                    and step < 1e-4 * plan.duration
                    and rejected > 3
                ):
                    break
            else:
                ratio = proposal.error / _allowed_error(plan, h, scheme)
                if ratio <= 1:
                    after = _next_step(scheme, ratio, abs(h), step, rejected)
                    after = min(after, plan.longest_step)
                    return Trial(scheme, system, proposal, h, delta, after, rejected)
                if scheme.holds:
                    stable = 3 / (tendency.stiffness + 1e-300)
                    scheme, step = stepper, min(step, max(stable, step / 5))
                else:
                    step = abs(h) * min(step_factor(ratio, scheme.error_order - 1), 0.8)
            if step < 8 * sample.expansion.chart.eps * abs(sample.t):
                break
        self._require_sound(h)
        raise failure


def _next_step(scheme: Stepper, ratio: float, taken: float, wanted: float, rejected: int) -> float:
    if scheme.holds:
        return max(scheme.max_growth * taken, wanted)
    factor = step_factor(ratio, scheme.error_order - (not scheme.extrapolates))
    longer = taken * min(factor, 1.0 if rejected else scheme.max_growth)
    # A step cut short by an output time says nothing against the longer one.
    return max(longer, wanted) if taken < wanted and factor >= 1 else longer
