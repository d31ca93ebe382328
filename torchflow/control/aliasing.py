"""Find the lines of a train whose nodes miss a feature of the coefficients."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import compress

import torch
from torch import Tensor

from torchflow.equations.model import Model
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics.sampling import typical_points
from torchflow.space.aliasing import FineRule, fine_rule
from torchflow.space.breaks import on_axes
from torchflow.space.locality import NotLocal, scan
from torchflow.tensor.train import along, carry, magnitude

_MESH = 640  # the number of fine points on a fibre
_ROUGH = 0.01  # an aliasing error above this counts, however large the spectral tail is
_MAX_POINTS = 256  # a line with more points is as fine as the fine rule, and is not checked
_CHUNK = 1 << 16  # coordinates in one call, which stay in cache


def _fibres(expansion: Expansion, anchors: Tensor) -> list[Tensor]:
    """For each axis, the stored values [A, n] along it through the `anchors` y [A, d]."""
    chart, cores = expansion.chart, expansion.train.cores
    slices = [
        along(modes @ line.basis.analysis, core).transpose(0, 1)
        for modes, line, core in zip(chart.modes(anchors), chart.lines, cores, strict=True)
    ]

    def products(matrices: list[Tensor]) -> list[Tensor]:
        found = [anchors.new_ones(len(anchors), 1, 1)]
        for matrix in matrices[:-1]:
            product = found[-1] @ matrix
            found.append(product / magnitude(product))
        return found

    lefts, rights = products(slices), products([matrix.mT for matrix in slices[::-1]])[::-1]
    parts = zip(lefts, cores, rights, strict=True)
    return [(carry(left[:, 0], core) * right).sum(2) for left, core, right in parts]


def _aliased(rule: FineRule, fibres: Tensor, columns: Tensor, tol: float) -> list[bool]:
    """For K lines of one basis, from their `fibres` [K, A, n] and the coefficients' `columns`
    [K, P, A, m] at the rule's points."""
    weights = rule.rows @ (fibres / fibres.abs().amax((1, 2), keepdim=True)).mT
    products = (columns * weights[..., None]).nan_to_num_(0, 0, 0).transpose(0, 1)
    true, seen = rule.projected(products.flatten(1))
    missed, size, tail = (
        part.view(-1, *products.shape[1:]).square().sum((0, 2)).sqrt()
        for part in (true - seen, true, rule.basis.tail @ seen)
    )
    return (missed > (tol * size).maximum((10 * tail).minimum(_ROUGH * size))).any(1).tolist()


def blind_axes(model: Model, expansion: Expansion, t: float, tol: float) -> list[int]:
    """The axes along which the nodes alias the product of a coefficient and the solution."""
    chart, blind, d = expansion.chart, list[int](), expansion.chart.dimension
    axes = [k for k, line in enumerate(chart.lines) if not line.fixed and line.n <= _MAX_POINTS]
    if not axes:
        return []
    # With many axes, a draw from |v| would somewhere fall where v is only noise.
    anchors = typical_points(expansion, max(12 // d, 1) if d > 1 else 1, max(0.5, 1 - 16 / d))
    fibres, now = _fibres(expansion, anchors), anchors.new_tensor(t)
    (centers, scales), reach = chart.placement, model.structure.reach

    def columns(y: Tensor) -> Tensor:
        return model.columns(now, chart.frame.place(y).contiguous())[0]

    def along(axes: Tensor, rule: FineRule) -> Iterator[tuple[Tensor, Tensor]]:
        """Some of the axes at a time, with the columns [K, P, A, m] along them."""
        places = centers[axes, None] + scales[axes, None] * rule.points
        if reach and len(axes) > 4 * reach + 2:
            with suppress(NotLocal):
                origins = anchors.expand(len(axes), -1)
                yield axes, scan(columns, origins, axes, places, reach)[:, :, None]
                return
        count = max(_CHUNK // (len(rule.points) * anchors.numel()), 1)
        for part, at in zip(axes.split(count), places.split(count), strict=True):
            y = on_axes(anchors[:, None], part, at).movedim(0, 2)
            yield part, columns(y.flatten(0, 2)).unflatten(0, y.shape[:3])

    for basis in {chart.lines[k].basis for k in axes}:
        alike = [k for k in axes if chart.lines[k].basis == basis]
        rule = fine_rule(chart.lines[alike[0]], _MESH)
        for part, values in along(torch.tensor(alike, device=now.device), rule):
            own = torch.stack([fibres[k] for k in part.tolist()])
            blind += compress(part.tolist(), _aliased(rule, own, values, tol))
    return sorted(blind)
