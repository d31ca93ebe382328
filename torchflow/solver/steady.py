"""Find a stationary field: by direct iteration where that works, and otherwise by marching."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import torch

from torchflow.errors import Breakdown
from torchflow.fields import Field
from torchflow.fields.expansion import Expansion
from torchflow.solution import SolverError
from torchflow.solver.audit import difference
from torchflow.solver.run import Run
from torchflow.space import resolution
from torchflow.stepping import upkeep
from torchflow.stepping.stationary import MAX_POINTS, Stationary
from torchflow.tensor.rounding import canonical, round_train
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import log_norm

_MAX_SWEEPS = 40
_TRIES = 3
_MAX_LEGS = 12
_MAX_REFINEMENTS = 5
_NONE = "A steady density needs a drift or walls that confine it, and no absorbing wall"
Begin = Callable[[Field, float], Run]  # a run from a field, for a duration


class SteadyState(NamedTuple):
    field: Field
    residual: float  # ‖u_t‖ / ‖u‖, per unit of time


def _sweep_to_rest(
    run: Run, problem: Stationary, guess: Expansion, fineness: float
) -> Expansion | None:
    """Where the sweeps settle, with the start's mass."""
    start = run.state.expansion
    try:
        for current, change in islice(problem.iterates(guess, fineness), _MAX_SWEEPS):
            if change < run.tol / 2:
                chart, profiles = current.chart, TangentSpace(current.train).profiles
                upkeep.space_error(run.plan, chart, profiles, [1.0] * len(profiles))
                sign = chart.mass(current.train)[0] * start.chart.mass(start.train)[0]
                shift = start.chart.log_mass(start.train) - chart.log_mass(current.train)
                return replace(current, train=current.train.times(sign.sign()).scaled(shift))
    except (Breakdown, torch.linalg.LinAlgError):
        pass
    return None


def _fixed_point(
    run: Run, problem: Stationary, guess: Expansion, fineness: float
) -> Expansion | None:
    """Sweeps on unlucky fibres can wander off, and another try is far cheaper than marching."""
    tries = (_sweep_to_rest(run, problem, guess, fineness) for _ in range(_TRIES))
    return next(filter(None, tries), None)


def _refined(expansion: Expansion) -> Expansion:
    chart = expansion.chart
    lines = tuple(map(resolution.larger, chart.lines))
    train = canonical(chart.transfer(expansion.train, lines))
    return replace(expansion, train=train, chart=replace(chart, lines=lines))


def _iterate(run: Run, problem: Stationary) -> Expansion | None:
    """A fixed point that finer lines confirm: a slow mode magnifies the lines' error."""
    lines = (
        ln if ln.fixed else ln.resized(max(ln.n, 16)) for ln in run.state.expansion.chart.lines
    )
    found = _fixed_point(run, problem, upkeep.on_lines(run.state, tuple(lines))[0].expansion, 1.0)
    for level in range(1, _MAX_REFINEMENTS + 1):
        finer = found and _fixed_point(run, problem, _refined(found), 10.0**-level)
        if not (found and finer):
            return None
        if difference(Field(found), Field(finer)) < 5 * run.tol:
            return replace(finer, train=round_train(finer.train, run.tol).train, tol=run.tol)
        found = finer
    raise run.failure(
        Breakdown(
            "the steady state is too sensitive to find: its wells exchange mass too slowly",
            "Raise tol, or the diffusion",
        )
    )


def _gap(run: Run) -> float:
    """Finish a run, and measure how far it has moved."""
    first, last = run.outputs[0], run.complete()[-1]
    return max(difference(first, last), difference(last, first))


def _march(begin: Begin, run: Run, problem: Stationary) -> Run:
    """Legs of growing length, until two in a row change nothing."""
    duration, calm, first = 0.0, 0, run.state.expansion
    field = run.outputs[0]
    for _ in range(_MAX_LEGS):
        duration = max(3 * duration, 8 / (problem.residual(field._expansion)[1] + 1e-300))
        run = begin(field, duration)
        try:
            calm = calm + 1 if _gap(run) < 3 * run.tol else 0
        except SolverError as error:
            raise run.failure(
                Breakdown(f"no steady state was reached: {error.cause}", _NONE)
            ) from None
        if calm == 2:
            return run
        field, last = run.outputs[-1], run.state.expansion
        lost = first.chart.log_mass(first.train) - last.chart.log_mass(last.train)
        if lost > 40 or any(line.n > MAX_POINTS and not line.fixed for line in last.chart.lines):
            break
    raise run.failure(
        Breakdown(
            "no steady state was reached: the solution keeps spreading, drifting, "
            "decaying or oscillating",
            _NONE,
        )
    )


def steady_state(begin: Begin, u0: Field, tol: float) -> SteadyState:
    run = begin(u0, 1.0)
    model, start = run.plan.model, run.state.expansion
    if not model.autonomous:
        raise ValueError("steady_state needs coefficients that do not use t")
    problem = Stationary(run.plan, run.times[0])

    def residual(expansion: Expansion) -> float:
        return math.exp(log_norm(problem.residual(expansion)[0]))

    if start.zero or not start.chart.frame.affine:
        raise run.failure(
            Breakdown(
                "without diffusion, or from a zero start, no steady state is approached",
                "Add diffusion",
            )
        )
    if not problem.residual(start)[1]:
        return SteadyState(u0, 0.0)
    conserving = model.linear and (model.density or model.drift is None or model.drift.affine)
    closed = not any(line.absorbs for line in start.chart.lines)
    gaussian = (
        model.drift is not None and model.drift.affine and all(ln.free for ln in start.chart.lines)
    )
    if conserving and closed and not gaussian and (found := _iterate(run, problem)):
        # A short run proves it: the sweeps would settle on a decaying mode just as well.
        check = begin(Field(found), 0.5 / problem.residual(found)[1])
        if _gap(check) < 5 * tol:
            return SteadyState(Field(found), residual(found))
    field = _march(begin, run, problem).outputs[-1]
    return SteadyState(field, residual(field._expansion))
