"""Derivatives of a user's pointwise functions, in as few backward passes as their form allows.

Results keep their graph exactly when grad mode is on.
"""

from collections.abc import Callable
from copy import copy

import numpy as np
import torch
from torch import Tensor

from torchflow.calling import UserFunction
from torchflow.errors import Breakdown
from torchflow.randomness import Randomness

# Up to this many axes, one pass per axis is cheaper than exploiting sparsity.
_DENSE = 4
_ROUNDING = 64  # machine epsilons in one term of a sum


def pull(values: Tensor, x: Tensor, weights: Tensor, keep: bool) -> Tensor:
    """∇ₓ (weights · values) at each point, as [N, d]."""
    if not values.requires_grad:
        return torch.zeros_like(x)
    (gradient,) = torch.autograd.grad(
        values,
        x,
        weights.expand_as(values),
        retain_graph=True,
        create_graph=keep,
        allow_unused=True,
    )
    return torch.zeros_like(x) if gradient is None else gradient


def tracked(x: Tensor) -> Tensor:
    return x if x.requires_grad else x.detach().requires_grad_()


def not_differentiable(name: str) -> Breakdown:
    return Breakdown(
        f"autograd cannot follow {name} in x, and the equation needs its derivative",
        "Write it with torch operations, without NumPy, .detach(), .item() or no_grad inside",
    )


def require_uniform(
    function: Callable[..., Tensor], name: str, t: Tensor, x: Tensor, values: Tensor
) -> None:
    """For `values` that have no graph in x. They may still differ by the points' rows of `args`."""
    if (values != values[:1]).any() and (values != function(t, x[:1].expand_as(x))).any():
        raise not_differentiable(name)


def by_axis(values: Tensor) -> Tensor:
    """[..., N, d] as a contiguous [..., d, N], on which torch is many times faster for small d."""
    few = values.shape[-1] <= _DENSE
    return torch.stack(values.unbind(-1), -2) if few else values.mT.contiguous()


def by_point(values: Tensor) -> Tensor:
    """[d, N] as a contiguous [N, d]."""
    return torch.stack(values.unbind(), 1) if len(values) <= _DENSE else values.T.contiguous()


def own_derivatives(values: Tensor, x: Tensor, keep: bool) -> Tensor:
    """∂ values_i / ∂ x_i as [d, N], one pass for each axis."""
    units = torch.diag(x.new_ones(x.shape[1]))
    return torch.stack([pull(values, x, unit, keep)[:, k] for k, unit in enumerate(units)])


def _colour_masks(coupled: Tensor) -> Tensor:
    """Masks [colours, d] of axes that are not coupled to each other, by greedy colouring."""
    colours: list[int] = []
    for row in (coupled | coupled.T).tolist():
        taken = {colour for colour, linked in zip(colours, row, strict=False) if linked}
        colours.append(min(set(range(len(taken) + 1)) - taken))
    return torch.nn.functional.one_hot(torch.tensor(colours, device=coupled.device)).T


def stencil(centres: Tensor, steps: Tensor) -> Tensor:
    """[..., 2 d + 1, d]: each centre [..., d], and a step to either side of it on each axis."""
    offsets = torch.diag_embed(steps.expand_as(centres))
    return centres[..., None, :] + torch.cat([offsets[..., :1, :] * 0, offsets, -offsets], -2)


def slopes(values: Tensor, points: Tensor) -> Tensor:
    """∂f_i/∂x_j [..., d, d] by central differences, from f at points that begin with a stencil."""
    d = points.shape[-1]
    ahead, behind = slice(1, d + 1), slice(d + 1, 2 * d + 1)
    spans = (points[..., ahead, :] - points[..., behind, :]).diagonal(dim1=-2, dim2=-1)
    return (values[..., ahead, :] - values[..., behind, :]).mT / spans[..., None, :]


def with_stencil(x: Tensor) -> Tensor:
    """Points [..., P, d], after a `stencil` that spans them."""
    axes = by_axis(x)
    low, high = axes.amin(-1), axes.amax(-1)
    reach = torch.where(high > low, high - low, 1 + high.abs()) / 2
    return torch.cat([stencil((low + high) / 2, reach), x], -2)


def nonlinear_part(values: Tensor, x: Tensor, slope: Tensor) -> Tensor:
    """f(x) − f(x₀) − slope · (x − x₀) at points x [..., P, d], of which x₀ is the first."""
    return values - values[..., :1, :] - (x - x[..., :1, :]) @ slope.mT


def is_affine(values: Tensor, x: Tensor, slope: Tensor) -> Tensor:
    """Whether the `nonlinear_part` is only the rounding error of a sum of d terms."""
    values, x = by_axis(values.detach()), by_axis(x.detach())
    size = values[..., :1].abs() + 2 * slope.abs() @ x.abs().amax(-1, keepdim=True)
    limit = _ROUNDING * (2 + x.shape[-2] ** 0.5) * torch.finfo(x.dtype).eps * size
    rest = (slope.detach() @ (x - x[..., :1]) - values).add_(values[..., :1])
    return (rest.abs_().amax(-1, keepdim=True) <= limit).all()


