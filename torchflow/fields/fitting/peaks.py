"""Find where a black-box function lives: its peaks, and their shapes."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchflow.errors import Breakdown

LogFunction = Callable[[Tensor], Tensor]  # points [N, d] → log |f| [N]
Pool = tuple[Tensor, Tensor]  # points, and log |f| at them
MAX_PEAKS = 64  # each is sampled and checked apart, also as a component of a mixture
MAX_ITERATIONS = 30  # of any ascent with a line search
_STENCIL_BUDGET = 4_000_000  # coordinates per Newton iteration
STEP_LENGTHS = (0.0, 1 / 64, 1 / 16, 0.25, 0.5, 1.0, 2.0, 4.0, 16.0)  # that a line search tries


@dataclass(frozen=True)
class Peaks:
    """Peak p is about exp(heights[p] − |z|² / 2) at the points places[p] + shapes[p] · z.

    `shapes` [P, d, m] spans the m open axes only. The highest peak comes first.
    """

    places: Tensor
    heights: Tensor
    shapes: Tensor

    def __getitem__(self, index: Tensor | slice | list[int]) -> "Peaks":
        return Peaks(self.places[index], self.heights[index], self.shapes[index])

    def distances(self, x: Tensor, axes: list[int]) -> Tensor:
        """|z|² of points [N, d] from each peak, as [P, N]."""
        rows = self.shapes[:, axes].abs().amax(2, keepdim=True)
        inverses = torch.linalg.inv_ex(self.shapes[:, axes] / rows).inverse / rows.mT
        pairs = zip(self.places[:, axes], inverses, strict=True)
        points = x.T[axes]  # sums over a short last axis are slow
        return torch.stack([(rule @ (points - at[:, None])).square().sum(0) for at, rule in pairs])


def differences(log: LogFunction, x: Tensor, shapes: Tensor) -> tuple[Tensor, Tensor]:
    """Central first [S, m] and second [S, m, m] differences along the columns of `shapes`."""
    m = shapes.shape[2]
    i, j = torch.triu_indices(m, m, 1, device=x.device)
    steps = shapes.mT
    steps = torch.cat([steps, (steps[:, i] + steps[:, j]) / 2, (steps[:, i] - steps[:, j]) / 2], 1)
    stencil = x[:, None] + torch.cat([steps[:, :1] * 0, steps, -steps], 1)
    centre, ahead, behind = log(stencil.flatten(0, 1)).view(len(x), -1).split([1, m * m, m * m], 1)
    own, summed, opposed = (ahead + behind - 2 * centre).split([m, len(i), len(i)], 1)
    second = torch.diag_embed(own)
    second[:, i, j] = second[:, j, i] = summed - opposed
    return (ahead - behind)[:, :m] / 2, second


def _first_widths(log: LogFunction, x: Tensor, axes: list[int], hint: Tensor) -> Tensor:
    """Along each axis, about the distance over which log |f| bends by 1, as shapes [S, d, m]."""
    units = torch.diag(hint)[axes]
    sizes = 4.0 ** torch.arange(-20, 21, dtype=x.dtype, device=x.device)
    steps = (units[:, None] * sizes[:, None]).flatten(0, 1)
    points = x[:, None] + torch.cat([steps, -steps])
    both = log(points.flatten(0, 1)).view(len(x), 2, len(axes), -1)
    bent = ~((both.sum(1) - 2 * log(x)[:, None, None]).abs() < 1)
    if not bent.any(2).any(0).all():
        raise Breakdown(
            "the function does not decay along an open axis",
            "Give that variable a PeriodicAxis or a WalledAxis",
        )
    return units.T * sizes[bent.int().argmax(2)][:, None] / 2


def climb(log: LogFunction, x: Tensor, axes: list[int], hint: Tensor) -> Peaks:
    """Newton's method on log |f| from each start, in coordinates whitened as it goes."""
    shapes = _first_widths(log, x, axes, hint)
    multiples, rows = x.new_tensor(STEP_LENGTHS), torch.arange(len(x), device=x.device)
    heights = log(x)
    for iteration in range(MAX_ITERATIONS):
        slope, second = differences(log, x, shapes)
        usable = second.isfinite().all(2).all(1)
        slope = slope.nan_to_num(0.0, 1.0, -1.0)
        hessians = (-second).where(usable[:, None, None], torch.diag(x.new_full([len(axes)], 4)))
        values, vectors = torch.linalg.eigh(hessians)
        curvatures, principal = values.abs()[:, None], shapes @ vectors
        step = (slope[:, None] @ vectors / curvatures.clamp_min(1e-6)) @ principal.mT
        # A flat top bends too little at short range and too much at long: meet halfway.
        power = -0.5 if iteration < 8 else -0.2
        shapes = principal * curvatures.clamp(1 / 64, 64) ** power @ vectors.mT
        trials = x[:, None] + multiples[:, None] * step
        values = log(trials.flatten(0, 1)).view(len(x), -1)
        # Ties within rounding go to the full step, which is exact for a Gaussian.
        best = (values + 1e-12 * (multiples == 1)).argmax(1)
        gain, x, heights = values[rows, best] - heights, trials[rows, best], values[rows, best]
        if ((gain < 1e-3) & ((curvatures - 1).abs().amax((1, 2)) < 0.1)).all():
            break
    return Peaks(x, heights, shapes)


def _distinct(peaks: Peaks, axes: list[int], depth: float) -> Peaks:
    """The highest of those that lie within a width of each other, if they matter."""
    peaks = peaks[peaks.heights.argsort(descending=True, stable=True)]
    # A low peak still matters if it is wide.
    masses = peaks.heights + torch.linalg.slogdet(peaks.shapes[:, axes]).logabsdet
    matters = (peaks.heights > peaks.heights[0] - depth) | (masses > masses.max() - depth)
    apart = (peaks.distances(peaks.places, axes) > 1).tolist()
    kept: list[int] = []
    for p, wanted in enumerate(matters.tolist()):
        if wanted and all(apart[q][p] for q in kept):
            kept.append(p)
    return peaks[kept[:MAX_PEAKS] or [0]]


def find_peaks(log: LogFunction, pool: Pool, axes: list[int], hint: Tensor, depth: float) -> Peaks:
    """Climb from the best point of a pool, then from those that lie above the peaks' Gaussians,
    until no new peak turns up. Peaks whose logarithm is `depth` below the top are dropped.

    `hint` [d] is a guess at the widths.
    """
    points, logs = pool
    starts = max(min(48, _STENCIL_BUDGET // (2 * len(axes) ** 2 * points.shape[1])), 2)
    peaks = climb(log, points[logs.argmax()][None], axes, hint)
    for _ in range(4):
        distances = peaks.distances(points, axes)
        excess = logs - (peaks.heights[:, None] - distances / 2).logsumexp(0)
        unexplained = (excess > 1 + 1e-6 * distances.amin(0)).nonzero()[:, 0]
        if not len(unexplained):
            break
        picks = [
            unexplained[key[unexplained].topk(min(starts // 3 + 1, len(unexplained))).indices]
            for key in (excess, logs)
        ]
        picks.append(unexplained[:: math.ceil(3 * len(unexplained) / starts)])
        found = climb(log, points[torch.cat(picks).unique()], axes, hint)
        parts = zip(vars(peaks).values(), vars(found).values(), strict=True)
        before, peaks = len(peaks.places), _distinct(Peaks(*map(torch.cat, parts)), axes, depth)
        if len(peaks.places) <= before:
            break
    return peaks
