"""The route by which Gaussians advance together, in any number of variables.

It is the Gaussian engine's march, with a component for each member. What that cannot vouch for is
left to other routes, or to a plain solve, which says what is wrong.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchflow.boundary import guarded
from torchflow.control import budget
from torchflow.control.state import Plan
from torchflow.engines.gaussian import March, Misfits, Reached, obstacle
from torchflow.equations.timeline import _POINTS, DEGREE, Timeline
from torchflow.errors import warn
from torchflow.fields import Field
from torchflow.fields.fitting import point
from torchflow.fields.gaussians import Gaussians
from torchflow.fields.mixture import Mixture
from torchflow.fields.stack import Stack
from torchflow.gradients import gaussian
from torchflow.gradients.breaks import TIMES, few
from torchflow.gradients.dependencies import Dependencies
from torchflow.gradients.problem import Answer
from torchflow.gradients.start import Start
from torchflow.parameters.binding import bound_now
from torchflow.parameters.jumps import ADVICE, Shifted
from torchflow.randomness import Randomness
from torchflow.sde.gaussians import breadth, dealt, with_its_mass
from torchflow.solution import GradientStats, Stats
from torchflow.solver.batch.members import Batch, Group
from torchflow.solver.run import Run

# To bound the memory, a group has at most so many coordinates in its means, and so many numbers in
# a call of the coefficients at those.
_MOST_COORDINATES, _MOST_VALUES = 1 << 11, 1 << 15
_ON_A_LINE = (-1.0, 0.5, 2.0)  # equally spaced, and off the mean, about which a drift may be odd
_WATCHED = (1.0, 2.5, 6.0)  # times a member's spread: where the coefficients are sampled in time


def _normal_in(u: object, tol: float) -> Mixture | None:
    """Of a field that has neither a graph nor the errors of a product."""
    if not isinstance(u, Field) or (u._error and len(u._error.points)):
        return None
    if (found := with_its_mass(u._expansion, tol)) is None:
        return None
    graph = u._link or u._expansion.train.requires_grad or found.means.requires_grad
    free = all(line.basis.kind in ("open", "window") for line in u._expansion.chart.lines)
    plain = free and not (graph and torch.is_grad_enabled())
    return found if plain and point.place_of(u._expansion) is None else None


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


def _around(starts: Mixture, factors: Sequence[float], draws: int) -> Tensor:
    """Points [B, P, d]: the same random offsets in each member's shape, times each factor."""
    z = Randomness().normal(starts.means, draws, starts.means.shape[1])
    return starts.means[:, None] + torch.cat([f * z for f in factors]) @ starts.columns.mT


