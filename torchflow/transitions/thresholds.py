"""Look among the data for a jump whose place depends on a parameter."""

from contextlib import suppress

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchflow.mesh.mesh import MAX_DIMENSION
from torchflow.parameters.graph import leaves
from torchflow.parameters.jumps import Shifted
from torchflow.parameters.perturbation import tangent
from torchflow.transitions.coefficients import Sde
from torchflow.transitions.pairs import Pairs, evenly

_SEGMENTS = 6  # between the ends of pairs, along which a jump is looked for
# Of each segment, so that a small jump stands out from the curvature; fewer if each needs a call.
_PIECES, _FEW_PIECES = 64, 4
_ROWS = 8  # of `args`, with each of which it is looked for


def has_a_moving_jump(sde: Sde, pairs: Pairs) -> bool:
    """Whether a coefficient jumps among the data, at a place or time that has a gradient."""
    if not torch.is_grad_enabled():
        return False

    rows, learnt = pairs.some_rows(_ROWS), None
    if rows.requires_grad:  # some of their entries may yet be data, such as the time of a switch
        with suppress(RuntimeError):
            learnt = tangent(rows, leaves(rows)) != 0

    def coefficients(events: Tensor) -> Tensor:
        """At events [n, 2 + d]: the number of a row, a time and a point."""
        own = (rows if learnt is None else rows.where(learnt, rows.detach()))[events[:, 0].long()]
        return torch.cat([c.flatten(1) for c in sde(events[:, 1], events[:, None, 2:], own)], 1)

    times = torch.cat([pairs.t0, pairs.t0 + pairs.duration])
    events = torch.cat([times[:, None], torch.cat([pairs.x0, pairs.x1]).detach()], 1)
    ranks = evenly(len(events), _SEGMENTS + 1, events)
    chains = events[events.argsort(0)[ranks].T]  # in the order of time, and of each variable
    chains = torch.stack([pad(chains, (1, 0), value=row) for row in range(len(rows))], 1)
    if not (shifted := Shifted(coefficients, chains[0].flatten(0, 1))).parameters:
        return False
    pieces = _PIECES if sde.steady or sde.plan.model.structure.batched else _FEW_PIECES
    if pairs.dimension > MAX_DIMENSION:  # only the closed form applies, so nothing jumps in x
        chains, pieces = chains[:1], _FEW_PIECES
    shares = torch.linspace(0, 1, pieces + 1, dtype=events.dtype, device=events.device)
    knots = chains[:, :, :-1, None].lerp(chains[:, :, 1:, None], shares[:, None]).flatten(0, 1)
    return shifted.jumps_between(knots[:, :, :-1].flatten(0, 2), knots[:, :, 1:].flatten(0, 2))
