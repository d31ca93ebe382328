"""The route by which members of up to three variables advance together, on one mesh.

Whatever it cannot vouch for, it leaves to a single solve, which has every other means.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.calling import ordinary_tensors
from torchflow.control.state import Plan
from torchflow.equations.timeline import DEGREE
from torchflow.errors import Breakdown
from torchflow.fields.stack import Stack
from torchflow.gradients import breaks, grid
from torchflow.gradients.dependencies import inputs_of, learns
from torchflow.gradients.problem import warn_if_off
from torchflow.mesh import batch_march, witness
from torchflow.mesh.batch_march import BatchMarch
from torchflow.mesh.grouping import Apart
from torchflow.mesh.leg import MeshField
from torchflow.mesh.mesh import MAX_DIMENSION
from torchflow.mesh.record import itinerary_of
from torchflow.mesh.stack import OnMesh
from torchflow.parameters.binding import bound_now
from torchflow.parameters.graph import with_backward
from torchflow.solution import GradientStats, Stats
from torchflow.solver import sources, verification
from torchflow.solver.batch.members import Batch, Group
from torchflow.solver.batch.starts import Starts, extents_of, on_a_mesh, starts_of

Show = Callable[[Group], None]
_FEWEST = 4  # points of each member at which a moving jump is looked for


def _group(batch: Batch, march: BatchMarch) -> Group:
    plan, steps, method = march.plan, len(march.fields) - 1, march.state.control.method
    counts = steps, march.rejected, steps * (method != "rk4"), 0
    declined = {"gaussian": "some member is no Gaussian under an affine drift"}
    stats = Stats(*counts, march.error, march.correction, "scaled", method, "dense", declined)
    fields: dict[float, Stack] = {
        t: OnMesh(u.mesh, u.values, batch.whole.tol, plan.model.dtype)
        for t, u in march.fields.items()
    }
    return Group(batch.numbers, fields, stats)


def _marched(
    plan: Plan, starts: Starts, show: Callable[[BatchMarch], None] | None = None
) -> tuple[BatchMarch, Tensor]:
    """The finished march, and the starts' stored values with their graph."""
    d = plan.dimension
    if not (found := on_a_mesh(starts, plan.tol, batch_march.MOST_NODES[d - 1])):
        speeds = torch.ones_like(starts.masses) / plan.duration
        raise Apart.at_best(extents_of(starts, plan.tol), speeds, plan.duration)
    mesh, stored = found
    if sources.anywhere(plan, mesh.lines):
        raise Apart([])
    with torch.no_grad():
        march = BatchMarch.of(plan, MeshField(plan.outputs[0], mesh, stored.detach(), 0.0))
        march.complete(show)
    return march, stored


def _verified(
    plan: Plan, starts: Starts, show: Callable[[BatchMarch], None]
) -> tuple[BatchMarch, Tensor, list[int]]:
    """As `_marched`, after the checks of `verification`; and the members that have failed one."""
    (march, stored), tol = _marched(plan, starts, show), plan.tol
    failed = witness.doubted(plan, [march.fields[t] for t in plan.outputs], march.spent)
    if (magnifies := march.decayed or not plan.model.linear) or march.error > tol:
        gain = verification.REFINEMENT if magnifies else march.error / tol / verification.AIM
        coarse, finer = march, max(tol / min(gain, verification.REFINEMENT), plan.floor)
        march, stored = _marched(replace(plan, tol=finer, warm=None), starts)
        gaps = march.distances(coarse) * finer / tol
        failed += (~(gaps <= tol)).nonzero()[:, 0].tolist()
        march.error = max(march.error, float(gaps.clamp_max(tol).max()))
        if march.error > tol:
            raise Apart([])
    return march, stored, failed


