"""Carry a mixture of Gaussians over a row of strides in time, as if the SDE were linear.

The force b(t) is interpolated by a polynomial, whose powers of time join the state. So the error
does not depend on how stiff the slope A is. If A or D change, the Magnus scheme freezes them.
With grad mode on, the result has a graph to the mixture and to the coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchflow.calculus import is_affine, slopes, stencil
from torchflow.deterministic import cumsum
from torchflow.equations.model import Model, Values
from torchflow.fields import functional
from torchflow.fields.deferred import exact_mixture
from torchflow.fields.expansion import Expansion
from torchflow.fields.mixture import Mixture
from torchflow.integrate import magnus
from torchflow.randomness import Randomness
from torchflow.sde.linear import Law, law_after, linearised, packed, unpacked

OVERSTATED = 4.0  # the least change from halving a stride, over the error that is then left
_PURITY = 1 / 30  # of tol: what a Gaussian field may have in its higher modes
_DIFFERENCE = 1 / 16  # of |x|: a step of a difference that is long enough to hide rounding
_SAME = 64  # machine epsilons, within which a slope is constant in time
_STIFF = 2.0  # a stride times the slope, past which Magnus steps lose their order in the force
_WIDER = 2.2  # a cloud of points than the solution, so that it reaches the tails
_MOST_STRIDES, _MOST_ENTRIES = 512, 1 << 15  # in a row; and in all of one member's columns
_MOST_IN_ALL = 1 << 21  # entries in all members' slopes, of which a gradient keeps some 50 copies
# The times of the samples, as shares of the stride: four equal gaps in each of its two parts. These
# are unequal, so that no periodic coefficient looks constant.
_CUT = 1 / math.sqrt(5)
_NODES = (*(_CUT * k / 4 for k in range(4)), *(_CUT + (1 - _CUT) * k / 4 for k in range(5)))


def single_gaussian(expansion: Expansion, tol: float) -> Mixture | None:
    """The normal density that is the first mode of the field's chart, if the field is no more."""
    chart, train = expansion.chart.standardized(), expansion.train
    if max(train.ranks) > 1:
        return None
    pairs = zip(chart.lines, train.cores, strict=True)
    rest = torch.cat([line.basis.analysis[1:] @ core.flatten() for line, core in pairs])
    if not rest.norm() < _PURITY * tol:
        return None
    columns = chart.frame.columns[None]
    return Mixture(columns.new_zeros(1), -columns @ chart.frame.offset, columns)


def with_its_mass(u: Expansion, tol: float) -> Mixture | None:
    """The `single_gaussian` times the field's mass, if that is positive."""
    if exact_mixture(u) or not (u.chart.frame.affine and (found := single_gaussian(u, tol))):
        return None
    mass = functional.detached_mass(u)
    return (
        Mixture(found.log_masses + math.log(mass), found.means, found.columns) if mass > 0 else None
    )


class Span(NamedTuple):
    """The ends of a stride, and the interval around it in which the coefficients are smooth."""

    start: float
    end: float
    interval: tuple[float, float]

    def cut(self, shares: Sequence[float]) -> list[Span]:
        inner = (self.start + share * (self.end - self.start) for share in shares)
        return [Span(a, b, self.interval) for a, b in pairwise([self.start, *inner, self.end])]


def room_for(model: Model, mixture: Mixture, members: int = 1) -> int:
    """The most strides in a row."""
    count, d = mixture.means.shape
    slope = d**2 if model.autonomous else len(_NODES) * (d + len(_NODES)) ** 2
    limits = _MOST_ENTRIES * members // (count * d**2), _MOST_IN_ALL // (members * slope)
    return max(min(*limits, _MOST_STRIDES), 1)


def breadth(model: Model, values: Values) -> int:
    """About how many numbers a call of the coefficients holds for each point."""
    noise = values.diffusion.shape[-1] if values.diffusion.shape[-2] > 1 else 1
    return max(values.drift.shape[-1], noise, 0 if model.rows is None else model.rows[0].numel())


