"""Choose a mesh for a function: each line is adapted to it, and its support is marked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from torchflow.fields.expansion import Expansion
from torchflow.mesh import mesh as meshes
from torchflow.mesh.mesh import Mesh
from torchflow.space import resolution, window
from torchflow.space.line import Line, transfer
from torchflow.space.resolution import Goal
from torchflow.tensor.tangent import TangentSpace

_TAIL, _EDGE = 0.5, 0.2  # shares of tol
_RIPPLE = 5.0  # a tail this many times the edge's limit begins to show at the edges
TAPERED = 5.0  # times the edge's limit: tapering only delays what a sponge would take
FLOOR = 1e-13  # rounding error
_NOISE = 0.3  # of the spectral tail: what shows of it far from the solution
_LEVELS = 160  # halvings of the energy, which reach below rounding error
# Ahead of a front, as a share of the support: after a mesh that did not last, and one that did.
ROOM_SHORT, ROOM_LONG = 0.25, 0.1
# By dimension: the least room in cells ahead of a front, and the least refinement. In few
# dimensions points are cheap beside a change of mesh.
_CELLS, _GROWTH = (24, 4, 3), (1.5, 1.2, 1.15)
# By dimension, times the edge's limit: see `Limits.slowed`. On a line, stiffness costs little.
_SLOWED = (0.05, TAPERED / 2, TAPERED / 2)


class TooLarge(Exception):
    """The solution needs more than these `lines`. The axes `full` can have no more points."""

    def __init__(self, lines: Sequence[Line], full: list[int]) -> None:
        super().__init__()
        self.lines, self.full = lines, full


@dataclass(frozen=True)
class Limits:
    """The relative norms that a mesh may have in its top modes and at its edges."""

    tail: float
    edge: float
    finest: tuple[float, ...]  # the least wavenumber on each axis, to see the coefficients

    @staticmethod
    def of(tol: float, strictness: float, finest: tuple[float, ...]) -> "Limits":
        edge = _EDGE * tol / strictness
        tail = min(_TAIL * tol / math.sqrt(len(finest)), _RIPPLE * edge)
        return Limits(max(tail, FLOOR), max(edge, FLOOR), finest)

    @property
    def slowed(self) -> float:
        """The norm that is left off a new support, where the coefficients are tapered."""
        return _SLOWED[len(self.finest) - 1] * self.edge

    def goal(self, line: Line, k: int, room: float = ROOM_SHORT) -> Goal:
        """For the line of axis k. It stays well within the limits, so that it lasts."""
        points = max(math.ceil(line.n * self.finest[k] / line.wavenumber - 1e-9), resolution.FEWEST)
        growth, cells = _GROWTH[len(self.finest) - 1], _CELLS[len(self.finest) - 1]
        return Goal(self.tail / 2, True, False, growth, points, (), self.edge / 3, room, cells)


def require_room(lines: Sequence[Line], exhausted: Sequence[int] = ()) -> None:
    full = [k for k, line in enumerate(lines) if line.n > line.basis.max_points or k in exhausted]
    if full or math.prod(line.n for line in lines) > meshes.MAX_NODES:
        raise TooLarge(lines, full)


def odd(line: Line) -> Line:
    """On a circle of an odd count, every mode has a derivative."""
    return line.resized(line.n | 1) if line.basis.kind == "periodic" else line


def fitted_lines(
    mesh: Mesh, values: Tensor, limits: Limits, goals: Sequence[Goal]
) -> tuple[list[Line], float]:
    """Lines that suit all of `values` [S, ...], which for one member have norms alike, and the
    level under which those are only noise. Raises `TooLarge`."""
    batch = values.ndim - 1 - mesh.dimension
    values = values / mesh.norms(values).norm(dim=0)
    profiles = [mesh.profile(values.movedim(0, batch), k, batch) for k in range(mesh.dimension)]
    tails = list(map(resolution.spectral_tail, mesh.lines, profiles))
    noise = _NOISE * max(tails)
    goals = [replace(goal, edge=max(goal.edge, noise)) for goal in goals]
    for k in (k for k, line in enumerate(mesh.lines) if line.layout):
        goals[k] = replace(goals[k], emphasis=mesh.emphasis(values, k).amax(0))
    lines = list(map(odd, map(resolution.adapted, mesh.lines, profiles, goals)))
    largest = (k for k, line in enumerate(mesh.lines) if line.n == line.basis.max_points)
    require_room(lines, [k for k in largest if tails[k] > limits.tail])
    return lines, noise


def joined(extents: Tensor) -> list[list[float]]:
    """From each member's lowest y, highest y and largest wavenumber [B, d, 3], those of all."""
    return torch.cat([extents[..., :1].amin(0), extents[..., 1:].amax(0)], 1).tolist()


def first_mesh(u: Expansion, limits: Limits) -> tuple[Mesh, Tensor]:
    """A mesh for a train, and its values there, without the train's scale. Raises `TooLarge`."""
    train = u.train.detach().to(torch.float64)
    chart, lines, matrices = u.chart.to(train.cores[0]), [], []
    for k, (line, profile) in enumerate(zip(chart.lines, TangentSpace(train).profiles)):
        if line.layout:
            new, matrix = line, None
        elif line.free:
            matrix = transfer(line, whole := window.around(line))
            new = resolution.hugging(whole, matrix @ profile, limits.goal(whole, k), fresh=True)
            if (
                chart.dimension == 1
            ):  # most solutions soon need the points, and here they cost little
                new = new.resized(min(int(_GROWTH[0] * new.n), max(new.n, new.basis.max_points)))
            matrix = transfer(whole, new) @ matrix if new.n <= new.basis.max_points else None
        else:
            new = odd(resolution.adapted(line, profile, limits.goal(line, k)))
            matrix = transfer(line, new)
        lines.append(new)
        matrices.append(matrix)
    require_room(lines)
    values = reduce(lambda a, b: torch.tensordot(a, b, 1), train.apply(matrices).cores)
    return Mesh(tuple(lines), chart.frame), values[0, ..., 0].contiguous()


def support(energy: Tensor, level: float) -> Tensor:
    """The largest entries, which leave about the share level² in the rest."""
    depth = (energy.max() / energy).log2_().nan_to_num_(_LEVELS).clamp_max_(_LEVELS).long()
    by_depth = energy.new_zeros(_LEVELS + 1).index_add_(0, depth.flatten(), energy.flatten())
    return depth < resolution.count_above(by_depth, level)
