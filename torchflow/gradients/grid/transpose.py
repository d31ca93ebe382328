"""The adjoint of the dense engine's operator, in the inner product of the mesh's quadrature.

Autograd transposes the engine's own products, so walls and sponges need no second account.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchflow.control.state import Interval, Plan
from torchflow.engines.dense import runge_kutta
from torchflow.engines.dense.integrator import Integrator, Request
from torchflow.engines.dense.operator import Operator

Growth = Callable[[Operator, float], Tensor]  # ∂R/∂u along the solution, at a time


class _TransposedProduct:
    def __init__(
        self, product: Callable[[Tensor], Tensor], weights: Tensor | None, open: Tensor | None
    ) -> None:
        self._product, self._weights, self._open = product, weights, open
        self._graph: tuple[Tensor, Tensor] | None = None

    def __call__(self, values: Tensor, out: Tensor | None = None) -> Tensor:
        with torch.inference_mode(False):
            weighted = values.clone() if self._weights is None else values * self._weights
            if self._graph is None or self._graph[0].shape != values.shape:
                with torch.enable_grad():
                    u = torch.zeros_like(weighted, requires_grad=True)
                    self._graph = u, self._product(u)
            (result,) = torch.autograd.grad(self._graph[1], self._graph[0], weighted, True)
        result = result if self._weights is None else result / self._weights
        result = result if self._open is None else result * self._open
        return result if out is None else out.copy_(result)


class Transposed(Operator):
    def __init__(self, forward: Operator, growth: Tensor | None) -> None:
        vars(self).update(vars(forward), _balanced={})
        vars(self).pop("linear", None)
        self.forward, self._rate, self.inflow = forward, growth, None
        # A preconditioner reads these: the adjoint carries values against a density's flow.
        model = copy(forward.plan.model)
        model.density = not model.density
        self.plan, self.velocity = replace(forward.plan, model=model), -forward.velocity

    def _product(
        self, dtype: torch.dtype, without: int | None = None, balanced: bool = False
    ) -> Any:
        with torch.inference_mode(False):
            product = self.forward._product(dtype, without, balanced)
            # Where u is prescribed nothing can change, and the adjoint stays zero.
            open = None if self.open is None else self.open.to(dtype)
            return _TransposedProduct(
                product, None if balanced else self.mesh.weights.to(dtype), open
            )

    def folded(self, rate: Tensor, source: Tensor) -> Operator:
        return Transposed(self.forward.folded(rate, torch.zeros_like(source)), None)

    def growth(self, u: Tensor, log_scale: float) -> Tensor:
        assert self._rate is not None
        return self._rate

    def __call__(self, u: Tensor, log_scale: float) -> Tensor:
        return self.linear(u) if self._rate is None else self.linear(u) + self._rate * u


class Backward(Integrator):
    """Of the adjoint equation, whose time is −t."""

    def __init__(self, plan: Plan, forward: Integrator, growth: Growth | None) -> None:
        super().__init__(plan, forward.mesh, forward.support)
        self._forward, self._growth = forward, growth
        self._known: tuple[float, Transposed] | None = None

    def operator(self, t: float, interval: Interval) -> Operator:
        if self._known is None or not (self.steady or self._known[0] == t):
            forward = self._forward.operator(-t, (-interval[1], -interval[0]))
            growth = None if self._growth is None else self._growth(forward, -t)
            self._known = t, Transposed(forward, growth)
        return self._known[1]

    def _rate(self, operator: Operator, asked: Request) -> runge_kutta.Rate:
        return lambda t, values: self.operator(t, asked.interval)(values, 0.0)
