"""What `data/pieces*.pt` hold. Every later release must open them, so never write them again."""

import math

import torch

from torchflow import CoordinateFlowSolver, Field, FokkerPlanck, Grid, OpenAxis, WalledAxis

TIMES = [0.0, 0.5, 1.0]
SOLVER = CoordinateFlowSolver(FokkerPlanck([-0.5, 0.0], 0.5), tol=1e-4)


def start():
    """`pieces.pt` is the last field from here, and `pieces_checkpoint.pt` is at the third step."""
    grid = Grid([WalledAxis(0, math.inf, boundary="absorbing"), OpenAxis()])
    return Field.from_point([1.0, 0.0], grid)


def first_factor(x):
    """At t = 1, by the method of images. The second is the standard normal density."""
    images = torch.exp(-((x - 0.5) ** 2) / 2) - torch.exp(1 - (x + 1.5) ** 2 / 2)
    return images * (x > 0) / math.sqrt(2 * math.pi)


def truth(x):
    return first_factor(x[:, 0]) * torch.exp(-(x[:, 1] ** 2) / 2) / math.sqrt(2 * math.pi)
