"""Decide, before a run, how the automatic frame is to move."""

import torch
from torch import Tensor

from torchflow.equations.diffusion import entry_scales
from torchflow.equations.timeline import Timeline
from torchflow.errors import ROUNDING
from torchflow.flows.affine import AutoFlow
from torchflow.flows.forecast import worth_mixing
from torchflow.flows.invariance import Kept
from torchflow.flows.motion import Motion, Pose, lifted
from torchflow.flows.surroundings import Surroundings
from torchflow.flows.symbol import coupling_strengths
from torchflow.flows.turning import Turning

MAX_DIMENSION = 48  # the operator's system has d⁴ entries
# From so many variables on, the system costs as much as a plain run, and is solved only on both
# signs of a turn. And collocation, which following the linear part needs, loses to sweeps.
_MANY = 20
_LOOKS = 4  # at the operator, in a run whose coefficients change
_GAIN = 0.9  # a frame turns only if it leaves less than this share of the couplings
_ROUGH = 1e-2  # the error of a frame that still serves for a forecast
_STEADY = 1e-7  # of a coefficient: a smaller change in time is none


def _pays(turn: Turning, tol: float) -> bool:
    """Whether the operator, half a radian later, couples the axes less than in a still frame.

    A coupling of rate c counts as log(1 + c · duration / tol), which is about the number of digits
    of the solution that it reaches.
    """
    around, (first, last) = turn.around, turn.around.interval
    room = last - around.t
    if not turn.rate * abs(room) > tol:
        return False
    turn.expect(tau := room / max(turn.rate * abs(room), 1.0) / 2)

    def couplings(pose: Pose) -> Tensor:
        rates = coupling_strengths(around.model, pose, around.t + tau, around.y)
        return (rates * abs(last - first) / tol).log1p().sum()

    return bool(couplings(turn.at(tau)) < _GAIN * couplings(Pose(around.frame)))


def _paying_turn(around: Surroundings, tol: float) -> Turning | None:
    """The turn, if the frame should make it. That is judged at the first of a few times with a
    sign of it: the operator's couplings change, or its linear part spins."""
    (first, last), d = around.interval, len(around.free)
    for look in range(1 if around.model.autonomous else _LOOKS):
        then = around.at(first + (last - first) * look / _LOOKS) if look else around
        changes = not then.now.holds(around.free.new_zeros(d, d + 1), Kept.COUPLINGS)
        if (changes or then.now.spins) if d < _MANY else (changes and then.now.spins):
            turn = Turning(then)
            # Later on, the start's frame no longer shows what the couplings will be.
            return turn if (look and changes and turn.exact) or _pays(turn, tol) else None
    return None


def _steadies(turn: Turning, timeline: Timeline) -> bool:
    """Whether the turn's first velocity keeps the coefficients the same at all the timeline's
    times, at its points as they are carried along."""
    around, t = turn.around, timeline.x.new_tensor(timeline.times)
    frame, y = around.frame, around.frame.locate(timeline.x)[0]
    assert turn.start.joined is not None
    maps = torch.linalg.matrix_exp((t - around.t)[:, None, None] * turn.start.joined)
    maps = (maps @ lifted(frame.matrix, frame.offset, 1))[:, :-1]
    matrices, offsets = maps[..., :-1], maps[:, None, :, -1]
    values = around.model.values(t, torch.linalg.solve_ex(matrices.mT, y - offsets, left=False)[0])
    drift = values.drift @ matrices.mT
    spread = (matrices[:, None] @ values.matrices @ matrices[:, None].mT).flatten(2)
    sizes = drift[0].abs().amax(0), entry_scales(spread[0], y.shape[1])
    noise = ROUNDING * torch.finfo(t.dtype).eps
    return all(
        ((part - part[0]).abs() <= _STEADY * size + noise * size.max()).all()
        for part, size in zip((drift, spread), sizes)
    )


def steered(around: Surroundings, timeline: Timeline, tol: float, may_mix: bool) -> AutoFlow:
    """The flow for a run over the whole interval, from its start."""
    may_mix = may_mix and len(around.free) < _MANY
    if (turn := _paying_turn(around, tol)) is None:
        still = Motion(Pose(around.frame))
        return AutoFlow(mixes=worth_mixing(around, still, tol) if may_mix else None)
    if turn.around is not around:
        return AutoFlow(turns=True)
    turn.expect(around.interval[1] - around.t)
    mixes = worth_mixing(around, turn, tol) if may_mix and turn.error < _ROUGH else None
    steadies = around.model.linear and not turn.error and _steadies(turn, timeline)
    return AutoFlow(True, mixes, steadies)
