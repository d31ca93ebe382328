"""One step over any number of relaxation times, from a Krylov space of (I − γ A)⁻¹."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchflow.control.state import Plan
from torchflow.integrate.arnoldi import Arnoldi
from torchflow.integrate.exponential import Exponential
from torchflow.mesh import functional
from torchflow.mesh.mesh import Mesh, Move
from torchflow.mesh.rare import resolving
from torchflow.mesh.rare.exchange import Exchange
from torchflow.mesh.rare.resolving import Hint
from torchflow.mesh.rare.trial import Trial
from torchflow.space.layout import Layout

_SHARE = 0.03  # of tol, for the error in time
_BLOCK, _MOST_VECTORS = 2, 48
_EXHAUSTED = 1e-13  # a space whose next vector is this small holds the solution
_LEVELS = 16  # 2^this rational steps, which damp only what turns faster than they can follow
_SOLVES_PER_SPAN = 4.0  # a typical time over the shift
_STRAY = 0.05  # of tol: about the mass that plain steps misplace
_BODY, _LEFT_OUT = 10.0, 0.3  # of tol: the height that first pieces cover; mass beyond the last
_ROUGHLY = 0.01  # the accuracy of a factor in an error estimate
_FILL = 0.7  # the first pieces' nodes, over those of the mesh that they replace


def _flow(resolvent: Tensor, ratios: Tensor) -> Tensor:
    """exp(ratio · γ A)ᵀ [S, m, m], from (I − γ A)⁻¹ [m, m]. A itself would be lost in rounding."""
    scaled = (resolvent - torch.diag(torch.ones_like(resolvent[0]))) * ratios[:, None, None]
    return Exponential(scaled, _LEVELS, stiff=True, mass=resolvent).power()


class _Evolved(NamedTuple):
    values: Tensor  # [S, N]
    error: float
    vectors: Tensor  # [m, N]: the Krylov space, whose first vector is the start
    projection: Tensor  # [m, m]: of the resolvent


def _evolved(
    resolvent: Callable[[Tensor], Tensor], u: Tensor, ratios: Tensor, tol: float
) -> _Evolved:
    """The flat values u, after `ratios` times the shift."""
    space = Arnoldi(lambda x, out: out.copy_(resolvent(x[None])[0]), u, _MOST_VECTORS, twice=True)
    found = ratios[:, None] * 0 * u
    best = _Evolved(found, math.inf, u[None], u.new_ones(1, 1))
    while space.size < space.most and best.error > tol:
        space.grow(space.size + _BLOCK)
        size = int((space.hessenberg.diagonal(-1)[:-1] > _EXHAUSTED).cumprod(0).sum()) + 1
        projection = space.hessenberg[:size, :size]
        before, found = found, space.combined(_flow(projection, ratios)[:, 0])
        if (error := float(((found - before).norm(dim=1) / found.norm(dim=1)).max())) < best.error:
            best = _Evolved(found, error, space.norm * space.vectors(size), projection)
    return best


def _first_layouts(plan: Plan, mesh: Mesh, values: Tensor, level: float) -> list[Layout]:
    """Over where the function passes that share of its peak, about as fine as its mesh."""
    points, layouts = resolving.points_in_a_piece(plan), []
    plain = (values / mesh.roots).abs().flatten()
    x = mesh.points[plain > level * plain.max()]
    for line, (low, high) in zip(mesh.lines, torch.stack(x.aminmax(dim=0), 1).tolist()):
        if line.layout:
            layouts.append(replace(line.layout, points=points, shortest=0.0))
            continue
        domain, count = line.domain, math.ceil(_FILL * line.n / points)
        near = (high - low) / count / 2
        low = domain.low if low - near < domain.low else low
        high = domain.high if high + near > domain.high else high
        marks = [low + (high - low) * k / count for k in range(count)]
        layouts.append(Layout.covering(domain, [*marks, high], points))
    return layouts


def _covers(hint: Hint, mesh: Mesh, values: Tensor) -> bool:
    low, high = values.new_tensor([(ly.edges[0], ly.edges[-1]) for ly in hint.layouts]).T
    masses = (values * mesh.roots).flatten()
    beyond = masses @ ((mesh.points < low) | (mesh.points > high)).any(1).to(masses)
    return bool(beyond.abs() < _LEFT_OUT * hint.tol * masses.abs().sum())


def _carrying(source: Mesh, target: Mesh) -> Move:
    """To flat values on a mesh in the user's coordinates."""
    frame = source.frame
    if frame.diagonal and (frame.matrix.diagonal() > 0).all():
        move = Mesh(source.linearized().lines, target.frame).moved(target.lines)[1]
        return lambda values: move(values).flatten()
    y = frame.locate(target.points)[0]
    return lambda values: functional.gathered(source, y, values) * target.roots.flatten()


