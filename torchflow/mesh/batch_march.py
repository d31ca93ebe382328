"""March a batch through a whole run, for as long as its members are better off together."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchflow.control.state import Plan, intervals_until
from torchflow.errors import Breakdown
from torchflow.mesh import cost, watch
from torchflow.mesh.fitting import Limits, TooLarge
from torchflow.mesh.grouping import Apart
from torchflow.mesh.itinerary import extents
from torchflow.mesh.long_march import LONG, relaxation_rates
from torchflow.mesh.march import HELD, Leg, March, MeshField, MeshState
from torchflow.mesh.propagator import TooStiff
from torchflow.mesh.record import Record, recorded

# By dimension: the nodes past which a member's arithmetic dwarfs its calls, and other means are
# better than more points.
MOST_NODES = (320, 1 << 15, 1 << 19)
_MOST_VALUES = 1 << 20  # in a group, whose Krylov space is up to a hundred times that
_GROWTH = (2, 8, 16)  # of the first mesh, as a rule
_WORTH = 0.5  # of the work: what a division must leave at most, as both parts begin again
_DECAY = 0.1  # of ∫ |u|: early errors may outlast a solution that has sunk further
_FAINTEST = 1e-10  # of the largest member's norm, so that float32 still holds another's errors
_DYING = 0.02  # of its largest value: a diffusion that falls so low at a wall needs pieces


@dataclass(eq=False)
class BatchMarch(March):
    fields: dict[float, MeshField] = field(default_factory=dict)  # at the outputs so far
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
        if count > (room := max(_MOST_VALUES // size, 2)):
            raise Apart.in_parts(count, math.ceil(count / room))
        state = MeshState.of(u, Limits.of(plan.tol, 1.0, (0.0,) * plan.dimension))
        return BatchMarch(plan, (u.t, plan.outputs[-1]), state, u.t, fields={u.t: u})

    def _needs(self) -> tuple[Tensor, Tensor, float]:
        """The arguments of `Apart.at_best`."""
        (propagator, stage), u = self.ready(), self.state.field
        mesh, values, limits = (
            u.mesh,
            u.mesh.normalized(u.values),
            Limits.of(self.plan.tol, 1.0, self.state.finest),
        )
        support = (energy := watch.envelope(mesh, values)) > limits.edge**2
        transport, diffusion = (
            (rate * support).flatten(1).amax(1) for rate in stage.given.rates(mesh, local=True)
        )
        products = propagator.products(transport, diffusion)
        if propagator.equation.steady and mesh.dimension == 1:
            most = cost.exponential(stage.operator, self.plan.duration, cost.MEMBERS)
            products = products.clamp_max(
                most / cost.product(stage.operator, cost.MEMBERS) / self.plan.duration
            )
        speeds = products / sum(line.wavenumber for line in mesh.lines)
        return extents(mesh, values, energy, limits.edge, limits.tail), speeds, self.plan.duration

    def _review(self) -> None:
        """Raise `Apart` for members that are no longer in good company."""
        plan, u = self.plan, self.state.field
        mesh, count = u.mesh, len(u.values)
        ranks = (min(n, mesh.size // n) for n in mesh.shape)
        if mesh.size > MOST_NODES[plan.dimension - 1] or max(ranks) > plan.max_rank:
            raise TooLarge(mesh.lines, [])
        if count * mesh.size > 2 * _MOST_VALUES:
            raise Apart.in_parts(count, 2)
        given, sizes = self.ready()[1].given, mesh.norms(u.values).flatten()
        Apart.check(~(sizes > _FAINTEST))
        alone = relaxation_rates(given, u)[0] * (plan.outputs[-1] - self.t) > LONG
        for k in (k for k, line in enumerate(mesh.lines) if line.domain.walls):
            noise = (
                torch.zeros_like(given.velocity[k]) + given.diffusion.get((k, k), 0.0)
            ).flatten(1)
            alone = alone | ~(noise.amin(1) > _DYING * noise.amax(1))
        Apart.check(alone)
        if (division := Apart.at_best(*self._needs())).share < _WORTH:
            raise division

    def _keep(self, u: MeshField) -> None:
        """An output, with its mass restored if the equation conserves it."""
        first, model = self.fields[self.began], self.plan.model
        before, now = (
            v.values * v.mesh.roots * math.exp(v.log_scale + v.mesh.log_volume) for v in (first, u)
        )
        (mass, size), (new_mass, new_size) = (
            torch.stack([v, v.abs()]).flatten(2).sum(2) for v in (before, now)
        )
        if not model.density or any(line.absorbs for line in u.mesh.lines):
            self.decayed |= bool((new_size < _DECAY * size).any())
        else:
            factors = torch.where(mass.abs() > size / 2, mass / new_mass, 1.0)
            self.correction, self.decayed = (
                float((factors - 1).abs().max()),
                self.decayed or bool((mass.abs() <= size / 2).any()),
            )
            u = MeshField.of(
                u.t, u.mesh, u.values * factors.view_as(u.mesh.norms(u.values)), u.log_scale
            )
        self.fields[u.t] = u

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
                    self.records += recorded([leg], self.records, plan.records)
                    for u in (outputs := [u for u in leg.outputs if u.t in plan.outputs]):
                        self._keep(u)
                    time_error += leg.time_error
                    space_error = max(space_error, math.hypot(leg.space_error, self.state.lost / 2))
                    leak = self.correction / 2 / math.sqrt(plan.dimension)
                    self.error = math.hypot(math.sqrt(time_error), space_error, leak)
                    if show and outputs:
                        show(self)
        except (TooLarge, TooStiff):
            raise Apart.at_best(*self._needs()) from None
        except (Breakdown, FloatingPointError):  # some member will fail alone too
            raise Apart.in_parts(len(self.state.field.values), 2) from None
        self.propagator = None

    def distances(self, other: BatchMarch) -> Tensor:
        """[B]: the largest relative one between the two marches' outputs."""
        gaps = []
        for u, v in zip(self.fields.values(), other.fields.values(), strict=True):
            moved = v.mesh.moved(u.mesh.lines)[1](v.values) * math.exp(v.log_scale - u.log_scale)
            gaps.append(u.mesh.norms(u.values - moved) / u.mesh.norms(u.values))
        return torch.stack(gaps).amax(0).flatten()
