"""What the file of format 4 holds. Every later release must open it: never write it again."""

import torch
from support import tensor
from torch.distributions import Normal

from torchflow import CoordinateFlowSolver, FokkerPlanck

# `format_4_batch.pt` is this solver's checkpoint, with every=1, from `START` with `RATES` as args.
# Row 0 is finished, row 1 has reached t = 0.3, and row 2 has not begun.
SOLVER = CoordinateFlowSolver(FokkerPlanck(lambda t, x, c: -c * x, 0.5), tol=1e-4, dt=0.05)
START, RATES = Normal(tensor(1.0), tensor(0.5)), tensor([[0.5], [1.0], [2.0]])
TIMES = [0.0, 0.1, 0.2, 0.4]


def density(t, x, c):
    """The closed form."""
    decay = torch.exp(-c * t)
    variance = 0.25 * decay**2 + (1 - decay**2) / (2 * c)
    return Normal(decay, variance.sqrt()).log_prob(x).exp()[..., 0]
