"""How hard the equation pushes a field's rank."""

import math
from dataclasses import replace
from typing import NamedTuple

from torchflow.control.state import Interval, Plan, State
from torchflow.errors import ROUNDING
from torchflow.fields.statistics.sampling import typical_points
from torchflow.flows.characteristic import CharacteristicFlow
from torchflow.flows.symbol import coupling_strengths
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.operators.dynamics import Dynamics
from torchflow.operators.sample import Sample, Tendency, fibres_for
from torchflow.tensor.cross import rebuild
from torchflow.tensor.rounding import round_train
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import Train

_POINTS = 48  # on each side of a bond, which is about the highest rank that is told apart
_NEGLIGIBLE = 0.01  # of tol: a term that would do less in the whole run does not count


class Push(NamedTuple):
    normal_norm: float  # of v_t's part normal to the manifold of v's ranks, for ‖v‖ = 1
    operator_rank: float = math.nan  # the largest, as a train of matrices in the moving frame


def push(plan: Plan, state: State, interval: Interval, tol: float) -> Push:
    """For the field rounded to `tol`."""
    whole = state.expansion
    if isinstance(plan.flow, CharacteristicFlow) or whole.zero or not plan.duration:
        return Push(0.0)
    if plan.model.opaque:
        return Push(math.nan)
    if plan.dimension == 1:  # a single core is tangent to every direction
        return Push(0.0)
    rounded = replace(whole, train=round_train(whole.train, tol).train)
    oversampling = tuple(4 + rank // 8 for rank in whole.train.ranks[1:-1])
    space = TangentSpace(rounded.train)
    fibres = fibres_for(TangentSpace(whole.train), oversampling, 0)
    # The steps audit the coefficients for themselves.
    unaudited = Dynamics(plan, whole.chart.lines, fibres, interval)
    sample = Sample(plan, state.t, interval, rounded, space, fibres, dynamics=unaudited)
    pose = plan.flow.motion(sample.situation).start
    rate = rebuild(fibres, Tendency(sample, pose).rate, 0.0, rough=True)
    normal = space.normal_norm(Train(rate.cores))
    if plan.model.custom or not pose.frame.affine:
        return Push(normal)
    now, y = clamp_inside(state.t, *interval, whole.chart.eps), typical_points(rounded, _POINTS)
    strengths = coupling_strengths(plan.model, pose, now, y)
    least = (ROUNDING * whole.chart.eps * strengths.max()).clamp_min(
        _NEGLIGIBLE * tol / plan.duration
    )
    # Two more terms hold what acts on either side alone.
    return Push(normal, 2 + int((strengths > least).sum(1).max()))
