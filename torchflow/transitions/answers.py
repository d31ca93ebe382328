"""The best answer that each pair has so far, and the error that it is allowed."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

USABLE = 0.01  # the largest error of a log density that counts as computed
_AIM = 3.0  # times tol: however deep in the tail, a larger error is lowered while that is cheap
# Two resolutions may agree at x1 by chance, so they are compared at all these offsets from it, in
# standard deviations.
OFFSETS = (0.0, -0.3, 0.3)

# Gives some of a batch's log densities again, by their places in it, with their gradients.
Attach = Callable[[Tensor], Tensor]


class Answers:
    """Values are found without a graph. Only those that are `collected` get their gradients."""

    def __init__(self, tol: float, like: Tensor) -> None:
        """Each tensor is [N], as `like` is."""
        self.tol, self.batches = tol, list[Attach]()
        self.errors = torch.full_like(like, math.inf)  # of the log density
        self.settled = self.errors < 0  # within the allowance, or known to lie in the far tail
        self.unlikely = self.settled.clone()  # thought to lie in the tail, so worth little work
        self.ceilings = self.errors.clone()  # of the log density, where it is known to lie there
        self.sources = torch.full_like(like, -1, dtype=torch.long)  # the batch with the answer
        self.places = self.sources.clone()  # and where in it

    @property
    def improvable(self) -> Tensor:
        """[N]: whether a better answer is wanted."""
        return ~self.settled | ((self.errors > _AIM * self.tol) & (self.sources >= 0))

    def offer(self, index: Tensor, errors: Tensor, depths: Tensor, attach: Attach) -> None:
        """Answers for the pairs `index`, which replace any that are worse. The error allowed grows
        with their `depths`, those of the log density under its peak."""
        allowed = (self.tol * (depths.relu() / 2).exp()).clamp_max(max(USABLE / 2, self.tol))
        settled = errors <= allowed
        places = ((settled & ~self.settled[index]) | (errors < self.errors[index])).nonzero()[:, 0]
        better = index[places]
        self.errors[better] = errors[places]
        self.settled[better] |= settled[places]
        self.sources[better], self.places[better] = len(self.batches), places
        self.batches.append(attach)

    def note_bound(self, index: Tensor, ceilings: Tensor) -> None:
        """Where `ceilings` is not NaN, it replaces the last."""
        self.ceilings[index] = ceilings.where(~ceilings.isnan(), self.ceilings[index])

    def put_in_tail(self, index: Tensor) -> None:
        self.settled[index], self.sources[index] = True, -1

    def collected(self) -> Tensor:
        """The log densities [N] with their gradients, and zero where there is none."""
        result = torch.zeros_like(self.errors)
        for source in self.sources[self.sources >= 0].unique().tolist():
            index = (self.sources == source).nonzero()[:, 0]
            result = result.index_put((index,), self.batches[source](self.places[index]))
        return result
