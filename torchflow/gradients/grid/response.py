"""The gradient of Σ_t weight_t ⟨λ, A u + s + R⟩ at fixed λ and u, by the quadrature of a mesh."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchflow.clock import check_time
from torchflow.deterministic import cumsum
from torchflow.equations.model import Values, points_in_a_call
from torchflow.gradients.grid.losses import Loss
from torchflow.mesh.coefficients import Coefficients, by_member
from torchflow.mesh.mesh import Mesh
from torchflow.mesh.operator import Operator

_CHUNK = 1 << 14  # nodes times times, in one pass through the operator
_BATCHED = 4  # how many times more points a batch may have in one graph of a user's function
# Of tol: the share of the weights at the points that are left out. Those of a rough adjoint cancel
# to a thousandth of their size.
_NEGLIGIBLE = 1e-4


def _members(problem: Loss, u: Tensor) -> int:
    model = problem.plan.model
    return 1 if model.rows is None and model.reaction is None else u.shape[1]


def _weights(problem: Loss, mesh: Mesh, t: Tensor, u: Tensor, adjoints: Tensor) -> Tensor:
    """[R, T, B, N, m]: for each of R `adjoints` [R, S, ...], the derivative in the drift, the
    diffusion's matrix if it learns, and the reaction, at each of the times t [T] and each node.
    T is S, or 1 if the coefficients are steady. B is 1 if the members share them."""
    model, d = problem.plan.model, mesh.dimension
    # A is linear in its coefficients, so any values will do for them. Only what passes the end of
    # a line in pieces depends on which way the drift points.
    x = mesh.points.expand(len(t), _members(problem, u), -1, -1)
    drift = by_member(model, t, mesh.points[:, None]).zeroed().drift if mesh.in_pieces else 0 * x
    drift = drift.expand(len(adjoints), *x.shape).clone().requires_grad_()
    noise = drift.new_zeros(*drift.shape[:-1], d * d) if problem.noise_learns else x.new_zeros(1)
    leaves = [drift, noise.requires_grad_()] if problem.noise_learns else [drift]
    with torch.enable_grad():
        values = Values(
            drift, noise if problem.noise_learns else noise.expand(*drift.shape[:3], 1, 1)
        )
        given = Coefficients.in_frame(values, mesh.frame.matrix, mesh.shape)
        operator = Operator(mesh, given, model.density)
        rate = operator(u.expand_as(adjoints).contiguous())
        rate = rate if operator.inflow is None else rate + operator.inflow
        found = list(torch.autograd.grad(rate, leaves, adjoints, materialize_grads=True))
    if model.reaction is not None:
        found.append((adjoints * mesh.roots).flatten(3)[..., None])
    return torch.cat(found, -1)


def _coefficients(problem: Loss, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """[T, B, P, m], to match the `_weights`, at the points x [P, B, d] and plain values u
    [T, B, P]."""
    model = problem.plan.model
    values = by_member(model, t, x)
    parts = [values.drift]
    if problem.noise_learns:
        parts.append(values.matrices.flatten(-2).expand(*values.drift.shape[:-1], -1))
    if model.reaction is not None:
        given, points = zip(t.to(model.dtype), u.to(model.dtype)), x.flatten(0, 1).to(model.dtype)
        rates = [model.reaction(now, points, here.T.flatten()) for now, here in given]
        parts.append(torch.stack(rates).double().view(len(t), len(x), -1).mT[..., None])
    return torch.cat(parts, -1)


def response(
    problem: Loss, mesh: Mesh, times: Sequence[float], u: Tensor, adjoints: Tensor
) -> Tensor:
    """[R, parameters], for u [S, ...] at the `times`, and R `adjoints` [R, S, ...] that hold the
    weights of a rule in time."""
    model, inputs, total = problem.plan.model, problem.inputs, problem.inputs.zeros()
    steady, total = model.autonomous and model.reaction is None, total.repeat(len(adjoints), 1)
    u = u.view(len(u), -1, *mesh.shape)  # with an axis for the members, if it had none
    adjoints, members = adjoints.reshape(-1, *u.shape), _members(problem, u)
    count = len(times) if steady else max(_CHUNK // mesh.size, 1)
    for t, part, duals in zip(
        u.new_tensor(times).split(count), u.split(count), adjoints.split(count, 1)
    ):
        t, plain = (t[:1], part[:1]) if steady else (t, part)
        weights, plain = _weights(problem, mesh, t, part, duals), (plain / mesh.roots).flatten(2)
        sizes = weights.abs().sum((0, 1, 4))
        ordered, order = (sizes / sizes.sum(1, keepdim=True)).nan_to_num(0.0).amax(0).sort()
        # Beside a zero of D the weights on D dwarf all others, but meet a change that vanishes too.
        singular = any(line.singular for line in mesh.lines)
        used = order[cumsum(ordered) > (0.0 if singular else _NEGLIGIBLE * problem.plan.tol)]
        most = max(points_in_a_call(u) * min(members, _BATCHED) // (2 * members * len(t)), 1)
        for rows in used.split(most) if len(used) else ():
            check_time()
            x, own = mesh.points[rows, None].expand(-1, members, -1), weights[:, :, :, rows]
            with torch.enable_grad():
                values = _coefficients(problem, t, x, plain[:, :, rows])
                if not (sound := values.isfinite().all(3).all(0)).all():  # the march allowed these
                    spare = x[sound.long().argmax(1), 0]
                    x, own = x.where(sound.T[..., None], spare), own * sound[..., None]
                    values = _coefficients(
                        problem, t, x, plain[:, :, rows] * sound + ~sound * plain.amax(2, True)
                    )
            total += torch.stack([inputs.pull([values], [one]) for one in own])
    return total