class Stride:
    """The mixture `before` of K components, over the S `spans` in a row, which are taken at once.

    It has M `members`: one that is the whole mixture, or one for each component, with its own row.
    A member's SDE is linearised at its first mean, in z = (x − origin) / unit. Whether it is linear
    elsewhere is for the caller to check, on a `cloud`.
    """

    def __init__(
        self, model: Model, before: Mixture, spans: Sequence[Span], members: int = 1
    ) -> None:
        self.model, self.before, self.members = model, before, members
        self.origin, self.unit = before.means[:members].detach(), before.widths[:members].detach()
        like, nodes = self.unit, _NODES[:1] if model.autonomous else _NODES
        given = like.new_tensor([(a, b - a, *sorted(within)) for a, b, within in spans])
        (t, h, low, high), self.h = given.split(1, 1), given[:, 1]
        # Just inside the interval, so that a jump at either end is never seen.
        margin = (2 * torch.finfo(model.dtype).eps * high.maximum(-low)).minimum((high - low) / 4)
        self.times = (t + h * like.new_tensor(nodes)).clamp(low + margin, high - margin)  # [S, Q]
        self.stencil, values = self._around_the_origin()
        self.breadth = breadth(model, values)
        noise = Values(values.drift, values.diffusion[:, :, :1]).matrices[:, :, 0]
        generators = linearised(values.drift, noise, self.stencil, self.unit[:, None])
        self.generators = generators.unflatten(1, self.times.shape)  # [M, S, Q, d, 2 d + 1]

    def _around_the_origin(self) -> tuple[Tensor, Values]:
        """A stencil [M, 1, P, d], and the values there. Its steps are a width, or far from 0
        longer, if the drift is affine that far."""
        origin, unit, times = self.origin[:, None], self.unit[:, None], self.times.flatten()
        x, steps = stencil(origin, unit), _DIFFERENCE * origin.abs()
        count = x.shape[2]
        if far := bool((steps > unit).any()):
            x = torch.cat([stencil(origin, steps.maximum(unit)), x], 2)
        found = self.model.by_member(times, x, 0)
        first = count if far and not is_affine(found.drift, x, slopes(found.drift, x)) else 0
        rows = slice(first, first + count)
        return x[:, :, rows], Values(found.drift[:, :, rows], found.diffusion)

    def by_member(self, values: Tensor) -> Tensor:
        """[S K, …] as [M, S, K / M, …]."""
        return values.unflatten(0, (len(self.h), self.members, -1)).transpose(0, 1)

    @cached_property
    def _only_the_force_changes(self) -> bool:
        if self.generators.requires_grad:  # a parameter at zero can hide a change
            return False
        slope, _, noise = unpacked(self.generators)
        rounding = _SAME * torch.finfo(self.model.dtype).eps * slope.abs().sum(-1, keepdim=True)
        return bool(
            ((slope - slope[:, :, :1]).abs() <= rounding).all() & (noise == noise[:, :, :1]).all()
        )

    @property
    def order(self) -> int:
        """The power of h in the error of one `coarse` stride."""
        return len(_NODES) if self._only_the_force_changes else 5

    @cached_property
    def _powers(self) -> Tensor:
        """Those of s = −1 that follow z. There are none where Magnus steps are needed anyway, and
        are not stiff."""
        slope = unpacked(self.generators.detach())[0] * self.h[:, None, None, None]
        stiff = slope.abs().sum(-1).max() > _STIFF or self.generators.requires_grad
        count = self.times.shape[1] if stiff or self._only_the_force_changes else 1
        return self.unit.new_tensor([(-1) ** k for k in range(1, count)])

    def _with_powers(self, generators: Tensor, used: list[int]) -> Tensor:
        """Generators [M S, Q, …] of z followed by s, s², …, where s runs from −1 to 1. Their force
        is the polynomial through its values at the `used` nodes."""
        (slope, force, noise), d, n = unpacked(generators), self.unit.shape[1], len(self._powers)
        powers = torch.linalg.vander(2 * force.new_tensor(_NODES)[used] - 1)
        polynomial = torch.linalg.solve_ex(powers, force[:, used]).result.mT
        if self._only_the_force_changes:
            slope, noise = slope[:, :1], noise[:, :1]
        # The rates of z and of the powers, as combinations of 1, s, s², ….
        ladder = torch.diag(2 * torch.arange(1, n + 1, dtype=force.dtype, device=force.device))
        rates = pad(polynomial, (0, n + 1 - len(used), 0, n)) + pad(ladder, (0, 1, d, 0))
        slope = pad(slope, (0, n, 0, n)) + pad(rates[:, None, :, 1:], (d, 0))
        force = rates[:, None, :, 0].expand(slope.shape[:-1])
        return packed(slope, force, pad(noise, (0, n, 0, n)))

    def _exponents(self, gaps: int, used: list[int]) -> Tensor:
        """For each stride, generators [M, S, E, m, 2 m + 1] to apply in turn, each for unit time. A
        Magnus step spans so many `gaps` between nodes."""
        samples = (self.h[:, None, None, None] * self.generators).flatten(0, 1)
        samples = self._with_powers(samples, used) if len(self._powers) else samples
        if samples.shape[1] > 1:
            nodes = [k + j * gaps // 2 for k in range(0, len(_NODES) - 1, gaps) for j in range(3)]
            edges = samples.new_tensor(_NODES[::gaps]).expand(len(samples), -1)
            samples = magnus.exponents(samples[:, nodes], edges, magnus.SIMPSON)
        return samples.unflatten(0, (self.members, -1))

    @cached_property
    def _fine(self) -> Tensor:
        return self._exponents(2, list(range(len(_NODES))))

    def _laws(self, exponents: Tensor) -> Law:
        """Of z alone, over each stride [M, S]."""
        d, (propagator, shift, covariance) = self.unit.shape[1], law_after(exponents).in_turn()
        shift = shift[..., :d, :] + propagator[..., :d, d:] @ self._powers[:, None]
        return Law(propagator[..., :d, :d], shift, covariance[..., :d, :d])

    def _moved(self, mixture: Mixture, law: Law, growth: Tensor) -> Mixture:
        """The S K components after laws [M, S], under which volumes have the log `growth` [M, S].
        The `mixture` has K components, or K for each stride."""
        (count, d), unit = self.before.means.shape, self.unit[:, :, None]
        propagator, shift, covariance = (part.transpose(0, 1) for part in law)
        z = (mixture.means.view(-1, count, d) - self.origin) / self.unit
        means = self.origin + (propagator @ z[..., None] + shift)[..., 0] * self.unit
        columns = propagator @ (mixture.columns.view(-1, count, d, d) / unit)
        if self.model.diffusion:
            columns, failed = torch.linalg.cholesky_ex(columns @ columns.mT + covariance)
            columns = columns.masked_fill(failed[..., None, None] > 0, torch.nan)
        # Where values are carried, the mass grows as volumes do.
        log_masses = mixture.log_masses.view(-1, count) + growth.T * (not self.model.density)
        return Mixture(log_masses.flatten(), means.flatten(0, 1), (columns * unit).flatten(0, 1))

    def _growth(self, exponents: Tensor) -> Tensor:
        return exponents.diagonal(dim1=3, dim2=4).sum((2, 3))

    @cached_property
    def _running(self) -> Law:
        return self._laws(self._fine).running()

    @property
    def law(self) -> Law:
        """Of z, over all the strides [M]."""
        return self._running.at(-1)

    @cached_property
    def ends(self) -> Mixture:
        """The components [S K] after each stride."""
        return self._moved(self.before, self._running, cumsum(self._growth(self._fine), 1))

    @cached_property
    def starts(self) -> Mixture:
        """The components [S K] before each stride."""
        pairs = zip(vars(self.before).values(), vars(self.ends).values())
        return Mixture(*(torch.cat([first, later[: -len(first)]]) for first, later in pairs))

    @property
    def after(self) -> Mixture:
        return self.ends[-len(self.before.means) :]

    def coarse(self) -> tuple[Mixture, Mixture]:
        """The `ends` by one Magnus step for two and a polynomial of one degree less: from each of
        the `starts`, and from the first."""
        exponents = self._exponents(4, [k for k in range(len(_NODES)) if k != 3])
        laws, growth = self._laws(exponents), self._growth(exponents)
        whole = self._moved(self.before, laws.running(), cumsum(growth, 1))
        return self._moved(self.starts, laws, growth), whole

    @torch.no_grad()
    def path(self, levels: int) -> tuple[Tensor, Tensor]:
        """The means [n, S K, d] at 2^levels times in each exponential, and at the end. Also a bound
        [S K, d] on their motion from one point to the next, from their speeds."""
        fine, origin, unit = self._fine.flatten(0, 1), self.origin, self.unit
        (members, d), m = unit.shape, fine.shape[2]
        rates = pad(fine[..., : m + 1] * 2.0**-levels, (0, 0, 0, 1)).mT  # of (state, 1)
        z = (self.starts.means.view(len(self.h), -1, d) - origin) / unit
        z = self.by_member(z.flatten(0, 1)).flatten(0, 1)
        state = pad(torch.cat([z, self._powers.expand(*z.shape[:2], -1)], 2), (0, 1), value=1.0)
        parts, speeds = [], []
        for rate, power in zip(
            rates.unbind(1), torch.linalg.matrix_exp(rates.contiguous()).unbind(1)
        ):
            part = state
            for _ in range(levels):
                part, power = torch.cat([part, part @ power], 1), power @ power
            state = state @ power
            parts.append(part)
            speeds.append(torch.cat([part, state], 1) @ rate[..., :d])
        shape = members, len(self.h), -1, z.shape[1], d
        z = torch.cat([*parts, state], 1)[..., :d].reshape(shape).transpose(0, 2).flatten(2, 3)
        gaps = torch.cat(speeds, 1).view(shape).abs().amax(2).transpose(0, 1).flatten(1, 2)
        return (origin + z * unit).flatten(1, 2), (gaps * unit).flatten(0, 1)

    @torch.no_grad()
    def cloud(self, path: Tensor, random: Randomness) -> Tensor:
        """Random points [M, S, 2 n K / M, d] around a path [n, S K, d], in the shapes that each
        stride has at its start and at its end."""
        shapes = self.by_member(_WIDER * torch.stack([self.starts.columns, self.ends.columns], 1))
        draws = random.normal(path, *shapes.shape[1:4], len(path), path.shape[2])
        centres = self.by_member(path.transpose(0, 1))[:, :, :, None]
        return (draws @ shapes.mT).add_(centres).flatten(2, 4)
