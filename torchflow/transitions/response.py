"""The response of the coefficients: their derivatives in the parameters.

A term whose parameter is zero shows in no value, but the gradient depends on it. In a cos(k x) at
a = 0, the mesh must still resolve cos(k x).
"""

import math

import torch
from torch import Tensor

from torchflow.parameters.graph import leaves, without_hooks
from torchflow.randomness import Randomness
from torchflow.transitions.coefficients import Sde
from torchflow.transitions.covering import PIECE
from torchflow.transitions.pairs import Pairs, evenly

_DRAWS = 4  # of random weights, so that no response is missed by chance
_PAIRS, _SAMPLES, _DEGREE = 24, 32, 7  # segments, their points, and a polynomial on each
_ROUGH = 0.15  # of a response: a misfit that a step, such as a ReLU's, stays under
_TRIES = 13  # each on segments √2 times shorter


def shares_of(misfit: Tensor, values: Tensor) -> Tensor:
    """For each parameter of `values`, the size of the misfit's response over that of theirs."""
    if not (parameters := leaves(values)):
        return values.new_zeros(0)
    random, squares = Randomness(), values.new_zeros(2, len(parameters))
    with without_hooks(parameters):
        for _ in range(_DRAWS):
            weights = random.normal(values, *values.shape)
            for row, part in zip(squares, (misfit, values)):
                pulls = torch.autograd.grad(part, parameters, weights, True, materialize_grads=True)
                row += torch.stack([pull.to(row).square().sum() for pull in pulls])
    return (squares[0] / squares[1]).sqrt().where(squares[1] != 0, 0.0)


def fineness(sde: Sde, pairs: Pairs, widths: Tensor) -> float:
    """The factor by which a first mesh's pieces must shrink, from their length for the `widths`
    [N, d], until a polynomial describes the coefficients' derivatives in every parameter."""
    random, d = Randomness(), pairs.dimension
    some = evenly(len(pairs), _PAIRS, widths)
    pairs, widths = pairs[some], widths[some].repeat_interleave(d, 0)
    if (rows := pairs.rows).requires_grad:  # a leaf for each entry, or one could hide another
        entries = [entry.detach().requires_grad_() for entry in rows.reshape(_PAIRS, -1).T]
        rows = torch.stack(entries, 1).view_as(rows)
    t = pairs.times(random.uniform(widths, _PAIRS, d)).flatten()
    # Uneven, so that no wave looks smooth.
    shares = random.uniform(widths, _SAMPLES) - 0.5
    basis = torch.linalg.qr(torch.linalg.vander(shares, N=_DEGREE + 1)).Q
    spans = PIECE * widths * torch.diag(widths.new_ones(d)).repeat(_PAIRS, 1)
    needed, rough = 1.0, None
    for factor in (math.sqrt(2) ** k for k in range(_TRIES)):
        x = pairs.x0.repeat_interleave(d, 0)[:, None] + shares[:, None] * spans[:, None] / factor
        values, good = sde.effects(t, x, rows, widths)
        values = values[good.all(1)]
        before, rough = rough, shares_of(values - basis @ (basis.T @ values), values) > _ROUGH
        # A response that is rough at every scale is rounding error, and asks for nothing.
        if before is not None and rough.sum() < before.sum():
            needed = factor
        if not rough.any():
            break
    return needed
