"""A model's whole right-hand side on one mesh, u_t = A(t) u + s(t) + R(t, u), and its adjoint.

Two things are added to the model. Off the solution's support the coefficients are tapered to their
size on it, so that they do not set the step. And a sponge takes what reaches a window's ends.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchflow.clock import check_time
from torchflow.control.state import Interval, Plan
from torchflow.deterministic import cumsum
from torchflow.equations.checks import affine_reaction
from torchflow.errors import Breakdown, UndefinedCoefficient
from torchflow.integrate.runge_kutta import clamp_inside
from torchflow.mesh.coefficients import Coefficients
from torchflow.mesh.mesh import Mesh
from torchflow.mesh.operator import Operator

_SPONGE = 0.5  # of the fastest local rate across a window's end: more would shorten the step
_HEADROOM = 1.15  # over the fastest rate on the support, so that the support has room to move
_TRIALS = 2048  # values of u, at the least, at which a reaction must prove linear


def reaction_at(plan: Plan, t: float, x: Tensor, u: Tensor, log_scale: float) -> Tensor:
    """R [N] for the plain values exp(log_scale) · u, in the same units."""
    model, scale = plan.model, math.exp(log_scale)
    assert model.reaction is not None
    arguments = (part.to(model.dtype) for part in (x.new_tensor(t), x, u * scale))
    rate = model.reaction(*arguments).double() / scale
    # If u itself has run away within a step, that step is at fault, and will be rejected.
    bound = torch.finfo(model.dtype).max ** 0.2
    if math.isfinite(rate.sum()) or not (u * scale).abs().max() < bound:
        return rate
    undefined = ~rate.isfinite()
    if (u * undefined).norm() > plan.tol * u.norm():
        raise Breakdown(
            "the reaction is non-finite (NaN or infinite) where the solution lives",
            "Check the reaction at that time",
        )
    return rate.masked_fill(undefined, 0.0)


@dataclass(frozen=True, eq=False)
class Damping:
    """Factors on the velocity and on the diffusion at each node, and the sponge's rate."""

    slowing: Tensor
    thinning: Tensor | None
    sponge: Tensor

    @staticmethod
    def of(mesh: Mesh, given: Coefficients, support: Tensor) -> Damping:
        slowing, thinning = (
            (_HEADROOM * (rate * support).max() / rate).nan_to_num_(1.0).clamp_max_(1)
            for rate in given.rates(mesh, local=False)
        )
        damping = Damping(slowing, None if given.uniform else thinning, torch.zeros_like(slowing))
        tapered = damping.applied(given)
        for k in mesh.windows:
            line, entry = mesh.lines[k], tapered.diffusion.get((k, k), 0.0)
            rate = tapered.velocity[k].abs() + entry * line.wavenumber / 2
            profile = mesh.spread(line.basis.sponge, k)  # type: ignore[arg-type]
            damping.sponge.addcmul_(rate, profile, value=_SPONGE * line.wavenumber)
        return damping

    def applied(self, given: Coefficients) -> Coefficients:
        diffusion = given.diffusion
        if self.thinning is not None:
            diffusion = {pair: entry * self.thinning for pair, entry in diffusion.items()}
        velocity = [part * self.slowing for part in given.velocity]
        return Coefficients(velocity, diffusion, given.growth - self.sponge)

    @cached_property
    def tapered(self) -> Tensor:
        """1 where the coefficients are not the model's own."""
        factors = self.slowing if self.thinning is None else self.slowing * self.thinning
        return (factors < 1).to(factors.dtype)


@dataclass(frozen=True, eq=False)
class Stage:
    """The linear part at one time, or at a batch of them."""

    given: Coefficients  # the model's own
    damping: Damping
    operator: Operator
    source: Tensor | None  # s
    undefined: Tensor | None  # the nodes at which the coefficients are, and count as zero

    @cached_property
    def drain(self) -> Tensor:
        """The rows [..., N] that give the rate at which open ends take mass."""
        mesh = self.operator.mesh
        return (self.damping.sponge * mesh.roots + self.operator.leak).flatten(-mesh.dimension)

    def losses(self, u: Tensor, times: list[float], values: Tensor) -> Tensor:
        """Those of `Snapshots` that follow u, by the trapezoidal rule."""
        rates = torch.cat([u[None], values]).flatten(-self.operator.mesh.dimension) * self.drain
        rates, spans = rates.sum(-1).view(len(rates), -1), u.new_tensor([0.0, *times]).diff().abs()
        return cumsum((rates[1:] + rates[:-1]) * spans[:, None] / 2)

    def require_defined(self, u: Tensor, tol: float) -> None:
        norms = self.operator.mesh.norms
        if self.undefined is not None and (norms(u * self.undefined) > tol * norms(u)).any():
            raise UndefinedCoefficient()


