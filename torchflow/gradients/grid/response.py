"""The gradient of Σ_t weight_t ⟨λ, A u + s + R⟩ at fixed λ and u, by the quadrature of a mesh."""

from collections.abc import Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from torchflow.clock import check_time
from torchflow.deterministic import cumsum
from torchflow.equations.model import Values, points_in_a_call
from torchflow.gradients.grid.losses import Loss
from torchflow.mesh.coefficients import Coefficients
from torchflow.mesh.mesh import Mesh
from torchflow.mesh.operator import Operator

_CHUNK = 1 << 14  # nodes times times, whose coefficients are had at once
_VALUES = 1 << 19  # of the solution, in one pass through the operator's terms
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
    shape = len(t), _members(problem, u), mesh.size
    drift = model.by_member(t, mesh.points[None]).zeroed().drift if mesh.in_pieces else 0.0
    drift = (u.new_zeros(*shape, d) + drift).requires_grad_()
    noise = u.new_zeros(*shape, d * d) if problem.noise_learns else u.new_zeros(*shape[:2], 1, 1)
    leaves = [drift, noise.requires_grad_()] if problem.noise_learns else [drift]
    with torch.enable_grad():
        given = Coefficients.in_frame(Values(drift, noise), mesh.frame.matrix, mesh.shape)
        operator = Operator(mesh, given, model.density)
        linear, inflow = operator.linear, operator.inflow
    # A batch takes a few times at once, so that its arrays stay small.
    steady, step = len(t) < len(u), max(_VALUES // u[0].numel(), 1)
    parts = zip(u.split(step), adjoints.split(step, 1)) if steady else [(u, adjoints)]
    found = (zip(*linear.weights(*part)) for part in parts)
    coefficients, sums = map(list, next(found))
    for _, more in found:
        sums = list(map(torch.add, sums, more))
    if inflow is not None and inflow.requires_grad:
        coefficients.append(inflow)
        sums.append(adjoints.sum_to_size(len(adjoints), *inflow.shape))
    pull = partial(
        torch.autograd.grad, coefficients, leaves, retain_graph=True, materialize_grads=True
    )
    weights = torch.stack([torch.cat(pull(own), -1) for own in zip(*sums)])
    if model.reaction is None:
        return weights
    return torch.cat([weights, (adjoints * mesh.roots).flatten(3)[..., None]], -1)


def _coefficients(problem: Loss, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """[T, B, P, m], to match the `_weights`, at the points x [P, B, d] and plain values u
    [T, B, P]."""
    model = problem.plan.model
    values = model.by_member(t, x.transpose(0, 1))
    parts = [values.drift]
    if problem.noise_learns:
        parts.append(values.matrices.flatten(-2).expand(*values.drift.shape[:-1], -1))
    if model.reaction is not None:
        given, points = zip(t.to(model.dtype), u.to(model.dtype)), x.flatten(0, 1).to(model.dtype)
        rates = [model.reaction(now, points, here.T.flatten()) for now, here in given]
        parts.append(torch.stack(rates).double().view(len(t), len(x), -1).mT[..., None])
    return torch.cat(parts, -1)


def _pulled(problem: Loss, mesh: Mesh, t: Tensor, u: Tensor, weights: Tensor) -> Tensor:
    """[R, parameters], from `_weights` and the stored values u [T, B, ...] that go with them."""
    members, plain = weights.shape[2], (u / mesh.roots).flatten(2)
    sizes, total = weights.abs().sum((0, 1, 4)), problem.inputs.zeros().repeat(len(weights), 1)
    ordered, order = (sizes / sizes.sum(1, keepdim=True)).nan_to_num(0.0).amax(0).sort()
    # Beside a zero of D the weights on D dwarf all others, but meet a change that vanishes too.
    singular = any(line.singular for line in mesh.lines)
    used = order[cumsum(ordered) > (0.0 if singular else _NEGLIGIBLE * problem.plan.tol)]
    most = max(points_in_a_call(u) * min(members, _BATCHED) // (2 * members * len(t)), 1)
    for rows in used.split(most) if len(used) else ():
        check_time()
        x, heights = mesh.points[rows, None].expand(-1, members, -1), plain[:, :, rows]
        own = weights[:, :, :, rows]
        with torch.enable_grad():
            values = _coefficients(problem, t, x, heights)
            if not (sound := values.isfinite().all(3).all(0)).all():
                # The march allowed these. Another of the member's points stands in, at no weight.
                spare = torch.where(
                    sound, torch.arange(len(x), device=x.device), sound.long().argmax(1, True)
                )
                x, own = x[:, 0][spare.T], own * sound[..., None]
                values = _coefficients(
                    problem, t, x, heights[:, :members].take_along_dim(spare[None], 2)
                )
        total += torch.stack([problem.inputs.pull([values], [one]) for one in own])
    return total


def response(
    problem: Loss, mesh: Mesh, times: Sequence[float], u: Tensor, adjoints: Tensor
) -> Tensor:
    """[R, parameters], for u [S, ...] at the `times`, and R `adjoints` [R, S, ...] that hold the
    weights of a rule in time."""
    model, u = problem.plan.model, u.view(len(u), -1, *mesh.shape)  # with an axis for the members
    t, adjoints = u.new_tensor(times), adjoints.reshape(-1, *u.shape)
    if model.autonomous and model.reaction is None:
        return _pulled(problem, mesh, t[:1], u[:1], _weights(problem, mesh, t[:1], u, adjoints))
    count = max(_CHUNK // mesh.size, 1)
    parts = zip(t.split(count), u.split(count), adjoints.split(count, 1))
    found = (_pulled(problem, mesh, *part[:2], _weights(problem, mesh, *part)) for part in parts)
    return reduce(torch.add, found)
