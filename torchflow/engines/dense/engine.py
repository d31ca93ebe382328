"""Steps on a full grid.

One march may pass many output times. The fields at those wait in the engine's memory, and each is
then a step of the run.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchflow.control import budget
from torchflow.control.state import Interval, Plan, State
from torchflow.engines.base import Declined, Engine, Step, finished, reserved_for_collocation
from torchflow.engines.dense import memory as memories
from torchflow.engines.dense.break_search import BreakSearch
from torchflow.engines.dense.memory import Memory
from torchflow.engines.dense.rival import train_is_cheaper
from torchflow.engines.dense.trajectory import Trajectory
from torchflow.errors import Breakdown
from torchflow.fields.deferred import Deferred
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.signs import one_signed
from torchflow.fields.storage import Record
from torchflow.mesh import cost
from torchflow.mesh.fitting import TooLarge
from torchflow.mesh.leg import MeshField, MeshState
from torchflow.mesh.long_march import LongMarch
from torchflow.mesh.march import HELD
from torchflow.mesh.mesh import MAX_DIMENSION
from torchflow.mesh.record import recorded
from torchflow.tensor.rounding import round_train

_WORK = 0.2  # in one march, between two chances for a callback or for another engine
_PRODUCTS = 300  # the same, on a large mesh
_TRUNCATION = 0.1  # of tol, in the train that other engines may go on from
_MARKS = 128  # fields that one march gives at most; one of over HELD / this is kept as a train
_LOOK = 30_000  # nodes, whose making is cheap beside one step of a train


def _obstacle(plan: Plan, state: State) -> str | None:
    if plan.dimension > MAX_DIMENSION:
        return f"there are more than {MAX_DIMENSION} axes"
    if plan.model.custom:
        return "the equation is a user's own"
    if reserved := reserved_for_collocation(plan):
        return reserved
    if plan.flow.name != "auto" and not state.expansion.outline.in_pieces:
        return f"the frame follows the {plan.flow.name} flow"
    if plan.flow.turns and "sweeps" not in state.declined:
        return "the frame turns with the operator"
    if state.expansion.outline.user_sized:
        return "the grid fixes the points or the box"
    return None


def _conserves_mass(plan: Plan, u: MeshField) -> bool:
    """Whether the equation does, and the mass is large enough to steer by."""
    mesh, model = u.mesh, plan.model
    closed = all(end in ("open", "periodic", "reflecting") for ln in mesh.lines for end in ln.ends)
    if not (closed and one_signed((u.values / mesh.roots).flatten(), plan.tol)):
        return False
    if model.density or not model.autonomous:  # a flow may be free of divergence only at times
        return model.density
    x = mesh.points[:: mesh.size // 200 + 1].to(model.dtype)
    smooth = not (model.opaque or any(line.breaks for line in mesh.lines))
    return smooth and model.terms(x.new_tensor(u.t), x, True).conservative


def _deferred(plan: Plan, state: State, u: MeshField, correction: float) -> Expansion:
    """The field times exp(correction). Raises if it has too high a rank."""
    mesh, log_scale, tol = u.mesh, u.log_scale + correction, state.expansion.tol
    like, floor = mesh.like.to(plan.model.dtype), max(_TRUNCATION * plan.tol, plan.floor)
    mass = abs(float(u.values.flatten() @ mesh.roots.flatten()))
    log_mass = (math.log(mass) if mass else -math.inf) + log_scale + mesh.log_volume

    def make() -> Expansion:
        return mesh.expansion(u.values, floor, tol, like).scaled(log_scale)

    result: Expansion = Deferred(make, mesh, tol, log_scale + mesh.log_volume / 2, log_mass)
    if plan.dimension > 1 and max(min(n, mesh.size // n) for n in mesh.shape) > plan.max_rank:
        rounded = round_train(result.train, plan.tol, max_rank=plan.max_rank)
        if max(rounded.needed) > plan.max_rank:
            raise budget.rank_exceeded(plan, state.totals, max(rounded.needed), rounded.discarded)
        if max(result.train.ranks) > plan.max_rank:
            result = replace(result, train=rounded.train)
    return result


def _next_step(plan: Plan, state: State, memory: Memory) -> Step:
    """To the first of the fields that wait."""
    u, method = memory.waiting[0], memory.state.control.method
    return Step(
        _deferred(plan, state, u, state.totals.mass_correction - memory.correction),
        u.t - state.t,
        replace(memory, waiting=memory.waiting[1:]),
        memory.conserves_mass,
        stiff=method != "rk4",
        method=method,
    )


def _marched(
    plan: Plan, state: State, memory: Memory, interval: Interval, travels: bool = True
) -> Step | Declined:
    """March on, to the end of the interval or, unless the engine is `cautious`, past it."""
    totals, start, end = state.totals, memory.state, interval[1]
    if not memory.cautious and totals.longest == math.inf:
        end = budget.reach(plan, state, (interval[0], plan.outputs[-1]))[1]
    most = 1 if memory.cautious else min(max(HELD // start.field.mesh.size, 1), _MARKS)
    marks = budget.marks(plan, state.t, end, most)
    path = Trajectory.of(plan, start.field) if travels else None
    march = LongMarch(
        path.plan if path else plan, (interval[0], end), start, plan.outputs[0], marks
    )
    march.freezes = bool(plan.stops) and not (plan.model.autonomous or path)
    march.propagator = None if path or march.freezes else memory.propagator
    march.on_shortage = BreakSearch(state)
    if totals.layer_end is not None and plan.model.linear:
        march.blur = totals.layer_end - plan.outputs[0]
    if train_is_cheaper(march, state, staying=memory.staying) and not march.long:
        pause = totals.steps // 4 + 1 + start.field.mesh.size // _LOOK
        return Declined("a train in a moving frame is cheaper", pause)
    work, legs = max(_WORK, _PRODUCTS * cost.product(march.ready()[1].operator)), []
    while march.t != marks[-1] and (march.spent < work or march.failures):
        legs.append(march.leg(marks[-1]))
    waiting, last = [u for leg in legs for u in leg.outputs], march.state.field
    waiting += [] if last.t in marks else [last]
    if path:
        if not path.holds(plan.model, last):
            return _marched(plan, state, replace(memory, propagator=None), interval, travels=False)
        waiting, last = [*map(path.shifted, waiting)], path.shifted(last)
        march.state, march.propagator = replace(march.state, field=last), None
    after = replace(
        memory,
        state=march.state,
        waiting=tuple(waiting),
        conserves_mass=_conserves_mass(plan, last),
        staying=True,
        cautious=max(memory.cautious - 1, 0),
        propagator=march.propagator,
    )
    return replace(
        _next_step(plan, state, after),
        time_error=math.sqrt(sum(leg.time_error for leg in legs)),
        space_error=math.hypot(max(leg.space_error for leg in legs), march.state.lost / 2),
        rejected=march.rejected,
        reframes=march.reframes,
        cost=march.spent,
        legs=() if path else recorded(legs, march.state, state.legs, plan.records),
    )


class DenseEngine(Engine):
    name = "dense"
    takes_pieces = runs_ahead = True

    @torch.no_grad()
    def step(
        self, plan: Plan, state: State, memory: Memory | None, interval: Interval
    ) -> Step | Declined:
        if memory and memory.waiting:
            return _next_step(plan, state, memory)
        if obstacle := _obstacle(plan, state):
            return Declined(obstacle)
        try:
            if memory is None:
                first = MeshState.first(plan, state.t, state.expansion)
                memory = Memory(first, state.totals.mass_correction)
            try:
                return _marched(plan, state, memory, interval)
            except (Breakdown, FloatingPointError, TooLarge):
                if memory.cautious:
                    raise
            # The failure will recur, but the outputs before it must first be handed over.
            return _marched(plan, state, replace(memory, cautious=_MARKS), interval)
        except TooLarge as error:
            BreakSearch(state).outgrown(plan, interval, error)
            points = " × ".join(str(line.n) for line in error.lines)
            return Declined(f"a full grid would need {points} points", state.totals.steps + 4)
        except FloatingPointError:
            raise Breakdown(
                "the step size collapsed: the solution blows up, or a coefficient is singular",
                "Stop before that time",
            ) from None

    def output(self, plan: Plan, state: State, tol: float) -> Expansion:
        u, finish = state.expansion, partial(finished, tol=tol, standard=plan.flow.follows)
        if math.prod(line.n for line in u.outline.lines) > HELD // _MARKS:
            return finish(u, state.totals.log_mass)
        make = partial(finish, u, state.totals.log_mass)
        return Deferred(make, u.outline, tol, u.log_norm, u.log_mass)

    def encode(self, memory: Memory) -> Record:
        return memories.encode(memory)

    def decode(self, record: Record, like: Tensor) -> Memory | None:
        # Format 2 held another form of the mesh. The field serves just as well to begin from.
        return memories.decode(record, like) if "waiting" in record else None
