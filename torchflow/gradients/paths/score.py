"""∇ log u of a train at many points."""

import torch
from torch import Tensor

from torchflow.calculus import pull, tracked
from torchflow.fields.expansion import Expansion
from torchflow.fields.statistics import closed_form, integrals
from torchflow.tensor.train import magnitude

_TINY = 1e-30


class Score:
    """Where the train is only noise, it goes over to that of a Gaussian with the same moments.

    Single precision is ample beside sampling noise, and twice as fast.
    """

    def __init__(self, u: Expansion) -> None:
        chart = u.chart.standardized()
        u = Expansion(u.train, chart, u.tol)
        self._frame, self._tol = chart.frame.like(chart.like.double()), u.tol
        self._chart, self._cores = chart.to(chart.like.float()), []
        self._level = 0.0  # the log of what the cores were divided by
        for line, core in zip(chart.lines, u.train.cores, strict=True):
            both = line.basis.analysis @ torch.stack([core, line.derivative @ core])
            self._cores.append((both / (size := magnitude(core))).mT.flatten(0, 2).float())
            self._level += float(size.log())
        self._ranks = u.train.ranks
        mean, covariance = (part.double() for part in integrals.frame_moments(u))
        self._open = mean.new_tensor([line.basis.kind != "periodic" for line in chart.lines])
        mask = self._open[:, None] * self._open
        self._mean = mean
        self._precision = torch.linalg.inv(covariance * mask + torch.diag(1 - self._open)) * mask
        self._ends = torch.stack([line.nodes[[0, -1]] for line in chart.lines]).T.double()
        self._sign = float(chart.mass(u.train)[0].sign())
        self._exact, self.center = closed_form.is_gaussian(u), self._frame.place(mean[None])
        columns = self._frame.columns
        self.factor = torch.linalg.cholesky(columns @ covariance @ columns.T)  # in x, if affine

    def _of_train(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The score in y [N, d], and the train's value over its noise [N]."""
        left, kept, logs = y.new_ones(1, len(y)), [], y.new_full((len(y),), self._level)
        for core, rank, modes in zip(self._cores, self._ranks, self._chart.modes(y), strict=False):
            modes = modes.T
            slices = (core @ modes).view(2, rank, -1, len(y))
            both = (slices * left[:, None]).sum(1)
            size = both[0].abs().amax(0).clamp_min_(_TINY)
            left = both[0] / size
            logs += size.log() - modes.square().mean(0).clamp_min_(_TINY).log_() / 2
            kept.append((slices[0], both))
        right, slopes = y.new_ones(1, len(y)), []
        for slices, both in reversed(kept):
            value, slope = (both * right).sum(1)
            slopes.append(slope / value)
            right = (slices * right).sum(1)
            right /= right.abs().amax(0).clamp_min_(_TINY)
        return torch.stack(slopes[::-1], 1), self._sign * left[0] * logs.exp() / self._tol

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The score [N, d], and how far it can be trusted [N], from 0 to 1."""
        with torch.set_grad_enabled(not self._frame.affine):
            points = x if self._frame.affine else tracked(x)
            located = self._frame.locate(points)[0]
        y = located.detach()
        score, trust = (self._mean - y) @ self._precision, torch.ones_like(y[:, 0])
        if not self._exact:
            slopes, height = self._of_train(y.float())
            trust = 1 - 1 / (1 + height.nan_to_num(0.0).clamp_min(0).double() ** 2)
            trust *= (((y - y.clamp(*self._ends)) * self._open) == 0).all(1)
            score = score.lerp(slopes.nan_to_num_(0, 0, 0).double(), trust[:, None])
        if self._frame.affine:
            return score @ self._frame.matrix, trust
        return pull(located, points, score, False), trust
