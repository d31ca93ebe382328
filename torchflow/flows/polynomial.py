"""Curved frames Γ x + b = y + p(y), with p triangular, moved by the variational principle."""

from dataclasses import replace

import torch
from torch import Tensor

from torchflow.equations.model import Model
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting.approximation import Effort
from torchflow.fields.fitting.reframing import widths_of
from torchflow.flows.base import Flow, Situation, steppable
from torchflow.flows.linear import rate_train
from torchflow.flows.motion import Motion, Pose
from torchflow.flows.variational import minimiser, stacked, steadied
from torchflow.space.chart import Chart
from torchflow.space.frames import PolynomialFrame

_POWERS = 2  # quadratic and cubic bends


class PolynomialFlow(Flow):
    """The velocity minimises the normal cost. The total cost bends the frame to still the core of
    the solution, and folds its tails."""

    name = "polynomial"
    follows = True
    needs_free_axes = True
    max_dimension = 8

    def prepare(
        self, start: Expansion, model: Model, t: float, tol: float, effort: Effort
    ) -> Expansion:
        if model.custom:
            raise ValueError("flow='polynomial' cannot carry a user's own Equation; use 'affine'")
        start = steppable(start, effort, curved=True)
        if not start.chart.frame.affine:
            return start
        # Bends are powers of y, so y should be centred on the solution and of its size.
        centres, widths = widths_of(start)
        chart = start.chart.relabelled(1 / widths, -centres / widths)
        frame, d = chart.frame, chart.dimension
        bent = PolynomialFrame(frame.matrix, frame.offset, frame.offset.new_zeros(d, d, _POWERS))
        return replace(start, chart=Chart(chart.lines, bent))

    def motion(self, situation: Situation) -> Motion:
        frame, d = situation.chart.frame, situation.chart.dimension
        assert isinstance(frame, PolynomialFrame)
        y, gradient = torch.cat(situation.points, 1).T, torch.cat(situation.gradients, 1).T
        pulled = (gradient[:, :, None] * frame.straighten(y)).sum(1).T  # ∇v with respect to z
        powers = [-(y.T ** (m + 2)) for m in range(frame.bends.shape[2])]
        factors = torch.cat([(y + frame.bend(y)).T, torch.ones_like(y.T[:1]), *powers])
        options = [self._allowed(upper, frame) for upper in self._orders(frame)]
        used = torch.stack(options).any(0)
        rates = [pulled[i] * factors[j] for i, j in used.nonzero().tolist()]
        batch = stacked(
            [rate_train(situation, rate) for rate in (*rates, situation.values, situation.rate)]
        )
        total, cost = steadied(batch, situation.space)
        masks = (torch.cat([allowed[used], allowed.new_ones(1)]) for allowed in options)
        solutions = (minimiser(total, cost, torch.diag(mask.to(y))[:, mask]) for mask in masks)
        best = max(solutions, key=lambda s: float(s @ total[:-1, -1]))
        velocity = torch.zeros_like(used, dtype=y.dtype).masked_scatter(used, best[:-1])
        bend_rates = velocity[:, d + 1 :].unflatten(1, (-1, d)).transpose(1, 2)
        return Motion(Pose(frame, velocity[:, :d], velocity[:, d], bend_rates))

    @staticmethod
    def _orders(frame: PolynomialFrame) -> list[bool]:
        """Whether earlier axes bend along later ones: both are open until the frame has bent."""
        pattern = frame.bends.abs().sum(2)
        return [bool(pattern.triu().any())] if pattern.any() else [True, False]

    @staticmethod
    def _allowed(upper: bool, frame: PolynomialFrame) -> Tensor:
        """Which factors [d, d + 1 + powers · d] may move each z_i."""
        ones = torch.ones_like(frame.matrix, dtype=torch.bool)
        triangle = ones.triu(1) if upper else ones.tril(-1)
        return torch.cat([ones, ones[:, :1], *[triangle] * frame.bends.shape[2]], 1)
