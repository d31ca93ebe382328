"""The base class of equations, which is also how users write their own."""

import torch
from torch import Tensor, nn

from torchflow.calling import UserFunction, check_signature
from torchflow.equations.coefficients import per_point
from torchflow.equations.diffusion import symmetric_basis
from torchflow.equations.model import Model, Terms


class Equation(nn.Module):
    """u_t = forward(t, x, u, gradient, hessian). Subclass it and write `forward`."""

    def forward(self, t: Tensor, x: Tensor, u: Tensor, gradient: Tensor, hessian: Tensor) -> Tensor:
        """u_t [N], from t [], x [N, d], u [N], ∇u [N, d] and ∇²u [N, d, d], point by point."""
        raise NotImplementedError("an Equation must define forward(t, x, u, gradient, hessian)")

    def _bind(self, like: Tensor) -> Model:
        """The model for one run; `like` [d] gives the dimension, the dtype and the device."""
        return _CustomModel(self, like)


class _CustomModel(Model):
    custom = True

    def __init__(self, equation: Equation, like: Tensor) -> None:
        if type(equation).forward is Equation.forward:
            raise TypeError("equation must define forward(t, x, u, gradient, hessian)")
        check_signature(equation, "equation.forward", ("t", "x", "u", "gradient", "hessian"))
        self._rate = per_point(UserFunction(equation, "equation"), "equation")
        self.dtype = like.dtype
        self._basis = symmetric_basis(like)[0]
        self._duals = (self._basis / self._basis.sum((1, 2), keepdim=True)).flatten(1)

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
