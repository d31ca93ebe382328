"""Frames: the maps between the user's coordinates x and the train's coordinates y."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchflow.calling import as_tensor, ordinary_tensors


def as_points(points: Any, name: str, like: Tensor, dimension: int) -> Tensor:
    """A user's points as a tensor [..., d] of the working dtype."""
    if isinstance(points, Tensor) and points.device != like.device:
        raise ValueError(f"{name} is on {points.device}, expected {like.device} like the field")
    points = as_tensor(points, name, like)
    if points.shape == (0,):
        return points.view(0, dimension)
    if dimension == 1 and (points.ndim == 0 or (points.ndim == 1 and len(points) != 1)):
        return points[..., None]
    if points.ndim == 0 or points.shape[-1] != dimension:
        raise ValueError(f"{name} must have shape [..., {dimension}], got {list(points.shape)}")
    return points


class Frame:
    """y = Γ x + b, with Γ = `matrix` and b = `offset`. Curved frames add to this map."""

    def __init__(self, matrix: Tensor, offset: Tensor) -> None:
        self.matrix = matrix
        self.offset = offset

    @staticmethod
    def identity(dimension: int, like: Tensor) -> Frame:
        return Frame(torch.diag(like.new_ones(dimension)), like.new_zeros(dimension))

    @staticmethod
    def spanned(columns: Tensor, origin: Tensor) -> Frame:
        """The frame with x = origin + columns · y."""
        rows = columns.abs().amax(1)
        matrix = torch.linalg.inv(columns / rows[:, None]) / rows
        return Frame(matrix, -matrix @ origin)

    @ordinary_tensors
    def __call__(self, x: Any) -> Tensor:
        """y at points x [..., d]."""
        x = as_points(x, "x", self.matrix, len(self.matrix))
        return self.locate(x.reshape(-1, x.shape[-1]))[0].reshape(x.shape)

    @ordinary_tensors
    def inverse(self, y: Any) -> Tensor:
        """x at points y [..., d]."""
        y = as_points(y, "y", self.matrix, len(self.matrix))
        return self.place(y.reshape(-1, y.shape[-1])).reshape(y.shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.kind}, d={len(self.matrix)})"

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor | float]:
        """y [N, d], and log of the factor from the train's value to the field's."""
        return x @ self.matrix.T + self.offset, 0.0

    def place(self, y: Tensor) -> Tensor:
        """x [N, d]."""
        shifted = y.T - self.offset[:, None]
        if self.diagonal:
            return (shifted / self.matrix.diagonal()[:, None]).T
        return (self.columns @ shifted).T

    def with_affine(self, matrix: Tensor, offset: Tensor) -> Frame:
        return Frame(matrix, offset)

    def like(self, tensor: Tensor) -> Frame:
        return Frame(self.matrix.to(tensor), self.offset.to(tensor))

    @property
    def affine(self) -> bool:
        return type(self) is Frame

    @property
    def kind(self) -> str:
        if not self.diagonal:
            return "affine" if self.offset.any() else "linear"
        moved = self.offset.any() or (self.matrix.diagonal() != 1).any()
        return "scaled" if moved else "cartesian"

    @cached_property
    def diagonal(self) -> bool:
        """Whether Γ leaves the axes unmixed."""
        return bool((self.matrix == torch.diag(self.matrix.diagonal())).all())

    @cached_property
    def columns(self) -> Tensor:
        """Γ⁻¹."""
        return torch.linalg.inv_ex(self.matrix).inverse

    @cached_property
    def log_volume(self) -> float:
        """log |∂x/∂y|."""
        return -float(torch.linalg.slogdet(self.matrix).logabsdet)

    def condition(self, widths: Tensor) -> float:
        """The condition number for a function of these `widths` in y, whatever x's units."""
        if self.diagonal:
            return 1.0
        columns = self.columns * widths
        columns = columns / columns.norm(dim=1, keepdim=True)
        return float(torch.linalg.cond(columns)) if columns.isfinite().all() else math.inf


class PolynomialFrame(Frame):
    """Γ x + b = y + p(y), with p_i(y) = Σ_{j, m} bends[i, j, m] · y_j^(m + 2).

    The pattern of `bends` is strictly triangular. So the map keeps volume, and d − 1 rounds of
    substitution invert it exactly.
    """

    def __init__(self, matrix: Tensor, offset: Tensor, bends: Tensor) -> None:
        super().__init__(matrix, offset)
        self.bends = bends

    def bend(self, y: Tensor, bends: Tensor | None = None) -> Tensor:
        """p(y) [N, d], for these `bends` or the frame's own."""
        bends = self.bends if bends is None else bends
        total = torch.zeros_like(y)
        for m, layer in enumerate(bends.unbind(2)):
            total = total + y ** (m + 2) @ layer.T
        return total

    def bend_derivative(self, y: Tensor, order: int) -> Tensor:
        """[N, i, j]: the derivative of that order of p_i along y_j."""
        total = y.new_zeros(*y.shape, y.shape[1])
        for m, layer in enumerate(self.bends.unbind(2)):
            total = total + math.perm(m + 2, order) * layer * y[:, None] ** (m + 2 - order)
        return total

    def straighten(self, y: Tensor) -> Tensor:
        """(I + p'(y))⁻¹ as [N, d, d]: the Neumann series ends, as p' is nilpotent."""
        slope = self.bend_derivative(y, 1)
        identity = torch.diag(y.new_ones(y.shape[1]))
        inverse = identity - slope
        for _ in range(y.shape[1] - 2):
            inverse = identity - slope @ inverse
        return inverse

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor | float]:
        y = z = super().locate(x)[0]
        for _ in range(x.shape[1] - 1):
            y = z - self.bend(y.clamp(-1e8, 1e8))
        return y, 0.0

    def place(self, y: Tensor) -> Tensor:
        return super().place(y + self.bend(y))

    def with_affine(self, matrix: Tensor, offset: Tensor) -> Frame:
        return PolynomialFrame(matrix, offset, self.bends)

    def like(self, tensor: Tensor) -> Frame:
        return PolynomialFrame(*(t.to(tensor) for t in (self.matrix, self.offset, self.bends)))

    @property
    def kind(self) -> str:
        return "polynomial"
