"""A drift-diffusion model of decisions: the distribution of reaction times at each of two walls.

Evidence starts at a point and follows dx = (v − λ x) dt + dW until it meets a wall at ±1. The
density of the times at a wall is the flux through it. With no leak λ a series gives the truth.
PyDDM, if it is installed, is timed beside us on ever finer grids.
"""

import importlib.util
import logging
import math
import time
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from experiments.common import make_parser, new_writer, report, table
from torchflow import CoordinateFlowSolver, Field, FokkerPlanck, Grid, WalledAxis

DRIFT, DIFFUSION, START = 1.0, 0.5, 0.2
TIMES = torch.linspace(0, 2, 41, dtype=torch.float64)
_INSIDE = 1e-8  # of a wall, for the slope there
_TERMS = 200
_TOLS = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6
_SPACINGS = 0.05, 0.01, 0.005, 0.0025, 0.001, 0.00025  # in x and t alike, as PyDDM advises


def reaction_times(tol: float, leak: float = 0.0) -> Tensor:
    """Their densities [T − 1, 2] at the lower and the upper wall, after the start."""
    equation = FokkerPlanck(lambda t, x: DRIFT - leak * x, DIFFUSION)
    start = Field.from_point([START], Grid([WalledAxis(-1, 1, boundary="absorbing")]))
    solution = CoordinateFlowSolver(equation, tol=tol)(start, TIMES)
    near, nearer = (TIMES.new_tensor([[-1.0], [1.0]]) * (1 - k * _INSIDE) for k in (2, 1))
    return torch.stack([DIFFUSION * (u(near) - u(nearer)) / _INSIDE for u in solution[1:]])


def series() -> Tensor:
    """The same without a leak, from the eigenfunctions."""
    waves, t = torch.arange(1, _TERMS).double() * math.pi / 2, TIMES[1:, None]
    decay = torch.exp(-(DIFFUSION * waves**2 + DRIFT**2 / (4 * DIFFUSION)) * t)
    columns = []
    for wall in (-1, 1):
        tilt = math.exp(DRIFT * (wall - START) / (2 * DIFFUSION))
        columns.append(DIFFUSION * tilt * decay @ (waves * torch.sin(waves * abs(wall - START))))
    return torch.stack(columns, 1)


def pyddm(spacing: float, method: str) -> Tensor:
    import pyddm

    pyddm.set_log_level(logging.ERROR)
    end, noise = float(TIMES[-1]), math.sqrt(2 * DIFFUSION)
    model = pyddm.gddm(DRIFT, noise, 1, 0, START, 0, dx=spacing, dt=spacing, T_dur=end)
    solution = (model.solve_numerical_c, model.solve_numerical_cn)[method == "Crank-Nicolson"]()
    densities = torch.stack([torch.tensor(solution.pdf(c)) for c in ("error", "correct")], 1)
    return densities[(TIMES[1:] / spacing).round().long()]


def _row(name: str, solve: Callable[[], Tensor]) -> tuple[str, str, str]:
    seconds = []
    for _ in range(2):
        began, found = time.process_time(), solve()
        seconds.append(time.process_time() - began)
    return name, f"{(found - series()).norm() / series().norm():.1e}", f"{min(seconds):.3f}"


def main(argv: Sequence[str] | None = None) -> None:
    args = make_parser(__doc__, device=False).parse_args(argv)
    with new_writer(args.logdir / "decisions") as writer:
        for leak in (0.0, 2.0):
            for t, densities in zip(TIMES[1:].tolist(), reaction_times(1e-4, leak).tolist()):
                for wall, density in zip(("lower", "upper"), densities):
                    writer.add_scalar(f"leak {leak:g}/{wall} wall, by ms", density, round(1e3 * t))
    rows = [_row(f"torchflow, tol = {tol:.0e}", partial(reaction_times, tol)) for tol in _TOLS]
    if importlib.util.find_spec("pyddm"):
        for method, spacings in (("backward Euler", _SPACINGS), ("Crank-Nicolson", _SPACINGS[:-1])):
            for h in spacings:
                rows.append(_row(f"PyDDM, {method}, dx = dt = {h}", partial(pyddm, h, method)))
    header = "solver", "relative error of the densities", "CPU s"
    report(table(header, rows), args.logdir / "decisions.md")


if __name__ == "__main__":
    main()
