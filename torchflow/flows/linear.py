"""Linear frames y = Γ x with Γ' = Σ Γ, as in Dektor and Venturi."""

from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from torchflow.equations.model import Model
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting.approximation import Effort
from torchflow.flows.base import Flow, Situation, steppable
from torchflow.flows.closure import Closure
from torchflow.flows.motion import Motion, Pose
from torchflow.flows.turning import Turning
from torchflow.flows.variational import MANIFOLD_TOL, NormalEquations, least_normal, stacked
from torchflow.space.chart import Chart
from torchflow.tensor.cross import rebuild
from torchflow.tensor.train import Cores, along, gram

_COSTS = ("total", "normal")
_GROUPS = ("GL", "SL", "SO")
_COARSER = 1e3  # than a frame's accuracy, so about 10 tol: what the system's trains may drop


def linear_directions(chart: Chart, cores: Cores, origin: Tensor) -> Cores:
    """The d² trains (y_j − origin_j) ∂_i v as a batch, row by row."""
    d, batch = chart.dimension, []
    for k, (line, core) in enumerate(zip(chart.lines, cores, strict=True)):
        y, slope = (line.nodes - origin[k])[:, None], along(line.derivative, core)
        variants = core, y * core, slope, y * slope
        batch.append(
            torch.stack([variants[(j == k) + 2 * (i == k)] for i, j in product(range(d), repeat=2)])
        )
    return batch


def rate_train(situation: Situation, rate: Tensor, tol: float = 1e-10) -> Cores:
    """A sampled rate, as a batch of one train."""
    fit = rebuild(situation.fibres, rate, tol * float(rate.norm()), rough=True)
    return [core[None] for core in fit.cores]


def _algebra(group: str, like: Tensor) -> Tensor:
    """An orthonormal basis [d², Q] of the group's generators."""
    d = len(like)
    units = torch.diag(like.new_ones(d * d)).view(d, d, d * d)
    if group == "GL":
        return units.flatten(0, 1)
    i, j = torch.triu_indices(d, d, 1, device=like.device)
    if group == "SO":
        return (units[i, j] - units[j, i]).T / 2**0.5
    diagonal = units.diagonal()
    return torch.cat([units[i, j].T, units[j, i].T, torch.linalg.qr(diagonal.diff(dim=1)).Q], 1)


def _following(situation: Situation, basis: Tensor, operator: bool) -> tuple[Tensor, Tensor]:
    """The Σ [d²] that follows the drift's linear part, and v_t [N] in that frame. If asked, it
    holds a nonlinear `operator` still instead, where some frame can."""
    model, chart = situation.model, situation.chart
    if model.drift is None:
        return torch.zeros_like(basis[:, 0]), situation.rate
    generator = None
    if operator and not model.structure.affine:
        turning = Turning.of(situation)
        generator = turning.start.generator if turning.exact else None
    if generator is None:
        generator = -Closure(situation).linear_part()[0].nan_to_num(0, 0, 0)
    prior = basis @ (generator.flatten() @ basis)
    return prior, situation.rate_in(Pose(chart.frame, prior.view_as(generator), 0 * chart.like))


def _least_normal(situation: Situation, basis: Tensor) -> Tensor:
    """Σ [d²] for the normal cost. That cannot see a stretch, and one that does not commute with the
    turn would spoil it within a step. So stretches are left to the operator."""
    chart, (prior, left) = situation.chart, _following(situation, basis, operator=True)
    directions = linear_directions(chart, situation.space.right, 0 * chart.like)
    batch = stacked([directions, rate_train(situation, left)])
    return prior + least_normal(batch, situation.space, basis)


def _least_total(situation: Situation, basis: Tensor) -> Tensor:
    """Σ [d²] for the total cost, which v's weakest directions hardly change."""
    chart, tol = situation.chart, min(MANIFOLD_TOL, _COARSER * situation.accuracy)
    directions = linear_directions(chart, situation.space.leading(tol), 0 * chart.like)
    matrix = gram(directions)
    system = NormalEquations(matrix, matrix.diagonal(), basis)
    prior, left = (0.0, situation.rate) if system.regular else _following(situation, basis, False)
    return prior + system.solve(gram(directions, rate_train(situation, left, tol))[:, 0])


class LinearFlow(Flow):
    """Σ minimises ‖v_t‖ (`cost="total"`), or the part of v_t that would raise the rank
    (`"normal"`), over all matrices (`group="GL"`), those that keep volume (`"SL"`) or
    rotations (`"SO"`). Where the cost cannot tell, Σ follows the drift's linear part."""

    name = "linear"
    needs_free_axes = True
    max_dimension = 32  # the system has d⁴ entries

    def __init__(self, cost: str = "total", group: str = "GL") -> None:
        for label, value, valid in (("cost", cost, _COSTS), ("group", group, _GROUPS)):
            if value not in valid:
                raise ValueError(f"{label} must be one of {valid}, got {value!r}")
        self.cost = cost
        self.group = group

    def __repr__(self) -> str:
        return f"LinearFlow(cost={self.cost!r}, group={self.group!r})"

    def prepare(
        self, start: Expansion, model: Model, t: float, tol: float, effort: Effort
    ) -> Expansion:
        start = steppable(start, effort)
        matrix = start.chart.frame.matrix
        identity = torch.diag(torch.ones_like(matrix[0]))
        if self.group == "SO" and not torch.allclose(matrix.T @ matrix, identity, atol=1e-8):
            return super().prepare(start, model, t, tol, effort)
        chart = start.chart.linearized()
        if self.group == "SL":
            size = torch.full_like(matrix[0], chart.frame.log_volume / chart.dimension).exp()
            chart = chart.relabelled(size, 0 * size)
        return replace(start, chart=chart)

    def motion(self, situation: Situation) -> Motion:
        chart, zero = situation.chart, torch.zeros_like(situation.chart.like)
        d, basis = chart.dimension, _algebra(self.group, zero)
        if not basis.shape[1]:
            return super().motion(situation)
        least = _least_normal if self.cost == "normal" else _least_total
        return Motion(Pose(chart.frame, least(situation, basis).view(d, d), zero), self._constrain)

    def continued(self, situation: Situation, recent: Pose) -> Motion:
        return Motion(replace(recent, frame=situation.chart.frame), self._constrain)

    def _constrain(self, matrix: Tensor) -> Tensor:
        if self.group == "SO":
            left, _, right = torch.linalg.svd(matrix)
            return left @ right
        if self.group == "SL":
            return matrix * (-torch.linalg.slogdet(matrix).logabsdet / len(matrix)).exp()
        return matrix
