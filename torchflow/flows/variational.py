"""The variational system A σ = b for a frame's velocity Σ_p σ_p e_p(y).

With c_p = e_p · ∇v, the cost is ‖Π (v_t − Σ_p σ_p c_p)‖², so A_pq = ⟨Π c_p, c_q⟩ and
b_p = ⟨Π c_p, v_t⟩. Π is the identity for the total cost, and the projector on the normal space
of the manifold for the normal cost.
"""

import torch
from torch import Tensor

from torchflow.tensor.rounding import round_train
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import Cores, Train, gram

# A is singular for a Gaussian, which rotations in its whitened frame leave unchanged.
RIDGE = 1e-8
_NORMAL_RIDGE = 1e-6  # that cost is a difference, and has more noise
_REGULAR = 1e-4  # A needs no ridge if its least eigenvalue is this share of its largest
# The normal cost cannot see tangent directions, and jumps when the rank does. This much of the
# total cost, in proportion to the two costs' sizes, steadies it.
TOTAL_SHARE = 1e-2
# Directions weaker than this are too noisy to define a tangent space.
MANIFOLD_TOL = 1e-4


def stacked(batches: list[Cores]) -> Cores:
    """Batches [P, r, n, r'] of trains of different ranks, padded with zeros into one batch."""
    result = []
    for cores in zip(*batches, strict=True):
        r, s = (max(core.shape[axis] for core in cores) for axis in (1, 3))
        pads = [(0, s - core.shape[3], 0, 0, 0, r - core.shape[1]) for core in cores]
        result.append(torch.cat(list(map(torch.nn.functional.pad, cores, pads))))
    return result


def _with_normal(batch: Cores, space: TangentSpace) -> tuple[Tensor, Tensor]:
    """The Gram matrices of the batch, and of its parts normal to the manifold."""
    total = gram(batch)
    manifold = TangentSpace(round_train(Train(space.right), MANIFOLD_TOL).train)
    tangent = torch.cat([part.flatten(1) for part in manifold.components(batch)], 1)
    return total, total - tangent @ tangent.T


def steadied(batch: Cores, space: TangentSpace) -> tuple[Tensor, Tensor]:
    """The Gram matrix of the batch under the total cost, and under the normal cost with a share of
    that."""
    total, normal = _with_normal(batch, space)
    seen = (normal.diagonal() / total.diagonal().clamp_min(torch.finfo(total.dtype).tiny))[:-1]
    return total, normal + TOTAL_SHARE * seen.mean().clamp_min(1e-10) * total


class NormalEquations:
    """A σ = b, for σ within the span of `basis` [P, Q]. Where the cost cannot tell, σ is zero.

    `sizes` [P] are the squared norms of the c_p, in units of which A is judged.
    """

    def __init__(self, matrix: Tensor, sizes: Tensor, basis: Tensor, ridge: float = RIDGE) -> None:
        precision = torch.finfo(sizes.dtype)
        basis = basis / (sizes @ basis.square()).sqrt().clamp_min(precision.tiny**0.4)
        values, vectors = torch.linalg.eigh(basis.T @ matrix @ basis)
        least, most = values[[0, -1]].tolist()
        self.regular = least > _REGULAR * most
        ridge = 0.0 if self.regular else max(ridge, 100 * precision.eps) * most
        self._vectors, self._values = basis @ vectors, values.clamp_min(0) + ridge

    def solve(self, loads: Tensor) -> Tensor:
        return (self._vectors @ (loads @ self._vectors / self._values)).nan_to_num(0, 0, 0)


def minimiser(total: Tensor, cost: Tensor, basis: Tensor) -> Tensor:
    """σ [P] within the span of `basis` [P, Q], from Gram matrices of the P trains c_p and v_t."""
    return NormalEquations(cost[:-1, :-1], total.diagonal()[:-1], basis).solve(cost[:-1, -1])


def least_normal(batch: Cores, space: TangentSpace, basis: Tensor) -> Tensor:
    """σ [P] for the normal cost alone, as a correction to a frame that may be right already.

    Near a round Gaussian that cost hardly sees a turn, so the least share of the total cost would
    turn the frame away. A ridge steadies it instead, in proportion to the share ρ of ‖v_t‖² that
    is normal in the best frame: (A + ρ diag ‖c_p‖²) σ = b. If a frame keeps the rank, ρ is zero.
    """
    total, normal = _with_normal(batch, space)
    matrix, loads, sizes = normal[:-1, :-1], normal[:-1, -1], total.diagonal()[:-1]
    best = NormalEquations(matrix, sizes, basis, _NORMAL_RIDGE).solve(loads)
    share = ((normal[-1, -1] - best @ loads) / total[-1, -1]).nan_to_num(0).clamp(0, 1)
    return NormalEquations(matrix + share * sizes.diag(), sizes, basis, _NORMAL_RIDGE).solve(loads)
