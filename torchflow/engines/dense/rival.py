"""Whether a train would be cheaper than a full grid, by estimates of their work."""

import torch

from torchflow.control.budget import FEWEST_STEPS
from torchflow.control.state import State
from torchflow.mesh import cost
from torchflow.mesh.coefficients import Coefficients
from torchflow.mesh.march import March
from torchflow.mesh.mesh import MAX_DIMENSION

_CHEAP = 0.25  # a run of this cost is not worth handing over
_GROWTH = 1.6  # of the cost with each further axis, as a young solution spreads
_FOLLOWED = 0.2  # of the velocity: in two dimensions, a frame that leaves more gains nothing
_WALLED = 5.0  # what walls, and the stiffness that they bring, add to a run on fibres
_STAYING = 3.0  # how much cheaper a train must look once the grid is in use
_FEWEST_STAGES = 60  # in a run on fibres


def train_is_cheaper(march: March, state: State, staying: bool) -> bool:
    """A train on fibres pays far more for each evaluation, but its frame moves within a step: only
    what an affine frame cannot follow of the velocity sets its step."""
    plan, u, mesh = march.plan, march.state.field, march.state.field.mesh
    (propagator, stage), remaining = march.ready(), state.totals.left(plan)
    growth = 1 if staying else _GROWTH ** (plan.dimension - 1)
    here = growth * propagator.rate_of_work(stage.operator) * remaining
    if (
        here < _CHEAP
        or not plan.model.differentiable
        or mesh.in_pieces
        or plan.model.structure.sources
    ):
        return False
    velocity, weights = torch.stack([*stage.given.velocity]).flatten(1), u.values.flatten().square()
    rows = torch.cat(
        [mesh.frame.locate(mesh.points)[0].T[mesh.windows], torch.ones_like(velocity[:1])]
    )
    fit = torch.linalg.solve_ex(
        (rows * weights) @ rows.T, (rows * weights) @ velocity[mesh.windows].T
    )
    rest = velocity.clone()
    rest[mesh.windows] -= fit.result.T @ rows
    parts = (Coefficients(v.view(-1, *mesh.shape).unbind(), {}) for v in (rest, velocity))
    rates = (part.rates(mesh, local=False)[0] * march.state.support for part in parts)
    left, whole = (float(rate.max()) * remaining for rate in rates)
    if mesh.dimension < MAX_DIMENSION and left > _FOLLOWED * whole:
        return False
    # Stiffness alone costs no more than factors do.
    solves = (30 + whole / 5) * cost.solve(stage.operator)
    factors, ranks = FEWEST_STEPS * (cost.factorisation(mesh) + solves), state.expansion.train.ranks
    there = (_FEWEST_STAGES + 2 * left) * cost.stage_on_fibres(mesh, ranks)
    if any(line.basis.walls is not None for line in mesh.lines):
        there *= _WALLED
    elif propagator.equation.steady and mesh.dimension == MAX_DIMENSION:
        # In a still frame, ranks grow as the grid does.
        swept = growth * (_FEWEST_STAGES + whole) * cost.product_with_a_train(mesh, ranks)
        there = min(there, swept)
    return there * (_STAYING if staying else 1) < min(here, factors)
