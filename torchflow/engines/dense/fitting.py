"""Choose a mesh for a function: windows that hug it, and as few points as resolve it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.engines.dense import watch
from torchflow.engines.dense.axes import SPONGE_CELLS, Axis, Segments, Window, axis_for
from torchflow.engines.dense.mesh import Mesh
from torchflow.fields.expansion import Expansion
from torchflow.space.adaptation import adapted
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import Train

_FILL = 0.82  # of the wavenumbers that a fresh axis holds, those in use
_COARSEN = 0.87  # a smaller gain is not worth another mesh
_NOISE = 0.3  # of the spectral tail: what shows of it far from the solution
_FEWEST = 16  # points: a coefficient can hide between fewer
_LEVELS = 160  # halvings of the energy, which reach below rounding error
# By dimension: the least room in cells ahead of a front, and the least refinement. In few
# dimensions points are cheap beside a change of mesh.
_ROOM, _REFINE = (24, 4, 3), (1.5, 1.2, 1.15)


@dataclass(frozen=True)
class Goal:
    """The relative norms that a mesh may have in its top modes and at its edges."""

    tail: float
    edge: float
    room: float  # ahead of a front, as a share of the support's width
    finest: tuple[float, ...]  # the least wavenumber on each axis, to see the coefficients
    may_shrink: bool = True  # not after a failed try, or tries could go round in a circle
    pins: tuple[
        tuple[float, ...], ...
    ] = ()  # the same as `finest` for pieces: edges that they need


def _count_above(energy: Tensor, level: float) -> int:
    """How many leading entries leave at most the share level² in the rest."""
    rest = energy.flip(0).cumsum(0)
    return int((rest > level**2 * rest[-1]).sum())


def wavenumber(axis: Axis) -> float:
    return math.pi * axis.n / axis.length


def fitted(
    axis: Axis, space: Tensor, modes: Tensor, goal: Goal, k: int, fresh: bool = False
) -> Axis:
    """For a function with the energy `space` [n] at the nodes and `modes` [n] in the modes. A
    `fresh` axis owes nothing to the old one, and has room on both sides."""
    d, used = len(goal.finest), _count_above(modes, goal.tail / 2)
    ratio = max((used + 1) / _FILL / axis.n, goal.finest[k] / wavenumber(axis))
    if used > axis.n - axis.band:
        ratio = max(ratio, _REFINE[d - 1])
    elif (
        not fresh
        and (ratio > _COARSEN or not goal.may_shrink)
        and goal.finest[k] <= wavenumber(axis) * (1 + 1e-9)
    ):
        ratio = 1.0
    if not isinstance(axis, Window):
        return axis if ratio == 1 else axis.resized(max(ratio * axis.n, _FEWEST))
    last, first = (_count_above(side, goal.edge / 3) for side in (space, space.flip(0)))
    first, width = axis.n - first, (last + first - axis.n) * ratio
    room = max(goal.room * width, _ROOM[d - 1])
    cells = []  # beyond the support, on each side
    for present in (first * ratio, (axis.n - last) * ratio):
        if fresh or present < SPONGE_CELLS * ratio + 0.5:
            present = SPONGE_CELLS + room / (2 if fresh else 1)
        elif present > SPONGE_CELLS + 1.3 * room and goal.may_shrink:
            present = SPONGE_CELLS + 1 + room / 8
        cells.append(max(round(present), SPONGE_CELLS + 1))
    spacing, n = axis.spacing / ratio, max(math.ceil(width) + sum(cells), _FEWEST) | 1
    if ratio == 1 and n == axis.n and cells[0] == first:
        return axis
    low = axis.low + first * axis.spacing - cells[0] * spacing
    return replace(axis, low=low, high=low + n * spacing, n=n)


def _recut(mesh: Mesh, values: Tensor, goal: Goal, k: int) -> Axis:
    axis = mesh.axes[k]
    assert isinstance(axis, Segments)
    profile = mesh.profile(values, k) * axis.weights.sqrt()[:, None]
    layout = adapted(axis.line, profile, goal.tail * _FILL, goal.may_shrink).layout
    assert layout
    return Segments.of(layout.broken(goal.pins[k] if goal.pins else ()), axis.device)


@torch.no_grad()
def axes_for(mesh: Mesh, values: Tensor, goal: Goal) -> tuple[list[Axis], float]:
    """Axes that suit each of `values` [S, n_1, …, n_d], which have norms of about 1, and the
    level under which those are only noise."""
    energy = watch.envelope(mesh, values).sum(0)
    spectra = [watch.modal_energy(mesh, values, k).sum(0) for k in range(mesh.dimension)]
    tails = [
        modes[axis.n - axis.band :].sum() / modes.sum() for axis, modes in zip(mesh.axes, spectra)
    ]
    noise = _NOISE * float(torch.stack(tails).max().sqrt())
    goal = replace(goal, edge=max(goal.edge, 3 * noise))
    return [
        _recut(mesh, values, goal, k)
        if isinstance(axis, Segments)
        else fitted(axis, watch.marginal(mesh, energy, k), modes, goal, k)
        for k, (axis, modes) in enumerate(zip(mesh.axes, spectra))
    ], noise


def first_axes(expansion: Expansion, goal: Goal) -> tuple[list[Axis], Train]:
    """Axes for a train, and the train of its plain values on them."""
    axes: list[Axis] = []
    matrices = []
    train = expansion.train.detach().to(torch.float64)
    for k, (line, profile) in enumerate(zip(expansion.chart.lines, TangentSpace(train).profiles)):
        whole, matrix = axis_for(line)
        if isinstance(whole, Segments):
            axes.append(whole)
            matrices.append(matrix)
            continue
        values = matrix @ profile
        space, modes = (
            values.square().sum(1) * whole.weights,
            (whole.analysis @ values).square().sum(1),
        )
        axes.append(fitted(whole, space, modes, goal, k, fresh=True))
        matrices.append(whole.transfer(axes[-1]) @ matrix)
    return axes, train.apply(matrices)


def support(energy: Tensor, level: float) -> Tensor:
    """The largest entries, which leave about the share level² in the rest."""
    depth = (energy.max() / energy).log2_().nan_to_num_(_LEVELS).clamp_max_(_LEVELS).long()
    by_depth = energy.new_zeros(_LEVELS + 1).index_add_(0, depth.flatten(), energy.flatten())
    return depth < _count_above(by_depth, level)
