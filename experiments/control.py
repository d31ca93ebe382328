"""Learn a control u(t, x) that carries a noisy particle over the barrier of a double well.

The particle obeys dX = (X − X³ + u) dt + √(2D) dW, and the cost is E[∫ u²/2 dt + (X_T − 1)²].
The Hopf-Cole transform gives the least cost and its control, by finite differences.
"""

import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.linalg import solve_banded
from torch import Tensor, nn
from torch.distributions import Normal

from experiments.common import count, make_parser, new_writer, positive, report, table
from experiments.natural_gradient import precondition
from experiments.training import follow
from torchflow import CoordinateFlowSolver, FokkerPlanck, Solution

DIFFUSION, END = 0.25, 2.0
MEAN, DEVIATION = -1.0, 0.3  # of the start
_NODES = 8  # of Gauss's rule for the cost's integral over time
_VISITS, _DAMPING = 100, 3e-3  # the preconditioner's samples at each time, and its floor
# The finite differences' points and times. Doubling both moves the optimum by 2e-6 of itself.
_X, _T = np.linspace(-3.0, 3.0, 1201), np.linspace(0.0, END, 401)


class Control(nn.Module):
    """Two hidden layers. It starts as no control at all."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        layers = nn.Linear(2, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
        self.layers = nn.Sequential(*layers, nn.Linear(width, 1)).double()
        nn.init.zeros_(self.layers[-1].weight)
        nn.init.zeros_(self.layers[-1].bias)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.layers(torch.cat([x, (2 * t / END - 1).expand_as(x)], -1))


def cost(control: Control, tol: float, earlier: Solution | None = None) -> tuple[Tensor, Solution]:
    """The control's cost, and the solution that it was read from."""
    like = next(control.parameters())
    nodes, weights = map(like.new_tensor, np.polynomial.legendre.leggauss(_NODES))
    times = torch.cat([like.new_zeros(1), (nodes + 1) * END / 2, like.new_tensor([END])])
    equation = FokkerPlanck(lambda t, x: x - x**3 + control(t, x), DIFFUSION)
    start = Normal(like.new_tensor(MEAN), DEVIATION)
    solution = CoordinateFlowSolver(equation, tol=tol)(start, times, warm_start=earlier)
    efforts = [
        p.expectation(lambda x, t=t: control(t, x)[:, 0] ** 2 / 2)
        for t, p in zip(times[1:-1], solution[1:-1], strict=True)
    ]
    miss = solution[-1].expectation(lambda x: (x[:, 0] - 1) ** 2)
    return END / 2 * weights @ torch.stack(efforts) + miss, solution


def train(control: Control, steps: int, tol: float) -> Iterator[float]:
    """Yields the cost before each step."""
    # In the values of u the cost curves by about T times the density, so a preconditioned step of
    # 1 / T would be policy iteration. A network is linear in its weights only nearby, so steps
    # are shorter, and clipped.
    optimizer = torch.optim.SGD(control.parameters(), lr=0.6 / END, momentum=0.3)
    solution = None
    for _ in range(steps):
        optimizer.zero_grad()
        loss, solution = cost(control, tol, solution)
        loss.backward()
        x = torch.cat([p.to_distribution().sample((_VISITS,)) for p in solution])
        precondition(control, x, _DAMPING, solution.t.repeat_interleave(_VISITS))
        nn.utils.clip_grad_norm_(control.parameters(), 1.0)
        optimizer.step()
        yield loss.item()


def _backward(final: np.ndarray, push: Callable[[float], np.ndarray]) -> np.ndarray:
    """w [times, points] for w_t + (x − x³ + u) w_x + D w_xx + u²/2 = 0, where u = push(t).

    Crank-Nicolson on central differences. The drift points inward, so the ends do not matter.
    """
    dx, dt, found = _X[1] - _X[0], _T[1] - _T[0], [final]
    for t in _T[:0:-1] - dt / 2:
        u = push(t)
        up, down = (dt / 2 * (DIFFUSION / dx**2 + s * (_X - _X**3 + u) / (2 * dx)) for s in (1, -1))
        up[-1] = down[0] = 0.0
        bands = np.array([-np.roll(up, 1), 1 + up + down, -np.roll(down, -1)])
        found.append(2 * solve_banded((1, 1), bands, found[-1] + dt * u**2 / 4) - found[-1])
    return np.array(found[::-1])


