"""The adjoint's jump at an output: each term as a gradient with respect to a mesh's values."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from torchflow.engines.dense import watch
from torchflow.engines.dense.axes import Axis, Segments
from torchflow.engines.dense.mesh import Mesh
from torchflow.fields.adjoint import Logs, Other, Quadratic, Term, Values
from torchflow.fields.expansion import Expansion

_CHUNK = 1 << 21  # numbers at a time
_ROUGH_POINTS = 1 << 18  # for an integrand with a jump, which they hold to about 1e-3
_MOST_IN_PIECES = 1200  # points of a quadrature on one axis, whose matrices are dense
_ON_A_WALL = 1e-6  # of an axis: a wall given in float32 is still on the wall
_TRUSTED = 0.3  # of tol, times the peak: a value that noise does not swamp


def _finer(axis: Axis, factor: float) -> Axis:
    if not isinstance(axis, Segments):
        return axis.resized(min(axis.n * factor, max(axis.max_points, axis.n)))
    layout, parts = axis.layout, max(min(math.ceil(factor), _MOST_IN_PIECES // axis.n), 1)
    edges = (a + (b - a) * k / parts for a, b in pairwise(layout.edges) for k in range(1, parts))
    return Segments.of(layout.cut(edges), axis.device)


def finer(mesh: Mesh, factor: float) -> Mesh:
    """With `factor` times the points on each axis, as far as the axis can have them."""
    return mesh if factor == 1 else Mesh(tuple(_finer(a, factor) for a in mesh.axes), mesh.frame)


def _rows(mesh: Mesh, y: Tensor) -> list[Tensor]:
    rows = []
    for axis, at in zip(mesh.axes, y.T, strict=True):
        circle, slack = "periodic" in axis.ends, _ON_A_WALL * axis.length
        inside = ((at >= axis.low - slack) & (at <= axis.high + slack)) | circle
        at = at if circle else at.clamp(axis.low, axis.high)
        rows.append(axis.rows(at) * inside[:, None])
    return rows


def _chunk(mesh: Mesh) -> int:
    return max(_CHUNK // max(mesh.size // mesh.shape[0], *mesh.shape), 1)


def _scattered(mesh: Mesh, y: Tensor, weights: Tensor) -> Tensor:
    """The gradient of Σ weights · u(y)."""
    total = weights.new_zeros(mesh.shape[0], mesh.size // mesh.shape[0])
    for points, part in zip(y.split(_chunk(mesh)), weights.split(_chunk(mesh)), strict=True):
        (first, *others), outer = _rows(mesh, points), part[:, None]
        for rows in others:
            outer = (outer[:, :, None] * rows[:, None]).flatten(1)
        total.addmm_(first.T, outer)
    return total.view(mesh.shape)


def gathered(mesh: Mesh, y: Tensor, values: Tensor) -> Tensor:
    parts = []
    for points in y.split(_chunk(mesh)):
        first, *others = _rows(mesh, points)
        state = first @ values.reshape(len(values), -1)
        for rows in others:
            state = (rows[:, None] @ state.view(*rows.shape, -1))[:, 0]
        parts.append(state[:, 0])
    return torch.cat(parts)


def _integral(term: Term, mesh: Mesh, u: Tensor, tol: float) -> Tensor:
    """By the quadrature of a finer mesh if that resolves the integrand, or else by Sobol points."""
    assert not isinstance(term, (Values, Logs, Other))
    volume, circle = math.exp(mesh.frame.log_volume), any("periodic" in a.ends for a in mesh.axes)
    if isinstance(term, Quadratic) and (term.level or not circle):
        return term.g(mesh.points).view(mesh.shape) * mesh.weights * volume
    fine, values = mesh.carried(u, finer(mesh, 2).axes)
    g = term.g(fine.points).nan_to_num(0, 0, 0).view(fine.shape)
    tails = (
        watch.modal_energy(fine, g * values, k, -2 * axis.band).sum()
        for k, axis in enumerate(fine.axes)
    )
    if sum(tails) <= (tol * fine.norm(g * values)) ** 2:
        weights = g * fine.weights * volume
        for k, (axis, other) in enumerate(zip(mesh.axes, fine.axes, strict=True)):
            weights = mesh.apply(axis.transfer(other).T, weights, k)
        return weights
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(mesh.dimension, True, 0)
        levels = engine.draw(_ROUGH_POINTS >> (mesh.dimension == 1) * 2, dtype=u.dtype).to(u.device)
    low, lengths = u.new_tensor([(axis.low, axis.length) for axis in mesh.axes]).T
    y = low + lengths * levels
    g = term.g(mesh.frame.place(y)).nan_to_num(0, 0, 0)
    return _scattered(mesh, y[g != 0], g[g != 0] * (volume * lengths.prod() / len(y)))


def jump(terms: Sequence[tuple[Term, Expansion]], mesh: Mesh, u: Tensor, tol: float) -> Tensor:
    """For the solution `u` on the mesh, which is right to `tol`."""
    total, pending = torch.zeros_like(u), list(terms)
    while pending:
        term, plain = pending.pop()
        if not isinstance(term, (Values, Logs)):
            total += _integral(term, mesh, u, tol)
            continue
        y, weights = mesh.frame.locate(term.x.double())[0], term.weights.double()
        if isinstance(term, Logs):
            values = gathered(mesh, y, u)
            trusted = values > _TRUSTED * tol * u.max()
            pending += [(t, plain) for t in term.within(trusted, plain) if not isinstance(t, Logs)]
            y, weights = y[trusted], (weights / values)[trusted]
        total += _scattered(mesh, y, weights) if len(y) else 0
    return total
