"""When a full grid is the cheaper store, and one step on it."""

import math
from dataclasses import asdict, replace

import torch
from torch import Tensor

from torchflow.control import budget
from torchflow.control.state import Interval, Plan, State
from torchflow.engines.base import Declined, Engine, Step, reserved_for_collocation
from torchflow.engines.dense import cost, fitting
from torchflow.engines.dense.axes import Axis, Circle, Segments, Window
from torchflow.engines.dense.axes import Interval as Walls
from torchflow.engines.dense.inspection import Inspection
from torchflow.engines.dense.integrator import Pace
from torchflow.engines.dense.march import (
    March,
    Position,
    TooLarge,
    goal_for,
    positioned,
    require_room,
)
from torchflow.engines.dense.mesh import Mesh, contracted
from torchflow.errors import Breakdown
from torchflow.fields import storage
from torchflow.fields.expansion import Expansion
from torchflow.fields.storage import Record
from torchflow.tensor.rounding import round_train

MAX_DIMENSION = 3
_STEPS = 4  # in a run at least, so that callbacks see more than its ends
_WORK = 0.2  # in a step, beside which making its train costs little
_PRODUCTS = 300  # the same, on a large mesh
_TRUNCATION = 0.1  # of tol, in the train that other engines may go on from
_CHEAP = 0.25  # a run of this cost is not worth handing over
_GROWTH = 1.6  # of the cost with each further axis, as a young solution spreads
_FOLLOWED = 0.2  # of the velocity: in two dimensions, a frame that leaves more gains nothing
_WALLED = 5.0  # what walls, and the stiffness that they bring, add to a run on fibres
_STAYING = 3.0  # how much cheaper a train must look once the grid is in use
_FEWEST_STAGES = 60  # in a run on fibres
_LOOK = 30_000  # nodes, whose making is cheap beside one step of a train
_ONE_SIGN = 0.02  # of the peak: a dip below zero that does not count as a change of sign


def _obstacle(plan: Plan, state: State) -> str | None:
    lines = state.expansion.chart.lines
    if plan.dimension > MAX_DIMENSION:
        return f"there are more than {MAX_DIMENSION} axes"
    if plan.model.custom:
        return "the equation is a user's own"
    if reserved := reserved_for_collocation(plan):
        return reserved
    if plan.flow.name != "auto" and not any(line.layout for line in lines):
        return f"the frame follows the {plan.flow.name} flow"
    if any(line.fixed or line.basis.kind == "box" for line in lines):
        return "the grid fixes the points or the box"
    return None


def first_position(
    plan: Plan, expansion: Expansion, finest: tuple[float, ...] = ()
) -> tuple[Position, float]:
    """A field's values on a mesh, and the log of their factor."""
    finest = finest or (0.0,) * plan.dimension
    axes, train = fitting.first_axes(expansion, goal_for(plan, 1.0, finest))
    require_room(axes)
    values = contracted(train.cores)
    mesh = Mesh(tuple(axes), expansion.chart.frame.like(values))
    size = float(mesh.norm(values))
    position = positioned(plan, mesh, values[None] / size, Position(mesh, values, values, finest))
    return position, train.log_scale + math.log(size)


def _train_is_cheaper(march: March, state: State, staying: bool) -> bool:
    """A train on fibres pays far more for each evaluation, but its frame moves within a step: only
    what an affine frame cannot follow of the velocity sets its step."""
    plan, at, integrator = march.plan, march.position, march.integrator
    operator, remaining = integrator.operator(march.t, march.interval), state.totals.left(plan)
    growth = 1 if staying else _GROWTH ** (plan.dimension - 1)
    here = growth * integrator.rate_of_work(operator) * remaining
    if here < _CHEAP or plan.model.opaque or any(ln.layout for ln in state.expansion.chart.lines):
        return False
    mesh, velocity = at.mesh, operator.given.velocity.flatten(1)
    weights = at.values.flatten().square()
    y = mesh.frame.locate(mesh.points)[0].T[mesh.windows]
    rows = torch.cat([y, torch.ones_like(velocity[:1])])
    fit = torch.linalg.solve_ex(
        (rows * weights) @ rows.T, (rows * weights) @ velocity[mesh.windows].T
    )
    rest = velocity.clone()
    rest[mesh.windows] -= fit.result.T @ rows
    rates = [operator.given.crossing_rate(v.view(-1, *mesh.shape)) for v in (rest, velocity)]
    left, whole = (float((rate * at.support).max()) * remaining for rate in rates)
    if mesh.dimension < MAX_DIMENSION and left > _FOLLOWED * whole:
        return False
    # Stiffness alone costs no more than factors do.
    factors = _STEPS * (cost.factorisation(mesh) + (30 + whole / 5) * cost.solve(operator))
    ranks = state.expansion.train.ranks
    there = (_FEWEST_STAGES + 2 * left) * cost.stage_on_fibres(mesh, ranks)
    if any(isinstance(axis, Walls) for axis in mesh.axes):
        there *= _WALLED
    elif integrator.steady and mesh.dimension == MAX_DIMENSION:
        # In a still frame, ranks grow as the grid does.
        swept = growth * (_FEWEST_STAGES + whole) * cost.product_with_a_train(mesh, ranks)
        there = min(there, swept)
    return there * (_STAYING if staying else 1) < min(here, factors)


