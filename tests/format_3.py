"""What the file of format 3 holds. Every later release must open it: never write it again."""

import torch
from support import tensor
from torch.distributions import Categorical, MixtureSameFamily, Normal

from torchflow import CoordinateFlowSolver, FokkerPlanck

# `format_3_dense.pt` is this solver's checkpoint from `benes(0)`, at its first step past t = 0.25.
# The fields at later outputs wait in the engine's memory.
SOLVER = CoordinateFlowSolver(FokkerPlanck(lambda t, x: torch.tanh(x), 0.5), tol=1e-4)
TIMES = [k / 10 for k in range(11)]


def benes(t):
    """The closed form, for a point source at 0 when t was -0.3."""
    age = t + 0.3
    parts = Normal(tensor([-age, age]), tensor([age, age]).sqrt())
    return MixtureSameFamily(Categorical(tensor([0.5, 0.5])), parts)
