"""(I − γ A)⁻¹ for a density, however slowly its wells exchange mass.

Rounding acts like a gain or a loss of mass at about 1e-16 of A's fastest rate, which swamps a rare
escape. So mass is taken out at a pin in each well. That problem relaxes quickly, and gives the
chance of going from one pin to another with its relative accuracy. Putting the mass back is then
a small Markov chain, which Grassmann, Taksar and Heyman's elimination solves with no subtraction.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchflow.mesh.linear_map import LinearMap, Term
from torchflow.mesh.operator import Operator
from torchflow.mesh.rare.sparse import SparseFactors
from torchflow.randomness import Randomness
from torchflow.space.joined import joined

_FLAT = 1e-9  # committors that vary by less are constant
_DRAWS = 3  # enough that no two pins are alike in all


def _visits(chances: Tensor, losses: Tensor) -> tuple[Tensor, list[Tensor]]:
    """(I − Q)⁻¹, where Q[j, i] is the chance of a move from i to j, and `losses` are the chances
    of none. Q's diagonal is never read. Also, for each state, the odds that a later one is reached
    before the loss."""
    given, steps, odds = torch.diag(torch.ones_like(losses)), [], []
    while len(losses):
        moves = chances[1:, 0]
        pivot = moves.sum() + losses[0]
        row, first = chances[0, 1:] / pivot, given[0] / pivot
        steps.append((row, first))
        odds.append(moves.sum() / losses[0])
        chances, given = chances[1:, 1:] + moves.outer(row), given[1:] + moves.outer(first)
        losses = losses[1:] + losses[0] * row
    for row, first in reversed(steps):
        given = torch.cat([(first + row @ given)[None], given])
    return given, odds


def _against_the_drift(operator: Operator, k: int) -> Iterator[Term]:
    """Terms along axis k that matter only where the pieces are too long for the drift."""
    mesh, given, line = operator.mesh, operator.coefficients, operator.mesh.lines[k]
    basis = joined(line)
    axis, count, n = k - mesh.dimension, basis.layout.count, basis.layout.points - 1
    noise = torch.zeros_like(mesh.roots) + given.diffusion.get((k, k), 0.0)
    halves = mesh.spread(noise.new_tensor(basis.layout.lengths) / 2, k)
    mean = torch.block_diag(*[noise.new_full((1, n + 1), 1 / (n + 1))] * count)
    carried, noise = (
        mesh.apply(mean, given.velocity[k].abs(), k) * halves,
        mesh.apply(mean, noise, k),
    )
    # More diffusion for the top mode of each piece's slope. With constant coefficients it makes the
    # steady values at the edges exact, as Scharfetter and Gummel's does for straight lines. The
    # ratio is about that of Bessel's I(n + ½) and I(n − ½), at Péclet's number.
    ratio = (carried / (n * noise + carried.hypot((n + 1) * noise))).nan_to_num(0.0)
    ratio = ratio * mesh.spread(1 - noise.new_tensor(basis.layout.exempt), k)  # u is infinite there
    slopes = torch.block_diag(*[basis.local_analysis[-2:-1]] * count) @ basis.gradient / line.scale
    yield Term(((axis, slopes.T),), -carried * ratio / (2 * n - 1), ((axis, slopes),))
    # An open end holds mass back, as far as its piece can resolve the layer that this makes.
    normals = [side * (end == "open") for side, end in zip((-1, 1), line.ends)]
    rows = basis.walls * basis.roots * noise.new_tensor(normals)[:, None]
    most = (noise * n / halves).movedim(k, 0)[[0, -1]].movedim(0, k)
    held = mesh.apply(rows, given.velocity[k], k).clamp_min(0).minimum(most)
    yield Term(((axis, basis.walls.T),), held / line.scale, ((axis, basis.walls),))


class Exchange:
    """On a mesh of `Joined` lines, with `pins` [K] as indices of nodes. What leaves at an open end
    comes back at the pin that it left from, since the least leak would drain a well."""

    def __init__(self, operator: Operator, shift: float, pins: Tensor) -> None:
        mesh, self.operator, self.shift, self.pins = operator.mesh, operator, shift, pins
        self._roots = roots = mesh.roots.flatten()
        rates = torch.add(*operator.coefficients.rates(mesh, local=True)).flatten()[pins]
        self._taking = rates * roots[pins]  # of mass, for each unit of a stored value
        sinks = torch.zeros_like(roots).index_put((pins,), rates).view(mesh.shape)
        more = (term for k in range(mesh.dimension) for term in _against_the_drift(operator, k))
        linear = LinearMap(mesh.shape, operator.linear.diagonal, [*operator.linear.terms, *more])
        shifted = LinearMap(mesh.shape, linear.diagonal - sinks - 1 / shift, linear.terms)
        self._factors = SparseFactors(shifted, [joined(line) for line in mesh.lines])
        # Only the pieces at such a wall lose mass. Elsewhere Aᵀ 1 is rounding error.
        self._walls = torch.zeros_like(sinks)
        for k, line in enumerate(mesh.lines):
            for piece, end in zip((0, -1), line.ends):
                if end in ("absorbing", "outflow"):
                    self._walls.movedim(k, 0).unflatten(0, (line.parts, -1))[piece] = 1
        self._killing = -(linear.T(mesh.roots) * self._walls).flatten()
        sources = torch.diag(1 / roots[pins])
        sources = roots.new_zeros(len(pins), mesh.size).index_copy(1, pins, sources)
        self._wells = self._until_pinned(sources)  # [K, N]: where a unit from each spends its time
        self._visits = _visits(*self._chain(self._wells, self._killing))[0]

    def _until_pinned(self, b: Tensor, transposed: bool = False) -> Tensor:
        return -self._factors.solve(b.view(-1, *self.operator.mesh.shape), transposed).flatten(1)

    def _taken(self, occupation: Tensor) -> Tensor:
        return occupation[:, self.pins] * self._taking

    def _chain(self, wells: Tensor, killing: Tensor) -> tuple[Tensor, Tensor]:
        return self._taken(wells).T, wells @ (self._roots / self.shift + killing)

    def _put_back(self, first: Tensor, visits: Tensor, wells: Tensor) -> Tensor:
        """The occupation `first`, and that of all the mass that the pins took from it."""
        return (first + self._taken(first) @ visits.T @ wells) / self.shift

    def __call__(self, u: Tensor) -> Tensor:
        """For flat stored values [B, N]."""
        return self._put_back(self._until_pinned(u), self._visits, self._wells)

    def T(self, weights: Tensor) -> Tensor:
        """The transpose, in the same way."""
        returns = weights @ self._wells.T @ self._visits * self._taking
        return self._until_pinned(weights.index_add(1, self.pins, returns), True) / self.shift

    @cached_property
    def committors(self) -> Tensor:
        """[R, n_1, …, n_d]: the mean of a random number that each pin has, over the pin that is
        reached first. They vary where the choice between wells, or walls, is made."""
        numbers = Randomness().normal(self._taking, _DRAWS, len(self.pins)) * self._taking
        weights = self._roots.new_zeros(_DRAWS, len(self._roots)).index_copy(1, self.pins, numbers)
        found = self._until_pinned(weights, True) / self._roots
        # With one well and no way out, they vary only by rounding.
        return (found * (found.std(1).max() > _FLAT)).view(-1, *self._walls.shape)

    @property
    def slowest_rate(self) -> float:
        """About the least at which wells, alone or in groups, lose mass to fuller ones."""
        chances, losses = self._chain(self._wells, self._killing)
        order = (self._visits.sum(1) * losses).abs().argsort()
        odds = _visits(chances[order][:, order], losses[order])[1][:-1]
        return float(torch.stack(odds).abs().min()) / self.shift if odds else torch.inf

    def sensitivity(self, weights: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Functions v and λ, each [S, N], with δ Σ weights · self(u) = Σ ⟨λ, δA v⟩.

        The plain adjoint is constant in a well but for a part that rounding hides. These are not.
        """
        known = self._until_pinned(u), self._wells, self._killing
        with torch.enable_grad():
            first, wells, killing = leaves = [part.clone().requires_grad_() for part in known]
            visits = _visits(*self._chain(wells, killing))[0]
            result = self._put_back(first, visits, wells)
            *duals, lost = torch.autograd.grad(result, leaves, weights)
        functions = torch.cat([*known[:2], (lost * self._walls.flatten())[None]])
        return functions, torch.cat(
            [self._until_pinned(torch.cat(duals), True), -self._roots[None]]
        )
