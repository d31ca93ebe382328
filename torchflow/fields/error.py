"""A field's estimate of its own error, and how products and slices magnify it.

The error obeys the same linear maps as the field. It is held as weighted points, which a product
weighs and a solve moves, so that a factor counts only where the error lies.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.deterministic import cumsum
from torchflow.errors import ROUNDING, warn
from torchflow.fields.expansion import Expansion, Target, log_magnitude, rescaled
from torchflow.fields.statistics.closed_form import is_gaussian
from torchflow.fields.statistics.sampling import FEW, typical_places, typical_points
from torchflow.fields.statistics.signs import is_one_signed
from torchflow.randomness import Randomness
from torchflow.space.line import within

TYPICAL = 0.1  # of the tolerance that a field was made to: its error, as a rule
_PAST = 2.5  # times tol: an estimate above this is reported
_UNASKED = 1e-5  # the solver's default, which stands for the tol of a field that no solve has made
_POWERS = (0.5, 0.1, 0.0)  # for `typical_points`: in the bulk, in the tails, and on all the nodes
_DRAWS, _KEPT = 128, 512  # new points at each of those powers, and the points that are kept
_RIPPLE = 10.0  # times a field's own value: the most that its noise is taken to be there
_LEAK = 3.0  # times the noise: all of that may lie in one well, which only some far points reach
_MOST_LEAKED = 0.7  # of tol: so that a flat factor, which keeps all of those, does not warn
_NEAREST, _FARTHEST = 2.0, 24.0  # deviations, to those; a barrier any further off is over 70 kT
_RECOVERY = 0.7  # an estimate falls by no more than this factor in a product or a solve
_BULK = 0.2  # a cell is in the bulk if it holds this share of what the fullest does
_WINDOW = 0.3  # deviations: the points within about this distance of a slice lie on it
# Products magnify errors, so they and the solves between them aim at tol over these factors: for
# one variable, two, and more, where digits cost ever more.
_HEADROOM = (1e4, 1e3, 10.0)
_FINEST = 1e-10  # but not below this


def with_headroom(tol: float, d: int) -> float:
    return min(max(tol / _HEADROOM[min(d, len(_HEADROOM)) - 1], _FINEST), tol)


def log_size(u: Expansion) -> float:
    """log ∫ |u| dx; for a field that changes sign, from its norm and its typical height."""
    if is_one_signed(u):
        return u.log_mass
    height = log_magnitude(u.in_frame(typical_points(u, FEW, 1.0))).median()
    return max(u.log_mass, 2 * u.log_norm - float(height))


def _cells(x: Tensor, bulk: Tensor) -> Tensor:
    """[N, cells], one-hot: how far from the `bulk` points' mean each x lies, and on which side."""
    z = ((x - bulk.mean(0)) / bulk.std(0)).nan_to_num(0, 0, 0)
    shell, side = (2 * z.norm(dim=1).asinh()).round().long(), torch.cat([z, -z], 1).argmax(1)
    index = (shell * 2 * x.shape[1] + side).unique(return_inverse=True)[1]
    return torch.nn.functional.one_hot(index).to(x)


def _resampled(cells: Tensor, masses: Tensor, random: Randomness) -> tuple[Tensor, Tensor]:
    """The indices of `_KEPT` points, and masses that keep every sum unbiased. Half are shared out
    by mass, and half evenly over the cells, since a light one may yet grow."""
    held = masses @ cells
    odds = (masses / held.sum() + masses / (cells @ held) / len(held)).nan_to_num(0.0)
    # Evenly spaced, but shuffled, since a path's noise goes by its index.
    levels = (random.uniform(odds, _KEPT).argsort() + random.uniform(odds, 1)) / _KEPT
    index = torch.searchsorted(cumsum(odds), levels * odds.sum()).clamp_max(len(odds) - 1)
    return index, (masses / odds * odds.sum() / _KEPT)[index].nan_to_num(0.0)


def _far_points(
    u: Expansion, bulk: Tensor, g: Callable[[Tensor], Tensor], random: Randomness
) -> Tensor:
    """Points as far out as a well that u has lost may lie. None are given for a factor g that
    grows without bound, as a moment's does: it would magnify any guess."""
    ways = random.normal(bulk, *bulk.shape)
    lengths = _NEAREST * (_FARTHEST / _NEAREST) ** random.uniform(bulk, len(bulk), 1)
    steps = bulk.std(0) * lengths * ways / ways.norm(dim=1, keepdim=True)
    far, beyond = (within(u.chart.lines, bulk + k * steps) for k in (1, 4))
    return far[:0] if g(beyond).abs().max() > 2 * g(torch.cat([bulk, far])).abs().max() else far


