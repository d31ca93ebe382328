"""The route by which Gaussians advance together, in any number of variables.

It is the Gaussian engine's march, with a component for each member. What that cannot vouch for is
left to other routes, or to a plain solve, which says what is wrong.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from torchflow.control import budget
from torchflow.control.state import Plan
from torchflow.engines.gaussian import March, Reached, obstacle
from torchflow.equations.timeline import DEGREE
from torchflow.fields import Field
from torchflow.fields.fitting import point
from torchflow.fields.gaussians import Gaussians
from torchflow.fields.mixture import Mixture
from torchflow.fields.stack import Stack
from torchflow.gradients import breaks, gaussian
from torchflow.gradients.problem import Answer
from torchflow.mesh.grouping import Apart
from torchflow.parameters.binding import bound_now
from torchflow.randomness import Randomness
from torchflow.sde.gaussians import breadth, with_its_mass
from torchflow.solution import GradientStats, Stats
from torchflow.solver.batch.members import Batch, Group, around

# To bound the memory, a group has at most so many coordinates in its means, and so many numbers in
# a call of the coefficients at those.
_MOST_COORDINATES, _MOST_VALUES = 1 << 11, 1 << 15
_ON_A_LINE = (-1.0, 0.5, 2.0)  # equally spaced, and off the mean, about which a drift may be odd


def _normal_in(u: object, tol: float) -> Mixture | None:
    """Of a field that has neither a graph nor the errors of a product."""
    if not isinstance(u, Field) or (u._error and len(u._error.points)):
        return None
    if (found := with_its_mass(u._expansion, tol)) is None:
        return None
    graph = u._link or u._expansion.train.requires_grad or found.means.requires_grad
    free = all(line.basis.kind in ("open", "window") for line in u._expansion.chart.lines)
    plain = free and not (graph and torch.is_grad_enabled())
    like = u._expansion.outline.like
    return found.to(like) if plain and point.place_of(u._expansion) is None else None


def _starts(batch: Batch) -> Mixture | None:
    """With a component for each member, and its graph."""
    if found := batch.normals():
        return found
    each = []
    for place in range(1 if batch.shared else len(batch)):
        if not (one := _normal_in(batch.start(place), batch.whole.tol) or batch[[place]].normals()):
            return None
        each.append(one.parts)
    return Mixture(*map(torch.cat, zip(*each * (len(batch) // len(each)))))


@torch.no_grad()
def _require_one_group(batch: Batch, starts: Mixture) -> None:
    """One call shows most of the members whose drift is far from affine, and what each costs."""
    draws = around(0 * starts.means, starts.columns, 1).transpose(0, 1)
    x, like = starts.means[:, None] + draws * draws.new_tensor(_ON_A_LINE)[:, None], starts.means[0]
    model, slack = batch.solver._model(like), torch.finfo(x.dtype).eps ** 0.5
    found = model.by_member(x.new_tensor(batch.times[0]), x)
    drift, noise = found.drift, found.diffusion
    reach = (1 + starts.means.abs() / starts.widths).amax(1)
    bent = drift.diff(2, 1).abs().amax((1, 2)) > slack * reach * drift.abs().amax((1, 2))
    Apart.check(bent | noise.diff(1, 1).flatten(1).any(1) | (not model.linear))
    room = max(min(_MOST_COORDINATES // len(like), _MOST_VALUES // breadth(model, found)), 1)
    if len(batch) > room:
        raise Apart.in_parts(len(batch), math.ceil(len(batch) / room))


@torch.no_grad()
def _marched(plan: Plan, starts: Mixture) -> March | None:
    first, last = plan.outputs[0], plan.outputs[-1]
    marks = budget.marks(plan, first, last, plan.max_steps)
    march = March(plan, Reached(first, starts), marks, apart=True)
    if marks[-1] != last or march.advance(Randomness()) or march.now.error > plan.tol:
        return None
    # Nothing here may be so narrow, for its distance from 0, that rounding x shows.
    ends = (starts, march.now.mixture)
    places = torch.stack([(u.means / u.widths).norm(dim=1) for u in ends]).amax(0)
    Apart.check(~(places * torch.finfo(places.dtype).eps < plan.tol))
    return march


def _group(batch: Batch, plan: Plan, starts: Mixture, march: March) -> Group | None:
    reached = {batch.times[0]: starts} | {t: mixture for t, mixture, _ in march.passed}
    outputs, reports = {t: reached[t] for t in batch.times}, list[GradientStats]()

    def report(answer: Answer) -> None:
        reports[:] = [GradientStats(answer.route, answer.error, answer.paths)]

    if torch.is_grad_enabled():
        model = bound_now(batch.solver)._model(starts.means[0].detach())
        plan = replace(plan, model=model.with_structure(plan.model.structure))
        if not (outputs := gaussian.linked(plan, outputs, march.taken, report)):
            return None
        if plan.timeline and not plan.model.autonomous:  # the march has met no jump in x
            breaks.warn_of_a_jump_in_a_batch(plan, plan.timeline.x[None])
    steps, error, columns = len(march.passed), march.now.error, march.now.mixture.columns
    flow = "affine" if columns.count_nonzero() > starts.means.numel() else "scaled"
    stats = Stats(steps, 0, steps, 0, error, 0.0, flow, "exponential", "gaussian", {})
    first = batch.start(0)
    error += first._expansion.tol if isinstance(first, Field) else plan.tol / 30
    fields: dict[float, Stack] = {t: Gaussians(u, plan.tol, error) for t, u in outputs.items()}
    return Group(batch.numbers, fields, stats, [reports])


def _route(batch: Batch) -> Group | None:
    solver, times = batch.whole, batch.times
    if solver.method != "auto" or solver.dt or times[0] == times[-1]:
        return None
    if not (starts := _starts(batch)):
        return None
    if solver._precision.dtype != torch.float64:
        starts = starts.to(starts.means.to(solver._precision.dtype))
    _require_one_group(batch, fixed := starts.detach())
    if obstacle(plan := batch.plan(fixed.means, fixed.columns)):
        return None
    plan = plan.with_stops(gradients=torch.is_grad_enabled(), degree=DEGREE)
    march = _marched(plan, fixed)
    return _group(batch, plan, starts, march) if march else None


def advance(batch: Batch, show: Callable[[Group], None]) -> Group | None:
    """Many outputs are reached in one operation, so a group is only shown when it is finished."""
    try:
        return _route(batch)
    except Apart:
        raise
    except Exception:  # a real fault recurs in a plain solve, which names its row
        return None
