"""The axes of a full grid: a window on the line, a circle, or an interval between walls.

They hold plain values at their nodes, in float64.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from torchflow.space.bases import Legendre, get_basis, hermite_functions
from torchflow.space.layout import End
from torchflow.space.line import Line
from torchflow.space.resolution import LADDER

SPONGE_CELLS = 3  # at each end of a window
# Hermite functions fill a disc in phase space, which must cover a window's rectangle.
_HERMITE_MODES = 1.4
_BAND = 0.1  # the share of the modes that count as the tail
_AT_A_WALL = 0.7  # the largest wavenumber, times the wall node's weight


@dataclass(frozen=True)
class Axis:
    """n nodes on [low, high], in the frame's coordinate."""

    kind: str  # of the line that it stands for
    low: float
    high: float
    n: int
    device: torch.device

    max_points = 0

    @property
    def length(self) -> float:
        return self.high - self.low

    def _range(self, n: int) -> Tensor:
        return torch.arange(n, dtype=torch.float64, device=self.device)

    @cached_property
    def nodes(self) -> Tensor:
        raise NotImplementedError

    @cached_property
    def weights(self) -> Tensor:
        raise NotImplementedError

    @cached_property
    def gradient(self) -> Tensor:
        """d/dy, [n, n]."""
        raise NotImplementedError

    @cached_property
    def convergence(self) -> Tensor:
        """−d/dy of a flux, in weak form: nothing passes the ends."""
        return self.gradient.T * self.weights / self.weights[:, None]

    def balanced(self, matrix: Tensor) -> Tensor:
        """An operator on values, as one on values times the roots of the weights."""
        roots = self.weights.sqrt()
        return roots[:, None] * matrix / roots

    @cached_property
    def laplacian(self) -> Tensor:
        return -self.convergence @ self.gradient

    @cached_property
    def analysis(self) -> Tensor:
        """From values to the coefficients of orthonormal modes, in rising order."""
        raise NotImplementedError

    @cached_property
    def wavenumbers(self) -> Tensor:
        """Of each mode."""
        raise NotImplementedError

    @cached_property
    def stiffness(self) -> Tensor:
        """At each node, about the largest wavenumber that the nodes there can hold."""
        return math.pi / self.weights

    def rows(self, y: Tensor) -> Tensor:
        """The matrix [m, n] that interpolates at points y."""
        raise NotImplementedError

    @property
    def band(self) -> int:
        """How many of the top modes count as the tail: even, as parity can empty every other."""
        return max(4, 2 * round(_BAND * self.n / 2))

    @property
    def ends(self) -> tuple[End, End]:
        low, _, high = self.kind.partition("/")
        return low, high or low

    def resized(self, n: float) -> Axis:
        return replace(self, n=math.ceil(n))

    def transfer(self, other: Axis) -> Tensor:
        """The matrix [n', n] that carries values to another axis."""
        return self.rows(other.nodes)

    def line_for(self, profile: Tensor, floor: float, like: Tensor) -> tuple[Line, Tensor]:
        """A line that holds the values `profile` [n, m], of L² norm 1, to within `floor`, and
        the matrix from values here to its stored ones."""
        raise NotImplementedError


class Circle(Axis):
    """Trigonometric interpolation. The count is odd, so that every mode has a derivative."""

    max_points = 1023

    @property
    def spacing(self) -> float:
        return self.length / self.n

    @cached_property
    def nodes(self) -> Tensor:
        return self.low + self.spacing * (self._range(self.n) + 0.5)

    @cached_property
    def weights(self) -> Tensor:
        return torch.full_like(self.nodes, self.spacing)

    @cached_property
    def gradient(self) -> Tensor:
        return _fourier(self.n, self.device)[0] / self.spacing

    @cached_property
    def analysis(self) -> Tensor:
        return _fourier(self.n, self.device)[1] * math.sqrt(self.spacing)

    @cached_property
    def wavenumbers(self) -> Tensor:
        return ((self._range(self.n) + 1) / 2).floor() * (2 * math.pi / self.length)

    def _modes(self, y: Tensor) -> Tensor:
        return _waves((y - self.low) * (2 * math.pi / self.length), self.n) / math.sqrt(self.length)

    def rows(self, y: Tensor) -> Tensor:
        return self._modes(y) @ self.analysis

    def resized(self, n: float) -> Axis:
        return replace(self, n=math.ceil(n) | 1)

    def transfer(self, other: Axis) -> Tensor:
        # Waves too short for the other axis are dropped, not aliased.
        kept = 2 * int(other.n * self.length / other.length / 2 + 1e-9) + 1
        return self._modes(other.nodes)[:, :kept] @ self.analysis[:kept]

    def line_for(self, profile: Tensor, floor: float, like: Tensor) -> tuple[Line, Tensor]:
        n = _enough(self.analysis @ profile, floor, 8)
        basis = get_basis(self.kind, n, torch.float64, self.device)
        line = Line(basis, (self.low + self.high) / 2, self.length / (2 * math.pi))
        values = self._modes(line.nodes)[:, : n - 1] @ self.analysis[: n - 1]
        return line.like(like), basis.roots[:, None] * values


