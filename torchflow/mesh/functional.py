"""A linear question put to a field, as weights on a mesh's stored values; and the reverse."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchflow.fields.expansion import Expansion
from torchflow.fields.functional import Logs, Other, Quadratic, Term, Values
from torchflow.mesh.mesh import Mesh
from torchflow.space.resolution import finer_line
from torchflow.tensor.train import CHUNK

_ROUGH_POINTS = 1 << 18  # for an integrand with a jump, which they hold to about 1e-3
_LEAST = 64  # points of each member in a chunk
_TRUSTED = 0.3  # of tol, times the peak: a value that noise does not swamp


def finer(mesh: Mesh, factor: float) -> Mesh:
    """With `factor` times the points on each axis, as far as the axis can have them."""
    return Mesh(tuple(finer_line(line, factor) for line in mesh.lines), mesh.frame)


def point_rows(mesh: Mesh, y: Tensor) -> list[Tensor]:
    """For each axis, the rows [..., n] that interpolate at the points y [..., d]."""
    pairs = zip(mesh.lines, y.reshape(-1, mesh.dimension).T, strict=True)
    return [ln.basis.rows(ln.standard(at)).view(*y.shape[:-1], ln.n) for ln, at in pairs]


def _chunk(mesh: Mesh) -> int:
    return max(CHUNK // max(mesh.size // mesh.shape[0], *mesh.shape), 1)


def scattered(mesh: Mesh, y: Tensor, weights: Tensor) -> Tensor:
    """The weights on stored values that give Σ weights · u(y)."""
    total = weights.new_zeros(mesh.shape[0], mesh.size // mesh.shape[0])
    for points, part in zip(y.split(_chunk(mesh)), weights.split(_chunk(mesh)), strict=True):
        (first, *others), outer = point_rows(mesh, points), part[:, None]
        for rows in others:
            outer = (outer[:, :, None] * rows[:, None]).flatten(1)
        total.addmm_(first.T, outer)
    return total.view(mesh.shape)


def gathered(mesh: Mesh, y: Tensor, values: Tensor) -> Tensor:
    """u(y) [..., N] at points y [..., N, d], from the stored `values` [..., n_1, …, n_d]."""
    parts, batch = [], y.shape[:-2]
    for points in y.split(max(_chunk(mesh) // batch.numel(), _LEAST), -2):
        first, *others = point_rows(mesh, points)
        state = first @ values.reshape(*batch, mesh.shape[0], -1)
        for rows in others:
            state = (rows[..., None] * state.unflatten(-1, (rows.shape[-1], -1))).sum(-2)
        parts.append(state[..., 0])
    return torch.cat(parts, -1)


def resolves(mesh: Mesh, values: Tensor, tol: float) -> bool:
    """Whether each of the stored `values` has under `tol` of its norm in the upper modes."""
    tops = (ln.basis.analysis[-2 * ln.basis.band :] for ln in mesh.lines)
    tails = sum(mesh.norms(mesh.apply(top, values, k)) ** 2 for k, top in enumerate(tops))
    return bool((tails <= (tol * mesh.norms(values)) ** 2).all())


def _integral(term: Term, mesh: Mesh, u: Tensor, tol: float) -> Tensor:
    """By the quadrature of a finer mesh if that resolves the integrand, or else by Sobol points."""
    assert not isinstance(term, (Values, Logs, Other))
    volume, circle = math.exp(mesh.log_volume), any(line.domain.periodic for line in mesh.lines)
    if isinstance(term, Quadratic) and (term.level or not circle):
        return term.g(mesh.points).view(mesh.shape) * mesh.roots * volume
    fine, move = mesh.moved(finer(mesh, 2).lines)
    g = term.g(fine.points).nan_to_num(0, 0, 0).view(fine.shape)
    if resolves(fine, g * move(u), tol):
        return mesh.pulled_back(move, g * fine.roots * volume)
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(mesh.dimension, True, 0)
        levels = engine.draw(_ROUGH_POINTS >> (mesh.dimension == 1) * 2, dtype=u.dtype).to(u.device)
    low, lengths = u.new_tensor([(line.span[0], line.length) for line in mesh.lines]).T
    y = low + lengths * levels
    g, cell = term.g(mesh.frame.place(y)).nan_to_num(0, 0, 0), lengths.prod() / len(y)
    return scattered(mesh, y[g != 0], g[g != 0] * cell * math.exp(mesh.frame.log_volume))


def weights_of(
    terms: Sequence[tuple[Term, Expansion]], mesh: Mesh, u: Tensor, tol: float
) -> Tensor:
    """Of the sum of the `terms`, each given with the field that it was asked of. `u` is that field
    on the mesh, and is right to `tol`."""
    total, pending = torch.zeros_like(u), list(terms)
    while pending:
        term, plain = pending.pop()
        if not isinstance(term, (Values, Logs)):
            total += _integral(term, mesh, u, tol)
            continue
        y, weights = mesh.frame.locate(term.x.double())[0], term.weights.double()
        if isinstance(term, Logs):
            values = gathered(mesh, y, u)
            trusted = values > _TRUSTED * tol * (u / mesh.roots).max()
            pending += [(t, plain) for t in term.within(trusted, plain) if not isinstance(t, Logs)]
            y, weights = y[trusted], (weights / values)[trusted]
        total += scattered(mesh, y, weights) if len(y) else 0
    return total
