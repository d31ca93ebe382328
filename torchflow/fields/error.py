"""A field's estimate of its own error, and how products and slices magnify it.

The error obeys the same linear maps as the field. It is held as weighted points, which a product
weighs and a solve moves, so that a factor counts only where the error lies.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.errors import ROUNDING
from torchflow.fields.expansion import Expansion, Target, log_magnitude, rescaled
from torchflow.fields.statistics.closed_form import is_gaussian
from torchflow.fields.statistics.sampling import FEW, typical_places, typical_points
from torchflow.fields.statistics.signs import is_one_signed
from torchflow.randomness import Randomness
from torchflow.space.line import within

TYPICAL = 0.1  # of the tolerance that a field was made to: its error, as a rule
_PAST = 2.5  # times tol: an estimate above this is reported
_UNASKED = 1e-5  # stands for the tol of a field that no solve has made, as the solver's default
_POWERS = (0.5, 0.1, 0.0)  # for `typical_points`: in the bulk, in the tails, and on all the nodes
_DRAWS, _KEPT = 128, 512  # new points at each of those powers, and the points that are kept
_LEAK = 3.0  # times the noise: all of that may lie in one well, which only some far points reach
_RECOVERY = 0.7  # an estimate past tol falls by no more than this factor in a product or a solve
_FARTHEST = 24.0  # deviations: a quartic well's barrier is 70 kT high at this distance
_BULK = 0.2  # a cell is in the bulk if it holds this share of what the fullest does
_WINDOW = 0.3  # deviations: the points within about this distance of a slice lie on it
# Products magnify errors, so they and the solves between them aim at tol over these factors: for
# one variable, two, and more, where digits cost ever more.
_HEADROOM = (1000.0, 300.0, 10.0)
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


def _far_from(u: Expansion, bulk: Tensor, random: Randomness) -> Tensor:
    """The `bulk` points, each moved by up to `_FARTHEST` deviations in a random direction."""
    ways, frame = random.normal(bulk, *bulk.shape), u.chart.frame
    lengths = _FARTHEST * random.uniform(bulk, len(bulk), 1) / ways.norm(dim=1, keepdim=True)
    x = bulk + bulk.std(0) * lengths * ways
    return frame.place(within(u.chart.lines, frame.locate(x)[0])) if frame.affine else x


@dataclass(frozen=True, eq=False)
class Error:
    """Errors are relative to ∫ |u| dx. Only a field that stems from a product has `points`."""

    tol: float  # that the user has asked for
    noise: float  # the error that the last solve or constructor has spread over the nodes
    points: Tensor  # x [N, d]: where the earlier errors now lie
    masses: Tensor  # [N]
    leaks: bool = False  # that solve may also have lost mass to a well beyond the nodes
    products: int = 0  # so far; a seed, so that no point meets the same random numbers twice

    @staticmethod
    def spread(tol: float, noise: float, like: Tensor, leaks: bool = False) -> Error:
        return Error(tol, noise, like.new_zeros(0, len(like)), like.new_zeros(0), leaks)

    @staticmethod
    def of(u: Expansion) -> Error:
        """For a field of which only its own tolerance is known."""
        return Error.spread(max(u.tol, _UNASKED), TYPICAL * u.tol, u.chart.like)

    @property
    def total(self) -> float:
        return self.noise + float(self.masses.sum())

    def after(self, before: Error) -> Error:
        """Once a field is wrong, so is the error's own linear model: it recovers only slowly."""
        least, held = _RECOVERY * min(before.total, 1), float(self.masses.sum())
        if before.total <= _PAST * before.tol or not 0 < held < least:
            return self
        return replace(self, masses=self.masses / held * least)

    def checked(self, stacklevel: int = 6) -> Error:
        if (total := self.total) > _PAST * self.tol:
            warnings.warn(
                f"the field's error has been magnified, to about {min(total, 1):.0e} against tol = "
                f"{self.tol:g}: it now rests on a part of an earlier field that was far below "
                "that field's peak. Start again with a lower tol",
                RuntimeWarning,
                stacklevel,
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
        return replace(self, noise=self.noise * factor, masses=self.masses * factor).checked(7)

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
        """For the fitted `product` of u and a `factor`."""
        gain, random = log_size(u) - log_size(product), Randomness(self.products)

        def g(x: Tensor) -> Tensor:
            return factor(x)[0].nan_to_num(0, 0, 0)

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
        noise = 0.0 if is_gaussian(u) else self.noise
        missed = rescaled(fitted, units) - rescaled((mantissa * weights, log), units)
        masses = missed.abs() + rescaled((noise * weights.abs(), height), units)
        far = _far_from(u, old[:_DRAWS], random) if self.leaks else old[:_DRAWS]
        earlier = torch.cat([far, self.points])
        sizes = g(earlier).abs()
        # A factor that grows without bound is not taken to meet mass beyond the nodes.
        leaked = self.leaks * _LEAK * noise / _DRAWS * sizes[:_DRAWS].minimum(weights.abs().max())
        carried = (torch.cat([leaked, self.masses * sizes[_DRAWS:]]).log() + gain).exp()
        x, masses = torch.cat([x, earlier]), torch.cat([masses, carried])
        kept, masses = _thinned(
            _cells(x, new[:_DRAWS]), masses.nan_to_num(0.0).clamp_max(1), random
        )
        return Error(self.tol, 0.0, x[kept], masses, False, self.products + 1).after(self)

    def forgotten(self, u: Expansion) -> Error:
        """Less what has mixed with the field. An error c u is only a factor, which the next
        normalisation removes: so a filter forgets."""
        bulk = typical_places(u)
        own, theirs = _cells(torch.cat([self.points, bulk]), bulk).tensor_split([len(self.points)])
        held, shares = self.masses @ own, theirs.mean(0)
        mixed = (held / shares)[shares > _BULK * shares.max()].min()
        left = (1 - mixed * shares / held).nan_to_num(0.0).clamp_min(0)
        return replace(self, masses=self.masses * (own @ left)).after(self)


def _thinned(cells: Tensor, masses: Tensor, random: Randomness) -> tuple[Tensor, Tensor]:
    """The indices of `_KEPT` points, and masses that keep every sum unbiased (priority sampling).
    Half are shared out by mass and half evenly over the cells, since a light one may yet grow."""
    held = masses @ cells
    odds = (masses / held.sum() + masses / (cells @ held) / len(held)).nan_to_num(0.0)
    keys, index = (odds / (1 - random.uniform(odds, len(odds)))).topk(_KEPT + 1)
    index = index[random.uniform(odds, _KEPT).argsort()]
    return index, (masses[index] * (keys[-1] / odds[index]).clamp_min(1)).nan_to_num(0.0)
