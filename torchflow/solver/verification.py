"""Check a finished run against a finer one, where its own error estimates cannot be trusted.

Local errors stay small if the equation conserves the mass of a solution of one sign. A reaction
can magnify them, and a solution that decays can sink beneath them.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from torchflow.control import budget
from torchflow.control.distance import difference
from torchflow.errors import Breakdown
from torchflow.solution import Solution, SolverError
from torchflow.solver.run import Run

_REFINEMENT = 30.0  # of tol, so that the finer run's own error hardly counts
_MAX_REFINEMENTS = 3
_DECAY = math.log(10)  # of the norm, past which early errors may outlast the solution


def _doubtful(run: Run) -> bool:
    plan, totals = run.plan, run.state.totals
    if plan.dt is not None or not totals.steps:
        return False
    sinking = not totals.one_signed and totals.decay > _DECAY
    return not plan.model.linear or sinking or budget.estimate(plan, totals) > 4 * run.tol


def _until(run: Run, count: int) -> Run:
    """The run with only its first `count` outputs."""
    return replace(
        run, outputs=run.outputs[:count], state=replace(run.state, t=run.times[count - 1])
    )


def verified(run: Run, begin: Callable[[float], Run]) -> Solution:
    """The run's solution, or a finer one's. `begin` starts the same problem at a tolerance."""
    if not _doubtful(run):
        return run.solution()
    coarse, tol, gaps = run, run.tol, [math.inf]
    for _ in range(_MAX_REFINEMENTS):
        tol = budget.attainable(tol / _REFINEMENT, run.state.expansion.chart)
        fine = begin(tol)
        try:
            fine.complete()
        except SolverError:
            with run.guarded():
                run.plan.clock.check()
            break
        if budget.mass_error(fine.plan, fine.state.totals) > 4 * run.tol:
            leak = Breakdown(
                f"mass is lost or gained ({run.state.totals.mass_correction:+.1e} in all) however "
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