@torch.no_grad()
def _room(batch: Batch, starts: Mixture) -> int:
    """For members in a group. One call shows most of those whose drift is far from affine."""
    x, like = _around(starts, _ON_A_LINE, 1)[:, None], starts.means[0]
    t, model = x.new_tensor(batch.times[:1]), batch.solver._model(like)
    found, slack = dealt(model, t, x), torch.finfo(x.dtype).eps ** 0.5
    drift, noise = found.drift[:, 0], found.diffusion[:, 0].expand(len(x), -1, -1)
    reach = (1 + starts.means.abs() / starts.widths).amax(1)
    bent = drift.diff(2, 1).abs().amax((1, 2)) > slack * reach * drift.abs().amax((1, 2))
    Misfits.check(bent | noise.diff(1, 1).flatten(1).any(1) | (not model.linear))
    for b in (0, -1):  # a function that takes c[0] for its row is right only for a member alone
        alone = dealt(batch[[b]].solver._model(like), t, x[b, None])
        pairs = (alone.drift, drift[b]), (alone.diffusion, noise[b])
        if any((own - shared).norm() > slack * own.norm() for own, shared in pairs):
            return 1
    return max(min(_MOST_COORDINATES // len(like), _MOST_VALUES // breadth(model, found)), 1)


def _planned(batch: Batch, plan: Plan, starts: Mixture) -> Plan:
    """The first member's `plan`, with all rows. Any of those may jump at a time of its own."""
    model = bound_now(batch.solver)._model(starts.means[0])
    x, more = (_around(starts, *how).transpose(0, 1) for how in (([1.0], 15), (_WATCHED, 1)))
    more = more.flatten(0, 1).roll(-_POINTS - (x.shape[2] == _POINTS), 0)  # to meet their rows
    line = Timeline.of(model, batch.times, x.flatten(0, 1), more)
    form = replace(plan.model.structure, autonomous=line.autonomous, batched=line.batched)
    duration = abs(batch.times[-1] - batch.times[0])
    plan = replace(plan, model=model, duration=duration, outputs=batch.times).knowing(form, line)
    return plan.with_stops(gradients=torch.is_grad_enabled(), degree=DEGREE)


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
    Misfits.check(~(places * torch.finfo(places.dtype).eps < plan.tol))
    return march


def _moves_a_jump(plan: Plan) -> bool:
    """Whether a parameter or a row does. The search picks among the points, by their numbers here,
    since each must keep its row."""
    assert plan.timeline is not None
    x, ends = plan.timeline.x, (plan.outputs[0], plan.outputs[-1])
    numbers = torch.arange(len(x)).to(x)

    def at(t: float, picked: Tensor) -> Tensor:
        found = plan.model.coefficients(x.new_tensor(t), x).values()
        return torch.cat([part.expand(len(x), -1)[picked.long()] for part in found], 1)

    times = () if plan.model.autonomous else (*few(plan.stops, TIMES), *ends)
    shifts = (Shifted(partial(at, t), numbers) for t in times)
    return any(shifted.parameters and shifted.jumps(numbers) for shifted in shifts)


def _group(batch: Batch, run: Run, starts: Mixture) -> Group | None:
    """`run` is the first member's, which has yet to step."""
    plan, times = _planned(batch, run.plan, starts.detach()), batch.times
    reports: list[GradientStats] = []
    if not (march := _marched(plan, starts.detach())):
        return None
    reached = {times[0]: starts} | {t: mixture for t, mixture, _ in march.passed}
    outputs = {t: reached[t] for t in times}

    def report(answer: Answer) -> None:
        reports[:] = [GradientStats(answer.route, answer.error, answer.paths)]

    if torch.is_grad_enabled():
        fixed = Start(run.outputs[0], lambda: run.state.expansion)
        wide = replace(plan, dimension=plan.dimension + len(batch))  # a probe for every row
        inputs = Dependencies.find(plan.model, fixed, wide, times).inputs
        outputs = gaussian.linked(plan, inputs, outputs, march.taken, report)
        if outputs and _moves_a_jump(plan):
            warn(f"a parameter moves a jump of a coefficient in t. {ADVICE}")
    if not outputs:
        return None
    steps, error, columns = len(march.passed), march.now.error, march.now.mixture.columns
    flow = "affine" if columns.count_nonzero() > starts.means.numel() else "scaled"
    stats = Stats(steps, 0, steps, 0, error, 0.0, flow, "exponential", "gaussian", {})
    error += run.state.expansion.tol
    fields: dict[float, Stack] = {t: Gaussians(u, plan.tol, error) for t, u in outputs.items()}
    return Group(batch.numbers, fields, stats, [reports])


def _route(batch: Batch) -> Group | list[Batch] | None:
    solver, times = batch.whole, batch.times
    if solver.method != "auto" or solver.dt or times[0] == times[-1]:
        return None
    if not (starts := _starts(batch)):
        return None
    starts = starts if solver._precision.dtype == torch.float64 else starts.to(solver._precision)
    if len(batch) > (room := _room(batch, starts)):
        return [batch[range(len(batch))[k : k + room]] for k in range(0, len(batch), room)][::-1]
    with torch.no_grad():  # over no time, since the search for jumps must be made for all rows
        run = batch[[0]].solver._begin(batch.start(0), times[:1] * 2, batch.clock, solver.tol)
    if obstacle(run.plan, run.state.expansion):
        return None
    return _group(batch, run, starts.to(run.state.expansion.outline.like))


def advance(batch: Batch, show: Callable[[Group], None]) -> Group | list[Batch] | None:
    """Many outputs are reached in one operation, so a group is only shown when it is finished."""
    # A real fault recurs in a plain solve, which names its row.
    with guarded(batch.clock, batch.times[0]), suppress(Exception):
        try:
            return _route(batch)
        except Misfits as misfits:
            wrong = misfits.args[0].tolist()
            parts = ([k for k in range(len(batch)) if wrong[k] == side] for side in (True, False))
            return None if all(wrong) else [batch[places] for places in parts]
    return None
