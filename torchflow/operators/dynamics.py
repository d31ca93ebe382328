"""The equation's right-hand side on a set of fibres."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchflow.calculus import by_point
from torchflow.clock import check_time
from torchflow.control.state import Interval, Plan
from torchflow.equations.model import Terms
from torchflow.equations.timeline import same
from torchflow.errors import Breakdown, UndefinedCoefficient
from torchflow.fields.expansion import rescaled
from torchflow.flows.motion import Pose
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.operators.operator import Operator, pull_back, with_walls
from torchflow.space.bases import Fourier
from torchflow.space.frames import Frame
from torchflow.space.line import Line, Lines
from torchflow.tensor.fibres import Fibres
from torchflow.tensor.jets import Jets
from torchflow.tensor.train import Cores

# Of each line's length: points that move less stay about where an audit has seen the coefficients.
NEAR = 0.03
_FFT_POINTS = 64  # from which a transform is faster than a matrix, if the count has small factors
_MARKERS = 64  # points that show how far a frame has moved, and whether a coefficient has changed
_UNIFORM = 1e-3  # of tol: the most that a growth which counts as uniform may err by, in the run

Derivatives = tuple[Tensor, Tensor, Tensor]  # v [N], ∇v [d, N], C_m : ∇²v [M, N]


def _derivatives(line: Line) -> Tensor:
    """As `Jets` takes them."""
    if not (isinstance(line.basis, Fourier) and line.n >= _FFT_POINTS and line.n % 8 == 0):
        return line.operators
    k = line.basis.wavenumbers[1::2] / line.scale
    first = torch.nn.functional.pad(k, (1, 0)) * 1j
    return torch.stack([first, first * first])


def _undefined(terms: Terms, x: Tensor) -> Tensor | None:
    """Where [N] a term is not finite, or an audit has found the diffusion indefinite, if at all."""
    velocity = None if terms.velocity is None else terms.velocity.T
    parts = [part.detach() for part in (terms.growth, terms.weights, velocity) if part is not None]
    total, indefinite = terms.matrices.detach().sum(), terms.indefinite
    if math.isfinite(sum(float(part.sum()) for part in (total, *parts))):
        return indefinite if indefinite is not None and indefinite.any() else None
    total = sum((torch.atleast_2d(part).sum(0) for part in parts), total.expand(len(x)))
    return ~total.isfinite() if indefinite is None else ~total.isfinite() | indefinite


@dataclass(frozen=True)
class _Audit:
    """Where an audit took place: a few of its points [d, P], as x and as y."""

    t: Tensor
    x: Tensor
    y: Tensor
    lengths: Tensor  # [d, 1], of the lines
    coefficients: dict[str, Tensor]  # at x


class Dynamics:
    """Samples of v_t for trains on `lines`. Samples under `negligible` count as nothing."""

    def __init__(self, plan: Plan, lines: Lines, fibres: Fibres, interval: Interval) -> None:
        self.plan, self.model, self.lines, self.fibres = plan, plan.model, lines, fibres
        self.interval, self.negligible = interval, 3 * (plan.tol + plan.perturbation)
        self.in_flux_form = True  # until an audit shows otherwise
        self._audits = False  # every stage, once an audit has found a fault
        self._audit: _Audit | None = None
        # For each group, the terms that stay as they are, if none of them needs a derivative.
        self._plain: dict[int, Terms] = {}
        self._cached: list[tuple[float | None, Frame, list[Operator]]] = []

    def fresh(self) -> "Dynamics":
        """The same, with no coefficient's values kept."""
        other = Dynamics(self.plan, self.lines, self.fibres, self.interval)
        other._audits = self._audits
        return other

    @cached_property
    def points(self) -> list[Tensor]:
        return self.fibres.coordinates([line.nodes for line in self.lines])

    @cached_property
    def _derivatives(self) -> list[Tensor]:
        return list(map(_derivatives, self.lines))

    @cached_property
    def _log_weights(self) -> tuple[Tensor, ...]:
        return self.fibres.by_group(self.fibres.log_weights([ln.basis.roots for ln in self.lines]))

    def operators(self, t: float, frame: Frame, audit: bool = False) -> list[Operator]:
        """One for each group. They are reused while neither the frame nor the equation changes."""
        t = clamp_inside(t, *self.interval, torch.finfo(frame.matrix.dtype).eps)
        key = None if self.model.autonomous else t
        for known in self._cached:
            if known[0] == key and known[1] is frame:
                return known[2]
        # A fixed step's end is the next one's start, though an error estimate may come between.
        self._cached = self._cached[-1:] if self.plan.dt else []
        now, groups = frame.matrix.new_tensor(t), range(len(self.points))
        near = bool(self._plain) and not torch.is_grad_enabled() and self.moved(frame) < NEAR
        found = [self._operator(now, frame, index, audit, near) for index in groups]
        self._cached.append((key, frame, found))
        if audit and frame.affine and (self._plain or self.plan.dt):
            self._audit = self._marked(now, frame)
        return found

    def _marked(self, t: Tensor, frame: Frame) -> _Audit:
        stride = sum(self.fibres.sizes) // (_MARKERS + len(self.lines)) | 1
        y = torch.cat([part[:, ::stride] for part in self.points], 1)
        x = frame.place(y.T).contiguous()
        lengths = torch.stack([line.nodes[-1:] - line.nodes[:1] for line in self.lines])
        values = self.model.coefficients(t, x) if self.plan.dt else {}
        return _Audit(t, x.T, y, lengths, {name: part.clone() for name, part in values.items()})

    def moved(self, frame: Frame) -> float:
        """How far the points are from where they were audited, as a share of the lines' lengths."""
        if (audit := self._audit) is None:
            return math.inf
        shifts = torch.addmm(frame.offset.unsqueeze(1) - audit.y, frame.matrix, audit.x)
        return float(shifts.div_(audit.lengths).abs_().max())

    def unchanged(self) -> bool:
        """Whether the coefficients give what they gave in the audit."""
        audit = self._audit
        return bool(audit and same(audit.coefficients, self.model.coefficients(audit.t, audit.x.T)))

    def _audited(self, t: Tensor, x: Tensor, index: int) -> Terms:
        model, terms = self.model, self.model.terms(t, x, True)
        self.in_flux_form = self.in_flux_form and terms.conservative
        if self.interval[1] < self.interval[0] and model.diffusion and model.diffusion(t, x).any():
            raise Breakdown("backward time is ill-posed once there is diffusion", "Solve forward")
        if model.autonomous and model.linear and terms.carried is terms.velocity:
            low, high = map(float, (0, 0) if terms.growth is None else terms.growth.aminmax())
            if (high - low) * self.plan.duration < _UNIFORM * self.plan.tol:
                self._plain[index] = Terms(terms.matrices, growth=x.new_tensor((low + high) / 2))
        return terms

    def _revalued(self, t: Tensor, x: Tensor, plain: Terms) -> Terms:
        """From the coefficients' values alone, which cost a third as much as with derivatives."""
        assert self.model.drift is not None
        drift, matrices, weights = self.model.drift(t, x), plain.matrices, None
        if self.model.diffusion and callable(self.model.diffusion.given):
            noise = self.model.diffusion.without_divergence(t, x)
            matrices, weights = noise.matrices, noise.weights
        return Terms(matrices, weights, drift, plain.growth, drift)

    def _operator(self, t: Tensor, frame: Frame, index: int, audit: bool, near: bool) -> Operator:
        check_time()
        y = self.points[index]
        x = by_point(frame.place(y.T).T)
        if audit:
            terms = self._audited(t, x, index)
        elif near and index in self._plain and not self._audits:
            terms = self._revalued(t, x, self._plain[index])
        else:
            terms = self.model.terms(t, x, self._audits)
        if (unsound := _undefined(terms, x)) is not None:
            self._audits = self._audits or terms.indefinite is not None
            # Stand-ins keep NaN out of the gradients; the rate there is set to zero later.
            stand_ins = torch.where(unsound[:, None], x[unsound.int().argmin()], x)
            terms = self.model.terms(t, stand_ins, False)
        return replace(with_walls(pull_back(terms, frame, y), self.lines, y), unsound=unsound)

    def derivatives(self, cores: Cores, operators: list[Operator]) -> Iterator[Derivatives]:
        jets = None
        for group, operator in zip(self.fibres.groups, operators, strict=True):
            if jets is None or not torch.equal(jets.matrices, operator.matrices):
                jets = Jets(self.fibres, cores, self._derivatives, operator.matrices)
            yield jets.on(group)

    def source(
        self, index: int, operator: Operator, found: Derivatives, frame: Frame, log_scale: float
    ) -> Tensor:
        """The nonlinear term of one group. It needs true values, not weighted ones."""
        assert operator.source is not None
        log = log_scale - self._log_weights[index]
        u, gradient, curvatures = found
        if self.model.custom:
            gradient = rescaled((gradient, log), 0.0).T @ frame.matrix
            curvatures = rescaled((curvatures, log), 0.0)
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
            check_time()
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
        return (values[0], rates[0]) if len(rates) == 1 else (torch.cat(values), torch.cat(rates))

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
