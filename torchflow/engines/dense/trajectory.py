"""Let a mesh in pieces travel with an affine drift. A front then needs no new pieces as it goes.

If f = A x + b and D is uniform, then u(t, x) = w(t, x − δ(t)), where w has the drift f − c for any
constant c, and δ′ = A δ + c. So w is marched on a mesh that stands still, and is then shifted.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchflow.calculus import VectorField
from torchflow.control.state import Plan
from torchflow.equations.model import Model
from torchflow.mesh.leg import MeshField
from torchflow.mesh.mesh import Mesh

_TIMES, _NODES = 256, 32  # at which the coefficients are checked along the way


@dataclass(frozen=True, eq=False)
class Trajectory:
    plan: Plan  # for w
    start: MeshField
    generator: Tensor  # of (δ, 1)

    @staticmethod
    def of(plan: Plan, u: MeshField) -> Trajectory | None:
        """With c the drift at the solution's centre; or None if that does not apply."""
        model, mesh, drift = copy(plan.model), u.mesh, plan.model.drift
        free = mesh.in_pieces and all(line.free and not line.breaks for line in mesh.lines)
        if not (free and drift and model.gaussian and model.autonomous and not model.opaque):
            return None
        x = (u.values.flatten().square() @ mesh.points)[None].to(model.dtype)
        c, slope = drift(x.new_tensor(u.t), x)[0], drift.jacobians(x.new_tensor(u.t), x)[0]
        model.drift = VectorField(lambda t, x: drift(t, x) - c, drift.name)
        generator = pad(torch.cat([slope, c[:, None]], 1).double(), (0, 0, 0, 1))
        return Trajectory(replace(plan, model=model, warm=None), u, generator)

    def _shifts(self, times: list[float]) -> Tensor:
        spans = self.generator.new_tensor(times)[:, None, None] - self.start.t
        return torch.linalg.matrix_exp(spans * self.generator)[:, :-1, -1]

    def holds(self, model: Model, w: MeshField) -> bool:
        """Whether the `model` of u keeps its form on the way that leads to `w`."""
        first = self.start
        x = torch.cat([u.mesh.points[:: u.mesh.size // _NODES + 1] for u in (first, w)])
        shifts = self._shifts([first.t + (w.t - first.t) * k / _TIMES for k in range(_TIMES + 1)])
        x = (x + shifts[:, None]).flatten(0, 1).to(model.dtype)
        return model.gaussian_at(x.new_tensor(w.t), x)

    def shifted(self, w: MeshField) -> MeshField:
        """u from w."""
        moves = (w.mesh.frame.matrix @ self._shifts([w.t])[0]).tolist()
        lines = tuple(
            line.with_layout(edges=tuple(edge + move for edge in line.layout.edges))
            if line.layout
            else replace(line, center=line.center + move)
            for line, move in zip(w.mesh.lines, moves)
        )
        return replace(w, mesh=Mesh(lines, w.mesh.frame))
