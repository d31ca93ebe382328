"""March a batch through a whole run, for as long as its members are better off together."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchflow.control.state import Plan, intervals_until
from torchflow.errors import ROUNDED, Breakdown
from torchflow.mesh import cost, watch
from torchflow.mesh.fitting import Limits, TooLarge
from torchflow.mesh.grouping import Apart
from torchflow.mesh.itinerary import extents
from torchflow.mesh.leg import Leg, MeshField, MeshState
from torchflow.mesh.long_march import LONG, relaxation_rates
from torchflow.mesh.march import HELD, March
from torchflow.mesh.propagator import TooStiff
from torchflow.mesh.record import Record, recorded

# By dimension: the nodes past which a member's arithmetic dwarfs its calls, and other means are
# better than more points.
MOST_NODES = (320, 1 << 15, 1 << 19)
_MOST_VALUES = 1 << 20  # in a group, whose Krylov space is up to a hundred times that
_BACKWARD = 3  # times the memory for each value, in a backward pass
_GROWTH = (2, 8, 16)  # of the first mesh, as a rule
_WORTH = 0.5  # of the work: what a division must leave at most, as both parts begin again
_DECAY = 0.1  # of ∫ |u|: early errors may outlast a solution that has sunk further
_FAINTEST = 1e-10  # of the largest member's norm, so that float32 still holds another's errors
_DYING = 0.02  # of its largest value: a diffusion that falls so low at a wall needs pieces
_DEVIATIONS = 4.0  # in half of a member's extent


def _room(plan: Plan) -> int:
    return _MOST_VALUES // (_BACKWARD if plan.records and plan.dimension > 1 else 1)


def _masses(u: MeshField) -> Tensor:
    """[2, B]: ∫ u dx and ∫ |u| dx."""
    cells = u.values * (u.mesh.roots * math.exp(u.mesh.log_volume))
    return torch.stack([cells, cells.abs()]).flatten(2).sum(2)


@dataclass(eq=False)
class BatchMarch(March):
    fields: dict[float, MeshField] = field(default_factory=dict)  # at the outputs; no log_scale
    records: tuple[Record, ...] = ()
    error: float = 0.0  # the estimate, for the worst member
    correction: float = 0.0  # the largest relative change that has restored a mass
    decayed: bool = False

    @staticmethod
    def of(plan: Plan, u: MeshField) -> BatchMarch:
        """Raises `Apart` if the batch is too large."""
        # On a line each member has a matrix.
        count, size = len(u.values), _GROWTH[plan.dimension - 1] * u.mesh.size
        size *= u.mesh.size if plan.dimension == 1 else 1
        if count > (room := max(_room(plan) // size, 2)):
            raise Apart.in_parts(count, math.ceil(count / room))
        first = MeshField.of(u.t, u.mesh, u.values, 0.0)
        state = MeshState.of(first, Limits.of(plan.tol, 1.0, (0.0,) * plan.dimension))
        return BatchMarch(plan, (u.t, plan.outputs[-1]), state, u.t, fields={u.t: u})

    def _needs(self) -> tuple[Tensor, Tensor]:
        """Each member's extents and speed, as `Apart.at_best` takes them."""
        (propagator, stage), mesh, plan = self.ready(), self.state.field.mesh, self.plan
        values = mesh.normalized(self.state.field.values)
        energy, limits = watch.envelope(mesh, values), Limits.of(plan.tol, 1.0, self.state.finest)
        rates = (rate * (energy > limits.edge**2) for rate in stage.given.rates(mesh, local=True))
        products = propagator.products(*(rate.flatten(1).amax(1) for rate in rates))
        if propagator.equation.steady and mesh.dimension == 1:  # matrices cost little more if stiff
            most = cost.exponential(stage.operator, plan.duration, cost.MEMBERS) / plan.duration
            products = products.clamp_max(most / cost.product(stage.operator, cost.MEMBERS))
        speeds = products / sum(line.wavenumber for line in mesh.lines)
        return extents(mesh, values, energy, limits.edge, limits.tail), speeds

    def _misfits(self, extents: Tensor) -> Tensor:
        """[B]: the members that need what only a single solve has: a leap, lines in pieces at a
        wall, or a warning about rounding."""
        plan, u, given = self.plan, self.state.field, self.ready()[1].given
        found = relaxation_rates(given, u)[0] * (plan.outputs[-1] - self.t) > LONG
        for k in (k for k, line in enumerate(u.mesh.lines) if line.basis.walls is not None):
            noise = (0 * given.velocity[k] + given.diffusion.get((k, k), 0.0)).flatten(1)
            found |= ~(noise.amin(1) > _DYING * noise.amax(1))
        low, high, _ = extents.unbind(2)
        distances = (_DEVIATIONS * (high + low) / (high - low)).norm(dim=1)
        return found | (ROUNDED * torch.finfo(plan.model.dtype).eps * distances > plan.tol)

    def _review(self) -> None:
        """Raise `Apart` for members that are no longer in good company."""
        plan, u, mesh = self.plan, self.state.field, self.state.field.mesh
        ranks = (min(n, mesh.size // n) for n in mesh.shape)
        if mesh.size > MOST_NODES[plan.dimension - 1] or max(ranks) > plan.max_rank:
            raise TooLarge(mesh.lines, [])
        if u.values.numel() > 2 * _room(plan):
            raise Apart.in_parts(len(u.values), 2)
        Apart.check(~(mesh.norms(u.values).flatten() > _FAINTEST))
        Apart.check(self._misfits((needs := self._needs())[0]))
        if (division := Apart.at_best(*needs, plan.duration)).share < _WORTH:
            raise division

    def _keep(self, u: MeshField) -> None:
        """An output, with its mass restored if the equation conserves it."""
        u = replace(u, values=u.values * math.exp(u.log_scale), log_scale=0.0)
        (mass, size), (mass_now, size_now) = map(_masses, (self.fields[self.began], u))
        closed = not any(line.absorbs for line in u.mesh.lines)
        conserved = (mass.abs() > size / 2) & (closed and self.plan.model.density)
        factors = torch.where(conserved, mass / mass_now, 1.0)
        self.correction = float((factors - 1).abs().max())
        self.decayed |= bool((size_now < _DECAY * size).any())
        factors = factors.view(-1, *[1] * u.mesh.dimension)
        self.fields[u.t] = replace(u, values=u.values * factors)

    def _next_leg(self) -> Leg:
        coming = [t for t in dict.fromkeys(self.plan.outputs) if self.t < t < self.interval[1]]
        self.marks = [*coming, self.interval[1]][: max(HELD // self.state.field.values.numel(), 1)]
        return self.leg(self.marks[-1])

    def complete(self, show: Callable[[BatchMarch], None] | None) -> None:
        """`show` is called after each leg that has reached an output. Raises `Apart`."""
        time_error, space_error, plan, due = 0.0, 0.0, self.plan, True
        try:
            for interval in intervals_until(plan, self.began, plan.outputs[-1:]):
                self.interval = interval
                while self.t != self.interval[1]:
                    if due:
                        self._review()
                    leg = self._next_leg()
                    due = not self.state.booked
                    self.records += recorded([leg], self.state, self.records, plan.records)
                    for u in (outputs := [u for u in leg.outputs if u.t in plan.outputs]):
                        self._keep(u)
                    time_error += leg.time_error
                    space_error = max(space_error, math.hypot(leg.space_error, self.state.lost / 2))
                    leak = self.correction / 2 / math.sqrt(plan.dimension)
                    self.error = math.hypot(math.sqrt(time_error), space_error, leak)
                    if show and outputs:
                        show(self)
        except (TooLarge, TooStiff):
            raise Apart.at_best(*self._needs(), plan.duration) from None
        except (Breakdown, FloatingPointError):  # some member will fail alone too
            raise Apart.in_parts(len(self.state.field.values), 2) from None
        self.propagator = None

    def distances(self, other: BatchMarch) -> Tensor:
        """[B]: the largest relative one between the two marches' outputs."""
        gaps = []
        for u, v in zip(self.fields.values(), other.fields.values(), strict=True):
            moved = v.mesh.moved(u.mesh.lines)[1](v.values)
            gaps.append(u.mesh.norms(u.values - moved) / u.mesh.norms(u.values))
        return torch.stack(gaps).amax(0).flatten()
