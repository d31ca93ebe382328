"""The symbol at one time as a train, found by sampling it.

At a bond, write S(l, r) for the symbol as a function of the pairs (y_k, p_k) on each side, and ∗
for a reference point with p = 0. What couples the sides is

    C(l, r) = S(l, r) − S(l, ∗) − S(∗, r) + S(∗, ∗).

If that has a low rank, a few anchors I and J determine it, as in a cross approximation:
C(l, r) = C(l, J) C(I, J)⁻¹ C(I, r).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchflow.deterministic import median
from torchflow.equations.model import Model
from torchflow.flows.motion import Pose
from torchflow.flows.symbol import Coefficients
from torchflow.space.line import Line
from torchflow.space.locality import find_reach, offsets

_CANDIDATES = 16  # for the anchors on each side
_MAX_COUPLINGS = 12
_CHUNK = 1 << 19  # coordinates in one call, so that long trains need little memory
_ROUNDING = 100  # machine epsilons in a sample


def pivots(samples: Tensor, floor: Tensor, most: int) -> tuple[Tensor, Tensor, Tensor] | None:
    """Rows and columns [K, R] by complete pivoting on K matrices, and which of them are above
    `floor`. None if a matrix needs more than `most`."""
    count, _, width = samples.shape
    every = torch.arange(count, device=samples.device)
    picks: list[Tensor] = []
    kept: list[Tensor] = []
    for _ in range(most + 1):
        size, pick = samples.flatten(1).abs().max(1)
        if picks and (size <= floor).all():
            chosen = torch.stack(picks, 1)
            return chosen // width, chosen % width, torch.stack(kept, 1)
        picks.append(pick)
        kept.append((size > floor) & (kept[-1] if kept else True))
        row, column = samples[every, pick // width], samples[every, :, pick % width]
        pivot = samples.flatten(1)[every, pick]
        column = column / torch.where(pivot == 0, 1.0, pivot)[:, None]
        samples = torch.baddbmm(samples, column[:, :, None], row[:, None], alpha=-1)
    return None


def _terms(found: Coefficients, p: Tensor) -> Tensor:
    """The symbol's terms [N, d], one for each p_j. The first also has the growth."""
    terms = (found.diffused(p) - found.velocity) * p
    terms[:, 0] += found.growth
    return terms


