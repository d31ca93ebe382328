"""Check a finished run against a finer one, where its own error estimates cannot be trusted.

Local errors stay small if the equation conserves the mass of a solution of one sign. A reaction
can magnify them, and a solution that decays can sink beneath them.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from torchflow.errors import Breakdown
from torchflow.fields import Field
from torchflow.fields.expansion import log_magnitude, rescaled
from torchflow.fields.sampling import landmarks
from torchflow.solution import Solution, SolverError
from torchflow.solver.run import Run
from torchflow.stepping import budget

_REFINEMENT = 30.0
_MAX_REFINEMENTS = 3
_DECAY = math.log(10)


def _doubtful(run: Run) -> bool:
    plan, tally = run.plan, run.state.tally
    if plan.dt is not None or not tally.steps:
        return False
    sinking = not tally.one_signed and tally.peak_norm > _DECAY
    return not plan.model.linear or sinking or budget.estimate(plan, tally) > 4 * run.tol


def difference(coarse: Field, fine: Field) -> float:
    """About the relative L² distance, from points drawn from the finer field."""
    first, second = coarse._expansion, fine._expansion
    if second.zero:
        return 0.0
    with torch.no_grad():
        y = landmarks(second, 512)
        truth = second.in_frame(y)
        guess = first.in_frame(first.chart.frame.locate(second.chart.frame.place(y))[0])
        top = log_magnitude(truth).max()
        values = rescaled(truth, top)
        return float((rescaled(guess, top) - values).norm() / values.norm())


def _until(run: Run, count: int) -> Run:
    """The run with only its first `count` outputs."""
    return replace(
        run, outputs=run.outputs[:count], state=replace(run.state, t=run.times[count - 1])
    )


def audited(run: Run, begin: Callable[[float], Run]) -> Solution:
    """The run's solution, or a finer one's. `begin` starts the same problem at a tolerance."""
    if not _doubtful(run):
        return run.solution()
    coarse, tol, gaps = run, run.tol, [math.inf]
    for _ in range(_MAX_REFINEMENTS):
        tol = max(tol / _REFINEMENT, 300 * run.state.expansion.chart.eps)
        fine = begin(tol)
        try:
            fine.complete()
        except SolverError:
            break
        if budget.mass_error(fine.plan, fine.state.tally) > 4 * run.tol:
            leak = Breakdown(
                f"mass is lost or gained ({run.state.tally.mass_correction:+.1e} in all) however "
                "fine the discretisation: a coefficient has a jump, whose divergence is a delta",
                "Smooth the jump, for example with tanh",
            )
            raise _until(run, 1).failure(leak)
        gaps = list(map(difference, coarse.outputs, fine.outputs))
        if max(gaps) <= (3 if coarse is run else 30) * run.tol:
            solution = coarse.solution() if coarse is run else fine.solution()
            solution.stats = replace(solution.stats, error_estimate=max(gaps[-1], tol))
            return solution
        if max(gaps) <= 30 * run.tol:
            return fine.solution()
        coarse = fine
    sound = next(k for k, gap in enumerate(gaps) if not gap <= 3 * run.tol) or 1
    raise _until(coarse, sound).failure(
        Breakdown(
            "the answer beyond this time does not hold up at a finer tolerance: the equation "
            "magnifies small errors, or the solution decays beneath them",
            "Stop earlier, raise tol, or give a smoother start",
        )
    )
