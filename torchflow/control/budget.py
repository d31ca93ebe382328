"""How the tolerance is divided among the sources of error, and how much a run has used."""

import bisect
import math
from itertools import chain

from torchflow.control.state import NOISE, Interval, Plan, State, Totals
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.space.chart import Chart

FEWEST_STEPS = 4  # in a run, so that callbacks see more than its start and its end
_STRETCH = 0.92  # a step that covers this share of the way to an output is stretched to it
_MOST_GROWTH = 4.0  # the largest factor by which an error message suggests raising max_rank
# Of the fibres' shortfalls. Their sum is about the error that they cause, but it is only a guess,
# so it has a run repeated only well past tol.
_UNSEEN = 1 / 3
_STEPS_PER_RELAXATION = 50  # about how many steps the solution takes to forget an error


def attainable(target: float, chart: Chart) -> float:
    return max(target, NOISE * chart.eps)


def tail_target(plan: Plan, chart: Chart, conservative: bool = False) -> float:
    """The norm that a line may have in its top modes. Tails add in squares. Unless the derivatives
    are `conservative`, they also leak mass, and leaks add in full."""
    share = 0.5 / chart.dimension**0.5 if conservative else 0.4 / chart.dimension**0.8
    return attainable(share * plan.tol, chart)


def leaks(plan: Plan, before: Expansion, after: Expansion) -> bool:
    """Whether a step changed the mass by more than tol √d. That is a sign of aliasing, which the
    spectral tail does not always show."""
    change = after.chart.log_mass(after.train) - before.chart.log_mass(before.train)
    return abs(change) > (plan.tol + 3 * plan.perturbation) * math.sqrt(plan.dimension)


def within(step: float, remaining: float, fixed: bool = False) -> float:
    """The signed step, adjusted so that no very short one is left before the output time."""
    if step >= abs(remaining) * (1 - 1e-9 if fixed else _STRETCH):
        return remaining
    halve = not fixed and 2 * step > abs(remaining)
    return remaining / 2 if halve else math.copysign(step, remaining)


def steps_in(plan: Plan, span: float) -> int:
    """The number of equal steps over `span`, for an engine that could cross it in one."""
    return max(math.ceil(_STRETCH * FEWEST_STEPS * abs(span) / plan.duration), 1)


def marks(plan: Plan, t: float, end: float, most: int) -> list[float]:
    """The next times, `most` at most and none past `end`, at which the run is given a field: the
    outputs, and enough others for callbacks to see more than its ends."""
    sign = math.copysign(1, end - t)
    first = bisect.bisect(plan.outputs, sign * t, key=lambda output: sign * output)
    outputs = (s for s in plan.outputs[first:] if (end - s) * sign > 0)
    found: list[float] = []
    for output in chain(outputs, [end]):
        parts = steps_in(plan, output - t) if output != t else 0
        found += [t + (output - t) * k / parts for k in range(1, parts)] + [output] * (parts > 0)
        if len(found) >= most:
            break
        t = output
    return found[:most]


def reach(plan: Plan, state: State, interval: Interval) -> Interval:
    """The interval, cut at the next stop, at the initial layer's end and at the longest step."""
    (low, high), stops, forward = sorted(interval), plan.stops, interval[1] > interval[0]
    if (layer_end := state.totals.layer_end) is not None:
        high = min(high, layer_end)
    k = (bisect.bisect_right if forward else bisect.bisect_left)(stops, state.t)
    low, high = max([low, *stops[max(k - 1, 0) : k]]), min([high, *stops[k : k + 1]])
    start, end = (low, high) if forward else (high, low)
    h = within(state.totals.longest, end - state.t)
    return (start, end) if h == end - state.t else (state.t, state.t + h)


def _relaxations(totals: Totals) -> float:
    return max(totals.steps / _STEPS_PER_RELAXATION, 1)


def estimate(plan: Plan, totals: Totals) -> float:
    """The relative L² error so far, if the dynamics neither damp nor magnify it."""
    time = totals.time_error if plan.dt else math.sqrt(totals.time_error)
    rank = math.hypot(
        math.sqrt(totals.rank_error), _UNSEEN * totals.sampling_error / _relaxations(totals)
    )
    return math.hypot(time, rank, totals.space_error, mass_error(plan, totals))


def mass_error(plan: Plan, totals: Totals) -> float:
    """The error that the mass corrections point to. Each axis, and each relaxation time, adds
    its own leak, and the corrections undo most of it."""
    # A mesh's steps are long, and what it loses between wells is not forgotten.
    forgotten = 1 if set(totals.covered) == {"dense"} else _relaxations(totals)
    return abs(totals.mass_correction) / (2 * math.sqrt(plan.dimension) * forgotten)


def rank_exceeded(plan: Plan, totals: Totals, needed: int, loss: float) -> Breakdown:
    """`loss` is the error that keeping to max_rank has cost. The advice supposes that ranks grow
    as the root of the time, and as the log of 1 / tol."""
    done = sum(totals.covered.values()) / plan.duration
    rank = math.ceil(max(needed, plan.max_rank + 1) * min((done + 1e-9) ** -0.5, _MOST_GROWTH))
    tol = max(plan.tol ** (plan.max_rank / rank), 3 * loss)
    looser = f", or tol to about {tol:.0e}" if tol < 0.3 else ""
    return Breakdown(
        f"{done:.0%} of the way, the solution needs a rank above max_rank = {plan.max_rank}",
        f"Raise max_rank to about {rank}{looser}; or try another flow",
    )
