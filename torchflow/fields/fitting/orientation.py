"""Frames in which a function is nearly a product, and lines that cover it there.

log |f| of a product is a sum, so its Hessians are diagonal, all of them in the same frame.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchflow.fields.fitting.peaks import LogFunction, Peaks, differences
from torchflow.randomness import Randomness
from torchflow.space.bases import next_count
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.line import Line

_STEP = 0.1  # of a width, for Hessians
HESSIANS = 10  # points at which the Hessian is taken


def hessians(log: LogFunction, x: Tensor, columns: Tensor) -> Tensor:
    """The finite Hessians [≤ N, d, d] of −log |f| at x [N, d], along the `columns` [d, d]."""
    second = differences(log, x, _STEP * columns.expand(len(x), -1, -1))[1]
    return -second[second.isfinite().all(2).all(1)] / _STEP**2


def _coupling(hessians: Tensor) -> float:
    """The size of the off-diagonal entries, relative to the diagonal ones."""
    sizes = hessians.diagonal(dim1=1, dim2=2).abs().mean(0).sqrt()
    scaled = (hessians / sizes / sizes[:, None]).triu(1)
    return float(scaled.square().sum((1, 2)).mean().sqrt())


def _joint_axes(hessians: Tensor, random: Randomness) -> Tensor:
    """Columns that diagonalise the mean Hessian and the best of a few random mixtures."""
    curvatures, directions = torch.linalg.eigh(hessians.mean(0))
    whiten = directions * curvatures.abs().clamp_min(1e-12 * curvatures.abs().max()).rsqrt()
    white = whiten.T @ hessians @ whiten
    mixtures = (random.normal(white, 4, len(white)) @ white.flatten(1)).view(4, *white.shape[1:])
    options = torch.linalg.eigh(mixtures).eigenvectors
    return whiten @ min(options, key=lambda option: _coupling(option.T @ white @ option))


def triangular(shape: Tensor) -> Tensor:
    """The lower-triangular L with L Lᵀ = shape · shapeᵀ, without squaring the condition."""
    factor = torch.linalg.qr(shape.T, mode="r").R.T
    return factor * factor.diagonal().sign()


def gaussian_shape(log: LogFunction, peaks: Peaks, probes: Tensor, tol: float) -> Tensor | None:
    """The Cholesky factor of the covariance, if the function is a Gaussian to `tol`."""
    axes = list(range(probes.shape[1]))
    model = peaks.heights[0] - peaks[:1].distances(probes, axes)[0] / 2
    misfit = (log(probes) - model).abs()
    if len(peaks.places) > 1 or not misfit.median() < 30 * tol + 1e-9:
        return None
    factor = triangular(peaks.shapes[0])
    negligible = factor.abs() < max(tol / 30 / len(axes), 1e-11) * factor.diagonal()[:, None]
    return factor.masked_fill(negligible, 0.0)


def product_axes(log: LogFunction, peaks: Peaks, probes: Tensor) -> tuple[Tensor, float]:
    """Columns [d, d] along which the function is most nearly a product, and their coupling as
    a share of the coupling along the user's axes."""
    x, random, columns = probes[:HESSIANS], Randomness(), peaks.shapes[0]
    own = torch.diag(1 / Frame.spanned(columns, x[0]).matrix.norm(dim=0))
    second = hessians(log, x, own)
    before = _coupling(second) if len(second) > 2 else 0.0
    if not before > 1e-8:
        return own, 1.0
    best, lowest = own, before
    for iteration in range(7):
        second = hessians(log, x, columns)
        if len(second) < 3:
            break
        coupling = _coupling(second)
        improving = coupling < lowest / 2
        if coupling < lowest:
            best, lowest = columns, coupling
        if coupling < 1e-11 or (iteration > 1 and not improving):
            break
        columns = columns @ _joint_axes(second, random)
    return _tidy(best), lowest / before


def _tidy(columns: Tensor) -> Tensor:
    """Columns ordered, and signed, after the user's axis that each is closest to."""
    scaled = columns / columns.norm(dim=1, keepdim=True)
    nearest = scaled.abs().argmax(0)
    signs = scaled.gather(0, nearest[None]).sign()
    return (columns * signs)[:, nearest.argsort(stable=True)]


def hermite_line(line: Line, low: float, high: float, wavenumber: float, extra: float) -> Line:
    """The open line, placed and sized for a function on [low, high] with that top `wavenumber`.

    n Hermite functions of scale s reach to s√(2n) in y, and to √(2n)/s in wavenumber. Unless the
    line's count is fixed, it gets that n plus `extra`.
    """
    reach = (high - low) / 2
    if not line.fixed:
        line = line.resized(next_count(round(reach * wavenumber / 2 + extra)))
    return replace(line, center=(low + high) / 2, scale=math.sqrt(reach / wavenumber))


def covering(chart: Chart, frame: Frame, peaks: Peaks, tol: float) -> Chart:
    """`chart`'s open lines, placed and sized to hold the peaks in an affine `frame`."""
    axes, depth = chart.open_axes, math.log(1 / tol)
    shapes = (frame.matrix @ peaks.shapes)[:, axes]
    places = frame.locate(peaks.places)[0][:, axes]
    sigmas = (2 * (depth + peaks.heights - peaks.heights[0]).clamp_min(depth / 4)).sqrt()[:, None]
    widths = shapes.norm(dim=2)
    low, high = (places - sigmas * widths).amin(0), (places + sigmas * widths).amax(0)
    sharpness = torch.linalg.inv(shapes / widths[:, :, None]).norm(dim=1) / widths
    wavenumbers = (sigmas * sharpness).amax(0)
    lines = list(chart.lines)
    for k, (a, b, wavenumber) in zip(axes, torch.stack([low, high, wavenumbers], 1).tolist()):
        # For one Gaussian the estimate of n is `depth`, all of which is too much.
        lines[k] = hermite_line(lines[k], a, b, wavenumber, 12 - depth)
    return Chart(tuple(lines), frame)
