"""An equation's terms, carried from the user's coordinates into a frame's."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchflow.calculus import by_axis
from torchflow.equations.diffusion import symmetric_basis
from torchflow.equations.model import Source, Terms
from torchflow.flows.motion import Pose
from torchflow.space.frames import Frame, PolynomialFrame
from torchflow.space.line import Lines


@dataclass(frozen=True, eq=False)
class Operator:
    """v_t = −velocity·∇v + Σ_m weights_m C_m : ∇²v + growth · v + source, at N points y."""

    matrices: Tensor  # C [M, d, d]
    weights: Tensor | None  # [M, N]
    velocity: Tensor  # [d, N]
    growth: Tensor  # [N], or one number
    source: Source | None = None  # of the true values, in x
    carried: Tensor | None = None  # [N, d]
    bulk: "Operator | None" = None  # the same without its wall terms
    unsound: Tensor | None = None  # [N]: where the coefficients are undefined or ill-posed

    def apply(
        self, values: Tensor, gradient: Tensor, curvatures: Tensor, moving: Tensor | None
    ) -> Tensor:
        """The linear part [N], in a frame whose own velocity is `moving`."""
        velocity = self.velocity if moving is None else self.velocity + moving
        rate = self.growth * values - (velocity * gradient).sum(0)
        if not len(curvatures):
            return rate
        return rate + (curvatures if self.weights is None else self.weights * curvatures).sum(0)

    def diffusion(self, entries: Tensor) -> Tensor:
        """Entries of the diffusion tensor, as [d, N] or [d, 1], from those [M, d] of the C."""
        return entries.sum(0)[:, None] if self.weights is None else entries.T @ self.weights

    def diffusivities(self) -> Tensor:
        """The diffusion tensor's diagonal."""
        return self.diffusion(self.matrices.diagonal(dim1=1, dim2=2))

    def velocity_in(self, pose: Pose, y: Tensor) -> Tensor:
        """The velocity [d, N] relative to a moving frame."""
        moving = pose.velocity(y)
        return self.velocity if moving is None else self.velocity + moving


def pull_back(terms: Terms, frame: Frame, y: Tensor) -> Operator:
    """The operator at points y [d, N] of a frame held still."""
    matrix = frame.matrix
    velocity = torch.zeros_like(y) if terms.velocity is None else matrix @ by_axis(terms.velocity)
    growth = y.new_zeros(()) if terms.growth is None else terms.growth
    matrices = matrix @ terms.matrices @ matrix.T
    operator = Operator(matrices, terms.weights, velocity, growth, terms.source, terms.carried)
    return _bent(operator, frame, y.T) if isinstance(frame, PolynomialFrame) else operator


def _bent(flat: Operator, frame: PolynomialFrame, y: Tensor) -> Operator:
    """From z = y + p(y) to y. With K = ∂y/∂z, the diffusion becomes C = K C_z Kᵀ, and the
    curvature adds K Σ_j p''_ij C_jj to the velocity."""
    inverse, velocity = frame.straighten(y), flat.velocity.T
    if len(flat.matrices):
        weights = y.new_ones(1, len(flat.matrices)) if flat.weights is None else flat.weights.T
        diffusion = (weights @ flat.matrices.flatten(1)).unflatten(1, flat.matrices.shape[1:])
        diffusion = inverse @ diffusion @ inverse.mT
        velocity = velocity + (
            frame.bend_derivative(y, 2) * diffusion.diagonal(dim1=1, dim2=2)[:, None]
        ).sum(2)
        basis, i, j = symmetric_basis(y[0])
        flat = replace(flat, matrices=basis, weights=diffusion[:, i, j].T)
    return replace(flat, velocity=(inverse * velocity[:, None]).sum(2).T)


def with_walls(bulk: Operator, lines: Lines, y: Tensor) -> Operator:
    """Give back, at reflecting walls, the flux that would leave through them."""
    walls = [k for k, line in enumerate(lines) if line.reflects]
    if not walls or bulk.carried is None:
        return bulk
    velocity, growth = bulk.velocity, bulk.growth
    for k in walls:
        weight = lines[k].wall_weight(y[k])
        growth = growth + weight * bulk.carried[:, k]
        velocity = velocity + weight * bulk.diffusion(bulk.matrices[:, k])
    return replace(bulk, velocity=velocity, growth=growth, bulk=bulk)
