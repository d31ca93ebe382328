"""Least-squares polynomials in a few variables, of a higher degree in those that matter more."""

from collections.abc import Sequence

import torch
from torch import Tensor

Term = tuple[int, ...]  # a monomial's variables, in rising order


def leading_terms(costs: Sequence[float], count: int) -> list[Term]:
    """About the `count` monomials whose variables cost least in sum, by rising degree."""

    def under(limit: float) -> list[Term]:
        found: list[Term] = [()]
        for term in found:
            left = limit - sum(costs[k] for k in term)
            found += [
                (*term, k) for k in range(max(term, default=0), len(costs)) if costs[k] <= left
            ]
        return found

    limit = max(costs)
    while len(found := under(limit)) < count:
        limit += min(costs) / 4
    return found


class Polynomials:
    """The P monomials `terms` in w = whitening · (z − centre), fitted at the points z [N, d]."""

    def __init__(self, whitening: Tensor, terms: Sequence[Term], z: Tensor) -> None:
        self._centre, self._whitening = z.mean(0), whitening
        index = {term: k for k, term in enumerate(terms)}
        levels = [[term for term in terms if len(term) == p + 1] for p in range(len(terms[-1]))]
        # Each monomial is an earlier one times one variable.
        self._recursion = [
            torch.tensor([(index[term[:-1]], term[-1]) for term in level], device=z.device).T
            for level in levels
        ]
        entries = [
            (axis, index[term[:at] + term[at + 1 :]], k)
            for term, k in index.items()
            for at, axis in enumerate(term)
        ]
        slopes = z.new_zeros(len(whitening), len(index), len(index))
        slopes.index_put_(tuple(torch.tensor(entries, device=z.device).T), z.new_ones(()), True)
        self.slopes = torch.tensordot(whitening.T, slopes, 1)  # ∂/∂z_k on coefficients
        self.seen = self(z).T
        # Far points have large monomials, and would otherwise outweigh those that matter.
        sizes = self.seen.square().mean(0).sqrt()
        weights = 1 / (self.seen / sizes).norm(dim=1)
        basis, factor = torch.linalg.qr(weights[:, None] * self.seen)
        self.fit = torch.linalg.solve_triangular(factor, basis.T * weights, upper=True)  # [P, N]

    def __call__(self, z: Tensor) -> Tensor:
        """The monomials [P, N]."""
        w = self._whitening @ (z - self._centre).T
        terms, done = w.new_empty(self.slopes.shape[1], len(z)), 1
        terms[0] = 1
        for parents, axes in self._recursion:
            level = terms[done : done + len(axes)]
            torch.index_select(terms[:done], 0, parents, out=level).mul_(w.index_select(0, axes))
            done += len(axes)
        return terms
