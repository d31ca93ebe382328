"""Stationary states of linear equations, by inverse iteration: u ← (I − h A)⁻¹ u with a growing h.

On a mesh that is one solve. On a train it is one small solve for each core, with the others held.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.clock import MAX_TRIES, check_time
from torchflow.control.distance import difference
from torchflow.control.refinement import Refinement, space_error
from torchflow.control.state import Plan
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.flows.motion import Motion, Pose
from torchflow.integrate.linear import Snapshots
from torchflow.mesh import cost
from torchflow.mesh.leg import MeshState
from torchflow.mesh.march import March
from torchflow.mesh.propagator import Propagator
from torchflow.mesh.request import Control, Request
from torchflow.mesh.resolvent import Resolvent
from torchflow.operators.train.generator import Generator
from torchflow.tensor.rounding import round_train
from torchflow.tensor.sweeps import Accuracy, Sweeps
from torchflow.tensor.train import Train

MAX_POINTS = 320  # a solution that needs more is taken to be spreading
_MAX_UNKNOWNS = 3600  # in a core: past these, marching is cheaper than a dense solve
_MAX_COST = 3.0  # of a mesh's factors, for the same reason
_SOLVES = 3  # with the same factors
_FINER = 1.1  # of the points: a result is confirmed only by lines that make other errors
_LONGEST = 1e9  # h, over the first


class TooSensitive(Breakdown):
    def __init__(self) -> None:
        super().__init__(
            "the steady state is too sensitive to find: its wells exchange mass too slowly",
            "Raise tol, or the diffusion",
        )


class _InverseSteps(Propagator):
    """Steps of the implicit Euler scheme, of which only the direction counts."""

    def advance(self, asked: Request, control: Control) -> tuple[Snapshots, Control]:
        if cost.factorisation(self.mesh) > _MAX_COST:
            raise FloatingPointError
        operator, u = self.equation.at(asked.t, asked.interval).operator, asked.u
        resolvent = Resolvent(operator, asked.most, 0.0)
        for _ in range(_SOLVES):
            u = resolvent.solve(u / u.norm(), torch.empty_like(u), self.plan.tol / 10)
        return Snapshots([asked.most], (u / u.norm())[None], [0.0], u.new_zeros(1, 1)), control


class _InverseSweeps(Sweeps):
    def _solve(self, k: int, left: Tensor, blends: Tensor, tol: float) -> Tensor:
        (_, n, a, b), before = self._rows.shape, self._rows[0].reshape(-1, 1)
        if n * a * b > _MAX_UNKNOWNS:
            raise FloatingPointError
        matrix = -self.h * self._factors[k].matrix(left[0, :, :a], self._sides[k][0, :, :b])
        matrix.diagonal().add_(1)
        factors, u = torch.linalg.lu_factor_ex(matrix)[:2], before
        for _ in range(_SOLVES):
            u = torch.linalg.lu_solve(*factors, u)
            u = u / u.norm()
        self._rows = u.view(1, n, a, b).repeat(2, 1, 1, 1)
        return before.new_zeros(())


class OnMesh:
    """Each call takes one step, from where the last one ended. The lines resolve the solution to a
    share `fineness` of the tolerance. If that is under 1, they are also finer than the start's."""

    def __init__(self, plan: Plan, start: Expansion, fineness: float) -> None:
        self._plan = replace(plan, tol=max(fineness * plan.tol, plan.floor))
        finest = tuple(_FINER * ln.wavenumber * (fineness < 1) for ln in start.chart.lines)
        self._state, self._like = MeshState.first(self._plan, 0.0, start, finest), start.chart.like

    def __call__(self, h: float) -> Expansion:
        plan, state = self._plan, self._state
        march = March(plan, (0.0, h), replace(state, field=replace(state.field, t=0.0)), 0.0)
        march.scheme = _InverseSteps
        while march.t != h:
            march.leg(h)
        self._state, u = march.state, march.state.field
        return u.mesh.expansion(u.values, max(plan.tol / 10, plan.floor), plan.tol, self._like)


class OnTrain:
    """The same, if the operator is a train of low rank."""

    def __init__(self, plan: Plan, start: Expansion, fineness: float) -> None:
        self._tol = max(plan.tol / 2 / math.sqrt(plan.dimension), plan.floor)  # at each bond
        least = tuple(int(_FINER * line.n) * (fineness < 1) for line in start.chart.lines)
        self._field = Refinement(replace(plan, tol=fineness * plan.tol), start, least)

    def __call__(self, h: float) -> Expansion:
        field, plan, tol = self._field, self._field.plan, self._tol
        field.adapt(0.0, 1, conservative=True)
        u, floor = field.expansion, tol / 100 / plan.duration
        around = plan.model, u.chart, Motion(Pose(u.chart.frame)), field.space.profiles
        if (generator := Generator.find(*around, 0.0, h, (0.0, h), floor)) is None:
            raise FloatingPointError
        blend, factors = u.chart.like.new_ones(1, 1), generator.factors(field.lines)
        sweeps = _InverseSweeps(u.train.cores, factors, blend, h, 0)
        sweeps.sweep(Accuracy(tol, tol, plan.max_rank), lambda *_: check_time())
        train = round_train(Train([core.clone() for core in sweeps.mixture([1.0])]), tol).train
        self._field = Refinement(plan, replace(u, train=Train(train.cores)), field.least)
        return self._field.expansion


def fixed_point(plan: Plan, step: OnMesh | OnTrain, guess: Expansion) -> Expansion | None:
    """Where the iteration settles, with the guess's mass. The plan's duration is the first h."""
    reach, current, change = 1.0, guess, math.inf
    for _ in range(MAX_TRIES):
        before, current = current, step(reach * plan.duration)
        sign = current.chart.mass(current.train)[0] * guess.chart.mass(guess.train)[0]
        train = current.train.times(sign.sign()).scaled(guess.log_mass - current.log_mass)
        current = replace(current, train=train)
        earlier, change = change, difference(before, current)
        spreads = any(ln.n > 2 * MAX_POINTS and not ln.fixed for ln in current.chart.lines)
        # A projection of A on poor bases can have a false null vector, to which a settled iterate
        # then leaps.
        leaps = change > 0.3 and earlier < 0.003 and max(current.train.ranks) > 1
        if spreads or (leaps and isinstance(step, OnTrain)):
            return None
        settled = change < 2 * plan.tol
        if settled and reach >= _LONGEST:
            if isinstance(step, OnTrain):  # this raises if points that are fixed are too few
                space_error(plan, current.chart, current.profiles())
            return current
        reach = min(reach * (5 if change > 0.1 else 1e5 if settled else 100), _LONGEST)
    if reach >= _LONGEST and change < 0.1:  # it still creeps, which a march would take for rest
        raise TooSensitive
    return None
