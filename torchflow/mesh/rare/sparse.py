"""Sparse factors of a linear map on joined pieces, in one or two variables."""

from functools import reduce

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from torchflow.mesh.linear_map import LinearMap, Term
from torchflow.mesh.mesh import along


def _sparse(matrix: Tensor) -> sparse.csr_array:
    return sparse.csr_array(matrix.cpu().numpy())


def _side(matrices: list[Tensor], joining: sparse.csr_array) -> sparse.csr_array:
    """(M_k ⋯ M_1 J)ᵀ."""
    return reduce(lambda product, matrix: _sparse(matrix) @ product, matrices, joining).T.tocsr()


def _assembled(linear: LinearMap, joinings: list[Tensor]) -> sparse.csc_array:
    """Jᵀ A J. Along each axis, a term's entry (i, j) is Σ_a outer[i, a] c[a] inner[a, j]."""
    terms, d = [*linear.terms, Term((), linear.diagonal)], len(joinings)
    entries = [c if isinstance(c, float) else c.cpu().numpy() for _, c, _ in terms]
    rows = columns = np.zeros(1, int)
    for k, joining in enumerate(joinings):
        join = _sparse(joining)
        outers = [_side([m.T for j, m in t.outer[::-1] if j == k - d], join) for t in terms]
        inners = [_side([m for j, m in t.inner if j == k - d], join) for t in terms]
        i, j = (abs(sparse.hstack(outers)) @ abs(sparse.hstack(inners)).T).nonzero()
        for n, (outer, inner, c) in enumerate(zip(outers, inners, entries)):
            if isinstance(c, float):
                c = np.full((outer.shape[1], *linear.shape[k + 1 :]), c)
            entries[n] = (outer[i].multiply(inner[j]) @ c).T  # so the next axis comes first
        size = joining.shape[1]
        rows, columns = (size * rows + i[:, None]).ravel(), (size * columns + j[:, None]).ravel()
    places = rows.astype(np.intc), columns.astype(np.intc)  # as SuperLU needs them
    return sparse.csc_array((np.ravel(sum(entries), "F"), places))


class SparseFactors:
    """Solves A x = b in Galerkin's sense, among the functions that the `joinings` give.

    Each equation involves only its neighbours, so small values keep their relative accuracy.
    """

    def __init__(self, linear: LinearMap, joinings: list[Tensor]) -> None:
        self._joinings, matrix = (
            list(enumerate(joinings, -len(joinings))),
            _assembled(linear, joinings),
        )
        try:
            # A pivot off the diagonal would mix the equations of large values into those of small
            # ones, and spoil the order that keeps the factors sparse.
            self._factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:  # it is singular
            raise FloatingPointError from None

    def solve(self, b: Tensor, transposed: bool = False) -> Tensor:
        """For stored values [B, n_1, …, n_d]."""
        b = reduce(lambda u, step: along(step[1].T, u, step[0]), self._joinings, b)
        x = self._factors.solve(b.flatten(1).T.cpu().numpy(), "T" if transposed else "N")
        x = torch.as_tensor(x.T, device=b.device).reshape(b.shape)
        return reduce(lambda u, step: along(step[1], u, step[0]), self._joinings, x)
