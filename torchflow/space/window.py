"""A Fourier window on the real line: the open axis of a mesh.

It hugs the solution, which is nil outside it. A sponge at its ends keeps what reaches them from
coming round.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchflow.deterministic import cumsum
from torchflow.space.bases import LADDER, Basis, Fourier, hermite_functions, next_count
from torchflow.space.cache import cached
from torchflow.space.line import Line

SPONGE_CELLS = 3  # at each end
_BAND = 0.1  # the share of the modes that count as the tail
_HERMITE_MODES = 1.4  # for each node: they fill a disc in phase space, which must cover a rectangle


class Window(Fourier):
    """The nodes are the middles of n cells. n is odd, so that every mode has a derivative."""

    kind = "window"
    max_points = 721  # which the largest Hermite line still holds

    def __init__(self, n: int, dtype: torch.dtype, device: torch.device) -> None:
        self.n, index = n, torch.arange(n, dtype=dtype, device=device)
        self.nodes = (index + 0.5) * (2 * math.pi / n) - math.pi
        self.roots = torch.full_like(index, math.sqrt(2 * math.pi / n))
        self.sponge = (1 - index.minimum(index.flip(0)) / SPONGE_CELLS).clamp_min(0) ** 2

    @cached_property
    def analysis(self) -> Tensor:  # type: ignore[override]
        return (self.modes(self.nodes).T * self.roots).contiguous()

    @cached_property
    def gradient(self) -> Tensor:
        index = torch.arange(self.n, dtype=self.nodes.dtype, device=self.nodes.device)
        gap = index[:, None] - index
        return ((0.5 - gap % 2) / torch.sin(gap * (math.pi / self.n))).fill_diagonal_(0)

    def modes(self, points: Tensor) -> Tensor:
        return super().modes(points) * (points.abs() < math.pi)[:, None]

    @property
    def band(self) -> int:
        return max(4, 2 * round(_BAND * self.n / 2))

    def like(self, tensor: Tensor) -> "Window":
        return get_window(self.n, tensor.dtype, tensor.device)

    def resized(self, n: int) -> "Window":
        return get_window(n | 1, self.nodes.dtype, self.nodes.device)


@cached
def get_window(n: int, dtype: torch.dtype, device: torch.device) -> Window:
    return Window(n, dtype, device)


def window(low: float, high: float, n: int, like: Tensor) -> Line:
    basis = get_window(n | 1, like.dtype, like.device)
    return Line(basis, (low + high) / 2, (high - low) / (2 * math.pi))


def around(line: Line) -> Line:
    """A window that holds all that an open line can."""
    reach = line.basis.reach + 2
    low, high = line.center - line.scale * reach, line.center + line.scale * reach
    return window(low, high, int(2 * reach**2 / math.pi), line.basis.nodes)


@cached
def _hermite_projection(basis: Basis) -> Tensor:
    """From stored values to Hermite coefficients, at the scale where the window's reach equals
    its top wavenumber."""
    fine, stretch = basis.resized(3 * basis.n // 2), math.sqrt(basis.n / (2 * math.pi))
    count = min(int(_HERMITE_MODES * basis.n) + 12, LADDER[-1])
    modes = hermite_functions(stretch * fine.nodes, count)
    return (modes.T * (stretch * fine.roots**2)) @ basis.rows(fine.nodes)


def open_line(line: Line, profile: Tensor, floor: float) -> tuple[Line, Tensor]:
    """For a function on a window: an open line that holds it to within `floor`, and the matrix
    that carries stored values there."""
    projection, stretch = _hermite_projection(line.basis), math.sqrt(line.n / (2 * math.pi))
    tails = cumsum((projection @ profile).square().sum(1).flip(0)) / stretch
    needed = max(int((tails > floor**2).sum()) + 2, Fourier.min_points)
    hermite = Line.hermite(next_count(needed), profile, line.center, line.scale / stretch)
    return hermite, hermite.basis.analysis.T[:, : len(projection)] @ projection[: hermite.n]


def without_ripple(values: Tensor, axis: int) -> Tensor:
    """Values on a window, averaged with their neighbours by the weights ¼, ½, ¼.

    The ripple of the shortest waves reaches across a whole window. Taken for a part of the support,
    it would widen the window into faster drift, which makes more of it.
    """
    return (values.roll(1, axis) + values.roll(-1, axis)).add_(values, alpha=2).mul_(0.25)
