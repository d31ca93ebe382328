"""Where to cut a signal in time so that each piece is smooth, from samples [T, m] at even times.

Each column has a size of about 1, and a feature under the `limit` does not count.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchflow.clock import check_time
from torchflow.integrate import chebyshev

_FEWEST = 4  # a piece with no jump is not cut if it has at most so many samples
_SHIFTED = 64  # samples that a jump may put off a polynomial, so that it counts as often
# Most jumps lie at round numbers. These turns of a bisection try one, off by so many epsilons.
_GUESSES = {6: -4, 7: 4}


def sharpening(samples: Tensor, limit: float) -> float:
    """The largest ratio of a fourth difference to those of every other sample around it. That is
    1/16 where the signal is smooth, about 1 at a jump, and more if only the rest show a feature."""
    fine, coarse = (part.diff(n=4, dim=0).abs().amax(1) / 6 for part in (samples, samples[::2]))
    around = interpolate(torch.max_pool1d(coarse[None], 7, 1, 3)[None], len(fine))[0, 0]
    return float((fine / around).masked_fill(fine <= limit, 0).max())


def has_spike(samples: Tensor, limit: float) -> bool:
    """Whether a pulse shows in one sample alone, so that others like it may show in none."""
    steps = samples.diff(dim=0)
    into, out = steps[1:-2], steps[2:-1]
    height = into.abs().minimum(out.abs()) * (into * out < 0)
    return bool((height > 2 * steps[:-3].abs().maximum(steps[3:].abs()) + limit).any())


def misfits(pieces: Tensor, degree: int, weight: float = 1.0) -> Tensor:
    """[...]: the most that a polynomial leaves of a column of samples [..., T, m]. That is the
    sum over the samples, each with this `weight`, but no less than any one of them."""
    length = pieces.shape[-2]
    index = torch.arange(length, dtype=pieces.dtype, device=pieces.device)
    count = min(degree, length // 3) + 1
    basis = torch.linalg.qr(chebyshev.polynomials((index + 0.5) / length, count)).Q
    rest = (pieces - basis @ (basis.T @ pieces)).abs()
    return (weight * rest.sum(-2)).maximum(rest.amax(-2)).amax(-1)


def jumps(
    signal: Callable[..., Tensor], t: Tensor, samples: Tensor, limit: float
) -> tuple[Tensor, Tensor]:
    """The first float after each jump, and the index of the sample that follows it.

    All steps that stand out from those beside them are bisected together. Less the slope around
    it, a step keeps its size only across a jump. For several signals, with times [N, T] and samples
    [N, T, m], it calls signal(times, which), and the index counts through all the samples.
    """
    steps = samples.diff(dim=-2).movedim(-2, 0)
    left, right = torch.cat([steps[1:2], steps[:-1]]), torch.cat([steps[1:], steps[-2:-1]])
    smooth = steps.clamp(left.minimum(right), left.maximum(right))
    sizes = (steps - smooth).norm(dim=-1).movedim(0, -1)
    found = sizes > limit / _SHIFTED
    which, cells = found.nonzero().T[:-1], pad(found, (0, 1)).flatten().nonzero()[:, 0]
    t, samples = t.flatten(), samples.flatten(0, -2)
    low, high, before, after = t[cells], t[cells + 1], samples[cells], samples[cells + 1]
    slopes, least = smooth.movedim(0, -2)[found] / (high - low)[:, None], sizes[found] / 8
    for turn in itertools.count():
        middle = (low + high) / 2
        if turn in _GUESSES:
            unit = 10 ** (high - low).log10().ceil()
            guess = (middle / unit).round() * unit
            guess = guess + _GUESSES[turn] * torch.finfo(t.dtype).eps * guess.abs()
            middle = guess.where((low < guess) & (guess < high), middle)
        sharp = (after - before - slopes * (high - low)[:, None]).norm(dim=1) > least
        if not (going := sharp & (low < middle) & (middle < high)).any():
            break
        between = before.index_put((going,), signal(middle[going], *which[:, going]))
        trend = slopes * (middle - low)[:, None]
        early = (between - before - trend).norm(dim=1) > (after - between - trend).norm(dim=1)
        early, late = going & early, going & ~early
        high, after = middle.where(early, high), between.where(early[:, None], after)
        low, before = middle.where(late, low), between.where(late[:, None], before)
    return high[sharp], cells[sharp] + 1


def halvings(samples: Tensor, firsts: Tensor, limit: float, degree: int, weight: float) -> Tensor:
    """The indices at which to halve the pieces that begin at `firsts`, until none has `misfits`."""
    lengths, found = firsts.diff(append=firsts.new_tensor([len(samples)])), [firsts[:0]]
    while len(firsts):
        rough = torch.zeros_like(firsts, dtype=torch.bool)
        for length in lengths[lengths > _FEWEST].unique().tolist():
            check_time()
            pieces = samples.unfold(0, length, 1)[firsts[lengths == length]].mT
            rough[lengths == length] = misfits(pieces, degree, weight) > limit
        firsts, lengths = firsts[rough], lengths[rough]
        found.append(firsts + lengths // 2)
        firsts, lengths = torch.cat([firsts, found[-1]]), torch.cat([lengths, lengths + 1]) // 2
    return torch.cat(found)