def _from_start(values: np.ndarray) -> float:
    return float(np.average(values, weights=np.exp(-(((_X - MEAN) / DEVIATION) ** 2) / 2)))


def optimum() -> tuple[float, np.ndarray]:
    """The least cost, and its control [times, points].

    The cost to go is V = −2D log E exp(−(X_T − 1)² / 2D), without control, and u = −V_x.
    """
    psi = _backward(np.exp(-((_X - 1) ** 2) / (2 * DIFFUSION)), lambda t: np.zeros_like(_X))
    value = -2 * DIFFUSION * np.log(psi.clip(min=np.finfo(float).tiny))
    return _from_start(value[0]), -np.gradient(value, _X, axis=1)


@torch.no_grad()
def _values(control: Control, t: float) -> np.ndarray:
    like = next(control.parameters())
    return control(like.new_tensor(t), like.new_tensor(_X[:, None]))[:, 0].cpu().numpy()


def checked_cost(control: Control) -> float:
    """The control's cost without torchflow, and without Gauss's rule, which it might exploit."""
    return _from_start(_backward((_X - 1) ** 2, lambda t: _values(control, t))[0])


@torch.no_grad()
def _figure(control: Control, solution: Solution, excess: list[float], best: np.ndarray) -> Figure:
    figure = Figure(figsize=(11, 3.1), layout="constrained")
    curve, controls, densities = figure.subplots(1, 3)
    curve.semilogy(range(1, len(excess) + 1), excess)
    curve.set(title="cost / optimum − 1", xlabel="step")
    for colour, k in enumerate((0, 4, 6, -1)):
        t = float(solution.t[k])
        p = solution[k].to("cpu")(torch.from_numpy(_X[:, None])).numpy()
        seen = p > 0.01 * p.max()  # elsewhere the control hardly bears on the cost
        controls.plot(_X[seen], _values(control, t)[seen], f"C{colour}")
        controls.plot(_X[seen], best[np.abs(_T - t).argmin(), seen], "k:")
        densities.plot(_X, p, label=f"t = {t:.2g}")
    controls.set(title="learnt control, and the optimal one (dotted)", xlabel="x")
    densities.set(title="density under the learnt control", xlabel="x", xlim=(-2, 2))
    densities.legend(loc="upper right", ncols=2)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--steps", type=count, default=30, help="of the optimiser")
    parser.add_argument("--tol", type=positive, default=1e-3, help="the solver's tolerance")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    control, (least, best) = Control().to(args.device), optimum()
    with new_writer(args.logdir / "control" / "run") as writer:
        began = time.perf_counter()
        scalars = (
            {"control/cost": value, "control/excess": value / least - 1}
            for value in train(control, args.steps, args.tol)
        )
        history = follow(scalars, args.steps, writer)
        seconds = time.perf_counter() - began
        with torch.no_grad():
            learnt, solution = cost(control, args.tol)
        figure = _figure(control, solution, [step["control/excess"] for step in history], best)
        figure.savefig(args.logdir / "control" / "control.png")
        writer.add_figure("control/result", figure, args.steps)
    costs = {
        "no control": history[0]["control/cost"],
        "learnt": float(learnt),
        "learnt, by finite differences": checked_cost(control),
        "optimum": least,
    }
    row = (*(f"{value:.4f}" for value in costs.values()), args.steps, f"{seconds:.0f}")
    report(table((*costs, "steps", "seconds"), [row]), args.logdir / "control" / "table.md")


if __name__ == "__main__":
    main()