class Window(Circle):
    """A stretch of the line, outside which the solution is nil. A sponge at its ends keeps what
    reaches them from coming round."""

    max_points = 721  # which the largest Hermite line still holds

    @cached_property
    def sponge(self) -> Tensor:
        """From 1 at the ends to 0 a few cells in."""
        depth = torch.minimum(self._range(self.n), self._range(self.n).flip(0))
        return (1 - depth / SPONGE_CELLS).clamp_min(0) ** 2

    def _modes(self, y: Tensor) -> Tensor:
        return super()._modes(y) * ((y > self.low) & (y < self.high))[:, None]

    def line_for(self, profile: Tensor, floor: float, like: Tensor) -> tuple[Line, Tensor]:
        scale = math.sqrt(self.length * self.spacing / (2 * math.pi))
        projection = _hermite_projection(self.n, self.device)
        n = _enough(projection @ profile * math.sqrt(scale), floor, 8)
        basis = get_basis("open", n, torch.float64, self.device)
        line = Line(basis, (self.low + self.high) / 2, scale)
        return line.like(like), basis.analysis.T[:, : len(projection)] @ projection[:n]


class Interval(Axis):
    """Polynomials on Lobatto nodes, both walls' included. At an absorbing one the value stays 0."""

    max_points = Legendre.max_points

    @cached_property
    def _line(self) -> Line:
        basis = get_basis("reflecting/reflecting", self.n, torch.float64, self.device)
        return Line(basis, (self.low + self.high) / 2, self.length / 2)

    @cached_property
    def nodes(self) -> Tensor:
        return self._line.nodes

    @cached_property
    def weights(self) -> Tensor:
        return self._line.basis.roots.square() * self._line.scale

    @cached_property
    def gradient(self) -> Tensor:
        roots = self._line.basis.roots
        return self._line.derivative * roots / roots[:, None]

    @cached_property
    def analysis(self) -> Tensor:
        return self._line.basis.analysis * self.weights.sqrt()

    @cached_property
    def wavenumbers(self) -> Tensor:
        return self._range(self.n) * (math.pi / self.length)

    @cached_property
    def stiffness(self) -> Tensor:
        return (_AT_A_WALL / self.weights).clamp_min(self.wavenumbers[-1] / 1.5)

    def rows(self, y: Tensor) -> Tensor:
        return self._line.basis.rows(self._line.standard(y)) * self._line.basis.roots

    def resized(self, n: float) -> Axis:
        return replace(self, n=next((size for size in LADDER if size >= n), math.ceil(n)))

    def line_for(self, profile: Tensor, floor: float, like: Tensor) -> tuple[Line, Tensor]:
        basis = get_basis(
            self.kind, self.n - self.ends.count("absorbing"), torch.float64, self.device
        )
        first = int(self.ends[0] == "absorbing")
        kept = torch.diag(self._line.basis.roots)[first : first + basis.n]
        return replace(self._line, basis=basis).like(like), kept


def _waves(angles: Tensor, n: int) -> Tensor:
    """1, √2 cos, √2 sin, √2 cos 2·, … as [m, n], for an odd n."""
    phases = angles[:, None] * torch.arange(1, n // 2 + 1, dtype=angles.dtype, device=angles.device)
    pairs = torch.stack([phases.cos(), phases.sin()], 2).flatten(1) * math.sqrt(2)
    return torch.cat([torch.ones_like(angles[:, None]), pairs], 1)


@lru_cache(maxsize=64)
def _fourier(n: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The derivative and the analysis at unit spacing."""
    index = torch.arange(n, dtype=torch.float64, device=device)
    gap = index[:, None] - index
    gradient = (1 - 2 * (gap % 2)) * (math.pi / n) / torch.sin(gap * (math.pi / n))
    analysis = _waves((index + 0.5) * (2 * math.pi / n), n).T / math.sqrt(n)
    return gradient.fill_diagonal_(0), analysis.contiguous()


@lru_cache(maxsize=32)
def _hermite_projection(n: int, device: torch.device) -> Tensor:
    """From values on a window to Hermite coefficients, where its reach equals its wavenumber."""
    reach = math.sqrt(n * math.pi / 2)
    window = Window("open", -reach, reach, n, device)
    fine, count = window.resized(1.5 * n), min(int(_HERMITE_MODES * n) + 12, LADDER[-1])
    return (hermite_functions(fine.nodes, count).T * fine.weights) @ window.rows(fine.nodes)


def _enough(coefficients: Tensor, floor: float, least: int) -> int:
    """A count of points whose top few modes, and all beyond, hold less than `floor`."""
    tails = coefficients.square().sum(1).flip(0).cumsum(0)
    needed = max(int((tails > floor**2).sum()) + 2, least)
    return next((n for n in LADDER if n >= needed), LADDER[-1])
