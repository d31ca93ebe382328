"""The state of a march, and what it does on one mesh."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from torchflow.control.reaching import reaching
from torchflow.control.state import Plan
from torchflow.fields.expansion import Expansion
from torchflow.mesh import fitting, watch
from torchflow.mesh.equation import Stage
from torchflow.mesh.fitting import Limits
from torchflow.mesh.itinerary import Stay
from torchflow.mesh.mesh import Mesh, Move
from torchflow.mesh.rare.leap import Leap
from torchflow.mesh.request import Control

_NO_HISTORY = Control()


@dataclass(frozen=True, eq=False)
class MeshField:
    """The field exp(log_scale) · values at the time t, or a batch. The values have norm 1."""

    t: float
    mesh: Mesh
    values: Tensor
    log_scale: float

    @staticmethod
    def of(t: float, mesh: Mesh, values: Tensor, log_scale: float) -> "MeshField":
        size = float(values.norm())
        if not 0 < size < math.inf:
            raise FloatingPointError
        return MeshField(t, mesh, values / size, log_scale + math.log(size))

    @property
    def batch(self) -> bool:
        return self.values.ndim > self.mesh.dimension


@dataclass(frozen=True, eq=False)
class MeshState:
    """A field, and all else that a march needs in order to go on from it."""

    field: MeshField
    support: Tensor
    finest: tuple[float, ...]  # the least wavenumber on each axis, to see the coefficients
    control: Control = _NO_HISTORY
    strictness: float = 1.0  # raised while the sponges take too much
    lost: float = 0.0  # the share of the mass that they have taken
    look: float = 0.0  # the time into a long run at which a leap is next considered
    due: float = 0.0  # the time into the run at which a warm start's itinerary is next consulted
    booked: bool = False  # the mesh is the itinerary's

    @staticmethod
    def first(plan: Plan, t: float, u: Expansion, finest: tuple[float, ...] = ()) -> "MeshState":
        limits = Limits.of(plan.tol, 1.0, finest or (0.0,) * plan.dimension)
        mesh, values = fitting.first_mesh(u, limits)
        fitting.require_room(lines := reaching(plan, mesh.frame, mesh.lines))
        mesh, move = mesh.moved(lines)
        return MeshState.of(MeshField.of(t, mesh, move(values), u.train.log_scale), limits)

    @staticmethod
    def of(u: MeshField, limits: Limits) -> "MeshState":
        return MeshState(
            u, support_of(u.mesh, u.values[None], min(limits.edge, limits.slowed)), limits.finest
        )


def support_of(mesh: Mesh, values: Tensor, level: float) -> Tensor:
    """Where any member of `values` [S, ...] lives, but for the share `level` of its norm."""
    weighed = mesh.emphasised(values / mesh.norms(values).norm(dim=0))
    energies = watch.envelope(mesh, weighed).sum(0).view(-1, *mesh.shape)
    energy = energies.amax(0)
    size = weighed.norm() * (energy.sum() / energies.sum()).sqrt()
    found = fitting.support(energy, level / float(size))
    # Tapering would spoil a power law's tail. It gains nothing on one line, or beside a thin layer.
    for k in [0] if mesh.dimension == 1 and mesh.lines[0].singular else mesh.graded:
        found = found.any(k, keepdim=True).expand_as(found)
    return found.to(values.dtype)


class Step(NamedTuple):
    """What a backward pass can use of a step from the time t. See `Snapshots`."""

    t: float
    span: float
    factor: float  # from its units to the leg's
    between: Callable[[list[float]], Tensor] | None
    back: Callable[[Tensor, list[float]], Tensor] | None
    held: int


@dataclass(eq=False)
class Leg:
    """Steps on one mesh, from the state `start` to the time `end`, which may be the same."""

    start: MeshState
    end: float
    control: Control  # after its last step
    limits: Limits
    # For each of the run's even parts that it has met: the time spent there, and the integral of
    # the values over that time.
    integrals: dict[int, tuple[float, Tensor]] = field(default_factory=dict)
    outputs: list[MeshField] = field(default_factory=list)
    move: Move | None = None  # to the next mesh, if that is another
    time_error: float = 0.0  # a sum of squares
    space_error: float = 0.0
    lost: float = 0.0
    excess: float = 0.0  # of the last snapshot judged, over the nearest limit
    leaking: float = 0.0  # by what factor the sponges take too much, if the edges look low enough
    ahead: Tensor | None = None  # where the solution is going, if that was not kept
    valley_limit: float = math.inf  # on the spectral tails, for what they carry over a valley
    leap: Leap | None = None  # if that is what the leg was; it then ends on another mesh
    seen: list[Tensor] = field(default_factory=list)  # some of the snapshots that it has kept
    stay: Stay | None = None  # what it has needed
    stage: Stage | None = None  # for a backward pass, if it is constant
    steps: list[Step] = field(default_factory=list)  # for the same

    def values_at(self, times: list[float]) -> Tensor | None:
        """In the units of its start, if its steps can give them."""
        if not (self.steps and all(step.between for step in self.steps)):
            return None
        sign, parts = math.copysign(1, self.end - self.start.field.t), []
        starts = [sign * step.t for step in self.steps]
        for k, own in groupby(times, lambda t: max(bisect_left(starts, sign * t) - 1, 0)):
            step = self.steps[k]
            assert step.between is not None
            parts.append(step.factor * step.between([t - step.t for t in own]))
        return torch.cat(parts)
