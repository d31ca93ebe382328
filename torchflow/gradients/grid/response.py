"""The gradient of Σ_t weight_t ⟨λ, A u⟩ at fixed λ and u, by the quadrature of a mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import torch
from torch import Tensor

from torchflow.engines.dense.axes import Segments
from torchflow.engines.dense.coefficients import Coefficients, Entries
from torchflow.engines.dense.mesh import Mesh
from torchflow.engines.dense.operator import Operator
from torchflow.gradients.problem import Problem

_CHUNK = 1 << 14  # points in one graph of a user's function
_NEGLIGIBLE = 1e-2  # of tol: the share of the weights at the points that are left out


@dataclass(frozen=True, eq=False)
class Response:
    problem: Problem
    mesh: Mesh

    @cached_property
    def _anytime(self) -> Operator:
        return self._with_leaves(self.mesh.weights.new_zeros(self.mesh.dimension, *self.mesh.shape))

    def _operator(self, t: float) -> Operator:
        """A is linear in its coefficients, so leaves of any value will do for them. Only what
        passes the end of a line in pieces depends on which way the velocity points."""
        if not any(isinstance(axis, Segments) for axis in self.mesh.axes):
            return self._anytime
        return self._with_leaves(Coefficients.on(self.problem.plan, self.mesh, t).velocity)

    def _with_leaves(self, velocity: Tensor) -> Operator:
        mesh, d, problem = self.mesh, self.mesh.dimension, self.problem
        zero = torch.zeros_like(velocity)
        bare = Operator(problem.plan, mesh, Coefficients(mesh, 0.0, zero, {}, None), zero[0] + 1)
        pairs = product(range(d), repeat=2) if problem.noise_learns else ()
        entries: Entries = {(k, j): zero[0].clone().requires_grad_() for k, j in pairs}
        with torch.enable_grad():
            given = Coefficients(mesh, 0.0, velocity.requires_grad_(), entries, None)
            return bare.later(given)

    def _weights(self, operator: Operator, u: Tensor, dual: Tensor) -> Tensor:
        """For the drift's and the diffusion's entries in the frame, as [N, d] or [N, d + d²]."""
        given: list = [operator.given.velocity, *operator.given.diffusion.values()]
        with torch.enable_grad():
            rate = operator.linear(u.contiguous())
            rate = rate if operator.inflow is None else rate + operator.inflow
            found = torch.autograd.grad(rate, given, dual, True, materialize_grads=True)
        return torch.cat([found[0].flatten(1), *(part.reshape(1, -1) for part in found[1:])]).T

    def _coefficients(self, t: float, x: Tensor, u: Tensor) -> Tensor:
        problem, matrix, model = self.problem, self.mesh.frame.matrix, self.problem.plan.model
        parts = [problem.drift(t, x) @ matrix.T]
        if problem.noise_learns:
            parts.append(
                (matrix @ problem.diffusion(t, x) @ matrix.T).flatten(1).expand(len(x), -1)
            )
        if model.reaction is not None:
            given = (part.to(model.dtype) for part in (x.new_tensor(t), x, u))
            parts.append(model.reaction(*given).double()[:, None])
        return torch.cat(parts, 1)

    def _pulled(self, t: float, u: Tensor, weights: Tensor) -> Tensor:
        """[R, P] from `weights` [R, N, m] on the coefficients."""
        inputs, sizes = self.problem.inputs, weights.abs().sum((0, 2))
        ordered, order = sizes.sort()
        used = order[ordered.cumsum(0) > _NEGLIGIBLE * self.problem.plan.tol * ordered.sum()]
        total = inputs.zeros().repeat(len(weights), 1)
        for rows in used.split(_CHUNK) if len(used) else ():
            self.problem.plan.clock.check()
            with torch.enable_grad():
                values = self._coefficients(t, self.mesh.points[rows], u.flatten()[rows])
                if not (sound := values.isfinite().all(1)).all():  # the march has allowed these
                    rows = rows[sound]
                    values = self._coefficients(t, self.mesh.points[rows], u.flatten()[rows])
            total += torch.stack([inputs.pull([values], [part[rows]]) for part in weights])
        return total

    def __call__(self, times: Sequence[float], u: Tensor, adjoint: Tensor, rules: Tensor) -> Tensor:
        """[R, P] for R `rules` [R, S] over the `times`, with u and λ as [S, n_1, …, n_d]."""
        model, duals = self.problem.plan.model, adjoint * self.mesh.weights
        operator = self._operator(times[len(times) // 2])
        open, weigh = operator.open, partial(self._weights, operator)
        if model.autonomous and model.reaction is None:
            shape = (-1, *[1] * self.mesh.dimension)
            weights = torch.stack([weigh(u, duals * rule.view(shape)) for rule in rules])
            return self._pulled(times[0], u[0], weights)
        total = self.problem.inputs.zeros().repeat(len(rules), 1)
        for t, values, dual, rule in zip(times, u, duals, rules.T, strict=True):
            weights = weigh(values, dual)
            if model.reaction is not None:
                weights = torch.cat(
                    [weights, (dual if open is None else dual * open).reshape(-1, 1)], 1
                )
            total += rule[:, None] * self._pulled(t, values, weights[None])
        return total
