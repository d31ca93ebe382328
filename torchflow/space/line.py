"""One discretised axis: a basis, placed on the frame's coordinate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchflow.space.bases import Basis, Legendre, get_basis
from torchflow.space.cache import cached
from torchflow.space.layout import Domain, End, Layout
from torchflow.space.pieces import Pieces, gauss_rule, get_pieces


@dataclass(frozen=True)
class Line:
    """y = center + scale · ξ, with ξ the basis's own coordinate."""

    basis: Basis
    center: float = 0.0
    scale: float = 1.0
    fixed: bool = False  # the user chose the number of points

    @staticmethod
    def hermite(n: int, like: Tensor, center: float = 0.0, scale: float = 1.0) -> Line:
        return Line(get_basis("open", n, like.dtype, like.device), center, scale)

    @staticmethod
    def between(low: float, high: float, kind: str, n: int, like: Tensor) -> Line:
        """A smooth line of a bounded `kind`."""
        basis = get_basis(kind, n, like.dtype, like.device)
        return Line(basis, (low + high) / 2, (high - low) / 2 / basis.reach)

    @staticmethod
    def in_pieces(layout: Layout, like: Tensor) -> Line:
        """No frame moves such a line: its y is the user's own variable, or a trajectory's start."""
        basis = get_pieces(layout, like.dtype, like.device)
        return Line(basis, (layout.edges[0] + layout.edges[-1]) / 2, layout.extent / 2)

    @property
    def layout(self) -> Layout | None:
        return self.basis.layout if isinstance(self.basis, Pieces) else None

    @property
    def span(self) -> tuple[float, float]:
        """The range of y beyond which every mode is nil."""
        reach = self.scale * self.basis.reach
        return self.center - reach, self.center + reach

    @cached_property
    def domain(self) -> Domain:
        if self.layout:
            return self.layout.domain
        if self.basis.kind in ("open", "box", "window"):
            return Domain()
        low, _, high = self.basis.kind.partition("/")
        return Domain(*self.span, (low, high or low))

    @property
    def limits(self) -> tuple[float, float]:
        """The range in which y may lie: the domain's, or a box's own."""
        return self.span if self.basis.kind == "box" else (self.domain.low, self.domain.high)

    @property
    def n(self) -> int:
        return self.basis.n

    @property
    def free(self) -> bool:
        """Whether a frame may move this axis: it has no wall and no period."""
        return self.domain.kind == "open"

    @cached_property
    def nodes(self) -> Tensor:
        return self.center + self.scale * self.basis.nodes

    @cached_property
    def operators(self) -> Tensor:
        """[3 n, n]: the identity, d/dy and d²/dy² on stored values."""
        identity, first, second = self.basis.operators.chunk(3)
        return torch.cat([identity, first / self.scale, second / self.scale**2])

    @property
    def parts(self) -> int:
        """How many pieces it has; 1 if it is smooth."""
        return self.layout.count if self.layout else 1

    @property
    def breaks(self) -> tuple[float, ...]:
        """The places at which it is cut for the coefficients' sake."""
        return self.layout.breaks if self.layout else ()

    @property
    def singular(self) -> bool:
        """Whether it is laid out for a wall at which the noise vanishes."""
        return self.layout is not None and any(self.layout.singular)

    def with_layout(self, **changes: Any) -> Line:
        """With those fields of its `Layout` changed. A smooth line stays as it is."""
        return Line.in_pieces(replace(self.layout, **changes), self.nodes) if self.layout else self

    def after_layer(self) -> Line:
        """The same line once the initial layer is over, when short pieces are judged again."""
        return self.with_layout(shortest=0.0)

    @property
    def length(self) -> float:
        return 2 * self.scale * self.basis.reach

    @property
    def ends(self) -> tuple[End, End]:
        """What lies at the ends of the nodes: the domain's, or "open" short of a wall."""
        return self.layout.ends if self.layout else self.domain.ends

    @property
    def wavenumber(self) -> float:
        """The highest in y that evenly spaced nodes would hold."""
        return math.pi * self.n / self.length

    @property
    def derivative(self) -> Tensor:
        return self.operators[self.n : 2 * self.n]

    @property
    def absorbs(self) -> bool:
        """Whether anything can pass a wall."""
        return not set(self.domain.ends) <= {"open", "periodic", "reflecting"}

    @property
    def reflects(self) -> bool:
        return isinstance(self.basis, Legendre) and not all(self.basis.absorbing)

    def standard(self, y: Tensor) -> Tensor:
        return (y - self.center) / self.scale

    def wall_weight(self, y: Tensor) -> Tensor:
        """The outward normal over the quadrature weight at nodes `y` on a reflecting wall.

        Adding this times the flux turns collocation into the weak form with no flux.
        """
        assert isinstance(self.basis, Legendre)
        weight = torch.zeros_like(y)
        for end, normal, absorbing in zip((0, -1), (-1, 1), self.basis.absorbing, strict=True):
            if not absorbing:
                size = normal / (self.scale * self.basis.roots[end] ** 2)
                weight = weight + size * (y == self.nodes[end])
        return weight

    def resized(self, n: int) -> Line:
        return replace(self, basis=self.basis.resized(n))

    def of_kind(self, kind: str) -> Line:
        nodes = self.basis.nodes
        return replace(self, basis=get_basis(kind, self.n, nodes.dtype, nodes.device))

    def moved(self, shift: float, stretch: float) -> Line:
        return replace(self, center=self.center + shift * self.scale, scale=self.scale * stretch)

    def like(self, tensor: Tensor) -> Line:
        return replace(self, basis=self.basis.like(tensor))


