"""Rank truncation that reports what it threw away."""

import math
from dataclasses import dataclass

import torch

from torchflow.clock import check_time
from torchflow.errors import Breakdown
from torchflow.tensor.train import Train, magnitude, orthogonalize

# A spare direction this far below the tolerance is rounding noise, not a direction to come.
_SPARE_DEPTH = 1e-3


@dataclass(frozen=True)
class Rounded:
    """`train` is canonical: right-orthonormal cores, and a first core of norm 1 (or 0)."""

    train: Train
    discarded: float  # ‖before − after‖ / ‖before‖
    needed: list[int]  # the rank that the tolerance asks at each bond, without spares or cap
    spectra: list[list[float]]  # each bond's singular values, for a tensor of norm 1


def rank_for(spectrum: list[float], tol: float) -> int:
    """The fewest leading singular values that leave a tail of norm at most `tol`."""
    rank, tail = len(spectrum), 0.0
    while rank > 1:
        tail += spectrum[rank - 1] ** 2
        if tail > tol**2:
            break
        rank -= 1
    return rank


def round_train(
    train: Train, tol: float, *, spare: int = 0, max_rank: int | None = None
) -> Rounded:
    """Truncate to relative error `tol`, keeping up to `spare` more directions at each bond."""
    unit = orthogonalize(train)
    # LAPACK can return finite singular values for a matrix that holds NaN.
    if not math.isfinite(unit.log_scale + float(unit.cores[-1].sum())):
        raise Breakdown("the values are not finite", "Look for NaN or overflow in the input")
    cores = unit.cores
    per_bond = tol / math.sqrt(max(len(cores) - 1, 1))
    noise = max(8 * train.eps, _SPARE_DEPTH * per_bond)
    discarded, needed, spectra = 0.0, [], []
    for k in range(len(cores) - 1, 0, -1):
        check_time()
        # The tall form is the faster one in LAPACK.
        right, values, left = torch.linalg.svd(cores[k].flatten(1).T, full_matrices=False)
        spectrum = values.tolist()
        rank = rank_for(spectrum, per_bond)
        needed.append(rank)
        spectra.append(spectrum)
        rank += sum(value > noise for value in spectrum[rank : rank + spare])
        rank = min(rank, max_rank or rank)
        discarded += sum(value**2 for value in spectrum[rank:])
        cores[k] = right[:, :rank].T.reshape(rank, *cores[k].shape[1:]).contiguous()
        cores[k - 1] = cores[k - 1] @ (left[:rank].T * values[:rank])
    size = magnitude(cores[0].norm())
    cores[0] = cores[0] / size
    rounded = Train(cores, unit.log_scale + math.log(float(size)))
    return Rounded(rounded, math.sqrt(discarded), needed[::-1], spectra[::-1])


def canonical(train: Train) -> Train:
    """The canonical form of a train, losing only rounding noise."""
    return round_train(train, 4 * train.eps).train
