"""The equation's right-hand side on a set of fibres."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchflow.control.state import Interval, Plan
from torchflow.equations.model import Terms
from torchflow.errors import Breakdown, UndefinedCoefficient
from torchflow.fields.expansion import rescaled
from torchflow.flows.motion import Pose
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.operators.operator import Operator, pull_back, with_walls
from torchflow.space.frames import Frame
from torchflow.space.line import Lines
from torchflow.tensor.fibres import Fibres
from torchflow.tensor.jets import Jets
from torchflow.tensor.train import Cores

Derivatives = tuple[Tensor, Tensor, Tensor]  # v [N], ∇v [d, N], C_m : ∇²v [M, N]


def _undefined(terms: Terms, x: Tensor) -> Tensor:
    """Where [N] a term is not finite, or an audit has found the diffusion indefinite."""
    total = terms.matrices.detach().sum().expand(len(x))
    for part in (terms.growth, terms.weights, None if terms.velocity is None else terms.velocity.T):
        if part is not None:
            total = total + torch.atleast_2d(part.detach()).sum(0)
    return ~total.isfinite() if terms.indefinite is None else ~total.isfinite() | terms.indefinite


class Dynamics:
    """Samples of v_t for trains on `lines`. Samples under `negligible` count as nothing."""

    def __init__(self, plan: Plan, lines: Lines, fibres: Fibres, interval: Interval) -> None:
        self.plan, self.model, self.lines, self.fibres = plan, plan.model, lines, fibres
        self.interval, self.negligible = interval, 3 * (plan.tol + plan.perturbation)
        self.in_flux_form = True  # until an audit shows otherwise
        self._audits = False  # every stage, once an audit has found a fault
        self._cached: tuple[float | None, Frame | None, list[Operator]] = None, None, []

    def fresh(self) -> "Dynamics":
        """The same, with no coefficient's values kept."""
        other = Dynamics(self.plan, self.lines, self.fibres, self.interval)
        other._audits = self._audits
        return other

    @cached_property
    def points(self) -> list[Tensor]:
        return self.fibres.coordinates([line.nodes for line in self.lines])

    @cached_property
    def _log_weights(self) -> tuple[Tensor, ...]:
        return self.fibres.by_group(self.fibres.log_weights([ln.basis.roots for ln in self.lines]))

    def operators(self, t: float, frame: Frame, audit: bool = False) -> list[Operator]:
        """One for each group. They are reused while neither the frame nor the equation changes."""
        t = clamp_inside(t, *self.interval, torch.finfo(frame.matrix.dtype).eps)
        key = None if self.model.autonomous else t
        if self._cached[0] != key or self._cached[1] is not frame:
            self._cached = None, None, []
            now = frame.matrix.new_tensor(t)
            self._cached = key, frame, [self._operator(now, frame, y, audit) for y in self.points]
        return self._cached[2]

    def _operator(self, t: Tensor, frame: Frame, y: Tensor, audit: bool) -> Operator:
        self.plan.clock.check()
        x = frame.place(y.T).contiguous()
        terms = self.model.terms(t, x, audit or self._audits)
        if audit:
            self.in_flux_form = self.in_flux_form and terms.conservative
            backward, diffusion = self.interval[1] < self.interval[0], self.model.diffusion
            if backward and diffusion and diffusion(t, x).any():
                raise Breakdown(
                    "backward time is ill-posed once there is diffusion", "Solve forward"
                )
        undefined = _undefined(terms, x)
        if (unsound := undefined if undefined.any() else None) is not None:
            self._audits = self._audits or terms.indefinite is not None
            # Stand-ins keep NaN out of the gradients; the rate there is set to zero later.
            stand_ins = torch.where(undefined[:, None], x[undefined.int().argmin()], x)
            terms = self.model.terms(t, stand_ins, False)
        return replace(with_walls(pull_back(terms, frame, y), self.lines, y), unsound=unsound)

    def derivatives(self, cores: Cores, operators: list[Operator]) -> Iterator[Derivatives]:
        jets = None
        for group, operator in zip(self.fibres.groups, operators, strict=True):
            if jets is None or not torch.equal(jets.matrices, operator.matrices):
                jets = Jets(
                    self.fibres, cores, [line.operators for line in self.lines], operator.matrices
                )
            yield jets.on(group)

    def source(
        self, index: int, operator: Operator, found: Derivatives, frame: Frame, log_scale: float
    ) -> Tensor:
        """The nonlinear term of one group. It needs true values, not weighted ones."""
        assert operator.source is not None
        log = log_scale - self._log_weights[index]
        u, gradient, curvatures = found
        if self.model.custom:
            gradient, curvatures = (
                rescaled((gradient, log), 0.0).T @ frame.matrix,
                rescaled((curvatures, log), 0.0),
            )
        rate = operator.source(rescaled((u, log), 0.0), gradient, curvatures)
        undefined = ~rate.isfinite()
        self._require_nothing(u, undefined)
        return rescaled((rate.masked_fill(undefined, 0.0), -log), 0.0)

    def _require_nothing(self, values: Tensor, where: Tensor) -> None:
        if (values.detach() * where).abs().max() > self.negligible:
            raise UndefinedCoefficient()

    def rate(
        self,
        cores: Cores,
        t: float,
        pose: Pose,
        log_scale: float,
        kept: list[Derivatives] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Samples of v and of v_t, for v = exp(log_scale) · cores. Derivatives go to `kept`."""
        operators, values, rates = self.operators(t, pose.frame), [], []
        for index, found in enumerate(self.derivatives(cores, operators)):
            self.plan.clock.check()
            operator = operators[index]
            rate = operator.apply(*found, pose.velocity(self.points[index]))
            if operator.source is not None:
                rate = rate + self.source(index, operator, found, pose.frame, log_scale)
            if operator.unsound is not None:
                self._require_nothing(found[0], operator.unsound)
                rate = rate.masked_fill(operator.unsound, 0.0)
            if kept is not None:
                kept.append(found)
            values.append(found[0])
            rates.append(rate)
        return torch.cat(values), torch.cat(rates)

    def linearized(
        self, t: float, frame: Frame, log_scale: float, kept: list[Derivatives]
    ) -> list[Operator]:
        """The operators without their wall terms, and with a user's own equation differentiated."""
        operators = [operator.bulk or operator for operator in self.operators(t, frame)]
        if not self.model.custom:
            return operators
        result = []
        for index, (operator, found) in enumerate(zip(operators, kept, strict=True)):
            with torch.enable_grad():
                u, gradient, curvatures = (part.detach().requires_grad_() for part in found)
                total = self.source(
                    index, operator, (u, gradient, curvatures), frame, log_scale
                ).sum()
                total = total + 0 * (u.sum() + gradient.sum() + curvatures.sum())
                growth, pull, weights = (
                    part.nan_to_num(0, 0, 0)
                    for part in torch.autograd.grad(total, (u, gradient, curvatures))
                )
            result.append(replace(operator, weights=weights, velocity=-pull, growth=growth))
        return result
