"""A user's samples and weights: checked, and put in the lines' standard coordinates."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchflow.calling import as_double, as_tensor
from torchflow.errors import FLOAT32_ROUNDING, warn
from torchflow.fields.estimation.chain import Points
from torchflow.randomness import Randomness
from torchflow.space.line import Line, Lines

_FEWEST = 20  # points: with fewer, too few are held out to choose anything
_ATOM = 0.02  # a value is an atom if it holds this share of the weight,
_COMMONER, _RANK = 10, 4  # and is so many times as common as the value of this rank
_FOR_ATOMS = "A law with atoms has no density: drop those rows, and keep their share as a number"
_OFF_LATTICE = 0.03  # of a step: the mean distance of rounded values' gaps from whole steps


def _rows(flags: Tensor) -> str:
    return f"{int(flags.sum())} of {len(flags)} rows, first in row {int(flags.nonzero()[0])}"


def _checked_weights(weights: Any, x: Tensor) -> Tensor:
    if weights is None:
        return x.new_ones(len(x))
    weights = as_tensor(weights, "weights", x).detach()
    if weights.shape not in ((len(x),), (len(x), 1)):
        raise ValueError(f"weights must be [{len(x)}], one per sample, got {list(weights.shape)}")
    weights = weights.flatten()
    for flags, fault in ((~weights.isfinite(), "NaN or infinite"), (weights < 0, "negative")):
        if flags.any():
            raise ValueError(f"weights are {fault} in {_rows(flags)}")
    if len(x) and not weights.any():
        raise ValueError("weights are all zero")
    return weights / weights.max() if len(x) else weights


def _count(weights: Tensor) -> float:
    return float(weights.sum() ** 2 / weights.square().sum())


def _check_count(weights: Tensor, d: int, fault: str) -> None:
    count, fewest = _count(weights), max(_FEWEST, 2 * d)
    if not round(count, 1) >= fewest:
        raise ValueError(f"{fault}: they count as {count:.1f} equal ones, and {fewest} are needed")


def checked(samples: Any, weights: Any) -> tuple[Tensor, Tensor]:
    """The samples [N, d] that have weight, in float64, and their weights [N]."""
    device = samples.device if isinstance(samples, Tensor) else "cpu"
    x = as_double(samples, "samples", device).detach()
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or not x.shape[1]:
        raise ValueError(f"samples must have shape [N, d], got {list(x.shape)}")
    if (unknown := ~x.isfinite().all(1)).any():
        raise ValueError(f"samples hold NaN or infinity in {_rows(unknown)}: drop those rows")
    weights, (count, d) = _checked_weights(weights, x), x.shape
    if count < (fewest := max(_FEWEST, 2 * d)):
        raise ValueError(
            f"too few samples: got {count} of {d} dimensions, as [N, d], and need {fewest}"
        )
    _check_count(weights, d, "the weights leave too few samples")
    x, weights = x[weights > 0], weights[weights > 0]
    if constant := (x == x[0]).all(0).nonzero().flatten().tolist():
        raise ValueError(
            f"column {constant[0]} of samples is constant, so they have no density: drop it"
        )
    return x, weights


def _placed(line: Line, k: int, column: Tensor, shares: Tensor) -> Line:
    """An open line, centred and scaled on the column. Any other is checked to hold it."""
    if line.basis.kind == "open":
        center = shares @ column
        size = (column - center).abs().max()  # the squares may be out of range
        spread = size * (shares @ ((column - center) / size) ** 2).sqrt()
        return replace(line, center=float(center), scale=float(spread))
    beyond = line.standard(column).abs() > line.basis.reach * (1 + FLOAT32_ROUNDING)
    if line.basis.kind != "periodic" and beyond.any():
        low, high = (line.center + line.scale * end for end in line.basis.bounds)
        raise ValueError(
            f"samples lie outside the walls [{low:g}, {high:g}] of axis {k} in {_rows(beyond)}"
        )
    return line


def _rounding_step(column: Tensor) -> float:
    """The step to which the values were rounded, or 0 if they show none."""
    gaps = column.unique().diff()
    if not 0 < len(gaps) < len(column) - 1:
        return 0.0
    step = gaps.median()
    distances = (gaps / step - (gaps / step).round().clamp_min(1)).abs().clamp_max(1 / 2)
    return float(step) if distances.mean() < _OFF_LATTICE else 0.0


def _standard(line: Line, column: Tensor, dither: Tensor) -> Tensor:
    """ξ [N]. A rounded value is spread over its step: the held-out points would reward spikes."""
    standard = line.standard(column) + _rounding_step(column) / line.scale * dither
    if line.basis.kind == "periodic":
        return (standard + math.pi) % (2 * math.pi) - math.pi
    return 2 * standard.clamp(*line.basis.bounds) - standard  # mirrored in a wall


def _check_volume(x: Tensor, lines: Lines, shares: Tensor, axes: list[int]) -> None:
    if len(axes) < 2:
        return
    rows = torch.stack([lines[k].standard(x[:, k]) for k in axes], 1) * shares.sqrt()[:, None]
    _, spreads, directions = torch.linalg.svd(rows, full_matrices=False)
    if spreads[-1] < FLOAT32_ROUNDING:
        tied = [k for k, part in zip(axes, directions[-1].tolist()) if part**2 > FLOAT32_ROUNDING]
        raise ValueError(
            f"columns {tied} of samples are linearly dependent, so they have no density: drop one"
        )


def _atom(x: Tensor, shares: Tensor) -> str:
    """In words, a value that is repeated in a column far more often than rounding explains."""
    for k, column in enumerate(x.T):
        values, counts = column.unique(return_counts=True)
        value, counts = values[counts.argmax()], counts.sort(descending=True).values
        share = float(shares[column == value].sum())
        if len(values) >= _FEWEST and counts[0] >= _COMMONER * counts[_RANK - 1] and share > _ATOM:
            return f"samples have an atom: {share:.0%} of them are {value:g} in column {k}"
    return ""


def standardised(lines: Lines, x: Tensor, weights: Tensor) -> tuple[Lines, Points]:
    """The lines placed on the samples, and the distinct points on them.

    Repeats are merged, since a copy among the held-out points would reward a spike too.
    """
    shares = weights / weights.sum()
    lines = tuple(_placed(line, k, x[:, k], shares) for k, line in enumerate(lines))
    opened = [k for k, line in enumerate(lines) if line.basis.kind == "open"]
    _check_volume(x, lines, shares, opened)
    dither = Randomness().uniform(x, len(lines), len(x)) - 0.5
    standard = torch.stack(list(map(_standard, lines, x.T, dither)), 1)
    distinct, copies = standard.unique(dim=0, return_inverse=True)
    weights = x.new_zeros(len(distinct)).index_add_(0, copies, weights)
    if atom := _atom(x, shares):
        if _count(weights) < _FEWEST:
            raise ValueError(f"{atom}. {_FOR_ATOMS}")
        warn(f"{atom}, so the estimate is blurred. {_FOR_ATOMS}.", UserWarning)
    _check_count(weights, len(lines), "too few distinct samples")
    return lines, Points(distinct, weights * (weights.sum() / weights.square().sum()))
