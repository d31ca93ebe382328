"""The data of a field."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchflow.fields.mixture import Mixture
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.line import Line
from torchflow.tensor.rounding import round_train
from torchflow.tensor.tangent import TangentSpace, follow
from torchflow.tensor.train import Train, add, log_norm

# A function of points [N, d] whose values [N] come as (m, s), meaning m · exp(s).
Target = Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True, eq=False)
class Expansion:
    """A canonical train on a chart, right to about the relative L² error `tol`.

    A `padded` train also holds directions below `tol`, which its derivatives need.
    """

    train: Train
    chart: Chart
    tol: float
    padded: bool = False
    mixture: Mixture | None = None  # that it was fitted to: a hint, to be checked before use

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        y, log_factor = self.chart.frame.locate(x)
        mantissa, log = self.chart.values(self.train, y)
        return mantissa, log + log_factor

    def in_frame(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.chart.values(self.train, y)

    @cached_property
    def zero(self) -> bool:
        return not self.train.cores[0].any()

    @cached_property
    def outline(self) -> Chart:
        """A chart with the same domains, pieces and kind of frame, which needs no train."""
        return self.chart

    @cached_property
    def log_norm(self) -> float:
        """Of the L² norm, if the frame is affine."""
        return self.train.log_scale + self.chart.log_volume / 2

    @cached_property
    def log_mass(self) -> float:
        """log |∫ u dx|."""
        return self.chart.log_mass(self.train)

    def profiles(self) -> list[Tensor]:
        """For each axis, the matrix [n, m] by which `space.resolution` judges its line."""
        return TangentSpace(self.train).profiles

    def with_lines(self, lines: Iterable[Line]) -> Expansion:
        """The same cores, read on other lines."""
        return replace(self, chart=Chart(tuple(lines), self.chart.frame))

    def with_frame(self, frame: Frame) -> Expansion:
        """The same cores, read in another frame."""
        return replace(self, chart=Chart(self.chart.lines, frame))

    def scaled(self, log_factor: float) -> Expansion:
        return replace(self, train=self.train.scaled(log_factor))

    def detach(self) -> Expansion:
        return replace(self, train=self.train.detach())

    def to(self, like: Tensor) -> Expansion:
        """With the dtype and device of `like`."""
        tol = max(self.tol, 10 * torch.finfo(like.dtype).eps)
        return replace(self, train=self.train.to(like), chart=self.chart.to(like), tol=tol)

    def trimmed(self) -> Train:
        """The train at its true ranks."""
        if not self.padded:
            return self.train
        return follow(self.train, self._without_padding())

    def _without_padding(self) -> Train:
        # All of the padding may lie at one bond.
        return round_train(self.train, self.tol * math.sqrt(max(self.chart.dimension - 1, 1))).train

    def amplified(self, size: float) -> Expansion:
        """The padding raised to the relative `size`, so that a coarser truncation keeps it."""
        if not self.padded or size <= 3 * self.tol:
            return self
        core = self._without_padding()
        padding = add([self.train.detach(), core], [1.0, -1.0])
        share = math.exp(log_norm(padding) - core.log_scale)
        if share < 1e3 * core.eps:
            return self
        factor = size / share
        raised = round_train(add([core, padding], [1.0, factor]), 16 * factor * core.eps).train
        return replace(self, train=follow(self.train, raised), tol=size)


def log_magnitude(values: tuple[Tensor, Tensor]) -> Tensor:
    """log |m · exp(s)|, detached."""
    return (values[0].abs().log() + values[1]).detach()


def rescaled(values: tuple[Tensor, Tensor], log_scale: Tensor | float) -> Tensor:
    """m · exp(s − log_scale), with no overflow where m is tiny or zero."""
    mantissa, log = values
    size = mantissa.detach().abs()
    nil = size < torch.finfo(size.dtype).tiny ** 0.9
    size = torch.where(nil, 1.0, size)
    exponent = log + size.log() - log_scale
    return mantissa / size * torch.where(nil, exponent.clamp_max(0), exponent).exp()


def misfits(guess: tuple[Tensor, Tensor], truth: tuple[Tensor, Tensor]) -> Tensor:
    """|guess − truth| / ‖truth‖ at each point, or zeros if the truth is zero at all of them."""
    top = log_magnitude(truth).max()
    if top == -math.inf:
        return torch.zeros_like(truth[0])
    values = rescaled(truth, top)
    return (rescaled(guess, top) - values).abs() / values.norm()
