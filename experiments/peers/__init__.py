"""Other ways to solve the catalogue's problems, for the benchmark and as independent references.

Each peer takes a `Problem` and its own settings, and returns the solution at the final time.
`batched_grid` takes a batch in place of the problem.
"""

from experiments.peers.batched_grid import batched_grid
from experiments.peers.fourier_box import fourier_box
from experiments.peers.fpcross_demos import fpcross_demo
from experiments.peers.full_grid import full_grid, solve_on_grid
from experiments.peers.ladders import LADDERS, Ladder
from experiments.peers.paths import split_paths
from experiments.peers.plain import PLAIN_METHODS
from experiments.peers.sampling import euler_maruyama
from experiments.peers.step_truncation import step_truncation
from experiments.peers.volumes import volumes

__all__ = [
    "LADDERS",
    "PLAIN_METHODS",
    "Ladder",
    "batched_grid",
    "euler_maruyama",
    "fourier_box",
    "fpcross_demo",
    "full_grid",
    "solve_on_grid",
    "split_paths",
    "step_truncation",
    "volumes",
]