Lines = tuple[Line, ...]


def within(lines: Lines, x: Tensor, margin: float = 0.0) -> Tensor:
    """Points [..., d] wrapped on angles, and held a relative `margin` inside all other ends."""
    x = x.clone()
    for k, line in enumerate(lines):
        low, high = line.limits
        if line.domain.periodic:
            x[..., k] = low + (x[..., k] - low) % (high - low)
        if finite := [abs(end) for end in (low, high) if math.isfinite(end)]:
            gap = margin * (max(finite) or line.scale)
            x[..., k] = x[..., k].clamp(low + gap, high - gap)
    return x


def _transfer(source: Basis, target: Basis, shift: float, stretch: float) -> Tensor:
    if shift == 0 and stretch == 1 and source.kind == target.kind:
        shared = min(source.n, target.n)
        synthesis = target.roots[:, None] * target.modes(target.nodes)
        return synthesis[:, :shared] @ source.analysis[:shared]
    if source.kind == target.kind == "window":  # waves that are too short are dropped, not aliased
        kept = 2 * int(target.n / stretch / 2 + 1e-9) + 1
        modes = source.modes(shift + stretch * target.nodes)[:, :kept]
        return target.roots[:, None] * modes @ source.analysis[:kept]
    if target.kind != "open":
        return target.roots[:, None] * source.rows(shift + stretch * target.nodes)
    # Projection, not interpolation: what the target cannot hold is dropped, not aliased.
    spacing = 2 * math.pi / (target.reach + stretch * source.reach)
    points = torch.arange(-target.reach, target.reach, spacing, dtype=torch.float64, device="cpu")
    points = points.to(target.nodes)
    return spacing * target.rows(points).T @ source.rows(shift + stretch * points)


_known_transfer = cached(_transfer)


def _cell_edges(line: Line) -> Tensor:
    """In y: cells on each of which a few Gauss points integrate any mode."""
    if line.layout:
        return line.nodes.new_tensor(line.layout.edges, dtype=torch.float64)
    return torch.cat([line.nodes[::2].double(), line.nodes.double().new_tensor(line.span)])


def _projection(source: Line, target: Line) -> Tensor:
    """Where either line is in pieces."""
    like, lines = target.nodes, (source, target)
    edges = torch.cat([*map(_cell_edges, lines)]).clamp(*source.span).clamp(*target.span).unique()
    y, weights = gauss_rule(edges, max(ln.layout.points for ln in lines if ln.layout) + 2)
    source, target = source.like(y), target.like(y)
    old, new = source.layout, target.layout
    if old and new and old.layered and new == old.cut(new.edges):
        # The same matrix. Quadrature would put a ripple on a constant, steep on such short pieces.
        rows = source.basis.rows(source.standard(target.nodes))
        return (target.basis.roots[:, None] * rows).to(like)
    values = source.basis.rows(source.standard(y)) * (weights / target.scale)[:, None]
    if target.layout:
        return (target.basis.rows(target.standard(y)).T @ values).to(like)
    basis = target.basis
    synthesis = basis.roots[:, None] * basis.modes(basis.nodes)
    return (synthesis @ (basis.modes(target.standard(y)).T @ values)).to(like)


def carried(source: Line, target: Line, profile: Tensor) -> Tensor:
    """A profile on another line, with its norm kept."""
    if source == target:
        return profile
    return transfer(source, target) @ profile * math.sqrt(target.scale / source.scale)


def transfer(source: Line, target: Line) -> Tensor:
    """The matrix [n', n] that carries stored values from one line to another."""
    if source.layout or target.layout:
        return _projection(source, target)
    shift = round((target.center - source.center) / source.scale, 13)
    stretch = round(target.scale / source.scale, 13)
    if source.basis.kind == "window":  # its places seldom recur
        return _transfer(source.basis, target.basis, shift, stretch)
    return _known_transfer(source.basis, target.basis, shift, stretch)
