"""The equation's coefficients at a mesh's nodes, in its frame."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from torchflow.control.state import Plan
from torchflow.engines.dense.mesh import Mesh
from torchflow.equations.checks import affine_reaction
from torchflow.equations.diffusion import as_matrices, indefinite
from torchflow.errors import Breakdown

_CHUNK = 1 << 15  # points in one call of a user's function, whose own memory is unknown
_TRIALS = 2048  # values of u, at the least, at which a reaction must prove linear
Entries = dict[tuple[int, int], Tensor | float]  # those of a symmetric matrix that are not zero


def in_frame(
    plan: Plan, t: float, x: Tensor, matrix: Tensor, known: Entries | None = None
) -> tuple[Tensor, Entries, Tensor | None]:
    """Γ f [d, N], the entries [N] of Γ D Γᵀ, and where either is undefined or ill-posed [N].

    They are zero there. A constant diffusion's entries may be `known`.
    """
    model, d = plan.model, x.shape[1]
    assert model.drift is not None
    given = x.to(model.dtype)
    now, parts = given.new_tensor(t), given.split(_CHUNK) if len(x) > _CHUNK else [given]
    drift = _joined([model.drift(now, part) for part in parts])
    unsound = None if math.isfinite(drift.sum()) else ~drift.isfinite().all(1)
    entries: Entries = known or {}
    if model.diffusion is not None and not known:
        found = [model.diffusion(now, part) for part in parts]
        noise = found[0].double() if len(found[0]) < len(parts[0]) else _joined(found)
        noise = noise[:1] if len(noise) > 1 and (noise == noise[:1]).all() else noise
        if callable(model.diffusion.given) and (bad := _ill_posed(noise)).any():
            unsound = bad.expand(len(x)) if unsound is None else unsound | bad
            noise = noise.masked_fill(bad.view(-1, *[1] * (noise.ndim - 1)), 0.0)
        if noise.ndim == 3:
            flat = torch.kron(matrix, matrix) @ ((noise + noise.mT) / 2).flatten(1).T
        else:
            flat = (matrix[:, None] * matrix).flatten(0, 1) @ noise.reshape(len(noise), -1).expand(
                -1, d
            ).T
        sizes = (flat[:, 0] if len(noise) == 1 else flat.abs().amax(1)).tolist()
        for index in (index for index, size in enumerate(sizes) if size):
            entries[divmod(index, d)] = sizes[index] if len(noise) == 1 else flat[index]
    if unsound is not None:
        drift = drift.masked_fill(unsound[:, None], 0.0)
    return matrix @ drift.T, entries, unsound


def _joined(parts: list[Tensor]) -> Tensor:
    return (parts[0] if len(parts) == 1 else torch.cat(parts)).double()


def _ill_posed(noise: Tensor) -> Tensor:
    flat = noise.reshape(len(noise), -1)
    if noise.ndim < 3:
        return ~((flat >= 0) & (flat < math.inf)).all(1)
    return ~flat.isfinite().all(1) | indefinite(as_matrices(noise, noise.shape[1]))


def reaction_at(plan: Plan, t: float, x: Tensor, u: Tensor, log_scale: float) -> Tensor:
    """R [N] for the field exp(log_scale) · u, in the same units."""
    model, scale = plan.model, math.exp(log_scale)
    assert model.reaction is not None
    arguments = (part.to(model.dtype) for part in (x.new_tensor(t), x, u * scale))
    rate = model.reaction(*arguments).double() / scale
    # If u itself has run away within a step, that step is at fault, and will be rejected.
    bound = torch.finfo(model.dtype).max ** 0.2
    if math.isfinite(rate.sum()) or not (u * scale).abs().max() < bound:
        return rate
    undefined = ~rate.isfinite()
    if (u * undefined).norm() > plan.tol * u.norm():
        raise Breakdown(
            "the reaction is non-finite (NaN or infinite) where the solution lives",
            "Check the reaction at that time",
        )
    return rate.masked_fill(undefined, 0.0)


def steady_reaction(plan: Plan, mesh: Mesh) -> tuple[Tensor, Tensor] | None:
    """c and s [n_1, …, n_d], if a reaction that does not change in time is c · u + s."""
    x = mesh.points.to(plan.model.dtype)
    found = affine_reaction(plan.model, x.new_zeros(()), x.repeat(_TRIALS // len(x) + 1, 1))
    if found is None:
        return None
    rate, source = (part[: len(x)].double().view(mesh.shape) for part in found)
    return rate, source


@dataclass(frozen=True, eq=False)
class Coefficients:
    mesh: Mesh
    t: float
    velocity: Tensor  # [d, n_1, …, n_d]
    diffusion: Entries
    unsound: Tensor | None

    @staticmethod
    def on(plan: Plan, mesh: Mesh, t: float, earlier: Coefficients | None = None) -> Coefficients:
        noise = plan.model.diffusion
        known = earlier.diffusion if earlier and noise and not callable(noise.given) else None
        velocity, entries, unsound = in_frame(plan, t, mesh.points, mesh.frame.matrix, known)
        shaped = {k: c if isinstance(c, float) else c.view(mesh.shape) for k, c in entries.items()}
        unsound = None if unsound is None else unsound.reshape(mesh.shape)
        return Coefficients(mesh, t, velocity.view(-1, *mesh.shape), shaped, unsound)

    @property
    def uniform(self) -> bool:
        return all(isinstance(entry, float) for entry in self.diffusion.values())

    def _wavenumbers(self, local: bool) -> list[Tensor]:
        """The largest on each axis: `local` to each node, or those of the axis's top mode."""
        mesh = self.mesh
        return [
            mesh.spread(a.stiffness if local else a.wavenumbers[-1:], k)
            for k, a in enumerate(mesh.axes)
        ]

    def crossing_rate(self, velocity: Tensor, local: bool = False) -> Tensor:
        """At each node, the frequency at which a velocity carries the shortest waves past it."""
        return reduce(torch.add, map(torch.mul, velocity.abs(), self._wavenumbers(local)))

    def damping_rate(self, diffusion: Entries, local: bool = False) -> Tensor:
        """At each node, the rate at which a diffusion damps the shortest waves."""
        waves = self._wavenumbers(local)
        terms = ((waves[k] * waves[j] * entry).abs() for (k, j), entry in diffusion.items())
        return reduce(torch.add, terms, torch.zeros_like(self.velocity[0]))
