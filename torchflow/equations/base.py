"""The base class of equations, which is also how users write their own."""

from collections.abc import Callable
from copy import copy
from typing import Any

import torch
from torch import Tensor, nn

from torchflow.calling import check_signature
from torchflow.equations.coefficients import PerPoint
from torchflow.equations.diffusion import symmetric_basis
from torchflow.equations.model import Model, Terms

Signature = tuple[str, Callable[..., Any], tuple[str, ...]]  # a name, a callable, what it must take


class Equation(nn.Module):
    """u_t = forward(t, x, u, gradient, hessian). Subclass it and write `forward`."""

    def forward(self, t: Tensor, x: Tensor, u: Tensor, gradient: Tensor, hessian: Tensor) -> Tensor:
        """u_t [N], from t [], x [N, d], u [N], ∇u [N, d] and ∇²u [N, d, d], point by point."""
        raise NotImplementedError("an Equation must define forward(t, x, u, gradient, hessian)")

    def _bind(self, like: Tensor) -> Model:
        """The model for one run; `like` [d] gives the dimension, the dtype and the device."""
        return _CustomModel(self, like)

    def _signatures(self) -> list[Signature]:
        if type(self).forward is Equation.forward:
            raise TypeError("equation must define forward(t, x, u, gradient, hessian)")
        return [("equation.forward", self, ("t", "x", "u", "gradient", "hessian"))]

    def _check_signatures(self, with_rows: bool) -> None:
        """The callables take one more argument just if the call has `args`."""
        if with_rows and not self._signatures():
            raise ValueError("args was given, but no coefficient is a callable that could take it")
        for name, function, arguments in self._signatures():
            try:
                check_signature(function, name, (*arguments, "c") if with_rows else arguments)
            except TypeError as error:
                hint = "is the row of args for each point" if with_rows else "needs args="
                raise TypeError(f"{error}. A last argument c {hint}") from None


class _CustomModel(Model):
    custom = True

    def __init__(self, equation: Equation, like: Tensor) -> None:
        self._rate = PerPoint(equation, "equation")
        self.dtype = like.dtype
        self._basis = symmetric_basis(like)[0]
        self._duals = (self._basis / self._basis.sum((1, 2), keepdim=True)).flatten(1)

    def with_rows(self, rows: Tensor | None) -> Model:
        model = copy(self)
        model.rows, model._rate = rows, self._rate.with_rows(rows)
        return model

    def terms(self, t: Tensor, x: Tensor, audit: bool) -> Terms:
        def source(u: Tensor, gradient: Tensor, curvatures: Tensor) -> Tensor:
            hessian = (curvatures.T @ self._duals).view(*x.shape, -1)
            return self._rate(t, x, u, gradient, hessian)

        return Terms(self._basis, x.new_zeros(len(self._basis), 1), source=source)

    def coefficients(self, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        u = torch.full_like(x[:, 0], 0.37)
        gradient = u[:, None] * torch.arange(2, 2 + x.shape[1], device=x.device).to(x).sqrt()
        hessian = gradient[:, :, None] * gradient[:, None]
        return {"equation": self._rate(t, x, u, gradient, hessian)[:, None]}
