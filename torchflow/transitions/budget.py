"""The work that shared meshes may do. It is not timed, so that a call repeats exactly."""

import math
from dataclasses import replace

from torchflow.mesh.mesh import MAX_NODES
from torchflow.transitions.propagation import Propagation

_MAX_VALUES = 10 * MAX_NODES  # of all the starts' densities together
_MAX_AXIS = 2700  # nodes: its derivatives are dense matrices
# In about the seconds of one core, on a line and otherwise: the work for ordinary pairs, for
# outliers, and for any pairs if the parameters are so far off that exact values matter little.
ORDINARY, OUTLYING, FAR_OFF = (4.0, 30.0), (1.2, 3.0), (0.45, 0.9)
_LAYOUT = 0.1  # the cost of laying out an axis
_REWARD = 0.2  # for each answer: enough for a small mesh of its own
_ADVANCE = 0.25  # for each pair, where the cost of a solve grows with their number
_DOUBTFUL = 0.1  # of the usual limit, for a solve that is unlikely to be of use


class Budget:
    """Answers for ordinary pairs earn it back, so for those it bounds only fruitless work."""

    def __init__(self, work: tuple[float, float], dimension: int, steady: bool) -> None:
        self._full = self._left = work[dimension > 1]
        self._advance = _ADVANCE * (work == ORDINARY and (dimension > 1 or not steady))
        self._reward = _REWARD * (work == ORDINARY) + self._advance
        self._layout = _LAYOUT * dimension * (1 if steady else 2)

    def reward(self, answered: int) -> None:
        self._left = min(self._left + self._reward * answered, self._full)

    def allows_a_layout(self) -> bool:
        self._left -= self._layout
        return self._left > 0

    def cheapest(self, fine: Propagation, deep: bool, promising: bool = True) -> Propagation | None:
        """By matrices or by series, and paid for; None if neither is affordable. A series, in
        products or in solves, is right only relative to the peak, so it does not serve `deep` in
        the tail."""
        fine = replace(fine, solves=fine.sde.steady and not (deep or fine.pairs.alike))
        size, count = math.prod(fine.shape), len(fine.pairs)
        if size > MAX_NODES // 10 or max(fine.shape) > _MAX_AXIS or size * count > _MAX_VALUES:
            return None
        by_matrices, by_series = fine.costs()
        cost = min(by_matrices, math.inf if deep else by_series)
        # Half is kept for the pairs that come after.
        if not cost <= (self._left / 2 + self._advance * count) * (1 if promising else _DOUBTFUL):
            return None
        self._left -= cost
        return replace(fine, matrices=cost == by_matrices)
