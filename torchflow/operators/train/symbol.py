"""The symbol at one time as a train, found by sampling it.

At a bond, write S(l, r) for the symbol as a function of the pairs (y_k, p_k) on each side, and ∗
for a reference point with p = 0. What couples the sides is

    C(l, r) = S(l, r) − S(l, ∗) − S(∗, r) + S(∗, ∗).

If that has a low rank, a few anchors I and J determine it, as in a cross approximation:
C(l, r) = C(l, J) C(I, J)⁻¹ C(I, r).
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchflow.equations.model import Model
from torchflow.flows.motion import Pose
from torchflow.flows.symbol import Coefficients
from torchflow.space.line import Lines

CANDIDATES = 16  # for the anchors on each side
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


def _joined(left: Tensor, right: Tensor, cuts: Tensor) -> Tensor:
    """[2, K, I, J, d]: `left` [2, K, I, d] on the axes before each of K `cuts`, and `right`
    [2, K, J, d] on the others. The first index tells y from p."""
    before = torch.arange(left.shape[3], device=cuts.device) < cuts[:, None, None, None]
    return torch.where(before, left[:, :, :, None], right[:, :, None])


@dataclass(frozen=True, eq=False)
class Symbol:
    """The anchors do not depend on the lines, so a line that changes costs only its own core."""

    model: Model
    pose: Pose
    t: Tensor
    # By bond, with the train's two ends. The reference comes first, and stands for unused anchors.
    lefts: Tensor  # [2, d + 1, 1 + R, d]
    rights: Tensor
    inverses: Tensor  # C(I, J)⁻¹ [d + 1, R, R]
    ranks: list[int]

    @staticmethod
    def find(
        model: Model, pose: Pose, t: Tensor, left: Tensor, right: Tensor, floor: float
    ) -> "Symbol | None":
        """From candidates (y, p) [2, 1 + `CANDIDATES`, d] for each side, the reference first. None
        if the rank is high even once terms whose rate is under `floor` are left out."""
        _, count, d = left.shape
        parts = []
        every = torch.arange(1, max(d, 2), device=t.device)  # one axis has one cut, at its end
        for cuts in every.split(max(_CHUNK // (count**2 * d), 1)):
            y, p = _joined(left[:, None], right[:, None], cuts).flatten(1, 3)
            parts.append(Coefficients(model, pose, t, y).symbol(p).view(-1, count, count))
        samples = torch.cat(parts)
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
        lefts, rights = (
            side[:, pad(chosen, (1, 0))] for side, chosen in ((left, rows), (right, columns))
        )
        inverses = torch.linalg.inv_ex(crossed).inverse - unused
        return Symbol(model, pose, t, lefts, rights, inverses, kept.sum(1).tolist())

    def cores(self, axes: list[int], lines: Lines) -> Tensor:
        """The cores of these axes, whose lines have equally many points, as [K, 3, n, α, β]: the
        coefficients of 1, p and p² at each node. α and β are as in `Factor`, before trimming."""
        size = (lines[axes[0]].n + 1) * self.lefts.shape[2] ** 2 * len(lines)
        step = max(_CHUNK // size, 1)
        chunks = (axes[k : k + step] for k in range(0, len(axes), step))
        samples = torch.cat([self._sampled(chunk, lines) for chunk in chunks])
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

    def _sampled(self, axes: list[int], lines: Lines) -> Tensor:
        """The coefficients [K, 3, n + 1, I, J] between the anchors, at the nodes and then at ∗."""
        cuts = torch.tensor(axes, device=self.t.device)
        own = (torch.arange(len(lines), device=cuts.device) == cuts[:, None])[:, None, None, None]
        y, p = _joined(self.lefts[:, cuts], self.rights[:, cuts + 1], cuts)[:, :, None]
        nodes = torch.stack([lines[k].nodes for k in axes])
        nodes = torch.cat([nodes, self.lefts[0, 0, 0, cuts, None]], 1)
        y = torch.where(own, nodes[:, :, None, None, None], y)
        unit, p = (part.expand_as(y).flatten(0, 3) for part in (own.to(y), p.masked_fill(own, 0.0)))
        found = Coefficients(self.model, self.pose, self.t, y.flatten(0, 3))
        row = found.diffused(unit)
        once = 2 * (row * p).sum(1) - (found.velocity * unit).sum(1)
        orders = found.symbol(p), once, (row * unit).sum(1)
        return torch.stack([order.view(y.shape[:4]) for order in orders], 1)