class VectorField:
    """A map (t, x [N, d]) → [N, d], with its divergence."""

    constant = False  # it is no function of the user's, and takes no rows
    _opaque = False  # autograd cannot follow it in x, so its first derivative is a difference

    def __init__(self, function: Callable[..., Tensor], name: str) -> None:
        self._function = UserFunction(function, name)
        self.name = name
        self.affine = False  # it is expected to be, which is worth a check at each use
        self._masks: Tensor | None = None  # only to save work: they too are checked at each use

    def expecting(self, affine: bool, opaque: bool = False) -> "VectorField":
        other = copy(self)
        other.affine, other._opaque = affine, opaque or self._opaque
        return other

    def with_rows(self, rows: Tensor | None) -> "VectorField":
        other = copy(self)
        other._function = self._function if self.constant else self._function.with_rows(rows)
        return other

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        return self._differenced(t, x) if self._opaque else self._values(t, x)

    @np.errstate(over="ignore", invalid="ignore")  # a trial step may stray far, and is rejected
    def _differenced(self, t: Tensor, x: Tensor) -> Tensor:
        values = self._values(t, fixed := x.detach())
        if not (x.requires_grad and torch.is_grad_enabled()):
            return values
        eps, span = torch.finfo(x.dtype).eps, fixed.amax(0) - fixed.amin(0)
        points = stencil(fixed, eps ** (1 / 3) * span + eps**0.5 * fixed.abs())
        # Offset by offset, so that each point keeps its row if they are dealt out evenly.
        around = self._values(t, points.transpose(0, 1).flatten(0, 1)).detach()
        jacobians = slopes(around.unflatten(0, (-1, len(x))).transpose(0, 1), points)
        return values + (jacobians.nan_to_num(0, 0, 0) @ (x - fixed)[..., None])[..., 0]

    def _values(self, t: Tensor, x: Tensor) -> Tensor:
        values = self._function(t, x)
        if values.shape == x.shape:
            return values
        if x.shape[1] == 1 and values.shape == x.shape[:1]:
            return values[:, None]
        if values.shape in ((), x.shape[1:], (1, x.shape[1])):
            return values.expand_as(x)
        raise ValueError(
            f"{self.name} must give [N, d] = {list(x.shape)}, or a constant [d], "
            f"got {list(values.shape)}"
        )

    def with_divergence(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """f [N, d] and ∇·f, as [N] or as one number."""
        # A parameter at zero can hide a term, so no shortcut is safe for gradients.
        keep = torch.is_grad_enabled()
        if not keep and (found := self._affine_part(t, x)):
            return found[0], found[1].trace()
        with torch.enable_grad():
            x = tracked(x)
            values = self(t, x)
            if not values.requires_grad:
                require_uniform(self, self.name, t, x, values)
            sparse = None if keep else self._sparse_divergence(t, values, x)
            divergence = own_derivatives(values, x, keep).sum(0) if sparse is None else sparse
        return values if keep else values.detach(), divergence

    def _affine_part(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor] | None:
        """The values and the matrix A, if the map is expected to be A x + b and is so at x."""
        if not self.affine:
            return None
        points = with_stencil(x)
        slope = slopes(values := self(t, points), points)
        return (values[-len(x) :], slope) if is_affine(values, points, slope) else None

    @torch.no_grad()
    def is_affine_at(self, t: Tensor, x: Tensor) -> bool:
        return self._affine_part(t, x) is not None

    def _sparse_divergence(self, t: Tensor, values: Tensor, x: Tensor) -> Tensor | None:
        """One pass for each set of uncoupled axes, and one more to prove them uncoupled."""
        d = x.shape[1]
        if d <= _DENSE:
            return None
        if self._masks is None:
            jacobians = self.jacobians(t, x.detach()[:: max(len(x) // 7, 1)])
            self._masks = _colour_masks((jacobians != 0).any(0)).to(x.dtype)
        if 2 * len(self._masks) >= d:
            return None
        weights = 1 + Randomness().uniform(x, d)
        plain, weighted = (
            torch.stack([pull(values, x, mask * w, False) @ (mask / w) for mask in self._masks])
            for w in (torch.ones_like(weights), weights)
        )
        if (plain - weighted).abs().max() <= 1e3 * torch.finfo(x.dtype).eps * plain.abs().max():
            return plain.sum(0)
        self._masks = torch.diag(x.new_ones(d))
        return None

    def jacobians(self, t: Tensor, x: Tensor) -> Tensor:
        """∂f_i/∂x_j as [N, d, d], detached, for a few points."""
        count, d = x.shape
        with torch.enable_grad():
            copies = tracked(x.repeat_interleave(d, 0))
            units = torch.diag(x.new_ones(d)).repeat(count, 1)
            return pull(self(t, copies), copies, units, False).view(count, d, d)
