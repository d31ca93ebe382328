"""The automatic choice of stepper.

Dormand-Prince serves while accuracy sets the step. When stability does, the exponential stepper
is tried. If the stiffness couples the axes, as fast transport does, that gains nothing, and the
cheapest way on is several RK4 steps on one set of fibres.
"""

from dataclasses import replace

from torchflow.flows.closure import Closure
from torchflow.ode import DORMAND_PRINCE
from torchflow.stepping import budget
from torchflow.stepping.explicit import Hold, Repeated, RungeKutta
from torchflow.stepping.exponential import Exponential
from torchflow.stepping.outset import Outset
from torchflow.stepping.state import Control
from torchflow.stepping.system import Stepper

_ACCURATE, _STIFF, _REPEATED = RungeKutta("dopri5", DORMAND_PRINCE), Exponential(), Repeated()
HOLD = Hold()
_TRIAL_STEPS = 6


def should_start_stiff(outset: Outset) -> bool:
    plan, state = outset.plan, outset.state
    if (
        plan.stepper
        or state.tally.steps
        or state.control.stiff
        or isinstance(outset.motion, Closure)
    ):
        return False
    reach = budget.first_step(plan, outset.speed, False) * outset.stiffness
    return outset.separable or (plan.model.diffusive and reach > 5)


def current(control: Control) -> Stepper:
    return _STIFF if control.stiff else _REPEATED if control.repeated else _ACCURATE


def reconsider(control: Control, stiffness: float, duration: float, separable: bool) -> Control:
    """The control for the next step. `stiffness` is about the fastest rate."""
    single = control.step / (Repeated.count if control.repeated else 1)
    reach, since = single * stiffness, control.since_switch + 1
    growth, switched = control.step / abs(control.last_step), replace(control, since_switch=0)
    if control.stiff:
        if since >= _TRIAL_STEPS and reach < 3 and growth < 1.1 and not separable:
            repeated = reach > 0.7 and duration * stiffness > 300
            step = min(single, 1.5 / (stiffness + 1e-300)) * (Repeated.count if repeated else 1)
            patience = 2 * control.patience + 16
            return replace(switched, stiff=False, repeated=repeated, patience=patience, step=step)
    elif control.repeated and since >= _TRIAL_STEPS and reach < 0.5:
        return replace(switched, repeated=False, step=single)
    elif (
        since > control.patience
        and duration * stiffness > 60
        and reach > (1.3 if growth < 2 else 6)
    ):
        return replace(switched, stiff=True, repeated=False, step=single)
    return replace(control, since_switch=since)
