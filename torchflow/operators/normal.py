"""How hard the equation pushes a field's rank."""

import math
from dataclasses import replace

from torchflow.clock import Clock
from torchflow.control.state import Interval, Plan, State
from torchflow.flows.characteristic import CharacteristicFlow
from torchflow.operators.dynamics import Dynamics
from torchflow.operators.sample import Sample, Tendency, fibres_for
from torchflow.tensor.cross import rebuild
from torchflow.tensor.rounding import round_train
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import Train


def normal_norm(plan: Plan, state: State, interval: Interval, tol: float) -> float:
    """The norm of v_t's part normal to the manifold of v's ranks at `tol`, for ‖v‖ = 1."""
    whole = state.expansion
    if isinstance(plan.flow, CharacteristicFlow) or whole.zero or not plan.duration:
        return 0.0
    if plan.model.opaque:
        return math.nan
    rounded = replace(whole, train=round_train(whole.train, tol).train)
    oversampling = tuple(4 + rank // 8 for rank in whole.train.ranks[1:-1])
    space, plan = TangentSpace(rounded.train), replace(plan, clock=Clock())
    fibres = fibres_for(TangentSpace(whole.train), oversampling, 0)
    unaudited = Dynamics(
        plan, whole.chart.lines, fibres, interval
    )  # the steps audit for themselves
    sample = Sample(plan, state.t, interval, rounded, space, fibres, dynamics=unaudited)
    rate = Tendency(sample, plan.flow.motion(sample.situation).start).rate
    return space.normal_norm(Train(rebuild(fibres, rate, 0.0, rough=True).cores))
