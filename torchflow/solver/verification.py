"""Check a finished run, and repeat it more finely wherever a check fails.

Local errors stay small if the equation conserves the mass of a solution of one sign. A reaction
can magnify them, and a solution that decays can sink beneath them: such a run is compared with a
finer one. Any run is compared with its own estimate, and with sample paths.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import torch

from torchflow.control import budget, witness
from torchflow.control.distance import difference
from torchflow.equations.checks import affine_reaction
from torchflow.errors import ROUNDED, Breakdown, warn
from torchflow.fields.statistics.sampling import FEW, PROBES, typical_places
from torchflow.fields.statistics.signs import is_one_signed
from torchflow.mesh.long_march import LEAP, LONG
from torchflow.mesh.mesh import MAX_DIMENSION
from torchflow.solution import Solution, SolverError
from torchflow.solver.run import Run
from torchflow.steady.passes import beyond_reach

REFINEMENT = 30.0  # tol is divided by this, so that the finer run's own error hardly counts
_CONFIRMATION = 5.0  # tol is divided by this if only the smoothing of the start is to be checked
_MAX_REFINEMENTS = 3
_DECAY = math.log(10)  # if the log of the norm falls by more, early errors may outlast the solution
AIM = 0.4  # a repeated run aims its error estimate at this share of tol
_CHEAP = 0.06  # a run that cost less has its rate judged at the start's points, which are at hand
_VERY_LONG = 2 * LONG  # relaxation times, by a rougher measure than a march's
_MAX_STOPS = 200  # of the sample paths' times, at most so many become stops of a repeated run


class Begin(Protocol):
    def __call__(self, tol: float, stops: Sequence[float] = ()) -> Run:
        """The same problem at a tolerance, with steps that also end at `stops`."""


def _until(run: Run, count: int) -> Run:
    """The run with only its first `count` outputs."""
    state = replace(run.state, t=run.times[count - 1])
    return replace(run, outputs=run.outputs[:count], state=state)


def _finer(run: Run, begin: Begin, factor: float, stops: Sequence[float] = ()) -> Run:
    """The run again at a lower tolerance."""
    fine = begin(budget.attainable(run.tol / factor, run.state.expansion.chart), stops)
    fine.complete()
    if LEAP in run.state.totals.methods and LEAP not in fine.state.totals.methods:
        raise fine.failure(Breakdown("no mesh resolves its rare crossings so finely", "Raise tol"))
    return fine


def _flushed(run: Run, fine: Run, gaps: Sequence[float]) -> bool:
    """Whether two runs disagree only on outputs that an outflow has all but emptied."""
    if not any("outflow" in line.domain.ends for line in fine.state.expansion.chart.lines):
        return False
    sizes = [float(u.norm()) for u in fine.outputs]
    return all(gap <= run.tol or size < run.tol * max(sizes) for gap, size in zip(gaps, sizes))


def _with_warning(run: Run, warning: str) -> Run:
    both = filter(None, (run.state.totals.warning, warning))
    return replace(run, state=run.state.with_totals(warning="; ".join(both)))


def _unconfirmed(run: Run, reason: str, error: SolverError) -> Run:
    """For a run that had a `reason` to be repeated, and whose repetition has ended in `error`."""
    return _with_warning(run, f"{reason}, and no finer run could be had, since {error.cause}")


def _converged(run: Run, begin: Begin, magnifies: bool) -> tuple[Run, float | None]:
    """The first run that a finer one confirms, and its error."""
    coarse, gaps, factor = run, [math.inf], REFINEMENT if magnifies else _CONFIRMATION
    for _ in range(_MAX_REFINEMENTS):
        try:
            fine = _finer(coarse, begin, factor)
        except SolverError as error:
            if coarse is run:
                reason = "small errors may have grown" if magnifies else "the start was smoothed"
                return _unconfirmed(run, reason, error), None
            if not run.plan.clock.expired:
                break
            return _unconfirmed(coarse, f"two runs differ by {max(gaps):.0e}", error), gaps[-1]
        gaps = list(map(difference, coarse.expansions, fine.expansions))
        if coarse is run and max(gaps) <= run.tol:
            return run, max(gaps[-1], fine.tol)
        if max(gaps) <= factor * run.tol:
            return fine, max(gaps[-1] / factor, fine.tol)
        coarse = fine
        if _flushed(run, fine, gaps):
            return _with_warning(fine, "all has flowed out but for earlier errors"), gaps[-1]
    sound = next(k for k, gap in enumerate(gaps) if not gap <= run.tol) or 1
    raise _until(coarse, sound).failure(
        Breakdown(
            "the answer beyond this time does not hold up at a finer tolerance: the equation "
            "magnifies small errors, or the solution decays beneath them",
            "Stop earlier, raise tol, or give a smoother start",
        )
    )


def _discrepancy(run: Run) -> witness.Discrepancy | None:
    return witness.discrepancy(run.plan, run.times, run.expansions, run.state.totals.cost)


def _checked_by_paths(run: Run, begin: Begin) -> Run:
    """The run or, if sample paths contradict it, one whose steps end where theirs did."""
    first = _discrepancy(run)
    if first is None or (LEAP in run.state.totals.methods and not first.certain):
        return run
    stops = first.times[:: len(first.times) // _MAX_STOPS + 1]
    try:
        again = _finer(run, begin, math.sqrt(REFINEMENT), stops)
        with again.guarded():
            last = _discrepancy(again)
    except SolverError as error:
        again = _unconfirmed(run, f"sample paths disagree with the solution ({first.cause})", error)
        last = None if run.plan.clock.expired else first
    if last and last.certain:
        raise _until(run, last.index).failure(
            Breakdown(
                f"sample paths disagree with the solution at t = {run.times[last.index]:.6g}: "
                f"{last.cause}",
                "Look for a narrow or rough feature of the coefficients on the way, and give more "
                "output times around it",
            )
        )
    return again


@torch.no_grad()
def _may_magnify(run: Run) -> bool:
    """Whether the reaction may magnify errors. It cannot if it is c u + s(x), with c nearly
    constant, far around the first and the last field."""
    model, ends = run.plan.model, (run.expansions[0], run.state.expansion)
    if model.linear or model.custom or not model.autonomous:
        return not model.linear
    x = torch.cat([typical_places(u, PROBES, 0.02) for u in ends if not u.zero])
    found = affine_reaction(model, x.new_tensor(run.times[0]), x)
    return not (found and float(found[0].max() - found[0].min()) * run.plan.duration < 1)


@torch.no_grad()
def _decayed(run: Run) -> bool:
    """Whether the solution may have sunk beneath its early errors. One of a single sign is judged
    by its mass, since spreading lowers the norms of the solution and its errors alike."""
    totals, first, last = run.state.totals, run.expansions[0], run.state.expansion
    if totals.one_signed or totals.decay <= _DECAY:
        return False
    if not run.plan.model.linear or first.zero or not is_one_signed(first):
        return True
    return first.log_mass - last.log_mass > _DECAY


@torch.no_grad()
def _rounding_error(run: Run) -> float:
    """About the relative error of holding x in float32, which no finer run mends."""
    if run.plan.model.dtype == torch.float64:
        return 0.0
    ends = run.expansions[run.times.count(run.times[0])], run.expansions[-1]
    places = (typical_places(u, PROBES, 1.0).double() for u in ends if not u.zero)
    distance = max((float((x.mean(0) / x.std(0)).norm()) for x in places), default=0.0)
    return ROUNDED * ends[0].chart.eps * distance


@torch.no_grad()
def _with_rare_events(run: Run) -> Run:
    """With a warning if the run was long, did not leap, and may have missed a rare crossing."""
    plan, totals, last = run.plan, run.state.totals, run.state.expansion
    if not (plan.model.diffusion and plan.timeline) or plan.model.custom or last.zero:
        return run
    marched = plan.duration - totals.methods.get(LEAP, 0.0)
    x = plan.timeline.x if totals.cost < _CHEAP else typical_places(last, FEW)
    rate = (plan.model.drift_at(x.new_tensor(run.state.t), x).std(0) / x.std(0)).nan_to_num(0, 0)
    if (attempts := float(rate.max()) * marched) < _VERY_LONG or marched < plan.duration / 2:
        return run
    ends = {run.times[-1]: last} | ({} if plan.model.autonomous else {run.times[0]: last})
    watched = plan.dimension < MAX_DIMENSION and set(totals.covered) == {"dense"}
    if not any(len(beyond_reach(plan, t, u, attempts, watched)) for t, u in ends.items()):
        return run
    return _with_warning(
        run,
        "over so long a time, mass may reach a well or a wall by a pass where the solution is too "
        "small to resolve",
    )


def _improved(run: Run, begin: Begin) -> Run:
    """For a run whose own estimate is above its tolerance."""
    estimate = run.stats(run.state).error_estimate
    try:
        return _finer(run, begin, min(estimate / run.tol / AIM, REFINEMENT))
    except SolverError as error:
        return _unconfirmed(run, f"the error may be {estimate:.1e}", error)


def verified(run: Run, begin: Begin) -> Solution:
    """The run's solution, or a finer one's. Only a check that refutes it can make it an error."""
    plan, totals, tol = run.plan, run.state.totals, run.tol
    if plan.dt is not None or not totals.steps:
        return run.solution()
    error = None
    try:
        with run.guarded():
            run = _checked_by_paths(run, begin)
            if (magnifies := _decayed(run) or _may_magnify(run)) or totals.mollified:
                run, error = _converged(run, begin, magnifies)
            elif run.stats(run.state).error_estimate > tol and not totals.warning:
                run = _improved(run, begin)
            run = _with_rare_events(run)
    except SolverError as failure:
        if not plan.clock.expired:
            raise
        run = _with_warning(run, f"the checks of the answer were cut short: {failure.cause}")
    if (rounding := _rounding_error(run)) > tol:
        run = _with_warning(
            run,
            "the solution is so narrow, for its distance from 0, that rounding x costs about "
            f"{rounding:.0e}. Use float64, or measure x from a nearer origin",
        )
    solution = run.solution()
    error = max(error or solution.stats.error_estimate, rounding)
    solution.stats = replace(solution.stats, error_estimate=error)
    if warning := run.state.totals.warning:
        warn(f"{warning}. The result may miss tol = {tol:g}.")
    elif solution.stats.error_estimate > tol:
        message = f"the error may be {solution.stats.error_estimate:.1e}, above tol = {tol:g}"
        warn(f"{message}, and a finer run did not mend it.")
    return solution
