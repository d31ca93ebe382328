"""Each model's plain method, with the cheapest settings found that give an error of 1e-3.

Boxes, points and clipping speeds were tuned against the references, an advantage that no user
would have. A box's steps are within 6% of where RK4 blows up. A million paths have a standard
error of 1e-3 of a deviation, and their steps keep the bias about as small.
"""

from collections.abc import Callable
from typing import Any

from experiments.peers.fourier_box import fourier_box
from experiments.peers.ladders import Settings
from experiments.peers.paths import split_paths
from experiments.peers.volumes import volumes
from torchflow.problems.quadrature import Bounds

Method = tuple[Callable[..., Any], Settings]


def _box(bounds: Bounds, n: int, speeds: tuple[float, float], steps: int) -> Method:
    return fourier_box, {"bounds": bounds, "points": (n, n), "speeds": speeds, "steps": steps}


def _paths(steps: int) -> Method:
    return split_paths, {"paths": 1_000_000, "steps": steps}


PLAIN_METHODS: dict[str, Method] = {
    "van_der_pol": _box([(-3.2, 3.2), (-5, 5)], 60, (4.2, 9.5), 880),
    "forced_duffing": _box([(-3, 3), (-4, 4)], 42, (2.5, 6), 548),
    "fitzhugh_nagumo": _box([(-2.8, 2.8), (-1.3, 2.1)], 80, (1.6, 0.25), 1284),
    "lotka_volterra": _box([(-0.1, 3.9), (-0.1, 3.9)], 50, (2.5, 2.5), 501),
    "muller_brown": (volumes, {"bounds": [(-1.8, 1.2), (-0.5, 2.3)], "cells": 46, "steps": 6}),
    "lorenz63": _paths(100),
    "repressilator": _paths(150),
    "kepler": _paths(40),
    "fput": _paths(20),
    "ginzburg_landau": _paths(150),
    "forced_chain": _paths(40),
}
