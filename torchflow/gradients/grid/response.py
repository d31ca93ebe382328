"""The gradient of Σ_t weight_t ⟨λ, A u + s + R⟩ at fixed λ and u, by the quadrature of a mesh."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchflow.clock import check_time
from torchflow.deterministic import cumsum
from torchflow.equations.model import Values
from torchflow.gradients.problem import Problem
from torchflow.mesh.coefficients import Coefficients
from torchflow.mesh.mesh import Mesh
from torchflow.mesh.operator import Operator

_CHUNK = 1 << 14  # points in one graph of a user's function
# Of tol: the share of the weights at the points that are left out. Those of a rough adjoint cancel
# to a thousandth of their size.
_NEGLIGIBLE = 1e-4


def _weights(problem: Problem, mesh: Mesh, t: Tensor, u: Tensor, adjoints: Tensor) -> Tensor:
    """[R, T, N, m]: for each of R `adjoints` [R, S, ...], the derivative in the drift, the
    diffusion's matrix if it learns, and the reaction, at each of the times t [T] and each node.
    T is S, or 1 if the coefficients are steady."""
    model, d = problem.plan.model, mesh.dimension
    # A is linear in its coefficients, so any values will do for them. Only what passes the end of
    # a line in pieces depends on which way the drift points.
    x = mesh.points.expand(len(t), -1, -1)
    drift = model.values(t, x).zeroed().drift if mesh.in_pieces else torch.zeros_like(x)
    drift = drift.expand(len(adjoints), *x.shape).clone().requires_grad_()
    noise = drift.new_zeros(*drift.shape[:-1], d * d) if problem.noise_learns else x.new_zeros(1)
    leaves = [drift, noise.requires_grad_()] if problem.noise_learns else [drift]
    with torch.enable_grad():
        values = Values(
            drift, noise if problem.noise_learns else noise.expand(*drift.shape[:2], 1, 1)
        )
        given = Coefficients.in_frame(values, mesh.frame.matrix, mesh.shape)
        operator = Operator(mesh, given, model.density)
        rate = operator(u.expand_as(adjoints).contiguous())
        rate = rate if operator.inflow is None else rate + operator.inflow
        found = list(torch.autograd.grad(rate, leaves, adjoints, materialize_grads=True))
    if model.reaction is not None:
        found.append((adjoints * mesh.roots).flatten(2)[..., None])
    return torch.cat(found, -1)


def _coefficients(problem: Problem, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """[T, P, m], to match the `_weights`, at the points x [P, d] and plain values u [T, P]."""
    model = problem.plan.model
    values = model.values(t, x.expand(len(t), -1, -1))
    parts = [values.drift]
    if problem.noise_learns:
        parts.append(values.matrices.flatten(-2).expand(*u.shape, -1))
    if model.reaction is not None:
        given = zip(t.to(model.dtype), u.to(model.dtype), strict=True)
        rates = [model.reaction(now, x.to(model.dtype), here) for now, here in given]
        parts.append(torch.stack(rates).double()[..., None])
    return torch.cat(parts, -1)


def response(
    problem: Problem, mesh: Mesh, times: Sequence[float], u: Tensor, adjoints: Tensor
) -> Tensor:
    """[R, parameters], for u [S, ...] at the `times`, and R `adjoints` [R, S, ...] that hold the
    weights of a rule in time."""
    model, inputs, total = problem.plan.model, problem.inputs, problem.inputs.zeros()
    steady = model.autonomous and model.reaction is None
    count, total = (
        len(times) if steady else max(_CHUNK // mesh.size, 1),
        total.repeat(len(adjoints), 1),
    )
    for t, part, duals in zip(
        u.new_tensor(times).split(count), u.split(count), adjoints.split(count, 1)
    ):
        t, plain = (t[:1], part[:1]) if steady else (t, part)
        weights, plain = _weights(problem, mesh, t, part, duals), (plain / mesh.roots).flatten(1)
        ordered, order = weights.abs().sum((0, 1, 3)).sort()
        # Beside a zero of D the weights on D dwarf all others, but meet a change that vanishes too.
        singular = any(line.singular for line in mesh.lines)
        share = 0.0 if singular else _NEGLIGIBLE * problem.plan.tol
        used = order[cumsum(ordered) > share * ordered.sum()]
        for rows in used.split(_CHUNK) if len(used) else ():
            check_time()
            with torch.enable_grad():
                values = _coefficients(problem, t, mesh.points[rows], plain[:, rows])
                if not (sound := values.isfinite().all(2).all(0)).all():  # the march allowed these
                    rows = rows[sound]
                    values = _coefficients(problem, t, mesh.points[rows], plain[:, rows])
            total += torch.stack([inputs.pull([values], [one[:, rows]]) for one in weights])
    return total