@dataclass(frozen=True, eq=False)
class Error:
    """Errors are relative to ∫ |u| dx. Only a field that stems from a product has `points`."""

    tol: float  # that the user has asked for
    noise: float  # the error that the last solve or constructor has spread over the nodes
    points: Tensor  # x [N, d]: where the earlier errors now lie
    masses: Tensor  # [N]
    least: float = 0.0  # for the `total`: the points say little of a field that was far off
    products: int = 0  # so far; a seed, so that no point meets the same random numbers twice

    @staticmethod
    def spread(tol: float, noise: float, like: Tensor) -> Error:
        return Error(float(tol), float(noise), like.new_zeros(0, len(like)), like.new_zeros(0))

    @staticmethod
    def of(u: Expansion) -> Error:
        """For a field of which only its own tolerance is known."""
        return Error.spread(max(u.tol, _UNASKED), TYPICAL * u.tol, u.outline.like)

    @property
    def total(self) -> float:
        return min(max(self.noise + float(self.masses.sum()), self.least), 1.0)

    def checked(self) -> Error:
        if self.total > _PAST * self.tol:
            warn(
                f"the field's error has been magnified, to about {self.total:.0e} against tol = "
                f"{self.tol:g}: it now rests on a part of an earlier field that was far below "
                "that field's peak. Start again with a lower tol"
            )
        return self

    def to(self, like: Tensor) -> Error:
        tol = max(self.tol, ROUNDING * torch.finfo(like.dtype).eps)
        return replace(self, tol=tol, points=self.points.to(like), masses=self.masses.to(like))

    def on_axes(self, axes: list[int]) -> Error:
        return replace(self, points=self.points[:, axes])

    def normalized(self, u: Expansion) -> Error:
        """Where the parts of u cancel, its integral is less sure than its values."""
        if (factor := math.exp(log_size(u) - u.log_mass)) == 1:
            return self
        return replace(self, noise=self.noise * factor, masses=self.masses * factor).checked()

    def sliced(self, u: Expansion, axes: list[int], values: Tensor, result: Expansion) -> Error:
        """For the `result` of conditioning u, whose `tol` says how much of u's noise it holds."""
        kept = [k for k in range(u.chart.dimension) if k not in axes]
        error = replace(self, noise=self.noise * result.tol / u.tol).on_axes(kept)
        if not len(self.points):
            return error
        x = typical_places(result, FEW)
        on_slice = x.new_empty(len(x), u.chart.dimension)
        on_slice[:, kept], on_slice[:, axes] = x, values
        density = (log_magnitude(u(on_slice)) - log_magnitude(result(x))).median() - log_size(u)
        widths = _WINDOW * typical_places(u, FEW)[:, axes].std(0)
        window = torch.distributions.Normal(values, widths, False).log_prob(self.points[:, axes])
        return replace(error, masses=(self.masses.log() + window.sum(1) - density).exp())

    def multiplied(self, u: Expansion, factor: Target, product: Expansion) -> Error:
        """For the fitted `product` of u and a `factor`. The noise of u becomes points, and so does
        what the fit has missed."""
        gain, random = log_size(u) - log_size(product), Randomness(self.products)
        noise = 0.0 if is_gaussian(u) else self.noise

        def g(x: Tensor) -> Tensor:
            return factor(x)[0].nan_to_num(0.0)

        # Only the points of u meet a well that the product has dropped, and only the product's own
        # meet a narrow factor.
        old, new = (
            torch.cat([typical_places(field, _DRAWS, power) for power in _POWERS])
            for field in (u, product)
        )
        x = torch.cat([old, new])
        (mantissa, log), fitted, weights = u(x), product(x), g(x)
        height = log_magnitude((mantissa, log))[:_DRAWS].median()
        # Each point stands for a share of its field's volume, which is its size over its height.
        units = torch.stack([height - gain, log_magnitude(fitted)[len(old) :][:_DRAWS].median()])
        units = units.repeat_interleave(len(old)) + math.log(len(old))
        ripple = (_RIPPLE * rescaled((mantissa, log), height).abs()).clamp_max(noise)
        missed = rescaled(fitted, units) - rescaled((mantissa * weights, log), units)
        masses = missed.abs() + rescaled((ripple * weights.abs(), height), units)

        far = _far_points(u, old[:_DRAWS], g, random)
        leaked = far.new_full((len(far),), min(_LEAK * noise, _MOST_LEAKED * self.tol) / _DRAWS)
        earlier = torch.cat([far, self.points, old[:1]])  # g is never given an empty batch
        carried = torch.cat([leaked, self.masses]).log() + g(earlier)[:-1].abs().log() + gain
        x, masses = torch.cat([x, earlier[:-1]]), torch.cat([masses, carried.exp()])
        masses = masses.nan_to_num(0.0).clamp_max(1)
        masses = masses / masses.sum().clamp_min(1)
        kept, masses = _resampled(_cells(x, new[:_DRAWS]), masses, random)
        return Error(self.tol, 0.0, x[kept], masses, _RECOVERY * self.total, self.products + 1)

    def forgotten(self, u: Expansion) -> Error:
        """Less what has mixed with the field. An error c u is only a factor, which the next
        normalisation removes: so a filter forgets."""
        bulk = typical_places(u)
        own, theirs = _cells(torch.cat([self.points, bulk]), bulk).tensor_split([len(self.points)])
        held, shares = self.masses @ own, theirs.mean(0)
        mixed = (held / shares)[shares > _BULK * shares.max()].min()
        left = (1 - mixed * shares / held).nan_to_num(0.0).clamp_min(0)
        return replace(self, masses=self.masses * (own @ left), least=_RECOVERY * self.total)
