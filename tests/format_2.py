"""What the files of format 2 hold. Every later release must open them: never write them again."""

import math

import format_1
import torch
from support import gaussian, tensor
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal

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


def _well_and_spring(t, x):
    return torch.stack([x[:, 1], x[:, 0] - x[:, 0] ** 3 - x[:, 1]], 1)


def _pendulums(t, x):
    """Two weakly coupled pendulums, which bend a cloud far more than their noise blurs it."""
    q, p = x[:, :2], x[:, 2:]
    return torch.cat([p, -q.sin() + 0.1 * (q.flip(1) - q)], 1)


def _two_normals():
    means = tensor([[-1.5, 0.0], [1.0, 0.5]])
    parts = Independent(Normal(means, torch.full_like(means, 0.4)), 1)
    return MixtureSameFamily(Categorical(tensor([0.3, 0.7])), parts)


# `format_2_<name>.pt` is each solver's checkpoint at its first step past t = 0.4, and
# `format_2_answers.pt` has the points and the values that the same release ended with. The entries
# are the engine, the equation, the start and the solver's options.
ENGINES = {
    "gaussian": ("gaussian", *format_1.ENGINES["gaussian"], {}),
    "mixture": ("gaussian", format_1.ENGINES["gaussian"][0], _two_normals(), {}),
    "characteristic": ("characteristic", *format_1.ENGINES["characteristic"], {}),
    "weak_noise": (
        "characteristic",
        FokkerPlanck(_pendulums, [0.0, 0.0, 1e-4, 1e-4]),
        gaussian([1.5, 0.5, 0.0, 0.5], 0.04),
        {"tol": 1e-3},
    ),
    "dense": ("dense", FokkerPlanck(_well_and_spring, 0.3), format_1.NORMAL, {}),
    "sweeps": ("sweeps", *format_1.ENGINES["sweeps"], {}),
    "collocation": ("collocation", *format_1.ENGINES["collocation"], {"method": "rk4"}),
    "multistep": ("collocation", *format_1.ENGINES["gaussian"], {"method": "ab2", "dt": 0.01}),
}


def engine_solver(name):
    _, equation, _, options = ENGINES[name]
    return CoordinateFlowSolver(equation, **{"tol": format_1.ENGINE_TOL, **options})
