"""Look among the data for a jump whose place depends on a parameter."""

import torch
from torch import Tensor

from torchflow.mesh.mesh import MAX_DIMENSION
from torchflow.parameters.jumps import Shifted
from torchflow.transitions.coefficients import Sde
from torchflow.transitions.pairs import Pairs

_SEGMENTS = 6  # between the ends of pairs, along which a jump is looked for
# Of each segment, so that a small jump stands out from the curvature; fewer if each needs a call.
_PIECES, _FEW_PIECES = 64, 4


def has_a_moving_jump(sde: Sde, pairs: Pairs) -> bool:
    """Whether a coefficient jumps among the data, at a place or time that has a gradient."""
    if not torch.is_grad_enabled():
        return False

    def coefficients(events: Tensor) -> Tensor:
        return torch.cat([part.flatten(1) for part in sde(events[:, 0], events[:, None, 1:])], 1)

    times = torch.cat([pairs.t0, pairs.t0 + pairs.duration])
    events = torch.cat([times[:, None], torch.cat([pairs.x0, pairs.x1]).detach()], 1)
    ranks = torch.linspace(0, len(events) - 1, _SEGMENTS + 1, device=events.device).long()
    chains = events[events.argsort(0)[ranks].T]  # in the order of time, and of each variable
    if not (shifted := Shifted(coefficients, chains[0])).parameters:
        return False
    pieces = _PIECES if sde.steady or sde.plan.model.structure.batched else _FEW_PIECES
    if pairs.dimension > MAX_DIMENSION:  # only the closed form applies, so nothing jumps in x
        chains, pieces = chains[:1], _FEW_PIECES
    shares = torch.linspace(0, 1, pieces + 1, dtype=events.dtype, device=events.device)
    knots = chains[:, :-1, None].lerp(chains[:, 1:, None], shares[:, None])
    return shifted.jumps_between(knots[:, :, :-1].flatten(0, 2), knots[:, :, 1:].flatten(0, 2))
