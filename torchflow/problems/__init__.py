"""Problems with known answers, for tests, experiments and trying the solver out.

>>> problem = benes()
>>> u = CoordinateFlowSolver(problem.equation)(problem.start(), problem.times)[-1]
>>> problem.error(u)
"""

from collections.abc import Callable

from torchflow.problems.gibbs import duffing, pendulum, quartic_chain, rotor_chain
from torchflow.problems.linear import (
    dense_ou,
    ou_3d,
    ou_5d,
    ou_far_start,
    ou_forced,
    ou_growing,
    ou_partial_noise,
    ou_shrinking,
)
from torchflow.problems.nonlinear import benes, dumbbell, geometric_brownian, hidden_product
from torchflow.problems.paper import fokker_planck_3d, liouville_3d, vortex
from torchflow.problems.planar import (
    fitzhugh_nagumo,
    forced_duffing,
    lotka_volterra,
    muller_brown,
    van_der_pol,
)
from torchflow.problems.problem import Observable, Problem
from torchflow.problems.sampled import (
    forced_chain,
    fput,
    ginzburg_landau,
    kepler,
    lorenz63,
    repressilator,
)
from torchflow.problems.transport import banana, logistic_growth, lorenz96
from torchflow.problems.walls import absorbing_heat, first_passage, reflecting_diffusion, wall_layer

__all__ = [  # noqa: RUF022 (this is also the order of the catalogue)
    "CATALOGUE",
    "Observable",
    "Problem",
    "vortex",
    "liouville_3d",
    "fokker_planck_3d",
    "ou_3d",
    "ou_5d",
    "dense_ou",
    "ou_forced",
    "ou_partial_noise",
    "ou_shrinking",
    "ou_growing",
    "ou_far_start",
    "benes",
    "hidden_product",
    "geometric_brownian",
    "dumbbell",
    "banana",
    "lorenz96",
    "logistic_growth",
    "duffing",
    "quartic_chain",
    "pendulum",
    "rotor_chain",
    "reflecting_diffusion",
    "wall_layer",
    "absorbing_heat",
    "first_passage",
    "van_der_pol",
    "forced_duffing",
    "fitzhugh_nagumo",
    "lotka_volterra",
    "muller_brown",
    "lorenz63",
    "repressilator",
    "kepler",
    "fput",
    "ginzburg_landau",
    "forced_chain",
]

CATALOGUE: dict[str, Callable[[], Problem]] = {
    name: globals()[name] for name in __all__ if name.islower()
}
