"""The equation's linear part on a mesh, from its coefficients' values alone.

    for a density:  A u = g u − ∇·(f u − ∇·(D u))
    for a scalar:   A u = g u − f·∇u + ∇·(D ∇u)

Only products are differentiated, in weak form, so a density's mass changes only by g and at the
ends of its lines. At an open end a density may only leave, and a scalar comes in as zero.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import torch
from torch import Tensor

from torchflow.mesh.coefficients import Coefficients
from torchflow.mesh.linear_map import LinearMap, Matrices, Term
from torchflow.mesh.mesh import Mesh
from torchflow.space.bases import Fourier
from torchflow.space.layout import End
from torchflow.space.pieces import fixes_value

_NORMALS = (-1.0, 1.0)


def _wall_rate(end: End, density: bool, outward: Tensor) -> Tensor:
    """For the velocity `outward`: what makes the flux upwind, or nil at a reflecting wall."""
    leaving, entering = outward.clamp_min(0), outward.clamp_max(0)
    if fixes_value(end):
        return entering if density else -leaving
    if density:
        return {"outflow": -outward, "open": -leaving}.get(str(end), 0 * outward)
    return {"reflecting": outward, "open": entering}.get(str(end), 0 * outward)


@dataclass(frozen=True, eq=False)
class Operator:
    """A, or if `transposed` its adjoint, on stored values [..., n_1, …, n_d]."""

    mesh: Mesh
    coefficients: Coefficients
    density: bool = True
    transposed: bool = False

    def __call__(self, u: Tensor, out: Tensor | None = None) -> Tensor:
        return self.linear(u, out)

    @property
    def T(self) -> Operator:
        return replace(self, transposed=not self.transposed)

    def with_growth(self, rate: Tensor) -> Operator:
        """A + `rate`."""
        given = self.coefficients
        return replace(self, coefficients=replace(given, growth=given.growth + rate))

    def _on_nodes(self, entry: Tensor | float) -> Tensor:
        return torch.full_like(self.mesh.roots, entry) if isinstance(entry, float) else entry

    @cached_property
    def linear(self) -> LinearMap:
        terms = [*self._bulk_terms(), *self._wall_terms()]
        forward = LinearMap(self.mesh.shape, self._on_nodes(self.coefficients.growth), terms)
        return forward.T if self.transposed else forward

    @cached_property
    def single(self) -> LinearMap:
        """The same in float32."""
        return self.linear.to(torch.float32)

    def _bulk_terms(self) -> Iterator[Term]:
        mesh, given, lines = self.mesh, self.coefficients, self.mesh.lines
        bases, d = [line.basis for line in lines], mesh.dimension
        gradients: list[Matrices] = [((k - d, b.gradient),) for k, b in enumerate(bases)]
        divergences: list[Matrices] = [((k - d, b.divergence),) for k, b in enumerate(bases)]
        for k, velocity in enumerate(given.velocity):
            rate = velocity * (-1 / lines[k].scale)
            yield Term(divergences[k], rate) if self.density else Term((), rate, gradients[k])
        # A uniform D can stand inside the flux, whose matrices its mixed terms then share.
        inside = not self.density or (given.uniform and any(k != j for k, j in given.diffusion))
        for (k, j), entry in given.diffusion.items():
            entry = entry / (lines[k].scale * lines[j].scale)
            if inside:
                yield Term(divergences[k], entry, gradients[j])
                if k == j and (faces := bases[k].faces):
                    penalties = mesh.apply(faces[1], self._on_nodes(entry), k).clamp_min(0)
                    yield Term(((k - d, faces[0].T),), -penalties, ((k - d, faces[0]),))
            elif k == j and k in mesh.graded and (faces := bases[k].faces):
                # Pieces are so short that the rounded Laplacian would make mass. A flux makes none.
                yield Term(gradients[k] + divergences[k], entry)
                yield Term(((k - d, faces[0]), (k - d, faces[0].T * faces[1].sum(1))), -entry)
            elif k == j:
                yield Term(((k - d, bases[k].laplacian),), entry)
            elif not (isinstance(bases[k], Fourier) and isinstance(bases[j], Fourier)):
                yield Term(gradients[j] + divergences[k], entry)
            elif k < j:  # with no ends, the two orders of differentiation agree
                yield Term(gradients[j] + divergences[k], 2 * entry)

    @cached_property
    def _walls(self) -> list[tuple[int, Tensor, Tensor]]:
        """For each axis with ends: its index, the rows [2, n] that give u at them, and the rates
        on those values, with 2 in place of n_k."""
        found, d = [], self.mesh.dimension
        for k, (line, velocity) in enumerate(zip(self.mesh.lines, self.coefficients.velocity)):
            if (rows := line.basis.walls) is not None:
                speeds = self.mesh.apply(rows * (line.basis.roots / line.scale), velocity, k)
                ends = zip(line.ends, _NORMALS, speeds.unbind(k - d))
                rates = [_wall_rate(end, self.density, normal * v) for end, normal, v in ends]
                found.append((k, rows, torch.stack(rates, k - d)))
        return found

    def _wall_terms(self) -> Iterator[Term]:
        for k, rows, rates in self._walls:
            if rates.requires_grad or rates.any():
                axis = k - self.mesh.dimension
                yield Term(((axis, rows.T),), rates, ((axis, rows),))

    @cached_property
    def leak(self) -> Tensor | float:
        """The row [n_1, …, n_d] that gives how fast a density's mass leaves at open ends."""
        total: Tensor | float = 0.0
        for k, rows, rates in self._walls if self.density else ():
            mesh, line = self.mesh, self.mesh.lines[k]
            lift = rows.T * rows.new_tensor([end == "open" for end in line.ends])
            total = total - mesh.apply(lift / line.basis.roots[:, None], rates, k) * mesh.roots
        return total

    @cached_property
    def inflow(self) -> Tensor | None:
        """What values held at walls add to u_t. A takes them for zero."""
        mesh, given, parts = self.mesh, self.coefficients, list[Tensor]()
        for k, rows, rates in () if self.transposed else self._walls:
            line = mesh.lines[k]
            held = [end if isinstance(end, float) else 0.0 for end in line.ends]
            if not any(held) or not (faces := line.basis.faces):
                continue
            # From plain values to those at the walls, and from the walls to plain values.
            trace, weighing = rows * line.basis.roots, faces[1][[0, -1]] / line.scale**2
            lift = (rows / line.basis.roots).T * rows.new_tensor(held)
            outward = lift * (rows.new_tensor(_NORMALS) / line.scale)
            slope = mesh.spread(outward.sum(1), k)  # what the walls add to ∂u
            weighing = trace * weighing.sum(1, keepdim=True) if self.density else weighing
            penalty = mesh.apply(weighing, self._on_nodes(given.diffusion.get((k, k), 0.0)), k)
            rate = mesh.apply(lift, penalty - rates, k)
            parts.append((rate if self.density else rate - given.velocity[k] * slope) * mesh.roots)
            for j, other in enumerate(mesh.lines):
                if (j, k) in given.diffusion:
                    entry = self._on_nodes(given.diffusion[j, k])
                    flux = mesh.apply(outward @ trace, entry, k) if self.density else entry * slope
                    divergence = other.basis.divergence / other.scale
                    parts.append(mesh.apply(divergence, flux * mesh.roots, j))
        return reduce(torch.add, parts) if parts else None

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """For each member of the batch: about the largest imaginary part of an eigenvalue, and the
        largest real part."""
        with torch.no_grad():
            crossing, damping = self.coefficients.rates(self.mesh, local=True)
            damping, d = (
                damping + self._on_nodes(self.coefficients.growth).abs(),
                self.mesh.dimension,
            )
            return crossing.flatten(-d).amax(-1), damping.flatten(-d).amax(-1)

    @cached_property
    def rates(self) -> tuple[float, float]:
        """The largest of the `bounds`."""
        transport, diffusion = torch.stack([bound.max() for bound in self.bounds]).tolist()
        if not math.isfinite(transport + diffusion):
            raise FloatingPointError
        return transport, diffusion
