"""Marginals along the user's own axes, whatever the frame."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.fields.deferred import exact_mixture, of_mixture
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import normal, refitting
from torchflow.fields.fitting.approximation import Effort, approximate
from torchflow.fields.fitting.orientation import triangular
from torchflow.fields.statistics.sampling import PROBES, typical_points
from torchflow.randomness import Randomness
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.line import Line
from torchflow.tensor.rounding import round_train
from torchflow.tensor.tangent import follow
from torchflow.tensor.train import Train, carry, evaluate, magnitude


def mixes_only_hermite(chart: Chart) -> bool:
    """Whether the frame is affine and mixes no Fourier boxes, so that the cores can be cut."""
    boxes = any(line.basis.kind == "box" for line in chart.lines)
    return chart.frame.affine and (chart.frame.diagonal or not boxes)


def _rounded(source: Expansion, train: Train, chart: Chart) -> Expansion:
    depth = 1e-4 if source.padded else 0.1
    rounded = round_train(train, max(source.tol * depth, 4 * train.eps)).train
    return replace(source, train=follow(train, rounded), chart=chart, mixture=None)


def contracted(expansion: Expansion, rows: dict[int, Tensor], frame: Frame) -> Expansion:
    """Each axis k in `rows` summed against rows[k] [n]. The other lines go into `frame`."""
    chart, cores, log_scale = expansion.chart, [], expansion.train.log_scale
    pending = chart.like.new_ones(1, 1)
    for k, core in enumerate(expansion.train.cores):
        if k not in rows:
            cores.append(carry(pending, core))
            pending = torch.diag(core.new_ones(core.shape[2]))
        else:
            pending = pending @ (rows[k] @ core)
            size = magnitude(pending)
            pending, log_scale = pending / size, log_scale + math.log(float(size))
    cores[-1] = cores[-1] @ pending
    lines = tuple(line for k, line in enumerate(chart.lines) if k not in rows)
    return _rounded(expansion, Train(cores, log_scale), Chart(lines, frame))


def _integrate_out(expansion: Expansion, kept: list[int]) -> Expansion:
    """Contract the other axes, which the frame must not mix with the kept ones."""
    chart = expansion.chart
    rows = {k: line.basis.moment(0) for k, line in enumerate(chart.lines) if k not in kept}
    frame = Frame(chart.frame.matrix[kept][:, kept], chart.frame.offset[kept])
    result = contracted(expansion, rows, frame)
    return replace(result, train=result.train.scaled(chart.log_volume - result.chart.log_volume))


def _from_hartley(train: Train, lines: tuple[Line, ...]) -> Train:
    """Invert the Hartley transform on the open lines.

    It multiplies the coefficient of total degree m by cos(πm/2) + sin(πm/2), which has rank 2.
    """
    cores = []
    for line, core in zip(lines, train.cores, strict=True):
        degree = torch.arange(line.n, device=core.device) * (line.basis.kind == "open")
        cos, sin = core.new_tensor([[1, 0], [0, 1], [-1, 0], [0, -1]])[degree % 4].T
        turn = torch.stack([torch.stack([cos, sin], 1), torch.stack([-sin, cos], 1)])
        modal = torch.einsum("anb,pnq->apnbq", line.basis.analysis @ core, turn)
        cores.append(torch.linalg.inv(line.basis.analysis) @ modal.flatten(3).flatten(0, 1))
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1].sum(2, keepdim=True)
    return Train(cores, train.log_scale)


def _project(expansion: Expansion, kept: list[int]) -> Expansion:
    """The projection-slice theorem: the marginal's Fourier transform is a slice of the field's,
    and Hermite functions are their own transforms."""
    chart, like = expansion.chart, expansion.chart.like
    centers, scales = chart.placement
    is_open = [line.basis.kind == "open" for line in chart.lines]
    # x[kept] = origin + factor · η, where η = directions · ξ has orthonormal rows.
    spans = (chart.frame.columns * scales)[kept]
    factor, origin = triangular(spans), chart.frame.place(centers[None])[0, kept]
    directions = torch.linalg.solve_triangular(factor, spans, upper=False)
    opened = like.new_tensor(is_open)[kept] > 0
    hermite = Line.hermite(12, like)
    lines = tuple(hermite if is_open[k] else chart.lines[k] for k in kept)
    factor = torch.where(opened[:, None], factor, torch.diag(like.new_ones(len(kept))))
    result = Chart(lines, Frame.spanned(factor, origin * opened))
    spectrum = []
    for line, core, turns in zip(chart.lines, expansion.train.cores, is_open, strict=True):
        phases = torch.tensor([1, -1j, -1, 1j], dtype=core.dtype.to_complex(), device=core.device)
        degree = torch.arange(line.n, device=core.device) * turns
        spectrum.append((line.basis.analysis @ core) * phases[degree % 4, None])
    dropped = sum(is_open) - int(opened.sum())
    log_scale = expansion.train.log_scale + dropped * math.log(2 * math.pi) / 2

    def hartley(k: Tensor) -> tuple[Tensor, Tensor]:
        parts = []
        for part in k.split(4096):
            y = centers + scales * ((part * opened) @ directions)
            y[:, kept] = torch.where(opened, y[:, kept], part)
            parts.append(
                evaluate(Train(spectrum), [row.to(spectrum[0].dtype) for row in chart.modes(y)])
            )
        values, logs = (torch.cat(side) for side in zip(*parts, strict=True))
        return values.real - values.imag, logs

    waves = Randomness().normal(like, PROBES, len(kept))
    waves[0] = 0
    probes = torch.where(opened, waves, typical_points(expansion)[:, kept])
    fit = approximate(hartley, result, probes[:2], probes, expansion.tol / 3, Effort(movable=False))
    result = fit.expansion.chart
    train = _from_hartley(fit.expansion.train, result.lines)
    return _rounded(
        expansion, train.scaled(log_scale + chart.log_volume - result.log_volume), result
    )


def _permuted(expansion: Expansion, order: list[int]) -> Expansion:
    """The field whose axis i is this one's axis order[i]."""
    chart, frame = expansion.chart, expansion.chart.frame
    if all(line.basis.kind == "open" for line in chart.lines):
        return expansion.with_frame(Frame(frame.matrix[:, order], frame.offset))
    # A bounded line must stay on its own variable, so the cores themselves change places.
    back = sorted(range(len(order)), key=order.__getitem__)
    lines = tuple(chart.lines[k] for k in order)
    moved = Chart(lines, Frame(frame.matrix[order][:, order], frame.offset[order]))
    probes = typical_points(expansion)[:, order]
    tol, effort = expansion.tol / 3, Effort(movable=False, slack=30)
    fit = approximate(
        lambda y: expansion.in_frame(y[:, back]), moved, probes[:2], probes, tol, effort
    )
    return fit.expansion


def marginal(expansion: Expansion, axes: list[int]) -> Expansion:
    """The marginal on `axes`, in that order."""
    if whole := exact_mixture(expansion):
        mixture, tol = whole.marginal(axes), expansion.tol
        return of_mixture(mixture, tol, lambda: normal.fitted(mixture, tol, Effort(slack=10)))
    if not mixes_only_hermite(expansion.chart):
        expansion = refitting.flattened(expansion, Effort(slack=10))
    chart, kept = expansion.chart, sorted(axes)
    matrix = chart.frame.matrix
    others = [k for k in range(chart.dimension) if k not in kept]
    if expansion.zero or not matrix[kept][:, others].any():
        # The kept y then depend on the kept x alone, and the other y can be integrated instead.
        result = _integrate_out(expansion, kept)
    else:
        wanted = [k for k, line in enumerate(chart.lines) if k in kept or line.basis.kind == "open"]
        result = _project(_integrate_out(expansion, wanted), [wanted.index(k) for k in kept])
    return result if axes == kept else _permuted(result, [kept.index(k) for k in axes])
