"""Other ways to solve the catalogue's problems, for the benchmark and as independent references.

Each peer takes a `Problem` and its own settings, and returns the solution at the final time.
"""

from experiments.peers.fpcross_demos import fpcross_demo
from experiments.peers.full_grid import full_grid, solve_on_grid
from experiments.peers.ladders import LADDERS, Ladder
from experiments.peers.sampling import euler_maruyama
from experiments.peers.step_truncation import step_truncation

__all__ = [
    "LADDERS",
    "Ladder",
    "euler_maruyama",
    "fpcross_demo",
    "full_grid",
    "solve_on_grid",
    "step_truncation",
]
