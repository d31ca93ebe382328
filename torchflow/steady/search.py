"""Find a stationary field: by direct iteration where that works, and otherwise by marching."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torchflow.clock import check_time
from torchflow.control import cutting, roughness
from torchflow.control.distance import difference
from torchflow.control.state import Plan, State
from torchflow.engines.base import finished
from torchflow.equations.diffusion import diagonal_of
from torchflow.errors import Breakdown, warn
from torchflow.fields import Field
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.sampling import FEW, typical_places
from torchflow.fields.statistics.signs import is_one_signed
from torchflow.mesh.fitting import TooLarge
from torchflow.mesh.mesh import MAX_DIMENSION
from torchflow.operators.sample import Sample, fibres_for
from torchflow.solution import Solution, SolverError
from torchflow.space.line import Lines
from torchflow.steady import wells
from torchflow.steady.direct import null_vector
from torchflow.steady.iteration import MAX_POINTS, OnMesh, OnTrain, TooSensitive, fixed_point
from torchflow.steady.passes import beyond_reach
from torchflow.tensor.cross import rebuild
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import Train, log_norm

_MAX_REFINEMENTS = 5
_LEG = 8.0  # the first leg or step, in units of the time in which the start changes
_MAX_LEGS = 16  # each at least three times as long as the last
_DECAYED = 40.0  # e-folds of mass lost
_NEUTRAL = 1e-10  # of the fastest rate: a slower one is rounding error
_NONE = "A steady density needs a drift or walls that confine it, and no absorbing wall"
March = Callable[[Field, float], Solution]  # from a field, for a duration


class SteadyState(NamedTuple):
    field: Any  # a `Field`, or a `FieldBatch`
    residual: float  # ‖u_t‖ / ‖u‖, per unit of time


def _iterate(plan: Plan, start: Expansion) -> Expansion | None:
    """A fixed point that a finer tolerance confirms: a slow mode magnifies the errors in space."""
    ways: list[type[OnMesh | OnTrain]] = [OnTrain]
    if (
        plan.dimension <= MAX_DIMENSION and not start.chart.user_sized
    ):  # a mesh chooses its own points
        # In three variables its factors cost more than a train's sweeps.
        ways = [OnTrain, OnMesh] if plan.dimension == MAX_DIMENSION else [OnMesh, OnTrain]
    sensitive = False
    for way in ways:
        found: Expansion | None = None
        try:
            for level in range(_MAX_REFINEMENTS + 1):
                guess = found or start
                before, found = found, fixed_point(plan, way(plan, guess, 10.0**-level), guess)
                if found is None:
                    break
                if before and difference(before, found) < 5 * plan.tol and is_one_signed(found):
                    return finished(found, start.log_mass, plan.tol, standard=False)
            else:
                sensitive = True
                break
        except (Breakdown, FloatingPointError, TooLarge, torch.linalg.LinAlgError) as error:
            sensitive |= isinstance(error, TooSensitive)
    if sensitive:
        raise TooSensitive
    return None


def _residual(plan: Plan, t: float, u: Expansion) -> float:
    """‖u_t‖ / ‖u‖, on fibres."""
    space = TangentSpace(u.train)
    fibres = fibres_for(space, (4 + max(u.train.ranks),) * (plan.dimension - 1), 0)
    rate = Sample(plan, t, (t, t + 1), u, space, fibres).rate
    return math.exp(log_norm(Train(rebuild(fibres, rate, 1e-4 * float(rate.norm())).cores)))


def _moved(march: March, field: Field, duration: float) -> tuple[Field, float]:
    """The field a time later, and how far it has moved."""
    try:
        last = march(field, duration)[-1]
    except SolverError as error:
        check_time()
        raise Breakdown(f"no steady state was reached: {error.cause}", _NONE) from None
    return last, max(
        difference(field._expansion, last._expansion), difference(last._expansion, field._expansion)
    )


def _rate(plan: Plan, t: float, u: Expansion) -> float:
    """About the fastest at which the drift or the noise changes the field, from their values."""
    x, model = typical_places(u, FEW), plan.model
    now, widths = x.new_tensor(t), x.std(0)
    rates = model.drift(now, x).abs() / widths if model.drift else 0 * x
    if model.diffusion:
        rates = rates + model.diffusion.diagonal(now, x) / widths**2
    return float(rates.nan_to_num(0, 0, 0).mean(0).max())


def _slowest_time(plan: Plan, t: float, u: Expansion) -> float:
    """The longest in which the drift, on average, or the noise along an axis relaxes the field."""
    x = typical_places(u, FEW + 2 * plan.dimension).double()
    found, offsets = plan.model.values(x.new_tensor(t), x).zeroed(), (x - x.mean(0)) / x.std(0)
    slopes = torch.linalg.pinv(offsets) @ (found.drift / x.std(0))
    rates = torch.linalg.eigvals(slopes.cpu()).real.abs().to(x.device)
    noise = diagonal_of(found.diffusion, plan.dimension).mean(0) / x.var(0)
    rates = torch.cat([rates[rates > _NEUTRAL * rates.max()], noise[noise > 0]])
    return 1 / float(rates.min()) if len(rates) else 0.0


def _march(plan: Plan, t: float, march: March, start: Expansion) -> SteadyState:
    """Legs of growing length, until two in a row change nothing, and are long enough to show
    the slowest mode."""
    # In closed form, a leg's length costs nothing.
    closed_form = (
        plan.model.gaussian and not start.zero and all(ln.free for ln in start.chart.lines)
    )
    duration, calm, last = _slowest_time(plan, t, start) if closed_form else 0.0, 0, start
    for _ in range(_MAX_LEGS):
        duration = max(3 * duration, _LEG / (_rate(plan, t, last) + 1e-300))
        field, gap = _moved(march, Field(last), duration)
        last, calm = field._expansion, calm + 1 if gap < 3 * plan.tol else 0
        if calm == 2 and (slowest := _slowest_time(plan, t, last)) > duration:
            duration, calm = _LEG * slowest / 3, 0
        elif calm == 2:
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
    if plan.model.opaque or u.chart.in_pieces:
        return True
    found = roughness.find(plan, t, (t, t + 1), [u])
    return bool(cutting.singular_walls(plan, u, t)) or any(one.sampled > plan.tol for one in found)


def _conserving(plan: Plan, lines: Lines) -> bool:
    model = plan.model
    affine = model.structure.affine
    return model.linear and (model.density or affine) and not any(ln.absorbs for ln in lines)


def _iterated(plan: Plan, t: float, start: Expansion, march: March) -> SteadyState | None:
    """The null vector that the start leads to, if it can be had on lines that hold the start."""
    lines, rate = start.chart.lines, _rate(plan, t, start)
    if start.zero or _rough(plan, t, start):
        return None
    if plan.model.linear and not rate:
        return SteadyState(Field(start), 0.0)
    closed_form = plan.model.structure.affine and all(line.free for line in lines)
    if _conserving(plan, lines) and not closed_form:
        found = _iterate(replace(plan, duration=_LEG / rate), start)
        if found and not _rough(plan, t, found):
            # A short run proves it: the iteration would settle on a decaying mode just as well.
            _, gap = _moved(march, Field(found), 0.5 / _rate(plan, t, found))
            if gap <= 5 * plan.tol:
                return SteadyState(Field(found), _residual(plan, t, found))
    return None


def _among_wells(plan: Plan, t: float, first: SteadyState, march: March) -> SteadyState:
    """The `first` state if no well lies beyond its reach, or else one that two starts agree on."""
    found = first.field._expansion
    if not len(places := beyond_reach(plan, t, found)):
        return first
    with suppress(Breakdown):
        # Wells that exchange no mass would only keep the shares that they were given.
        even, tilted = (wells.everywhere(found, places, tilt) for tilt in (0.0, 1.0))
        one = _iterated(plan, t, even, march)
        other = one and _iterated(plan, t, tilted, march)
        if one and other and difference(one[0]._expansion, other[0]._expansion) < 5 * plan.tol:
            return one
    farthest = places[(places - typical_places(found, FEW).mean(0)).norm(dim=1).argmax()]
    place = ", ".join(f"{value:.4g}" for value in farthest.tolist())
    warn(
        f"this steady state may be one of several: the drift has another well at [{place}], and "
        "mass passes between them too slowly to follow. Start there to see its state."
    )
    return first


def steady_state(plan: Plan, state: State, march: March) -> SteadyState:
    model, start, t = plan.model, state.expansion, state.t
    if not model.autonomous:
        raise ValueError("steady_state needs coefficients that do not use t")
    fed = not model.linear or start.chart.holds_a_value
    if (start.zero and not (fed and model.diffusion)) or not start.chart.frame.affine:
        raise Breakdown(
            "without diffusion, or from a zero start, no steady state is approached",
            "Add diffusion",
        )
    density = model.density and model.diffusion and _conserving(plan, start.chart.lines)
    if density and (solved := null_vector(plan, t, start)):
        return SteadyState(Field(solved[0]), solved[1])
    if not (first := _iterated(plan, t, start, march)):
        first = _march(plan, t, march, start)
        if not _rough(plan, t, found := first.field._expansion):
            first = SteadyState(first.field, _residual(plan, t, found))
    return _among_wells(plan, t, first, march) if density else first