class MeshEquation:
    """For a solution that lives on the nodes where `support` is 1.

    It is `linear` if R is nil: a steady reaction that is affine in u counts toward A and s. It is
    `steady` if also A and s are `constant` in time. If the values have a `batch` axis, so have the
    coefficients: of the model's rows, or of size 1.
    """

    def __init__(
        self,
        plan: Plan,
        mesh: Mesh,
        support: Tensor,
        batch: bool = False,
        known: Stage | None = None,
    ) -> None:
        self.plan, self.mesh, self.support, model = plan, mesh, support, plan.model
        self.batch = batch
        self._affine: tuple[Tensor, Tensor] | None = None
        if model.autonomous and model.reaction and not batch:
            x = mesh.points.to(model.dtype)
            if found := affine_reaction(model, x.new_zeros(()), x.repeat(_TRIALS // len(x) + 1, 1)):
                rate, source = (part[: len(x)].double().view(mesh.shape) for part in found)
                self._affine = rate, source * mesh.roots
        self.linear = model.linear or self._affine is not None
        self.steady, self.constant = model.autonomous and self.linear, model.autonomous
        self._known = None if known is None else (0.0, known)  # the stage of an autonomous model

    def inside(self, t: float, interval: Interval) -> float:
        return clamp_inside(t, *interval, torch.finfo(self.plan.model.dtype).eps)

    def at(self, t: float, interval: Interval) -> Stage:
        """With a damping of its own."""
        t = self.inside(t, interval)
        if self._known is None or not (self.plan.model.autonomous or self._known[0] == t):
            self._known = t, self._stage(self.mesh.like.new_tensor(t), interval, None)
        return self._known[1]

    def later(self, first: Stage, times: Sequence[float], interval: Interval) -> Stage:
        """At a batch of times in a step, with the damping of its `first` stage."""
        if self.plan.model.autonomous:
            return first
        t = self.mesh.like.new_tensor([self.inside(t, interval) for t in times])
        return self._stage(t, interval, first.damping)

    def _stage(self, t: Tensor, interval: Interval, damping: Damping | None) -> Stage:
        mesh, model = self.mesh, self.plan.model
        check_time()
        if self.batch:
            values = model.by_member(t, mesh.points[None])
        else:
            values = model.values(t, mesh.points.expand(*t.shape, -1, -1))
        given = Coefficients.in_frame(values.zeroed(), mesh.frame.matrix, mesh.shape)
        if interval[1] < interval[0] and given.diffusion:
            raise Breakdown("backward time is ill-posed once there is diffusion", "Solve forward")
        damping = damping or Damping.of(mesh, given, self.support)
        operator = Operator(mesh, damping.applied(given), model.density)
        if (undefined := values.undefined) is not None:
            undefined = undefined.unflatten(-1, mesh.shape)
            undefined = undefined.any(0) if t.ndim else undefined
        source = operator.inflow
        if self._affine is not None:
            operator, fed = operator.with_growth(self._affine[0]), self._affine[1]
            source = source if not fed.any() else fed if source is None else source + fed
        return Stage(given, damping, operator, source, undefined)

    def reaction(self, t: float, u: Tensor, log_scale: float) -> Tensor:
        """R for the stored values exp(log_scale) · u, in the same units."""
        mesh, plain = self.mesh, (u / self.mesh.roots).reshape(-1, self.mesh.size).T
        x = mesh.points[:, None].expand(-1, plain.shape[1], -1).flatten(0, 1)
        rate = reaction_at(self.plan, t, x, plain.flatten(), log_scale)
        return rate.view(mesh.size, -1).T.reshape(u.shape).contiguous() * mesh.roots

    def growth(self, t: float, u: Tensor, log_scale: float) -> Tensor:
        """∂R/∂u, by a difference."""
        roots, axes = self.mesh.roots, tuple(range(-self.mesh.dimension, 0))
        peaks = (u / roots).abs().amax(axes, keepdim=True)
        step = torch.finfo(self.plan.model.dtype).eps ** 0.5 * peaks * roots
        return (self.reaction(t, u + step, log_scale) - self.reaction(t, u, log_scale)) / step


class Adjoint(MeshEquation):
    """λ_s = (A + ∂R/∂u)ᵀ λ in the time s = −t. Unless the `forward` equation is linear, `growth`
    gives ∂R/∂u at a time t. The `plan` may have a tolerance of its own."""

    def __init__(
        self, plan: Plan, forward: MeshEquation, growth: Callable[[float], Tensor] | None = None
    ) -> None:
        self.plan, self.mesh, self._forward, self._growth = plan, forward.mesh, forward, growth
        self.linear, self.steady, self._known = True, forward.steady, None
        self.batch, self.constant = forward.batch, forward.steady

    def _transposed(self, stage: Stage, times: float | Sequence[float]) -> Stage:
        operator = stage.operator
        if self._growth is not None:
            growth = self._growth
            operator = operator.with_growth(
                torch.stack([*map(growth, times)]) if isinstance(times, Sequence) else growth(times)
            )
        return replace(stage, operator=operator.T, source=None, undefined=None)

    def at(self, t: float, interval: Interval) -> Stage:
        if self._known is None or not (self.steady or self._known[0] == t):
            stage = self._forward.at(-t, (-interval[1], -interval[0]))
            self._known = t, self._transposed(stage, -t)
            self._first = stage
        return self._known[1]

    def later(self, first: Stage, times: Sequence[float], interval: Interval) -> Stage:
        times, interval = [-t for t in times], (-interval[1], -interval[0])
        return self._transposed(self._forward.later(self._first, times, interval), times)
