"""Least-squares polynomials of a low total degree, in a few variables."""

from itertools import combinations_with_replacement

import torch
from torch import Tensor


class Polynomials:
    """The P monomials up to `degree` in w = shape⁻¹ (z − centre), fitted at the points z [N, d]."""

    def __init__(self, centre: Tensor, shape: Tensor, degree: int, z: Tensor) -> None:
        d, self._centre, self._whitening = len(centre), centre, torch.linalg.inv_ex(shape).inverse
        levels = [list(combinations_with_replacement(range(d), p)) for p in range(degree + 1)]
        index = {term: k for k, term in enumerate(term for level in levels for term in level)}
        # Each monomial is an earlier one times one variable.
        self._recursion = [
            torch.tensor([(index[term[:-1]], term[-1]) for term in level], device=z.device).T
            for level in levels[1:]
        ]
        entries = [
            (axis, index[term[:at] + term[at + 1 :]], k)
            for term, k in index.items()
            for at, axis in enumerate(term)
        ]
        slopes = z.new_zeros(d, len(index), len(index))
        slopes.index_put_(tuple(torch.tensor(entries, device=z.device).T), z.new_ones(()), True)
        self.slopes = torch.tensordot(self._whitening.T, slopes, 1)  # ∂/∂z_k on coefficients
        self.seen = self(z).T
        # Far points have large monomials, and would otherwise outweigh those that matter.
        sizes = self.seen.square().mean(0).sqrt()
        weights = 1 / (self.seen / sizes).norm(dim=1)
        basis, factor = torch.linalg.qr(weights[:, None] * self.seen)
        self.fit = torch.linalg.solve_triangular(factor, basis.T * weights, upper=True)  # [P, N]

    def __call__(self, z: Tensor) -> Tensor:
        """The monomials [P, N]."""
        w = self._whitening @ (z - self._centre).T
        terms, done = w.new_ones(self.slopes.shape[1], len(z)), 1
        for parents, axes in self._recursion:
            torch.mul(terms[parents], w[axes], out=terms[done : done + len(axes)])
            done += len(axes)
        return terms
