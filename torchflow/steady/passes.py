"""Rare crossings, which a field that is right only beside its peak cannot be trusted to show."""

import math

import torch
from scipy.sparse.csgraph import minimum_spanning_tree
from torch import Tensor

from torchflow.control.state import Plan
from torchflow.deterministic import cumsum
from torchflow.fields.expansion import Expansion, log_magnitude
from torchflow.fields.statistics.sampling import FEW, typical_places
from torchflow.steady import wells

_ON_THE_WAY = 48  # points on a straight way
_SHORT_OF_A_WALL = 0.9  # of the way to one: u is nil on the wall itself
_FAR_TAILS = 0.01  # the power of a Gaussian whose points show that no other well lies near
_WATCHED = 11.0  # e-folds: the depth of a valley whose flux a mesh has been seen to keep
_DETOUR = 2.0  # the straight way's barrier over the lowest, at the most


def _ways(u: Expansion, places: Tensor, widths: Tensor) -> tuple[Tensor, Tensor]:
    """The starts and the ends [E, d] of short ways that link all wells, each taken both ways, and
    of those from each well to each absorbing wall."""
    scaled = places / widths.mean(0)
    links = minimum_spanning_tree(torch.cdist(scaled, scaled).cpu().numpy()).nonzero()
    first, second = (places[index.tolist()] for index in links)
    starts, ends = [first, second], [second, first]
    for k, line in enumerate(u.chart.lines):
        for wall, end in zip(line.limits, line.domain.ends):
            if end == "absorbing":
                starts.append(places)
                ends.append(places.clone())
                ends[-1][:, k] += _SHORT_OF_A_WALL * (wall - places[:, k])
    return torch.cat(starts), torch.cat(ends)


@torch.no_grad()
def beyond_reach(
    plan: Plan, t: float, u: Expansion, attempts: float = math.inf, watched: bool = False
) -> Tensor:
    """The wells and walls [K, d] that mass may get to, in so many relaxation times, over a pass
    where u is too small to give the flux. If valleys between filled wells were `watched`, they
    may be deeper."""
    far = typical_places(u, FEW, _FAR_TAILS)
    if not any(ln.absorbs for ln in u.chart.lines) and plan.model.gaussian_at(
        far.new_tensor(t), far
    ):
        return far[:0]
    places, widths = wells.attractors(plan, t, u)
    starts, ends = _ways(u, places, widths) if len(places) else (places, places)
    if not len(starts):
        return ends
    shares = torch.linspace(0, 1, _ON_THE_WAY, dtype=starts.dtype, device=starts.device)
    x, step = starts[:, None].lerp(ends[:, None], shares[:, None]), (ends - starts) * shares[1]
    found = plan.model.values(x.new_tensor(t), x.flatten(0, 1)).zeroed()
    pulls, failed = torch.linalg.solve_ex(found.matrices, found.drift[..., None])
    slopes = (pulls.view_as(x) * step[:, None]).sum(2) * (-1 if plan.model.density else 1)
    # Without noise on every axis, the straight way tells nothing.
    barriers = cumsum(slopes, 1).amax(1).nan_to_num(0, 0, 0) * ~failed.any()
    possible, depths = barriers / _DETOUR < math.log(attempts / plan.tol), barriers
    if plan.model.density:
        logs = log_magnitude(u(x.flatten(0, 1))).view(x.shape[:2]).nan_to_num(-math.inf)
        possible &= logs[:, 0] > logs.max() + math.log(plan.tol)
        depths = logs[:, 0] - logs.amin(1)
        filled = watched & (logs[:, -1] > logs.max() + math.log(plan.tol))
        possible &= ~(filled & (depths < _WATCHED))
    return ends[possible & (depths > -math.log(plan.tol) / 2)].unique(dim=0)
