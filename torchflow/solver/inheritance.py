"""Give each output of a run its `Error`: the run's own, and what is left of the start's."""

from contextlib import suppress
from dataclasses import replace

import torch
from torch.distributions import Distribution

from torchflow.control import paths
from torchflow.control.distance import difference
from torchflow.fields import Field
from torchflow.fields.error import TYPICAL, Error, log_size, with_headroom
from torchflow.fields.statistics.closed_form import is_gaussian
from torchflow.solution import Solution, SolverError
from torchflow.solver.run import Run
from torchflow.solver.verification import Begin

_COSTLY = 1.0  # a run that has cost more is not repeated for the sake of later products
_MORE_STEPS = 30  # times its steps: a repetition that needs more is given up
_OVERSTATED = 2.5  # a run's estimate is at least this times its error, if it rounds no train
_MOST_STEPS = 200  # of the error's paths, which are then taken to have come to rest


def _sharpened(solution: Solution, run: Run, begin: Begin) -> Solution:
    """The same solution with digits to spare for later products, if those come cheaply."""
    plan, totals, last = run.plan, run.state.totals, solution[-1]._expansion
    tol = max(with_headroom(run.tol, plan.dimension), plan.floor)
    if (
        totals.warning
        or plan.method
        or is_gaussian(last)
        or totals.cost > _COSTLY
        or tol >= run.tol
    ):
        return solution
    with suppress(SolverError), run.guarded():
        fine = begin(tol)
        fine.plan = replace(fine.plan, max_steps=min(_MORE_STEPS * totals.steps, plan.max_steps))
        stats = fine.complete().stats
        gap = max(map(difference, fine.expansions, (u._expansion for u in solution)))
        # Only the first run has been checked. The gap shows how the equation magnifies errors.
        if gap <= 3 * run.tol and not fine.state.totals.warning:
            error = max(stats.error_estimate, gap * tol / run.tol, tol)
            fields = [Field(replace(u, tol=run.tol)) for u in fine.expansions]
            return Solution(fields, solution.t, replace(stats, error_estimate=error))
    return solution


@torch.no_grad()
def _moved(error: Error, solution: Solution, run: Run) -> dict[float, Error]:
    """The start's error at each output time. It stays in place if the equation has no paths."""
    plan, fields = run.plan, {t: u._expansion.detach() for t, u in zip(run.times, solution)}
    (start, first), last = next(iter(fields.items())), fields[run.times[-1]]
    found, size = dict.fromkeys(fields, error), log_size(first)
    cloud = paths.WeightedPaths(plan, first, start, len(error.points))
    cloud.x = error.points
    # These points lie further out than the run has looked, and its time may be up.
    with suppress(ArithmeticError, RuntimeError, ValueError), run.guarded():
        if paths.applies(plan.model, last.chart.lines, cloud.x.new_tensor(start), cloud.x):
            for count, t in enumerate(sorted({*fields, *plan.stops}, key=lambda t: abs(t - start))):
                reached = cloud.advance(t, _MOST_STEPS + count)
                if t in fields:
                    growth = cloud.weights.log() + size - log_size(fields[t]) if reached else 0.0
                    masses = (error.masses.log() + growth).exp().nan_to_num(0.0).clamp_max(1)
                    found[t] = replace(error, points=cloud.x, masses=masses)
    return found | {run.times[-1]: found[run.times[-1]].forgotten(last)}


def with_errors(solution: Solution, u0: Field | Distribution, run: Run, begin: Begin) -> Solution:
    """The verified `solution` of a `run` from u0, or a finer one, with each field's error."""
    given, last = u0._error if isinstance(u0, Field) else None, solution[-1]._expansion
    inherited = given if given and len(given.points) and not last.zero else None
    result = _sharpened(solution, run, begin) if inherited else solution
    estimate, like = result.stats.error_estimate, solution[0]._expansion.outline.like
    noise = estimate
    if result is solution:
        noise = max(estimate / (_OVERSTATED if len(like) == 1 else 1), TYPICAL * last.tol)
    own = Error.spread(max(run.tol, estimate), noise, like)
    errors = dict.fromkeys(run.times, own)
    if inherited:
        # A start that was made to a looser tol is not blamed for the error that it comes with.
        tol = max(own.tol, min(inherited.total, inherited.tol))
        noise = max(own.noise, inherited.noise)
        errors = _moved(replace(inherited.to(like), tol=tol, noise=noise), result, run)
        errors[run.times[-1]].checked()
    fields = [Field(u._expansion, None, errors[t]) for t, u in zip(run.times, result)]
    return Solution(fields, result.t, result.stats)