def _conserves_mass(march: March) -> bool:
    """Whether the equation does, and the mass is large enough to steer by."""
    plan, at = march.plan, march.position
    low, high = torch.stack(at.values.aminmax()).tolist()
    if min(-low, high) > _ONE_SIGN * max(-low, high) + 10 * plan.tol:
        return False
    if any(end not in ("open", "periodic", "reflecting") for a in at.mesh.axes for end in a.ends):
        return False
    x = at.mesh.points[:: at.mesh.size // 200 + 1].to(plan.model.dtype)
    model = plan.model
    smooth = not (
        model.opaque
        or any(isinstance(axis, Segments) and axis.layout.breaks for axis in at.mesh.axes)
    )
    return model.density or (smooth and model.terms(x.new_tensor(march.t), x, True).conservative)


class DenseEngine(Engine):
    name = "dense"
    takes_pieces = True

    @torch.no_grad()
    def step(
        self, plan: Plan, state: State, memory: Position | None, interval: Interval
    ) -> Step | Declined:
        if obstacle := _obstacle(plan, state):
            return Declined(obstacle)
        pause, before = state.totals.steps // 4 + 1, state.expansion
        try:
            at, log_scale = (
                (memory, before.train.log_scale) if memory else first_position(plan, before)
            )
            march = March(
                plan, interval, state.t, log_scale, at, plan.duration - state.totals.left(plan)
            )
            if state.totals.youth is not None and plan.model.linear:
                march.blur = march.elapsed + state.totals.youth - state.t
            march.on_shortage = Inspection(state)
            if _train_is_cheaper(march, state, staying=memory is not None):
                pause += at.mesh.size // _LOOK
                return Declined("a train in a moving frame is cheaper", pause)
            h = budget.within(plan.duration / _STEPS, interval[1] - state.t)
            end = interval[1] if h == interval[1] - state.t else state.t + h
            unit = cost.product(march.integrator.operator(state.t, interval))
            march.until(end, max(_WORK, _PRODUCTS * unit))
        except TooLarge as error:
            Inspection(state).outgrown(plan, interval, error)
            points = " × ".join(str(axis.n) for axis in error.axes)
            return Declined(f"a full grid would need {points} points", 4 * pause)
        except FloatingPointError:
            raise Breakdown(
                "the step size collapsed: the solution blows up, or a coefficient is singular",
                "Stop before that time",
            ) from None
        return _step(march, state)

    def encode(self, memory: Position) -> Record:
        mesh = memory.mesh
        return vars(memory) | {
            "mesh": [(axis.kind, axis.low, axis.high, axis.n) for axis in mesh.axes],
            "layouts": [asdict(a.layout) if isinstance(a, Segments) else None for a in mesh.axes],
            "frame": storage.encode_frame(mesh.frame),
            "values": memory.values.cpu(),
            "support": memory.support.bool().cpu(),
            "pace": asdict(memory.pace),
            "integrator": None,
        }

    def decode(self, record: Record, like: Tensor) -> Position:
        kinds: dict[str, type[Axis]] = {"open": Window, "periodic": Circle}
        values = record["values"].to(like.device)
        axes = tuple(
            Segments.of(storage.decode_layout(layout), values.device)
            if layout
            else kinds.get(kind, Walls)(kind, low, high, n, values.device)
            for (kind, low, high, n), layout in zip(record["mesh"], record["layouts"], strict=True)
        )
        mesh = Mesh(axes, storage.decode_frame(record["frame"], None).like(values))
        rest = {key: record[key] for key in ("finest", "strictness", "lost")}
        return Position(
            mesh, values, record["support"].to(values), pace=Pace(**record["pace"]), **rest
        )


def _step(march: March, state: State) -> Step:
    plan, at = march.plan, march.position
    floor = budget.attainable(_TRUNCATION * plan.tol, state.expansion.chart)
    result = at.mesh.expansion(at.values, floor, state.expansion)
    if max(result.train.ranks) > plan.max_rank:
        rounded = round_train(result.train, plan.tol, max_rank=plan.max_rank)
        if max(rounded.needed) > plan.max_rank:
            raise budget.rank_exceeded(plan, state.totals, max(rounded.needed), rounded.discarded)
        result = replace(result, train=rounded.train)
    # The values stay in the units of the train, whose scale the run may correct.
    memory = replace(at, values=at.values * math.exp(-result.train.log_scale))
    return Step(
        replace(result, train=result.train.scaled(march.log_scale)),
        march.interval[1] - state.t if march.t == march.interval[1] else march.t - state.t,
        memory,
        _conserves_mass(march),
        time_error=math.sqrt(march.time_error),
        space_error=math.hypot(march.space_error, at.lost / 2),
        rejected=march.rejected,
        reframes=march.reframes,
        cost=march.spent,
        stiff=march.integrator.steady or at.pace.factorised,
    )
