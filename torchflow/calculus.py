"""Derivatives of a user's pointwise functions, in as few backward passes as their form allows.

Results keep their graph exactly when grad mode is on.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchflow.calling import UserFunction
from torchflow.errors import Breakdown
from torchflow.randomness import Randomness

# Up to this many axes, one pass per axis is cheaper than exploiting sparsity.
_DENSE = 4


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


def by_axis(values: Tensor) -> Tensor:
    """[N, d] as a contiguous [d, N], on which torch is several times faster for a small d."""
    return torch.stack(values.unbind(1)) if values.shape[1] <= _DENSE else values.T.contiguous()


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


class VectorField:
    """A map (t, x [N, d]) → [N, d], with its divergence. It learns the map's form as it goes."""

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor], name: str) -> None:
        self._function = UserFunction(function, name)
        self.name = name
        self.affine = True  # until a point shows otherwise
        self._masks: Tensor | None = None
        self._reach: Tensor | None = None

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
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
        if self.affine and not keep:
            values = self(t, x)
            trace = self._affine_trace(t, x, values)
            if trace is not None:
                return values, trace
            self.affine = False
        with torch.enable_grad():
            x = tracked(x)
            values = self(t, x)
            if not values.requires_grad and (values != values[:1]).any():
                raise not_differentiable(self.name)
            sparse = None if keep else self._sparse_divergence(t, values, x)
            divergence = own_derivatives(values, x, keep).sum(0) if sparse is None else sparse
        return values if keep else values.detach(), divergence

    def note_form(self, t: Tensor, x: Tensor) -> None:
        """Clear `affine` if the map is not affine on these points."""
        self.affine = self.affine and self._affine_trace(t, x, self(t, x)) is not None

    def _affine_trace(self, t: Tensor, x: Tensor, values: Tensor) -> Tensor | None:
        """tr A, if every one of `values` is A x + b to rounding error."""
        x, values = by_axis(x), by_axis(values)
        low, high = x.amin(1), x.amax(1)
        middle, reach = (low + high) / 2, (high - low) / 2
        # A batch may hardly vary along some axis, whose slope still counts.
        self._reach = reach = (
            reach if self._reach is None else torch.where(reach > 0, reach, self._reach)
        )
        steps = torch.diag(reach)
        corners = self(t, middle + torch.cat([steps[:1] * 0, steps, -steps]))
        centre, ahead, behind = corners[0], *corners[1:].chunk(2)
        slopes = (ahead - behind) / ((middle + reach) - (middle - reach))[:, None]
        size = centre.abs() + (middle.abs() + reach) @ slopes.abs()
        limit = 64 * (2 + len(x) ** 0.5) * torch.finfo(x.dtype).eps * size
        misfit = torch.addmm(values, slopes.T, x, alpha=-1).sub_(
            (centre - middle @ slopes)[:, None]
        )
        bend = (ahead + behind - 2 * centre).abs().amax(0)
        return slopes.trace() if (misfit.abs_().amax(1).maximum(bend) <= limit).all() else None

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
