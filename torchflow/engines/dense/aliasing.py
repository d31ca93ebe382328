"""The error made by seeing the coefficients only at the nodes.

Along a few fibres, each product of a coefficient with the solution is formed on much finer points
and projected back. What the nodes got wrong drives an error in each mode, until transport or
diffusion undoes it. So a jump counts in full, though the solution's own tail hardly shows it.
"""

import math
from dataclasses import replace
from functools import lru_cache

import torch
from scipy import special
from torch import Tensor

from torchflow.engines.dense.axes import Axis, Interval, Segments
from torchflow.engines.dense.coefficients import in_frame, reaction_at
from torchflow.engines.dense.mesh import Mesh
from torchflow.engines.dense.operator import Operator

_FIBRES = 12
_FINER = 3
_LEAST_POINTS = (1024, 256, 192)  # by dimension


def _fine(unit: Axis, least: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For an axis on [0, 1]: m fine points and then the nodes, the node nearest to each of them,
    the matrix [m, n] to the fine points, and the projection back."""
    count = max(_FINER * unit.n, least)
    if isinstance(unit, Segments):
        points, weights = unit.basis.fine_rule(least)
        points, weights = (points + 1) / 2, weights / 2
    elif isinstance(unit, Interval):
        points, weights = (
            torch.from_numpy(p).to(unit.nodes) for p in special.roots_legendre(count)
        )
        points, weights = (points + 1) / 2, weights / 2
    else:
        even = unit.resized(count)
        points, weights = even.nodes, even.weights
    rows = unit.rows(points)
    points = torch.cat([points, unit.nodes])
    nearest = (points[:, None] - unit.nodes).abs().argmin(1)
    return points, nearest, rows, rows.T * weights / unit.weights[:, None]


_known_fine = lru_cache(maxsize=64)(_fine)  # pieces seldom recur, and are not kept


def _fibres(mesh: Mesh, values: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """A few fibres along axis k, spread over the function: y [F, d] on each, and their indices."""
    table = values.movedim(k, 0).reshape(mesh.shape[k], -1)
    count, sizes = min(_FIBRES, table.shape[1]), table.norm(dim=0).cumsum(0)
    levels = (torch.arange(count, device=sizes.device).to(sizes) + 0.5) / count * sizes[-1]
    chosen = rest = torch.searchsorted(sizes, levels).clamp_max(len(sizes) - 1)
    y = values.new_zeros(count, mesh.dimension)
    for j in (j for j in reversed(range(mesh.dimension)) if j != k):
        y[:, j], rest = mesh.axes[j].nodes[rest % mesh.shape[j]], rest // mesh.shape[j]
    return y, chosen


def _error(operator: Operator, values: Tensor, log_scale: float, t: float, k: int) -> Tensor:
    plan, mesh = operator.plan, operator.mesh
    axis, (anchors, chosen) = mesh.axes[k], _fibres(mesh, values, k)
    u, altered = (
        a.movedim(k, 0).reshape(axis.n, -1)[:, chosen] for a in (values, operator.altered)
    )
    points, nearest, rows, projection = (_fine if isinstance(axis, Segments) else _known_fine)(
        replace(axis, low=0.0, high=1.0), _LEAST_POINTS[mesh.dimension - 1]
    )
    y = anchors.repeat(len(points), 1, 1)
    y[:, :, k] = (axis.low + axis.length * points)[:, None]
    x = mesh.frame.place(y.flatten(0, 1)).contiguous()
    velocity, entries, _ = in_frame(plan, t, x, mesh.frame.matrix)
    both, waves = torch.cat([rows @ u, u]).flatten(), axis.wavenumbers
    energy = both.square() / both.square().sum()
    spreads = [(energy * entries.get((j, j), 0.0)).sum() for j in range(mesh.dimension)]
    lasting = 1 / (1 / plan.duration + waves * (energy @ velocity[k].abs() + spreads[k] * waves))
    # A derivative along another axis weighs about a third of that axis's highest wavenumber q,
    # unless diffusion there keeps q / (1 + D q² · lasting) lower at every q.
    gains = [waves if j == k else waves * 0 + a.n / a.length for j, a in enumerate(mesh.axes)]
    terms = [
        (part * both, gain if j == k else gain.minimum((4 * spread * lasting).rsqrt()))
        for j, (part, gain, spread) in enumerate(zip(velocity, gains, spreads))
    ]
    slope = axis.gradient @ u
    if not plan.model.density:
        terms[k] = velocity[k] * torch.cat([rows @ slope, slope]).flatten(), waves * 0 + 1
    for (i, j), entry in entries.items():
        if not isinstance(entry, float) and not plan.model.density and i == j == k:
            terms.append((entry * torch.cat([rows @ slope, slope]).flatten(), waves))
        elif not isinstance(entry, float):
            terms.append((entry * both, gains[i] * gains[j]))
    if plan.model.reaction is not None:
        terms.append((reaction_at(plan, t, x, both, log_scale), waves * 0 + 1))
    products = torch.stack([product for product, _ in terms]).view(len(terms), len(points), -1)
    # Off the support there is only noise, which the true coefficients may magnify at will.
    products = products * (1 - altered[nearest])
    missed = axis.analysis @ (projection @ products[:, : len(rows)] - products[:, len(rows) :])
    errors = missed.norm(dim=2) * torch.stack([gain for _, gain in terms]) * lasting
    errors = errors.nan_to_num(0.0).norm(dim=0) / (axis.analysis @ u).norm()
    # The top modes' own errors are the spectral tail's to tell.
    if not isinstance(axis, Segments):
        return errors[: math.ceil(0.8 * axis.n)].norm()[None]
    errors[axis.n - axis.band :] = 0
    squares = errors.new_zeros(axis.layout.count).index_add_(0, axis.basis.owners, errors**2)
    return squares.sqrt() * ~torch.tensor(axis.layout.exempt, device=squares.device)


def errors(operator: Operator, values: Tensor, log_scale: float, t: float) -> list[list[float]]:
    """The relative error in each piece of each axis, for a solution that stays around `values`."""
    found = [_error(operator, values, log_scale, t, k) for k in range(values.ndim)]
    flat = iter(torch.cat(found).nan_to_num(0.0).tolist())
    return [[next(flat) for _ in range(len(part))] for part in found]
