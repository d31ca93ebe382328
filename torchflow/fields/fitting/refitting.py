"""Fit an expansion again: in another frame, or multiplied by a function."""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.errors import Breakdown
from torchflow.fields.error import TYPICAL, Error, with_headroom
from torchflow.fields.expansion import Expansion, Target, log_magnitude
from torchflow.fields.fitting import construction
from torchflow.fields.fitting.approximation import REFIT_SLACK, Effort, approximate
from torchflow.fields.statistics.sampling import CLOUD, PROBES, typical_places, typical_points
from torchflow.fields.statistics.tail import NOISIEST, log_noise
from torchflow.space.bases import next_count
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.line import Line
from torchflow.space.resolution import FEWEST
from torchflow.tensor.train import Train


def unbounded(chart: Chart) -> Chart:
    """A chart in the user's coordinates, with open lines wherever a frame may move them."""
    hermite = Line.hermite(FEWEST, chart.like)
    lines = tuple(
        hermite if line.free and not (line.layout and chart.frame.affine) else line
        for line in chart.lines
    )
    return Chart(lines, Frame.identity(chart.dimension, chart.like))


def _spanning(chart: Chart, frame: Frame, source: Expansion, y: Tensor) -> Chart:
    """`chart`'s lines in a new `frame`, with the open ones placed on `source`'s points y [N, d]."""
    median = sorted(line.n for line in source.chart.lines)[source.chart.dimension // 2]
    n, lines = next_count(min(max(median, FEWEST), 64)), []
    for line, center, scale in zip(chart.lines, y.mean(0).tolist(), y.std(0).tolist(), strict=True):
        if line.basis.kind == "open":
            line = replace(line if line.fixed else line.resized(n), center=center, scale=scale)
        lines.append(line)
    return Chart(tuple(lines), frame)


def in_frame(
    expansion: Expansion, frame: Frame, tol: float, effort: Effort, chart: Chart | None = None
) -> Expansion:
    """The same function in an affine `frame`, on `chart`'s kinds of line or on open ones."""
    with torch.no_grad():
        y = frame.locate(typical_places(expansion, 2 * PROBES))[0]
        chart = _spanning(chart or unbounded(expansion.chart), frame, expansion, y)
    fit = approximate(lambda y: expansion(frame.place(y)), chart, y[:3], y, tol, effort)
    return replace(fit.expansion, tol=max(expansion.tol, fit.expansion.tol))


def flattened(expansion: Expansion, effort: Effort) -> Expansion:
    """The same function in an affine frame: the one that whitens it, or the user's own."""
    with torch.no_grad():
        x = typical_places(expansion, 2 * PROBES)
    spread = x.std(0)
    correlation = torch.atleast_2d(torch.corrcoef(x.T))
    values, turns = torch.linalg.eigh(correlation)
    columns = spread[:, None] * turns * values.clamp_min(1e-24).sqrt()
    frame = Frame.spanned(columns if values[0] < 0.2 else torch.diag(spread), x.mean(0))
    try:
        return in_frame(expansion, frame, expansion.tol, effort)
    except Breakdown as error:
        raise Breakdown(
            f"the field is too thin or too curled for an affine frame: {error.cause}",
            "Evaluate it, or use its samples, u.to_distribution().sample(...)",
        ) from None


def multiply(expansion: Expansion, factor: Target, error: Error) -> Expansion:
    """The product with a function of x, in a frame and on lines that suit the product."""
    if expansion.zero:
        return expansion
    tol, known = min(expansion.tol, 1e-6), error.noise / TYPICAL
    if (finer := with_headroom(error.tol, expansion.chart.dimension)) < tol:
        with suppress(Breakdown):
            return _product(expansion, factor, finer, known)
    return _product(expansion, factor, tol, known)


def _product(expansion: Expansion, factor: Target, tol: float, known: float) -> Expansion:
    """Fitted to `tol`. The first factor may be `known` to a lower tolerance than its own."""
    chart = expansion.chart
    if chart.frame.affine and chart.frame.diagonal and (chart.frame.matrix >= 0).all():
        chart = chart.linearized()  # so that a line in pieces lies on the user's own variable
        expansion = replace(expansion, chart=chart)
    open_only = chart.frame.affine and all(line.basis.kind == "open" for line in chart.lines)
    # The search runs in y, where the first factor is cheap and the lines mean something.
    flat, frame = Chart(chart.lines, Frame.identity(chart.dimension, chart.like)), chart.frame

    def product(y: Tensor) -> tuple[Tensor, Tensor]:
        mantissa, log = expansion.in_frame(y)
        return mantissa * factor(frame.place(y))[0], log

    tails = typical_points(expansion, CLOUD // 2, 0.1)
    points = torch.cat([typical_points(expansion, CLOUD), tails])
    with torch.no_grad():
        values = factor(frame.place(points))[0]
    if values.isnan().any():
        raise ValueError("g gave NaN where the field lives")
    found = (
        construction.survey(product, flat, points, tol)
        if values.any()
        else construction.search(product, flat, points.mean(0), points.std(0), tol)
    )
    if found is None:
        return replace(expansion, train=Train(expansion.train.detach().times(0.0).cores))
    resolved = replace(expansion, tol=min(expansion.tol, max(known, tol)))
    _check_overlap(resolved, found.seeds[:1], log_magnitude(product(found.seeds[:1])))
    effort = Effort(slack=max(expansion.tol / tol, REFIT_SLACK))
    if open_only:
        # In x, so that the user's own axes are among the frames tried.
        def target(x: Tensor) -> tuple[Tensor, Tensor]:
            return product(frame.locate(x)[0])

        assert found.peaks is not None
        places, shapes = frame.place(found.peaks.places), frame.columns @ found.peaks.shapes
        peaks = replace(found.peaks, places=places, shapes=shapes)
        found = construction.Survey(peaks, peaks.places, frame.place(found.probes))
        result = construction.build(target, flat.unpinned(), found, tol, effort)
    elif frame.kind != "cartesian":
        fitted = construction.fit_in(product, flat.unpinned(), flat.frame, found, tol, effort)
        result = fitted.expansion.with_frame(frame)
    else:
        result = construction.build(product, flat.unpinned(), found, tol, effort, turn=False)
    return replace(result, tol=max(result.tol, expansion.tol))


def _check_overlap(expansion: Expansion, peak: Tensor, height: Tensor) -> None:
    """Refuse a product that peaks where the first factor is mostly its own error."""
    with torch.no_grad():
        excess = float(log_noise(expansion, peak) - log_magnitude(expansion.in_frame(peak)))
    if height.isfinite() and excess > math.log(NOISIEST):
        raise Breakdown(
            "the product lies so far in the field's tail that the field is not known there",
            "Solve with a lower tol, or use a wider g",
        )
