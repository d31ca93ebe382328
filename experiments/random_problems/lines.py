"""One axis of a reference's grid: a Fourier circle, or Legendre elements that meet at the breaks.

Both are in weak form, so a reflecting wall needs no condition and no coefficient is differentiated
across a break. Neighbouring elements each hold a node at their common face, with equal values of u
but their own side's coefficients.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import block_diag
from scipy.special import roots_jacobi, roots_legendre

from experiments.random_problems.model import Interval

Box = tuple[float, float]

_SPONGE_CELLS = 3  # added on each side of an open axis's box
_INSET = 1e-11  # of an element's width: its end nodes then feel their own side of a jump
# So many more points raise the degree of every element, however short. One that kept its degree
# would keep its error, and two grids would agree on a wrong answer.
LEAST_REFINEMENT = 4


@dataclass(frozen=True)
class Line:
    """Nodes `[n]` with their quadrature weights, and matrices `[n, n]` on values there.

    Attributes:
        edges: the ends of the elements, or of the circle.
        degrees: each element's, or none on a circle.
        gradient: the derivative.
        join: makes values continuous, and zero at ends that absorb or hold; `None` if they are.
        sponge: damping `[n]` per unit of speed, which stops what would wrap round an open axis.
    """

    edges: tuple[float, ...]
    degrees: tuple[int, ...]
    nodes: np.ndarray
    weights: np.ndarray
    gradient: np.ndarray
    join: np.ndarray | None
    sponge: np.ndarray

    def convergence(self) -> np.ndarray:
        """The weak form of −∂, with no flux through the ends."""
        return self.gradient.T * self.weights / self.weights[:, None]

    def cardinals(self, x: np.ndarray) -> np.ndarray:
        """Interpolation weights `[N, n]`, which are zero beyond the ends."""
        n = len(self.nodes)
        if not self.degrees:
            s = ((x[:, None] - self.nodes) / self.weights + n / 2) % n - n / 2
            weights = np.sinc(s) / np.sinc(s / n)
        else:
            owner = np.searchsorted(self.edges[1:-1], x)
            parts = []
            for k, ((low, high), degree) in enumerate(zip(pairwise(self.edges), self.degrees)):
                s = np.clip(2 * (x - low) / (high - low) - 1, -1, 1)
                inverse = np.linalg.inv(legendre.legvander(_lobatto(degree)[0], degree))
                parts.append(legendre.legvander(s, degree) @ inverse * (owner == k)[:, None])
            weights = np.hstack(parts)
        return weights * ((self.edges[0] <= x) & (x <= self.edges[-1]))[:, None]

    def quadrature(self, density: float) -> tuple[np.ndarray, np.ndarray]:
        """Other points and weights over the line, `density` of them to a node."""
        if self.degrees:
            return gauss(self.edges, [math.ceil(density * (p + 1)) for p in self.degrees])
        return _midpoints(self.edges[0], self.edges[-1], math.ceil(density * len(self.nodes)))


def line(axis: Interval, box: Box, points: int) -> Line:
    """About `points` nodes over the `box`, which is the axis's own range unless that is open."""
    if axis.walled or axis.breaks:
        return _elements(axis, box, points)
    margin = _SPONGE_CELLS if axis.open else 0
    # An odd count has no sawtooth mode, which a first derivative taken twice would not damp.
    inside = points | 1
    n, h = inside + 2 * margin, (box[1] - box[0]) / inside
    edges = box[0] - margin * h, box[1] + margin * h
    k = np.arange(n)
    ik = 2j * math.pi * np.fft.fftfreq(n, h)
    gradient = np.fft.ifft(ik).real[(k[:, None] - k) % n]
    depth = np.maximum(margin - np.minimum(k, k[::-1]), 0) / _SPONGE_CELLS
    return Line(edges, (), *_midpoints(*edges, n), gradient, None, depth**2 / h)


def gauss(edges: tuple[float, ...], counts: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre points and weights on each panel between `edges`."""
    panels = [_mapped(roots_legendre(n), ends) for ends, n in zip(pairwise(edges), counts)]
    points, weights = map(np.concatenate, zip(*panels))
    return points, weights


def _elements(axis: Interval, box: Box, points: int) -> Line:
    low, high = box
    edges = (low, *(b for b in axis.breaks if low < b < high), high)
    degrees, parts = [], []
    for ends in pairwise(edges):
        width = ends[1] - ends[0]
        degrees.append(math.ceil(points * max(width / (high - low), 1 / LEAST_REFINEMENT)))
        s, weights, gradient = _lobatto(degrees[-1])
        parts.append((*_mapped((s * (1 - _INSET), weights), ends), gradient * 2 / width))
    nodes, weights = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
    join = np.eye(len(nodes))
    for right in np.cumsum(np.add(degrees, 1))[:-1]:
        pair = slice(right - 1, right + 1)
        join[pair, pair] = weights[pair] / weights[pair].sum()
    if axis.periodic:
        join[np.ix_([0, -1], [0, -1])] = weights[[0, -1]] / weights[[0, -1]].sum()
    for end, kind in zip((0, -1), axis.ends):
        join[end] *= kind in ("reflecting", "outflow", "periodic")
    gradient = block_diag(*(part[2] for part in parts))
    return Line(edges, tuple(degrees), nodes, weights, gradient, join, np.zeros_like(nodes))


def _lobatto(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss-Lobatto nodes on [−1, 1], their weights, and the matrix of the derivative."""
    s = np.concatenate([[-1.0], roots_jacobi(degree - 1, 1, 1)[0], [1.0]])
    top = legendre.legval(s, [0] * degree + [1])
    gradient = top[:, None] / top / (s[:, None] - s + np.eye(degree + 1))
    gradient -= np.diag(gradient.sum(1))
    return s, 2 / (degree * (degree + 1) * top**2), gradient


def _mapped(rule: tuple[np.ndarray, np.ndarray], ends: Box) -> tuple[np.ndarray, np.ndarray]:
    (s, weights), (low, high) = rule, ends
    return low + (high - low) * (s + 1) / 2, weights * (high - low) / 2


def _midpoints(low: float, high: float, n: int) -> tuple[np.ndarray, np.ndarray]:
    h = (high - low) / n
    return low + h * (np.arange(n) + 0.5), np.full(n, h)
