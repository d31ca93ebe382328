"""Choose how a derivative is found."""

import math
from dataclasses import replace

from torchflow.errors import Breakdown
from torchflow.fields import functional
from torchflow.fields.statistics import integrals
from torchflow.gradients import gaussian, grid, paths
from torchflow.gradients.problem import Answer, Problem, tolerance
from torchflow.mesh.long_march import can_leap

# Below this tolerance, and up to this dimension, sample paths cost more than a tape.
_SAMPLED, _TAPED = 4e-3, 5
_LONGER, _MAX_TRIES = 4.0, 14  # the factor by which `at_rest` lengthens its run, and how often
_BY_LEAPS = 1e4  # that factor after a few tries, where the length of a run costs nothing


def first(problem: Problem) -> Answer | None:
    """The answer of the cheapest route that applies. None leaves the problem to the tape."""
    model, start = problem.plan.model, problem.fields[0]
    if model.custom:
        return None
    if start.zero:
        if model.linear and not (start.chart.holds_a_value or problem.start):
            return Answer("start", problem.inputs.zeros(), 0.0)
        return grid.answer(problem)
    found, plan = gaussian.answer(problem) or grid.answer(problem), problem.plan
    if found is None and (tolerance(plan.tol) >= _SAMPLED or plan.dimension > _TAPED):
        return paths.answer(problem)
    return found


def at_rest(problem: Problem) -> Answer:
    """A steady state is the end of a run from itself that is long enough to forget its start."""
    plan, u, t = problem.plan, problem.fields[0], problem.times[0]
    mean, covariance = integrals.mean(u), integrals.covariance(u)
    heat = float(problem.diffusion(t, mean[None])[0].trace())
    span = float(covariance.trace()) / heat if heat > 0 else 1.0
    for tried in range(_MAX_TRIES):
        span *= _BY_LEAPS if tried > 1 and can_leap(plan) else _LONGER
        run = replace(
            problem, plan=replace(plan, duration=span), times=(t, t + span), start=None, records=()
        )
        if (found := first(run)) is None or math.isnan(found.memory):
            break
        if found.memory < (tolerance(plan.tol) / 2 if found.paths else problem.aim / 3):
            terms = [term for part in problem.terms.values() for term in part]
            # Of the start, only the mass is left, and that only if the equation keeps it.
            kept = plan.model.linear and not any(line.absorbs for line in u.chart.lines)
            share = sum(functional.total(term, u) for term in terms) / functional.detached_mass(u)
            earlier = [functional.mass_term(u, share)] if kept else []
            gradient = found.gradient + problem.through_start(earlier)
            return replace(found, gradient=gradient, earlier=list(earlier))
    raise Breakdown(
        "the steady state has no gradient that could be found",
        "Differentiate the end of a long run instead",
    )
