"""Spectral bases on a standard interval.

A function is stored as its values at the nodes times the square roots of the quadrature weights,
so that the Euclidean norm of a core is an L² norm.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchflow.errors import FLOAT32_ROUNDING
from torchflow.space.cache import cached

# The counts of points that lines take. They are few, so that bases recur.
LADDER = (4, 6, 8, 10, 12, 16, 20, 24, 28, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 256,
          320, 384, 512, 640, 768, 1024)  # fmt: skip
_AT_A_WALL = 0.7  # the largest wavenumber, times the weight of the node on the wall
_EXTRAPOLATED = 10  # the number of nodes from which a coefficient is extrapolated to a wall


def next_count(least: float) -> int:
    """The first count on the `LADDER` that is at least so large, or else its last."""
    return next((n for n in LADDER if n >= least), LADDER[-1])


@lru_cache(maxsize=64)
def gauss(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's points and weights on [−1, 1]."""
    return special.roots_legendre(n)


def _tensor(array: object) -> Tensor:
    return torch.as_tensor(np.ascontiguousarray(array), dtype=torch.float64, device="cpu")


class Basis:
    """n nodes, and the modes, in rising order, that interpolate on them."""

    kind: str
    bounds = (-math.inf, math.inf)
    min_points = 8
    max_points = 1024
    sponge: Tensor | None = None  # [n]: from 1 at ends that absorb what reaches them, to 0 within

    def __init__(self, n: int, dtype: torch.dtype, device: torch.device) -> None:
        self.n = n
        nodes, weights = self._quadrature()
        roots = weights.sqrt()
        values, slopes, bends = (roots[:, None] * part for part in self._mode_jets(nodes))
        analysis = torch.linalg.inv(values)
        identity = torch.eye(n, dtype=torch.float64, device="cpu")
        self.nodes = nodes.to(device, dtype)
        self.roots = roots.to(device, dtype)
        self.analysis = analysis.to(device, dtype)  # stored values → mode coefficients
        self.operators = torch.cat([identity, slopes @ analysis, bends @ analysis]).to(self.nodes)

    def __reduce__(self) -> tuple[object, ...]:
        return get_basis, (self.kind, self.n, self.nodes.dtype, self.nodes.device)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Basis) and self._key == other._key)

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def _key(self) -> object:
        return self.__reduce__()[1]

    def _quadrature(self) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _mode_jets(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The modes and their first two derivatives, each [N, n]."""
        raise NotImplementedError

    def modes(self, points: Tensor) -> Tensor:
        """[N, n] at any points, and differentiable in them."""
        raise NotImplementedError

    def moment(self, power: int) -> Tensor:
        """The row [n] that gives ∫ ξ^power v(ξ) dξ from stored values."""
        return self._moments[power]

    @cached_property
    def _moments(self) -> Tensor:
        points, weights = self._exact_rule()
        return torch.stack([weights * points**power for power in range(3)]) @ self.rows(points)

    def _exact_rule(self) -> tuple[Tensor, Tensor]:
        """Points and weights that integrate any mode times a low power of ξ."""
        points, weights = (self.nodes.new_tensor(part) for part in gauss(2 * self.n + 16))
        return points * self.reach, weights * self.reach

    def fine_rule(self, least: int) -> tuple[Tensor, Tensor]:
        """Points and weights, three times as many as the nodes, and at least so many."""
        points, weights = (self.nodes.new_tensor(part) for part in gauss(max(3 * self.n, least)))
        return points * self.reach, weights * self.reach

    @cached_property
    def gradient(self) -> Tensor:
        """d/dξ on stored values."""
        return self.operators[self.n : 2 * self.n]

    @cached_property
    def divergence(self) -> Tensor:
        """d/dξ of a flux, in weak form. It passes an end only where the value is fixed."""
        return -self.gradient.T

    @property
    def faces(self) -> tuple[Tensor, Tensor] | None:
        """Rows R and W [F, n], if the weak form of (σ u′)′ has a term −Rᵀ diag(W σ) R u beside
        divergence · σ · gradient. R acts on stored values, and W on plain ones."""
        return None

    @property
    def walls(self) -> Tensor | None:
        """If there are two ends, the rows [2, n] from stored values to the values at them."""
        return None

    @cached_property
    def laplacian(self) -> Tensor:
        second = self.divergence @ self.gradient
        if self.faces is None:
            return second
        rows, weighing = self.faces
        return second - (rows.T * weighing.sum(1)) @ rows

    @cached_property
    def wavenumbers(self) -> Tensor:
        """Of each mode, on a bounded basis."""
        index = torch.arange(self.n, dtype=self.nodes.dtype, device=self.nodes.device)
        return index * (math.pi / 2 / self.reach)

    @cached_property
    def local_wavenumbers(self) -> Tensor:
        """At each node, about the largest wavenumber that the nodes there can hold."""
        return math.pi / self.roots**2

    @cached_property
    def conservative(self) -> Tensor:
        """`operators`, for derivatives of fluxes: none lets mass out of an open line."""
        return self.operators

    def rows(self, points: Tensor) -> Tensor:
        """The matrix [N, n] from stored values to values at `points`."""
        return self.modes(points) @ self.analysis

    @cached_property
    def phase_space(self) -> tuple[Tensor, Tensor, Tensor]:
        """For an open basis: an even mesh [m], and the matrices from stored values to weighted
        values [m, n] there, and to the Fourier transform's two parts [2, m, n]."""
        like, reach, count = self.nodes, self.reach, 2 * self.n + 200
        points = torch.linspace(-reach, reach, count, dtype=like.dtype, device=like.device)
        modes = self.modes(points) * (points[1] - points[0]).sqrt()
        phases = like.new_tensor([[1, 0, -1, 0], [0, 1, 0, -1]]).repeat(1, self.n)[:, : self.n]
        return points, modes @ self.analysis, modes * phases[:, None] @ self.analysis

    @property
    def band(self) -> int:
        """How many of the top modes count as the tail: even, as parity can empty every other."""
        return 2 * max(1, self.n // 24)

    @property
    def tail(self) -> Tensor:
        """The rows [band, n] that give the top modes."""
        return self.analysis[self.n - self.band :]

    @cached_property
    def stiffness(self) -> tuple[float, float]:
        """About the largest eigenvalue of the first and of the second derivative."""
        wavenumber = math.sqrt(2 * self.n) if self.kind == "open" else self.n / 2
        return wavenumber, wavenumber**2

    @property
    def reach(self) -> float:
        """Beyond this distance from 0 every mode is nil."""
        return self.bounds[1]

    def like(self, tensor: Tensor) -> Basis:
        return get_basis(self.kind, self.n, tensor.dtype, tensor.device)

    def resized(self, n: int) -> Basis:
        return get_basis(self.kind, n, self.nodes.dtype, self.nodes.device)


def hermite_functions(points: Tensor, n: int) -> Tensor:
    """ψ_0 … ψ_{n−1} as [N, n]. Half the Gaussian is held back so that no start underflows."""
    half = torch.exp(-points * points / 4)
    previous, current = torch.zeros_like(points), half * math.pi**-0.25
    columns = [current]
    for j in range(1, n):
        lower = previous * -math.sqrt((j - 1) / j)
        previous, current = current, torch.addcmul(lower, points, current, value=math.sqrt(2 / j))
        columns.append(current)
    return (torch.stack(columns) * half).T


class Hermite(Basis):
    """Hermite functions on the real line. A Gaussian of unit variance is the first of them."""

    kind = "open"
    min_points = 4

    def _quadrature(self) -> tuple[Tensor, Tensor]:
        nodes = _tensor(special.roots_hermite(self.n)[0])
        return nodes, 1 / hermite_functions(nodes, self.n).square().sum(1)

    def _mode_jets(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values = hermite_functions(points, self.n)
        degree = torch.arange(self.n, dtype=points.dtype, device=points.device)
        slopes = (2 * degree).sqrt() * values.roll(1, 1) - points[:, None] * values
        return values, slopes, (points[:, None] ** 2 - 2 * degree - 1) * values

    def modes(self, points: Tensor) -> Tensor:
        precise = points.double() if self.n > 64 else points
        return hermite_functions(precise.clamp(-60, 60), self.n).to(points.dtype)

    @cached_property
    def conservative(self) -> Tensor:
        # What a derivative loses of ∫ v and ∫ ξ v is given back at the two end nodes. Under a
        # strong drift that loss is tens of times the spectral tail.
        moments, operators = self._moments[:2], self.operators.clone()
        wanted = torch.zeros_like(moments).repeat(2, 1, 1)
        wanted[0, 1] = -moments[0]
        derivatives = operators[self.n :].view(2, self.n, self.n)
        lost = wanted - moments @ derivatives
        derivatives[:, [0, -1]] += torch.linalg.solve(moments[:, [0, -1]], lost)
        return operators

    def _exact_rule(self) -> tuple[Tensor, Tensor]:
        spacing = math.pi / self.reach
        points = self.nodes.new_tensor(np.arange(-self.reach - 2, self.reach + 2, spacing))
        return points, torch.full_like(points, spacing)

    def fine_rule(self, least: int) -> tuple[Tensor, Tensor]:
        points, weights = super().fine_rule(least)
        share = 1 - 2 / self.reach  # further out there is only noise for a coefficient to magnify
        return share * points, share * weights

    @property
    def reach(self) -> float:
        return math.sqrt(2 * self.n) + 5


class Fourier(Basis):
    """Trigonometric polynomials on [−π, π): an angle."""

    kind = "periodic"
    bounds = (-math.pi, math.pi)

    def _quadrature(self) -> tuple[Tensor, Tensor]:
        nodes = _tensor(np.arange(self.n) * (2 * math.pi / self.n) - math.pi)
        return nodes, torch.full_like(nodes, 2 * math.pi / self.n)

    def _waves(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Wavenumbers, amplitudes and phases of 1, cos ξ, sin ξ, cos 2ξ, …"""
        index = torch.arange(self.n, dtype=points.dtype, device=points.device)
        wavenumber = ((index + 1) / 2).floor()
        amplitude = torch.full_like(index, math.pi**-0.5)
        amplitude[0] /= math.sqrt(2)
        sine = ((index > 0) & (index % 2 == 0)).to(points.dtype)
        return wavenumber, amplitude, points[:, None] * wavenumber - sine * (math.pi / 2)

    def _mode_jets(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        k, amplitude, phase = self._waves(points)
        values = amplitude * phase.cos()
        return values, -k * amplitude * phase.sin(), -k * k * values

    def modes(self, points: Tensor) -> Tensor:
        return self._modes(points, torch.ones_like(points))

    def _modes(self, points: Tensor, factors: Tensor) -> Tensor:
        """Times `factors` [N]. With exp(i (a + b) ξ) as a product, few sines are needed."""
        step = math.isqrt(self.n // 2) + 1
        angles = points[:, None] * torch.arange(step, dtype=points.dtype, device=points.device)
        low, high = (torch.complex(angle.cos(), angle.sin()) for angle in (angles, step * angles))
        waves = (high * (factors[:, None] / math.sqrt(math.pi)))[:, :, None] * low[:, None]
        modes = torch.view_as_real(waves).flatten(1)[:, 1 : self.n + 1]
        modes[:, 0] = factors / math.sqrt(2 * math.pi)  # in place of sin 0
        return modes

    def fine_rule(self, least: int) -> tuple[Tensor, Tensor]:
        count = max(3 * self.n, least) | 1
        index = torch.arange(count, dtype=self.nodes.dtype, device=self.nodes.device)
        spacing = 2 * math.pi / count
        return (index + 0.5) * spacing - math.pi, torch.full_like(index, spacing)

    @cached_property
    def wavenumbers(self) -> Tensor:
        return self._waves(self.nodes[:0])[0]

    @property
    def band(self) -> int:
        return max(super().band, min(4, self.n // 2))


class Box(Fourier):
    """A Fourier box that stands for the whole line: nil at its edges, and zero beyond them."""

    kind = "box"

    def modes(self, points: Tensor) -> Tensor:
        inside = points.abs() <= math.pi * (1 + 8 * torch.finfo(points.dtype).eps)
        return self._modes(points.clamp(-4, 4), inside.to(points))


def legendre(points: Tensor, n: int) -> Tensor:
    """The orthonormal polynomials of [−1, 1], as [..., n]."""
    columns = [torch.ones_like(points), points]
    for j in range(1, n - 1):
        lower = columns[-2] * (-j / (j + 1))
        columns.append(torch.addcmul(lower, points, columns[-1], value=(2 * j + 1) / (j + 1)))
    return torch.stack(columns, -1) * points.new_tensor([math.sqrt(j + 0.5) for j in range(n)])


class Legendre(Basis):
    """Polynomials on the Lobatto nodes of [−1, 1]. An absorbing end has no node: it is zero."""

    bounds = (-1.0, 1.0)
    max_points = 256

    def __init__(self, kind: str, n: int, dtype: torch.dtype, device: torch.device) -> None:
        self.kind = kind
        self.absorbing = tuple(end == "absorbing" for end in kind.split("/"))
        self._degrees = n + sum(self.absorbing)
        # Orthonormal modes of rising degree that vanish at the absorbing ends.
        shapes, j = np.eye(self._degrees, n), np.arange(n)
        if all(self.absorbing):
            shapes[j + 2, j] = -1
        elif any(self.absorbing):
            shapes[j + 1, j] = 1 if self.absorbing[0] else -1
        norms = np.sqrt(2 / (2 * np.arange(self._degrees) + 1))[:, None]
        series = np.linalg.qr(norms * shapes)[0]
        self._shapes, self._series = series / norms, _tensor(series).to(device, dtype)
        super().__init__(n, dtype, device)

    def _quadrature(self) -> tuple[Tensor, Tensor]:
        m = self._degrees
        nodes = np.concatenate([[-1.0], special.roots_jacobi(m - 2, 1, 1)[0], [1.0]])
        weights = 2 / (m * (m - 1) * special.eval_legendre(m - 1, nodes) ** 2)
        kept = slice(int(self.absorbing[0]), m - int(self.absorbing[1]))
        return _tensor(nodes[kept]), _tensor(weights[kept])

    def _mode_jets(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        series = np.polynomial.legendre
        values, slopes, bends = (
            _tensor(series.legval(points.numpy(), series.legder(self._shapes, order)).T)
            for order in range(3)
        )
        return values, slopes, bends

    def modes(self, points: Tensor) -> Tensor:
        inside = points.abs() <= 1 + FLOAT32_ROUNDING
        points = points.clamp(-1 - 1e-12, 1 + 1e-12)
        return (legendre(points, self._degrees) * inside[:, None]) @ self._series

    @cached_property
    def stiffness(self) -> tuple[float, float]:
        return self._degrees**2 / 4, self._degrees**4 / 10

    @property
    def _wall_weight(self) -> float:
        return 2 / (self._degrees * (self._degrees - 1))

    @cached_property
    def local_wavenumbers(self) -> Tensor:
        weights = self.roots**2
        weights[[0, -1]] = self._wall_weight
        return (_AT_A_WALL / weights).clamp_min(self.wavenumbers[-1] / 1.5)

    @cached_property
    def walls(self) -> Tensor:
        rows = self.nodes.new_zeros(2, self.n)
        for end, absorbing in zip((0, -1), self.absorbing):
            rows[end, end] = 0.0 if absorbing else self._wall_weight**-0.5
        return rows

    @cached_property
    def faces(self) -> tuple[Tensor, Tensor] | None:
        """An absorbing wall has no node, so its term of the quadrature stands apart: the slope
        there, with σ extrapolated from the nearest nodes."""
        if not any(self.absorbing):
            return None
        walls, nodes = np.array([-1.0, 1.0])[list(self.absorbing)], self.nodes.tolist()
        weighing, count = np.zeros((len(walls), self.n)), min(self.n, _EXTRAPOLATED)
        for row, wall in zip(weighing, walls):
            near = slice(count) if wall < 0 else slice(-count, None)
            gaps = np.array(nodes[near]) - wall
            others = gaps / (gaps - gaps[:, None] + np.diag(gaps))
            row[near] = others.prod(1)  # Lagrange's weights
        slopes = self._mode_jets(_tensor(walls))[1].to(self.nodes) @ self.analysis
        return slopes, self.nodes.new_tensor(weighing * self._wall_weight)


WALLS = tuple(f"{a}/{b}" for a in ("reflecting", "absorbing") for b in ("reflecting", "absorbing"))
KINDS = ("open", "periodic", "box", *WALLS)


@cached
def get_basis(kind: str, n: int, dtype: torch.dtype, device: torch.device) -> Basis:
    """The shared basis of one of `KINDS`."""
    if kind in WALLS:
        return Legendre(kind, n, dtype, device)
    return {"open": Hermite, "periodic": Fourier, "box": Box}[kind](n, dtype, device)
