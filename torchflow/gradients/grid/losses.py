"""What the grid route is told of a loss: on one run's fields, or on a batch's stored values."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchflow.control.state import Interval, Plan, intervals_until
from torchflow.fields.functional import Term
from torchflow.gradients.grid import meshes, spectrum
from torchflow.gradients.problem import Problem
from torchflow.mesh import functional
from torchflow.mesh.fitting import Limits
from torchflow.mesh.leg import MeshField, MeshState
from torchflow.mesh.mesh import Mesh
from torchflow.mesh.record import Record
from torchflow.parameters.inputs import Inputs
from torchflow.space.resolution import finer_line


@dataclass(frozen=True)
class AtTheStart:
    """What the adjoint at the first time adds."""

    gradient: Tensor
    unresolved: Tensor | float  # the part of it that the top modes give
    earlier: Sequence[Term] = ()  # see `Answer`


@dataclass(eq=False)
class Loss:
    plan: Plan  # whose model has the graph of the `inputs`
    inputs: Inputs
    learning: frozenset[str]  # the names of the coefficients that have a gradient
    start: float
    due: Collection[float]  # the times of the fields that it depends on
    records: Sequence[Record]  # of the forward run

    @cached_property
    def intervals(self) -> list[Interval]:
        return intervals_until(self.plan, self.start, self.due)

    @property
    def noise_learns(self) -> bool:
        return (noise := self.plan.model.diffusion) is not None and noise.name in self.learning

    @property
    def cheap(self) -> bool:
        """Whether more points cost next to nothing, as for one field on a line."""
        return self.plan.dimension == 1

    def jump(self, t: float, mesh: Mesh, u: Tensor, tol: float) -> Tensor:
        """The adjoint's, at a time that is `due`, where the solution has the values u."""
        raise NotImplementedError

    def begin(self, plan: Plan, before: Sequence[Mesh]) -> tuple[MeshState, float | None]:
        """For a march finer than one on the meshes `before`; and its initial layer's end."""
        raise NotImplementedError

    def at_the_start(self, mesh: Mesh, adjoint: Tensor) -> AtTheStart:
        raise NotImplementedError


class OnFields(Loss):
    def __init__(self, problem: Problem) -> None:
        given = problem.plan, problem.inputs, problem.learning, problem.times[0], problem.due
        super().__init__(*given, problem.records)
        self.problem = problem

    def jump(self, t: float, mesh: Mesh, u: Tensor, tol: float) -> Tensor:
        return functional.weights_of(self.problem.due[t], mesh, u, tol)

    def begin(self, plan: Plan, before: Sequence[Mesh]) -> tuple[MeshState, float | None]:
        start, finest = meshes.refined(self.problem.begin(self.problem, plan), before)
        return MeshState.first(plan, start.t, start.expansion, finest), start.totals.layer_end

    def at_the_start(self, mesh: Mesh, adjoint: Tensor) -> AtTheStart:
        if not (problem := self.problem).start:
            return AtTheStart(self.inputs.zeros(), 0.0)
        whole, top = (
            meshes.on_start(mesh, part, problem.fields[0]) for part in spectrum.split(mesh, adjoint)
        )
        return AtTheStart(problem.through_start([whole]), problem.through_start([top]), [whole])


@dataclass(eq=False)
class OnValues(Loss):
    """The `weights` on each output's stored values. A sweep leaves those on the `first` values."""

    first: MeshField
    weights: dict[float, tuple[Mesh, Tensor]]
    on_first: Tensor | None = None
    cheap = False

    def jump(self, t: float, mesh: Mesh, u: Tensor, tol: float) -> Tensor:
        own, weights = self.weights[t]
        return (
            weights
            if own.lines == mesh.lines
            else mesh.pulled_back(mesh.moved(own.lines)[1], weights)
        )

    def begin(self, plan: Plan, before: Sequence[Mesh]) -> tuple[MeshState, float | None]:
        u, finest = self.first, meshes.finest_after(before, plan.dimension)
        pairs = zip(u.mesh.lines, finest)
        mesh, move = u.mesh.moved([finer_line(ln, max(k / ln.wavenumber, 1)) for ln, k in pairs])
        first = MeshField.of(u.t, mesh, move(u.values), 0.0)
        return MeshState.of(first, Limits.of(plan.tol, 1.0, finest)), None

    def at_the_start(self, mesh: Mesh, adjoint: Tensor) -> AtTheStart:
        own, adjoint = self.first.mesh, spectrum.split(mesh, adjoint)[0]
        self.on_first = own.pulled_back(own.moved(mesh.lines)[1], adjoint)
        return AtTheStart(self.inputs.zeros(), 0.0)
