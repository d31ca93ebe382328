"""Find a stationary field: by direct iteration where that works, and otherwise by marching."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import torch

from torchflow.control import cutting, refinement, roughness
from torchflow.control.distance import difference
from torchflow.control.state import Plan, State
from torchflow.equations.diffusion import as_matrices
from torchflow.errors import Breakdown
from torchflow.fields import Field
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.sampling import typical_points
from torchflow.solution import Solution, SolverError
from torchflow.space import resolution
from torchflow.space.line import Lines
from torchflow.steady import wells
from torchflow.steady.iteration import MAX_POINTS, Stationary
from torchflow.tensor.rounding import canonical, round_train
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import log_norm

_MAX_SWEEPS = 40
_TRIES = 3  # sweeps on unlucky fibres can wander off, and another try is far cheaper than marching
_FIRST_POINTS = 16
_MAX_REFINEMENTS = 5
_CLOUD = 64
_MAX_LEGS = 16  # each at least three times as long as the last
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


def _rate(plan: Plan, t: float, u: Expansion) -> float:
    """About the fastest at which the drift or the noise changes the field, from their values."""
    x, model = u.chart.frame.place(typical_points(u, _CLOUD)), plan.model
    now, widths = x.new_tensor(t), x.std(0)
    rates = model.drift(now, x).abs() / widths if model.drift else 0 * x
    if model.diffusion:
        noise = as_matrices(model.diffusion(now, x), len(widths)).diagonal(dim1=1, dim2=2)
        rates = rates + noise / widths**2
    return float(rates.nan_to_num(0, 0, 0).mean(0).max())


def _march(
    plan: Plan, march: March, rate: Callable[[Expansion], float], start: Expansion
) -> SteadyState:
    """Legs of growing length, until two in a row change nothing."""
    duration, calm, last = 0.0, 0, start
    for _ in range(_MAX_LEGS):
        duration = max(3 * duration, 8 / (rate(last) + 1e-300))
        field, gap = _moved(plan, march, Field(last), duration)
        last, calm = field._expansion, calm + 1 if gap < 3 * plan.tol else 0
        if calm == 2:
            return SteadyState(field, gap / duration)
        lost = (
            0.0
            if start.zero
            else start.chart.log_mass(start.train) - last.chart.log_mass(last.train)
        )
        spread = any(ln.n > MAX_POINTS and not (ln.fixed or ln.layout) for ln in last.chart.lines)
        if lost > _DECAYED or spread:
            break
    raise Breakdown(
        "no steady state was reached: the solution keeps spreading, drifting, decaying or "
        "oscillating",
        _NONE,
    )


def _rough(plan: Plan, t: float, u: Expansion) -> bool:
    """Whether fibres would misread the equation."""
    if plan.model.opaque or any(line.layout for line in u.chart.lines):
        return True
    found = roughness.find(plan, t, (t, t + 1), [u])
    return bool(cutting.singular_walls(plan, u, t)) or any(one.sampled > plan.tol for one in found)


def _conserving(plan: Plan, lines: Lines) -> bool:
    model = plan.model
    affine = model.structure.affine
    return model.linear and (model.density or affine) and not any(ln.absorbs for ln in lines)


def _nearest(plan: Plan, t: float, start: Expansion, march: March) -> tuple[SteadyState, bool]:
    """The state that the start settles in, and whether it was found as a null vector, which
    leaves no slow exchange between the wells that its lines cover."""
    problem, lines = Stationary(plan, t), start.chart.lines
    if start.zero or _rough(plan, t, start):
        return _march(plan, march, partial(_rate, plan, t), start), False
    if not problem.residual(start)[1]:
        return SteadyState(Field(start), 0.0), True
    affine = plan.model.structure.affine
    found = None
    if _conserving(plan, lines) and not (affine and all(line.free for line in lines)):
        found = _iterate(problem, start)
    # A short run proves it: the sweeps would settle on a decaying mode just as well.
    if (
        found
        and not _rough(plan, t, found)
        and _moved(plan, march, Field(found), 0.5 / problem.residual(found)[1])[1] <= 5 * plan.tol
    ):
        return SteadyState(Field(found), math.exp(log_norm(problem.residual(found)[0]))), True

    def rate(u: Expansion) -> float:
        return _rate(plan, t, u) if _rough(plan, t, u) else problem.residual(u)[1]

    state = _march(plan, march, rate, start)
    if not _rough(plan, t, found := state.field._expansion):
        state = SteadyState(state.field, math.exp(log_norm(problem.residual(found)[0])))
    return state, False


def _stays_gaussian(plan: Plan, t: float, u: Expansion) -> bool:
    x = u.chart.frame.place(typical_points(u, _CLOUD, 0.1))
    return plan.model.gaussian_at(x.new_tensor(t), x)


def steady_state(plan: Plan, state: State, march: March) -> SteadyState:
    model, start, t = plan.model, state.expansion, state.t
    if not model.autonomous:
        raise ValueError("steady_state needs coefficients that do not use t")
    fed = not model.linear or any(
        isinstance(end, float) for ln in start.chart.lines for end in ln.domain.ends
    )
    if (start.zero and not (fed and model.diffusion)) or not start.chart.frame.affine:
        raise Breakdown(
            "without diffusion, or from a zero start, no steady state is approached",
            "Add diffusion",
        )
    first = _nearest(plan, t, start, march)[0]
    found = first.field._expansion
    if not (model.density and model.diffusion and _conserving(plan, start.chart.lines)):
        return first
    if _stays_gaussian(plan, t, found) or not len(empty := wells.unfilled(plan, t, found)):
        return first
    with suppress(Breakdown):
        second, exact = _nearest(plan, t, wells.everywhere(plan, found, empty), march)
        if exact or difference(first.field, second.field) < 5 * plan.tol:
            return second
    place = ", ".join(f"{value:.4g}" for value in empty[0].tolist())
    warnings.warn(
        f"this steady state may be one of several: the drift has another well at [{place}], and "
        "mass passes between them too slowly to follow. Start there to see its state.",
        RuntimeWarning,
        stacklevel=5,
    )
    return first
