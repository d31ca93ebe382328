"""Carry a mixture of Gaussians over a stride of time, as if the SDE were linear.

The force b(t) is interpolated by a polynomial, whose powers of time join the state. So the error
does not depend on how stiff the slope A is. If A or D change, the Magnus scheme freezes them.
With grad mode on, the result has a graph to the mixture and to the coefficients.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchflow.calculus import is_affine, slopes, stencil
from torchflow.equations.model import Model, Values
from torchflow.fields.expansion import Expansion
from torchflow.fields.mixture import Mixture
from torchflow.integrate import magnus
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.randomness import Randomness
from torchflow.sde.linear import Law, law_after, linearised, packed, unpacked

OVERSTATED = 4.0  # the least change from halving a stride, over the error that is then left
_PURITY = 1 / 30  # of tol: what a Gaussian field may have in its higher modes
_DIFFERENCE = 1 / 16  # of |x|: a step of a difference that is long enough to hide rounding
_SAME = 64  # machine epsilons, within which a slope is constant in time
_WIDER = 2.2  # a cloud of points than the solution, so that it reaches the tails
# The times of the samples, as shares of the stride: Simpson's nodes for the whole and for its two
# parts. These are unequal, so that no periodic coefficient looks constant.
_CUT = (3 - math.sqrt(5)) / 2
_NODES = (0.0, _CUT / 2, _CUT, 0.5, (1 + _CUT) / 2, 1.0)


class _Scheme(NamedTuple):
    """Indices of `_NODES`."""

    edges: list[int]  # of the Magnus steps
    simpson: list[int]  # three for each of those
    forces: list[int]  # where the force is interpolated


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


class Stride:
    """The mixture `before`, from the time t to t + h within the `interval`.

    The SDE is linearised at the first mean, in z = (x − origin) / unit. Whether it is linear
    elsewhere is for the caller to check, on a `cloud`.
    """

    def __init__(
        self, model: Model, before: Mixture, t: float, h: float, interval: tuple[float, float]
    ) -> None:
        self.model, self.before, self.h = model, before, h
        self.origin, self.unit = before.means[0].detach(), before.widths[0].detach()
        eps, nodes = torch.finfo(model.dtype).eps, _NODES[:1] if model.autonomous else _NODES
        self.times = self.unit.new_tensor([clamp_inside(t + s * h, *interval, eps) for s in nodes])
        self.stencil = self._stencil()
        values = model.values(self.times, self.stencil.expand(len(nodes), -1, -1))
        noise = Values(values.drift, values.diffusion[:, :1]).matrices[:, 0]
        self.generators = linearised(values.drift, noise, self.stencil, self.unit)  # at the times

    @torch.no_grad()
    def _stencil(self) -> Tensor:
        """Steps of a width. Far from 0 they are longer, if the drift is affine that far."""
        narrow, steps = stencil(self.origin, self.unit), _DIFFERENCE * self.origin.abs()
        if (steps <= self.unit).all():
            return narrow
        wide = stencil(self.origin, steps.maximum(self.unit))
        both = torch.cat([wide, narrow]).expand(len(self.times), -1, -1)
        drift = self.model.values(self.times, both).drift
        return wide if is_affine(drift, both, slopes(drift, both)) else narrow

    @cached_property
    def _only_the_force_changes(self) -> bool:
        if self.generators.requires_grad:  # a parameter at zero can hide a change
            return False
        slope, _, noise = unpacked(self.generators)
        rounding = _SAME * torch.finfo(self.model.dtype).eps * slope.abs().sum(2, keepdim=True)
        return bool(((slope - slope[0]).abs() <= rounding).all() & (noise == noise[0]).all())

    def _exponents(self, scheme: _Scheme) -> Tensor:
        """Generators [S, m, 2 m + 1] to apply in turn, each for unit time.

        If the coefficients change, z is followed by s, s², …, where s runs from −1 to 1.
        """
        if len(self.times) == 1:
            return self.h * self.generators
        slope, force, noise = unpacked(self.h * self.generators)
        d, n, nodes = len(self.unit), len(_NODES) - 1, force.new_tensor(_NODES)
        powers = torch.linalg.vander(2 * nodes[scheme.forces] - 1)
        polynomial = torch.linalg.solve_ex(powers, force[scheme.forces]).result.T
        # The rates of z and of the powers, as combinations of 1, s, s², ….
        ladder = torch.diag(2 * torch.arange(1, n + 1, dtype=nodes.dtype, device=nodes.device))
        rates = torch.cat([pad(polynomial, (0, n + 1 - len(powers))), pad(ladder, (0, 1))])
        slope = pad(slope, (0, n, 0, n)) + pad(rates[:, 1:], (d, 0))
        samples = packed(slope, rates[:, 0].expand(len(slope), -1), pad(noise, (0, n, 0, n)))
        if self._only_the_force_changes:
            return samples[:1]
        return magnus.exponents(samples[scheme.simpson], nodes[scheme.edges], magnus.SIMPSON)

    @cached_property
    def _fine(self) -> Tensor:
        return self._exponents(_Scheme([0, 2, 5], [0, 1, 2, 2, 4, 5], [0, 1, 2, 3, 4, 5]))

    @cached_property
    def _start(self) -> Tensor:
        """The means' states [K, m], at s = −1."""
        z = (self.before.means - self.origin) / self.unit
        signs = z.new_tensor([(-1) ** k for k in range(1, len(self.times))])
        return torch.cat([z, signs.expand(len(z), -1)], 1)

    def _moved(self, exponents: Tensor, law: Law) -> Mixture:
        d, unit, log_masses = len(self.unit), self.unit[:, None], self.before.log_masses
        means = self._start @ law.propagator[:d].T + law.shift[:d, 0]
        columns = law.propagator[:d, :d] @ (self.before.columns / unit)
        if self.model.diffusion:
            covariances = columns @ columns.mT + law.covariance[:d, :d]
            columns, failed = torch.linalg.cholesky_ex(covariances)
            columns = columns.masked_fill(failed[:, None, None] > 0, torch.nan)
        if not self.model.density:  # values are carried, so the mass grows as volumes do
            log_masses = log_masses + exponents.sum(0)[:d, :d].trace()
        return Mixture(log_masses, self.origin + means * self.unit, columns * unit)

    @cached_property
    def law(self) -> Law:
        """Of z, followed by the powers of time."""
        return law_after(self._fine).in_turn()

    @cached_property
    def after(self) -> Mixture:
        return self._moved(self._fine, self.law)

    def coarse(self) -> Mixture:
        """`after`, by one Magnus step for two and a polynomial of one degree less."""
        exponents = self._exponents(_Scheme([0, 5], [0, 3, 5], [0, 1, 2, 4, 5]))
        return self._moved(exponents, law_after(exponents).in_turn())

    @torch.no_grad()
    def path(self, levels: int) -> tuple[Tensor, Tensor]:
        """The means [n, K, d] at 2^levels times in each exponential, and at the end. Also a bound
        [K, d] on their motion from one point to the next, from their speeds."""
        d, m = len(self.unit), self._start.shape[1]
        rates = pad(self._fine[..., : m + 1] * 2.0**-levels, (0, 0, 0, 1))  # of (state, 1)
        state, parts, speeds = pad(self._start, (0, 1), value=1.0), [], []
        for rate, power in zip(rates.mT, torch.linalg.matrix_exp(rates).mT):
            part = state
            for _ in range(levels):
                part, power = torch.cat([part, part @ power]), power @ power
            state = state @ power
            parts.append(part)
            speeds.append(torch.cat([part, state]) @ rate[:, :d])
        z = torch.cat([*parts, state])[:, :d].unflatten(0, (-1, len(state)))
        gaps = torch.cat(speeds).unflatten(0, (-1, len(state))).abs().amax(0)
        return self.origin + z * self.unit, gaps * self.unit

    @torch.no_grad()
    def cloud(self, path: Tensor, random: Randomness) -> Tensor:
        """Random points [2 K n, d] around a path [n, K, d], in the first shapes and the last."""
        centres = path.transpose(0, 1)
        shapes = _WIDER * torch.stack([self.before.columns, self.after.columns])
        return (centres + random.normal(path, 2, *centres.shape) @ shapes.mT).flatten(0, 2)
