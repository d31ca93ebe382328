"""The law of some axes, given the values of the others: a slice of the field, normalised."""

import math
from dataclasses import replace

import torch
from scipy import linalg
from torch import Tensor

from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion, log_magnitude
from torchflow.fields.fitting import construction, refitting, sources
from torchflow.fields.fitting.approximation import PERTURBATION, Effort
from torchflow.fields.statistics import closed_form, integrals, marginal
from torchflow.fields.statistics.sampling import CLOUD, PROBES, typical_points
from torchflow.fields.statistics.tail import NOISIEST, log_noise, log_noise_floor
from torchflow.randomness import Randomness
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame

_SLACK = 30.0  # a slice is fitted this far below its noise, if the points allow


class _Slice:
    """The field at x[axes] = values, as a function of the other, kept, variables."""

    def __init__(self, expansion: Expansion, axes: list[int], values: Tensor) -> None:
        self.expansion, self.axes, self.values = expansion, axes, values
        self.kept = [k for k in range(expansion.chart.dimension) if k not in axes]
        self._order = sorted(range(expansion.chart.dimension), key=(self.kept + axes).__getitem__)

    def embed(self, x: Tensor) -> Tensor:
        """The points [N, d] of the slice whose kept variables are x."""
        return torch.cat([x, self.values.expand(len(x), -1)], 1)[:, self._order]

    def log_noise_floor(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            y, log_factor = self.expansion.chart.frame.locate(self.embed(x))
            return log_noise_floor(self.expansion, y) + log_factor

    def check(self, noise: float) -> None:
        """Refuse a slice of which the share `noise` is the field's error."""
        if not noise <= max(NOISIEST, 2 * self.expansion.tol):
            given = dict(zip(self.axes, self.values.tolist(), strict=True))
            raise Breakdown(
                f"at {given} the field is zero or only noise: the value lies beyond a wall, or too "
                "far in the tail",
                "Solve with a lower tol, or condition on a likelier value",
            )


def conditional(expansion: Expansion, axes: list[int], values: Tensor) -> Expansion:
    """The normalised field at x[axes] = `values`. Its `tol` counts the noise that it magnifies."""
    integrals.total_mass(expansion)
    cut, like = _Slice(expansion, axes, values), expansion.chart.like
    if closed_form.is_gaussian(expansion):
        matrix, offset = (part.double() for part in closed_form.whitening(expansion))
        law = closed_form.normal_of(matrix[:, cut.kept], offset + matrix[:, axes] @ values.double())
        exact = sources.from_distribution(law, None, None)
        return replace(exact, tol=max(exact.tol, expansion.tol)).to(like)
    lines, chart = _coordinates(cut)
    result = _contracted(cut, lines, chart.frame) or _fitted(cut, chart)
    cut.check(math.inf if result.zero else 0.0)
    with torch.no_grad():
        y = typical_points(result, PROBES, 1.0)
        excess = cut.log_noise_floor(result.chart.frame.place(y)) - log_noise(result, y)
    tol = result.tol * float(excess.median().clamp_min(0).exp())
    cut.check(tol)
    return integrals.normalized(replace(result, tol=max(tol, expansion.tol)))


def _coordinates(cut: _Slice) -> tuple[list[int], Chart]:
    """The lines that serve as coordinates on the slice, and their chart. No lines, and a chart in
    the user's coordinates, if the frame is curved or mixes boxes."""
    chart, kept = cut.expansion.chart, cut.kept
    frame = chart.frame
    if not marginal.mixes_only_hermite(chart):
        lines = refitting.unbounded(chart).lines
        return [], Chart(tuple(lines[k] for k in kept), Frame.identity(len(kept), chart.like))
    # Pivoting leaves out the lines that change least along the slice, in units of their scales.
    slopes = frame.matrix.detach()[:, kept] / chart.placement[1][:, None]
    basis = torch.linalg.qr(slopes / slopes.abs().amax(0)).Q
    pivots = linalg.qr(basis.T.cpu().numpy(), mode="r", pivoting=True)[1][: len(kept)].tolist()
    # A bounded line must stay on its own variable.
    opened = iter(sorted(k for k in pivots if chart.lines[k].basis.kind == "open"))
    chosen = [next(opened) if chart.lines[k].basis.kind == "open" else k for k in kept]
    offset = frame.offset[chosen]
    if (coupling := frame.matrix[chosen][:, cut.axes]).any():
        offset = offset + coupling @ cut.values
    smaller = Frame(frame.matrix[chosen][:, kept], offset)
    return chosen, Chart(tuple(chart.lines[k] for k in chosen), smaller)


def _contracted(cut: _Slice, lines: list[int], frame: Frame) -> Expansion | None:
    """The slice from the cores alone. None unless the other lines are constant on it, or if the
    slice's frame would have to carry a derivative."""
    expansion, chart = cut.expansion, cut.expansion.chart
    others = [k for k in range(chart.dimension) if k not in lines]
    if not lines or lines != sorted(lines) or frame.offset.requires_grad:
        return None
    if chart.frame.matrix[others][:, cut.kept].any():
        return None
    y = chart.frame.locate(cut.embed(chart.like.new_zeros(1, len(cut.kept))))[0]
    if y.requires_grad:
        # At a point of symmetry the slice has a lower rank than its derivative needs. Step off
        # it, by less than the tolerance and toward the middle.
        centers, scales = chart.placement
        sizes = scales * (1 + Randomness().uniform(y, chart.dimension)) / 2
        y = y + PERTURBATION * expansion.tol * torch.where(y > centers, -sizes, sizes)
        expansion = replace(expansion, padded=True)
    modes = chart.modes(y)
    rows = {k: modes[k][0] @ chart.lines[k].basis.analysis for k in others}
    return marginal.contracted(expansion, rows, frame)


def _scattered(cut: _Slice) -> Tensor:
    """Points of the kept variables [N, k], some of which lie where the slice does."""
    expansion, kept, axes = cut.expansion, cut.kept, cut.axes
    chart = expansion.chart
    y = torch.cat([typical_points(expansion, CLOUD), typical_points(expansion, CLOUD // 2, 0.2)])
    x = chart.frame.place(y)
    # Regression carries the points to the slice as it would a Gaussian's.
    spread = x[:, axes].std(0)
    given = (x[:, axes] - x[:, axes].mean(0)) / spread
    gain = torch.linalg.pinv(given) @ (x[:, kept] - x[:, kept].mean(0))
    is_free = x.new_tensor([chart.lines[k].free for k in kept])
    moved = x[:, kept] + (cut.values - x[:, axes]) / spread @ gain * is_free
    return torch.cat([moved, x[:, kept]])


def _fitted(cut: _Slice, chart: Chart) -> Expansion:
    """The slice by cross approximation, starting in the chart's coordinates."""
    frame = Frame(chart.frame.matrix.detach(), chart.frame.offset.detach())
    flat = Chart(chart.lines, Frame.identity(chart.dimension, chart.like)).unpinned()

    def target(y: Tensor) -> tuple[Tensor, Tensor]:
        return cut.expansion(cut.embed(frame.place(y)))

    with torch.no_grad():
        x = _scattered(cut)
        y = frame.locate(x)[0]
        heights = log_magnitude(target(y))
        top = heights.argmax(0, keepdim=True)
        noise = float((cut.log_noise_floor(x[top]) - heights[top]).exp())
    cut.check(noise / _SLACK)  # the best of these points may lie well below the peak
    noise = min(max(noise, cut.expansion.tol), NOISIEST)
    # The search stops above the noise, which has peaks of its own.
    found = construction.survey(target, flat, y, min(_SLACK * noise, 1.0))
    with torch.no_grad():
        peak = found.seeds[:1]
        noise = float((cut.log_noise_floor(frame.place(peak)) - log_magnitude(target(peak))).exp())
    cut.check(noise)
    tol = max(noise, cut.expansion.tol) / 3
    result = construction.build(target, flat, found, tol, Effort(slack=_SLACK))
    inner = result.chart.frame
    composed = Frame(inner.matrix @ frame.matrix, inner.matrix @ frame.offset + inner.offset)
    return result.with_frame(composed)