def _linked(batch: Batch, march: BatchMarch, stored: Tensor, group: Group) -> Group:
    """With one node of the graph for all of its fields."""
    plan, first, tol = march.plan, march.fields[batch.times[0]], batch.whole.tol
    model = bound_now(batch.solver)._model(first.mesh.like.to(plan.model.dtype))
    plan = replace(plan, model=model.with_structure(plan.model.structure), tol=tol)
    plan, reports = replace(plan, warm=None, records=False), list[GradientStats]()
    inputs, learning = inputs_of(plan.model, plan, batch.times)
    stacks = {t: u for t, u in group.fields.items() if isinstance(u, OnMesh)}
    meshes, records = {t: u.mesh for t, u in list(stacks.items())[1:]}, march.records

    @ordinary_tensors
    def backward(_: Sequence[Tensor], weights: Sequence[Tensor]) -> list[Tensor]:
        inputs.require_unchanged()
        due = {t: (mesh, w) for (t, mesh), w in zip(meshes.items(), weights) if w.any()}
        if not due:
            return [torch.zeros_like(first.values), *map(torch.zeros_like, inputs.tensors)]
        cut = plan.with_stops(plan.stops, gradients=True, degree=DEGREE)
        loss = grid.OnValues(cut, inputs, learning, first.t, due, records, first, due)
        if not (answer := grid.gradient_of(loss)) or loss.on_first is None:
            raise Breakdown("no mesh resolves the batch's adjoint", "Solve its members one by one")
        reports[:] = [GradientStats(answer.route, answer.error, 0)]
        warn_if_off(answer, tol)
        parts = zip(inputs.split(answer.gradient), inputs.tensors)
        return [loss.on_first, *(part.to(like) for part, like in parts)]

    later = with_backward([stacks[t].stored for t in meshes], [stored, *inputs.tensors], backward)
    fields = {t: replace(u, stored=v) for (t, u), v in zip(stacks.items(), [stored, *later])}
    return replace(group, fields={**fields}, reports=[reports])


def _visited(march: BatchMarch) -> Tensor:
    """A few points [P, B, d] from each member's first and last field, each at other quantiles."""
    ends, dtype = (march.fields[march.began], march.fields[march.t]), march.plan.model.dtype
    x = torch.cat([witness.sample(u, dtype, False).x for u in ends])
    count, members = x.shape[:2]
    picks = torch.arange(members * max(count // members, _FEWEST), device=x.device) % count
    return x.take_along_dim(picks.view(-1, members, 1), 0)


def _prepared(batch: Batch) -> tuple[Plan, Starts] | None:
    solver, times = batch.whole, batch.times
    chosen = solver.flow not in ("auto", "cartesian") or solver.method != "auto" or solver.dt
    if chosen or len(batch) == 1 or times[-1] <= times[0]:
        return None
    if batch.dimension > MAX_DIMENSION or not (starts := starts_of(batch)):
        return None
    dtype = starts.dtype if solver._precision.dtype == torch.float64 else solver._precision.dtype
    plan = batch.plan(starts.means.to(dtype), starts.roots.to(dtype))
    if plan.model.custom or plan.model.diffusion is None:
        return None
    # The form is only the first member's, and a mesh needs no shortcut.
    form = replace(plan.model.structure, affine=False, uniform=False, divergence_free=False)
    return plan.knowing(form, plan.timeline), starts


def _route(batch: Batch, plan: Plan, starts: Starts, show: Show) -> Group | None:
    records = (learning := torch.is_grad_enabled()) and starts.values(
        starts.means[:1]
    ).requires_grad
    records = records or (learning and learns(plan.model, plan, batch.times))
    plan = replace(plan.with_stops(), warm=batch.itinerary, records=records)

    def shown(march: BatchMarch) -> None:
        with torch.set_grad_enabled(learning):
            show(_group(batch, march))

    march, stored, failed = _verified(plan, starts, shown)
    group = _group(batch, march)
    if learning:
        breaks.warn_of_a_jump_in_a_batch(plan, _visited(march))
    group = _linked(batch, march, stored, group) if records else group
    group.itinerary = itinerary_of(march.records)
    if not failed:
        return group
    kept = sorted(set(range(len(batch))) - set(failed))
    fields = {t: u.chosen(kept) for t, u in group.fields.items()}
    return replace(group, numbers=batch[kept].numbers, fields=fields) if kept else None


def advance(batch: Batch, show: Show) -> Group | None:
    prepared = None
    with suppress(Exception):  # a fault of the input recurs in a single solve, with its row
        prepared = _prepared(batch)
    return _route(batch, *prepared, show) if prepared else None