def _outlasting(trial: Trial, ratios: Tensor) -> float:
    """By how much mass in the safest place outlasts the start's, less 1. Noise there does too."""
    roots, start = trial.mesh.roots.flatten(), trial.others[0]
    if not any(line.absorbs for line in trial.mesh.lines):
        return 0.0
    survival = _evolved(trial.exchange.T, roots, ratios[-1:], _ROUGHLY).values[0]
    safest = (survival / roots)[trial.exchange.pins].max()
    return max(float(safest * (start.abs() @ roots) / (trial.answers[-1].abs() @ roots)) - 1, 0.0)


@dataclass(frozen=True, eq=False)
class Leap:
    """From `values` on a `mesh`, by the times `spans`. The `fine` trial has the answers."""

    plan: Plan
    mesh: Mesh
    values: Tensor
    spans: Sequence[float]
    coarse: Trial
    fine: Trial
    error: float
    hint: Hint

    @staticmethod
    def of(
        plan: Plan, mesh: Mesh, values: Tensor, spans: Sequence[float], hint: Hint | None = None
    ) -> "Leap | None":
        """None if no one Krylov space reaches those times. Raises `FloatingPointError` if no mesh
        resolves the flux. The `hint` of any other leap may spare the search, but never a check."""
        shift = math.sqrt(spans[0] * spans[-1]) / _SOLVES_PER_SPAN
        ratios, errors = values.new_tensor(spans) / shift, []

        def ask(exchange: Exchange) -> Trial:
            u = _carrying(mesh, exchange.operator.mesh)(values)
            found, error, *_ = _evolved(exchange, u, ratios, _SHARE * plan.tol)
            errors.append(error)
            if not error < 1:  # as on a mesh that is far too coarse, which this will show
                found = exchange(u[None]).expand_as(found)
            return Trial(exchange, found, u[None], 1 / spans[-1])

        pin = mesh.points[(values / mesh.roots).abs().argmax()][None]
        layouts, found = _first_layouts(plan, mesh, values, _BODY * plan.tol), None
        search = partial(resolving.resolved, plan, pins=pin, shift=shift, ask=ask)
        if hint and hint.suits(plan.tol, layouts) and _covers(hint, mesh, values):
            with suppress(Exception):  # it may reach where a coefficient fails; a real fault recurs
                found = search(layouts, hint=hint)
        coarse, fine, distance, hint = found or search(layouts)
        if not _covers(hint, mesh, values):  # a well that holds little lies behind a high barrier
            coarse, fine, distance, hint = search(_first_layouts(plan, mesh, values, 0.0))
        if errors[-1] > 10 * _SHARE * plan.tol:
            return None
        error = math.hypot(distance / 2, errors[-1], _STRAY * plan.tol * _outlasting(fine, ratios))
        return Leap(plan, mesh, values, spans, coarse, fine, error, hint)

    def reversed(self, trial: Trial, adjoint: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For weights on the last answer of a trial: the weights on the start's values, and
        functions v and λ on the trial's mesh whose Σ ⟨λ, δA v⟩ is the effect of a change of A."""
        exchange, tol = trial.exchange, _SHARE * self.plan.tol
        ratio = adjoint.new_tensor(self.spans[-1:]) / exchange.shift
        ahead = _evolved(exchange, trial.others[0], ratio, tol)
        back = _evolved(exchange.T, adjoint.flatten(), ratio, tol)
        # The derivative of a function of a matrix is a corner of that function of a block matrix.
        both, m = torch.block_diag(back.projection, ahead.projection.T), len(back.vectors)
        both[0, m] = 1
        pairs = exchange.sensitivity(_flow(both, ratio)[0, m:, :m] @ back.vectors, ahead.vectors)
        earlier = self.mesh.pulled_back(_carrying(self.mesh, trial.mesh), back.values[0])
        return earlier, pairs[0].view(-1, *trial.mesh.shape), pairs[1].view(-1, *trial.mesh.shape)
