"""Find a stationary field: by direct iteration where that works, and otherwise by marching."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import torch

from torchflow.control import refinement
from torchflow.control.distance import difference
from torchflow.control.state import Plan, State
from torchflow.errors import Breakdown
from torchflow.fields import Field
from torchflow.fields.expansion import Expansion
from torchflow.solution import Solution, SolverError
from torchflow.space import resolution
from torchflow.space.line import Lines
from torchflow.steady.iteration import MAX_POINTS, Stationary
from torchflow.tensor.rounding import canonical, round_train
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import log_norm

_MAX_SWEEPS = 40
_TRIES = 3  # sweeps on unlucky fibres can wander off, and another try is far cheaper than marching
_FIRST_POINTS = 16
_MAX_REFINEMENTS = 5
_MAX_LEGS = 12  # each at least three times as long as the last
_DECAYED = 40.0  # e-folds of mass lost
_NONE = "A steady density needs a drift or walls that confine it, and no absorbing wall"
March = Callable[[Field, float], Solution]  # from a field, for a duration


class SteadyState(NamedTuple):
    field: Field
    residual: float  # ‖u_t‖ / ‖u‖, per unit of time


def _on(expansion: Expansion, lines: Lines) -> Expansion:
    train = canonical(expansion.chart.transfer(expansion.train, lines))
    return replace(expansion, train=train, chart=replace(expansion.chart, lines=lines))


def _fixed_point(problem: Stationary, guess: Expansion, fineness: float) -> Expansion | None:
    """Where the sweeps settle, with the guess's mass."""
    for _ in range(_TRIES):
        try:
            for current, change in islice(problem.iterates(guess, fineness), _MAX_SWEEPS):
                if change < problem.plan.tol / 2:
                    chart, train = current.chart, current.train
                    refinement.space_error(problem.plan, chart, TangentSpace(train).profiles)
                    sign = chart.mass(train)[0] * guess.chart.mass(guess.train)[0]
                    shift = guess.chart.log_mass(guess.train) - chart.log_mass(train)
                    return replace(current, train=train.times(sign.sign()).scaled(shift))
        except (Breakdown, torch.linalg.LinAlgError):
            pass
    return None


def _iterate(problem: Stationary, start: Expansion) -> Expansion | None:
    """A fixed point that finer lines confirm: a slow mode magnifies the lines' error."""
    lines = (ln if ln.fixed else ln.resized(max(ln.n, _FIRST_POINTS)) for ln in start.chart.lines)
    found, tol = _fixed_point(problem, _on(start, tuple(lines)), 1.0), problem.plan.tol
    for level in range(1, _MAX_REFINEMENTS + 1):
        if found is None:
            return None
        guess = _on(found, tuple(map(resolution.larger, found.chart.lines)))
        finer = _fixed_point(problem, guess, 10.0**-level)
        if finer and difference(Field(found), Field(finer)) < 5 * tol:
            return replace(finer, train=round_train(finer.train, tol).train, tol=tol)
        found = finer
    raise Breakdown(
        "the steady state is too sensitive to find: its wells exchange mass too slowly",
        "Raise tol, or the diffusion",
    )


def _moved(plan: Plan, march: March, field: Field, duration: float) -> tuple[Field, float]:
    """The field a time later, and how far it has moved."""
    try:
        last = march(field, duration)[-1]
    except SolverError as error:
        plan.clock.check()
        raise Breakdown(f"no steady state was reached: {error.cause}", _NONE) from None
    return last, max(difference(field, last), difference(last, field))


def _march(march: March, problem: Stationary, start: Expansion) -> Expansion:
    """Legs of growing length, until two in a row change nothing."""
    duration, calm, last = 0.0, 0, start
    for _ in range(_MAX_LEGS):
        duration = max(3 * duration, 8 / (problem.residual(last)[1] + 1e-300))
        field, gap = _moved(problem.plan, march, Field(last), duration)
        last, calm = field._expansion, calm + 1 if gap < 3 * problem.plan.tol else 0
        if calm == 2:
            return last
        lost = start.chart.log_mass(start.train) - last.chart.log_mass(last.train)
        if lost > _DECAYED or any(ln.n > MAX_POINTS and not ln.fixed for ln in last.chart.lines):
            break
    raise Breakdown(
        "no steady state was reached: the solution keeps spreading, drifting, decaying or "
        "oscillating",
        _NONE,
    )


def steady_state(plan: Plan, state: State, march: March) -> SteadyState:
    model, start, problem = plan.model, state.expansion, Stationary(plan, state.t)
    if not model.autonomous:
        raise ValueError("steady_state needs coefficients that do not use t")
    if start.zero or not start.chart.frame.affine:
        raise Breakdown(
            "without diffusion, or from a zero start, no steady state is approached",
            "Add diffusion",
        )
    if not problem.residual(start)[1]:
        return SteadyState(Field(start), 0.0)
    lines, affine = start.chart.lines, model.drift is None or model.drift.affine
    conserving = model.linear and (model.density or affine) and not any(ln.absorbs for ln in lines)
    found = None
    if conserving and not (affine and all(line.free for line in lines)):
        found = _iterate(problem, start)
    # A short run proves it: the sweeps would settle on a decaying mode just as well.
    if (
        not found
        or _moved(plan, march, Field(found), 0.5 / problem.residual(found)[1])[1] > 5 * plan.tol
    ):
        found = _march(march, problem, start)
    return SteadyState(Field(found), math.exp(log_norm(problem.residual(found)[0])))