def _summed(sample: Callable[[Tensor], Tensor], axes: Tensor, reach: int, size: int) -> Tensor:
    """[K, ...]: for a probe at each of `axes`, the sum of the terms within its `reach`.

    Those terms depend on no axis twice as far away, so probes beyond that share their points.
    `sample` gives the terms [S, ..., d] for S such sets, from one axis of each and `size` numbers.
    """
    sets, rows = (axes % (4 * reach + 1)).unique(return_inverse=True)
    step, sums = max(_CHUNK // size, 1), []
    for first in range(0, len(sets), step):
        terms = pad(sample(sets[first : first + step]), (reach, reach))
        here = rows // step == first // step
        sums.append(
            terms.unfold(-1, 2 * reach + 1, 1)[rows[here] - first, ..., axes[here], :].sum(-1)
        )
    return torch.cat(sums)[(rows // step).argsort(stable=True).argsort()]


@dataclass(frozen=True, eq=False)
class Symbol:
    """The anchors do not depend on the lines, so a line that changes costs only its own core."""

    model: Model
    pose: Pose
    t: Tensor
    reach: int  # no term depends on an axis further from its own
    candidates: Tensor  # (y, p) for the left and the right side [2, 2, 1 + `_CANDIDATES`, d]
    # The candidates [2, d + 1, 1 + R] chosen on each side of each bond, with the train's two ends.
    # The reference comes first, and stands for unused anchors.
    anchors: Tensor
    inverses: Tensor  # C(I, J)⁻¹ [d + 1, R, R]
    ranks: list[int]

    @staticmethod
    def find(model: Model, pose: Pose, t: Tensor, points: Tensor, floor: float) -> "Symbol | None":
        """From points (y, p) [2, N, d]. None if the rank is high even once terms whose rate is
        under `floor` are left out."""
        count, d = 1 + _CANDIDATES, points.shape[2]
        reference = torch.stack([median(points[0]), 0 * points[1, 0]])[:, None]
        left, right = (torch.cat([reference, part], 1) for part in points.split(_CANDIDATES, 1)[:2])

        def terms(points: Tensor) -> Tensor:
            return _terms(Coefficients(model, pose, t, points[0]), points[1])

        def sample(cuts: Tensor) -> Tensor:
            before = offsets(cuts, d, 2 * reach)[:, None, None] < 0
            joined = torch.where(before, left[:, None, :, None], right[:, None, None])
            return terms(joined.flatten(1, 3)).view(joined.shape[1:])

        reach = find_reach(terms, points) or d
        every = (
            torch.arange(1, d, device=t.device) if d > 1 else t.new_zeros(1).long()
        )  # an idle cut
        samples = _summed(sample, every, reach, count**2 * d)
        noise = _ROUNDING * torch.finfo(t.dtype).eps * d * samples.abs().amax()
        coupled = samples - samples[:, :1] - samples[:, :, :1] + samples[:, :1, :1]
        if not noise.isfinite() or not (
            found := pivots(coupled, noise.clamp_min(floor), _MAX_COUPLINGS)
        ):
            return None
        rows, columns, kept = (pad(part[: d - 1], (0, 0, 1, 1)) for part in found)
        rows, columns = rows * kept, columns * kept
        bonds = torch.arange(d + 1, device=t.device).sub(1).clamp(0, len(every) - 1)[:, None, None]
        unused = torch.diag_embed((~kept).to(t.dtype))
        crossed = coupled[bonds, rows[:, :, None], columns[:, None]] + unused
        sides = torch.stack([left, right]), pad(torch.stack([rows, columns]), (1, 0))
        inverses = torch.linalg.inv_ex(crossed).inverse - unused
        return Symbol(model, pose, t, reach, *sides, inverses, kept.sum(1).tolist())

    def cores(self, lines: dict[int, Line]) -> Tensor:
        """The cores on these axes' lines, which have equally many points, as [K, 3, n, α, β]: the
        coefficients of 1, p and p² at each node. α and β are as in `Factor`, before trimming."""
        axes = list(lines)
        # Each axis's nodes, and then ∗.
        nodes = self.candidates[0, 0, 0].repeat(lines[axes[0]].n + 1, 1)
        nodes[:-1, axes] = torch.stack([lines[k].nodes for k in axes], 1)
        probed, size = torch.tensor(axes, device=nodes.device), self.anchors.shape[2] ** 2
        samples = _summed(partial(self._sampled, nodes), probed, self.reach, size * nodes.numel())
        eps = torch.finfo(samples.dtype).eps
        noise = _ROUNDING * eps * samples.abs().amax((2, 3, 4), keepdim=True)
        # Differences from the reference, in the first row and column and at the last node.
        samples[..., 1:, :] -= samples[..., :1, :].clone()
        samples[..., 1:] -= samples[..., :1].clone()
        shared = samples[:, 0, -1:].clone()
        shared[..., 1:, 1:] = 0
        if axes[0] == 0:
            shared[0, :, 0, 0] = 0  # S(∗, ∗) is counted once
        samples[:, 0] -= shared
        samples = samples.masked_fill(samples.abs() <= noise, 0.0)[:, :, :-1]
        samples[..., 1:, :] = self.inverses[axes][:, None, None] @ samples[..., 1:, :]
        return samples.roll(-1, 4)

    def _sampled(self, nodes: Tensor, axes: Tensor) -> Tensor:
        """The terms [S, 3, n + 1, I, J, d] of the coefficients, between the anchors."""
        d = nodes.shape[1]
        every, beyond = torch.arange(d, device=axes.device), offsets(axes, d, 2 * self.reach)
        probes = (every - beyond).clamp(0, d - 1)
        left, right = (
            self.candidates[side][:, self.anchors[side, probes + side].mT, every] for side in (0, 1)
        )
        beyond = beyond[:, None, None, None]
        y, p = torch.where(beyond < 0, left[:, :, None, :, None], right[:, :, None, None])
        own = beyond == 0
        y = torch.where(own, nodes[:, None, None], y)
        unit, p = (part.expand_as(y).flatten(0, 3) for part in (own.to(y), p.masked_fill(own, 0.0)))
        found = Coefficients(self.model, self.pose, self.t, y.flatten(0, 3))
        row = found.diffused(unit)
        orders = _terms(found, p), 2 * row * p - found.velocity * unit, row * unit
        return torch.stack([order.view(y.shape) for order in orders], 1)
