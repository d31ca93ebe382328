"""A linear equation's symbol at points of an affine frame.

The operator is in flux form, c v − ∇·(f v) + Σ ∂_i ∂_j (D_ij v). Its symbol is
S(y, p) = c − f·p + pᵀDp. Points y and wave vectors p are [N, d]. A frame that moves as
y′ = Σ y + s adds that velocity to f, and the trace of Σ to c.
"""

import torch
from torch import Tensor

from torchflow.equations.model import Model
from torchflow.flows.motion import Pose
from torchflow.randomness import Randomness

_BONDS = 7  # at which the operator's rank is measured, spread over the train


class Coefficients:
    """The `growth` c [N] and the `velocity` f [N, d] in the frame, and the model's own `values`."""

    def __init__(self, model: Model, pose: Pose, t: Tensor, y: Tensor) -> None:
        self.frame, self.x = pose.frame, pose.frame.place(y).contiguous()
        self.values = model.values(t, self.x)
        drift, self.growth = self.values.drift, torch.zeros_like(y[:, 0])
        if not model.density:
            # −w·∇u + ∇·(σ∇u) = (∇·w) u − ∇·((w + ∇·σ) u) + Σ ∂_i ∂_j (σ_ij u)
            assert model.drift is not None
            self.growth = self.growth + model.drift.with_divergence(t, self.x)[1]
            if model.diffusion is not None:
                slope = model.diffusion.evaluate(t, self.x, second=False, audit=False).slope
                drift = drift if slope is None else drift + slope
        if model.reaction is not None:
            self.growth = self.growth + model.reaction(t, self.x, torch.ones_like(self.growth))
        self.velocity = self._times(drift, self.frame.matrix.T)
        if pose.generator is not None and pose.shift is not None:
            self.velocity = torch.addmm(self.velocity + pose.shift, y, pose.generator.T)
            self.growth = self.growth + pose.generator.trace()

    def _times(self, rows: Tensor, matrix: Tensor) -> Tensor:
        return rows * matrix.diagonal() if self.frame.diagonal else rows @ matrix

    def diffused(self, p: Tensor) -> Tensor:
        """D p, in the frame."""
        q, values = self._times(p, self.frame.matrix), self.values
        if values.diffusion.shape[1] <= p.shape[1]:
            q = q * values.diffusion
        elif len(values.diffusion) == 1:
            q = q @ values.matrices[0]
        else:
            q = (values.matrices * q[:, None]).sum(2)
        return self._times(q, self.frame.matrix.T)

    def symbol(self, p: Tensor) -> Tensor:
        """S [N]."""
        return self.growth + ((self.diffused(p) - self.velocity) * p).sum(1)

    def mixes(self, axes: list[int]) -> bool:
        """Whether the diffusion has an entry between one of these axes and another."""
        if self.values.diffusion.shape[1] <= self.x.shape[1]:
            return False
        matrices = self.values.matrices
        return bool((matrices - matrices.diagonal(dim1=1, dim2=2).diag_embed())[:, axes].any())


def coupling_strengths(model: Model, pose: Pose, t: float, y: Tensor) -> Tensor:
    """The rates [K, N − 1] of the terms that join the two sides of K bonds, around the points y.

    They are the singular values of S(l, r), less its parts in l or in r alone, where l and r are
    the points' (y, p) on each side. Their number is the operator's rank.
    """
    count, d = y.shape
    points = torch.stack([y, Randomness().normal(y, count, d) / y.std(0)])
    cuts = torch.linspace(1, d - 1, min(d - 1, _BONDS), device=y.device).round()
    before = torch.arange(d, device=y.device) < cuts[:, None, None, None]
    y, p = torch.where(before, points[:, None, :, None], points[:, None, None]).flatten(1, 3)
    samples = Coefficients(model, pose, y.new_tensor(t), y).symbol(p).view(-1, count, count)
    samples = samples - samples.mean(1, keepdim=True)
    samples = (samples - samples.mean(2, keepdim=True)).nan_to_num(0, 0, 0)
    return torch.linalg.svdvals(samples)[:, :-1] / count
