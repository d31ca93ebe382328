"""Galerkin sweeps and their parts, against full matrices and full grids."""

import math

import pytest
import torch
from support import gaussian, randn, relative_error, tensor

from experiments.peers import solve_on_grid
from torchflow import AdvectionDiffusionReaction, CoordinateFlowSolver, FokkerPlanck, problems
from torchflow.engines.base import Declined, Step
from torchflow.engines.dense import DenseEngine
from torchflow.engines.gaussian import GaussianEngine
from torchflow.engines.sweeps import engine
from torchflow.engines.sweeps.path import SweptStep
from torchflow.space.bases import get_basis
from torchflow.tensor import krylov
from torchflow.tensor.factors import Factor
from torchflow.tensor.rounding import canonical
from torchflow.tensor.sweeps import Accuracy, Sweeps
from torchflow.tensor.train import Train, orthogonalize


@pytest.fixture
def swept(monkeypatch):
    """For each try at a swept step, whether it was taken. No full grid takes the run away."""
    monkeypatch.setattr(DenseEngine, "step", lambda *_: Declined("switched off"))
    taken, step = [], engine._step

    def spy(*arguments):
        answer = step(*arguments)
        taken.append(isinstance(answer, Step))
        return answer

    monkeypatch.setattr(engine, "_step", spy)
    return taken


def transport_matrix(n, speed, noise):
    ahead = torch.eye(n, dtype=torch.float64).roll(1, 0)
    return speed * (ahead - ahead.T) + noise * (ahead + ahead.T - 2 * torch.eye(n))


def evolve(matrix, start, h, tol):
    return krylov.evolve([lambda x, out: torch.mv(matrix, x, out=out)], start, h, tol)


@pytest.mark.parametrize(
    ("n", "speed", "noise", "h"),
    [(3, 1, 1, 1), (200, 1, 0.1, -0.5), (200, 60, 0, 1), (200, 5, 400, 1), (200, 0, 0, 1)],
)
def test_a_krylov_path_against_the_matrix_exponential(n, speed, noise, h):
    matrix, start = transport_matrix(n, speed, noise), randn(n) + 1
    path = evolve(matrix, start, h, 1e-7)
    end = path.rows[1] * start.norm() * math.exp(path.growth)
    assert relative_error(end, torch.matrix_exp(h * matrix) @ start) < 1e-6
    middle, basis = torch.matrix_exp(h / 2 * matrix) @ start, torch.linalg.qr(path.rows.T).Q
    assert relative_error(basis @ (basis.T @ middle), middle) < 1e-3


@pytest.mark.parametrize("speed", [1e6, math.nan])
def test_a_path_beyond_reach_is_refused(speed):
    with pytest.raises(FloatingPointError):
        evolve(transport_matrix(400, speed, 0), randn(400), 1.0, 1e-7)


def full(cores):
    result = cores[0]
    for core in cores[1:]:
        result = torch.tensordot(result, core, 1)
    return result.flatten()


def random_operator(sizes, couplings, seed):
    """Two operators as a train, with every kind of slot, and as full matrices [2, N, N]."""
    factors, whole = [], torch.eye(2, dtype=torch.float64)[0].expand(2, 1, 1, 2)
    for k, n in enumerate(sizes):
        shapes = (
            (2, n, n),
            (2, 2 * n + 2, couplings[k] + 1, couplings[k + 1] + 1),
            (2, n),
            (n, n + 2),
        )
        own, weights, probes, scatter = (
            randn(*shape, seed=seed + 10 * k + j) / 2 for j, shape in enumerate(shapes)
        )
        weights[:, :, 0, -1] = 0
        factors.append(Factor(own, weights, probes, scatter, 2 * n + 2))
        one = torch.eye(n, dtype=torch.float64)
        outward, inward = torch.cat([one, scatter], 1), torch.cat([one, one, probes])
        core = torch.einsum("is,msab,sj->mijab", outward, weights, inward)
        core = torch.nn.functional.pad(core, (1, 0, 0, 1))
        core[..., 0, 0], core[..., -1, -1], core[..., 0, -1] = one, one, own
        whole = torch.einsum("mpqa,mijab->mpiqjb", whole, core).flatten(3, 4).flatten(1, 2)
    return factors, whole[..., -1]


def test_sweeps_from_rank_one_against_the_full_matrix():
    sizes, blends = (5, 4, 6, 3), tensor([[1.0, 0.2], [-0.3, 0.8]])
    factors, whole = random_operator(sizes, (0, 2, 3, 1, 0), 100)
    start = canonical(Train([randn(1, n, 1, seed=20 + n) for n in sizes])).cores
    sweeps = Sweeps(start, factors, blends, 0.3, 0)
    changes = [sweeps.sweep(Accuracy(1e-9, 1e-9, 64)) for _ in range(7)]
    end = full(sweeps.mixture([0.0, 1.0])) * math.exp(sweeps.growth)
    first, second = torch.matrix_exp(0.15 * torch.tensordot(blends, whole, 1))
    assert relative_error(end, second @ first @ full(start)) < 1e-7
    assert changes[-1] < 1e-7 < changes[0]


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_split_sweep_is_exact_at_full_rank(mirrored):
    sizes, blends = (3, 4, 4, 3), tensor([[1.0, 0.2], [-0.3, 0.8]])
    factors, whole = random_operator(sizes, (0, 2, 3, 1, 0), 100)
    ranks = 1, 3, 12, 3, 1
    start = canonical(
        Train([randn(ranks[k], n, ranks[k + 1], seed=k) for k, n in enumerate(sizes)])
    )
    start = (orthogonalize(start) if mirrored else start).cores
    sweeps = Sweeps(start, factors, blends, 0.1, 0, mirrored)
    x, mean = full(start), torch.tensordot(blends.mean(0), whole, 1)
    assert sweeps.first_growth() == pytest.approx(0.1 * float(x @ mean @ x))
    sweeps.sweep(Accuracy(1e-10, 1e-10, 64), split=True)
    end = full(sweeps.mixture([0.0, 1.0])) * math.exp(sweeps.growth)
    first, second = torch.matrix_exp(0.05 * torch.tensordot(blends, whole, 1))
    assert relative_error(end, second @ first @ x) < 1e-7


def test_a_long_chain_that_contracts_is_split_and_right_in_its_transient(monkeypatch):
    splits, split, d, end = [], SweptStep._split, 40, 0.25
    monkeypatch.setattr(SweptStep, "_split", lambda *given: splits.append(split(*given)))
    monkeypatch.setattr(GaussianEngine, "step", lambda *_: Declined("switched off"))
    monkeypatch.setattr("torchflow.engines.sweeps.path._MOST_GROWTH", 10.0)
    one = torch.eye(d, dtype=torch.float64)
    matrix = torch.ones_like(one).triu(-1).tril(1) / 2 - 2.5 * one
    equation = FokkerPlanck(lambda t, x: x @ matrix, 1.0)
    solver = CoordinateFlowSolver(equation, flow="cartesian", tol=1e-2)
    u = solver(gaussian([0.0] * d, 1.0), [0, end])[-1]
    decay = torch.matrix_exp(2 * end * matrix)
    truth = gaussian([0.0] * d, decay + torch.linalg.solve(matrix, decay - one))
    x = randn(200, d) @ truth.scale_tril.T / math.sqrt(2)
    assert splits and (u(x) / truth.log_prob(x).exp() - 1).square().mean().sqrt() < 1e-2


def test_conservative_derivatives_keep_the_mass_of_a_rough_function():
    basis = get_basis("open", 24, torch.float64, torch.device("cpu"))
    xi, rough = basis.nodes, randn(24)
    for operator in basis.conservative.chunk(3)[1:]:
        assert abs(basis._moments[0] @ operator @ rough) < 1e-10
    smooth = basis.roots * torch.exp(-(xi**2) / 2)
    assert relative_error(basis.conservative.chunk(3)[1] @ smooth, -xi * smooth) < 1e-10


def grid_error(u, drift, diffusion, start, end, reach, points, autonomous=True):
    box = [(-side, side) for side in reach]
    truth = solve_on_grid(
        drift, diffusion, lambda x: start.log_prob(x).exp(), box, points, [0, end],
        autonomous=autonomous,
    )[-1]  # fmt: skip
    x = torch.cartesian_prod(*(axis.nodes for axis in truth.axes))
    return relative_error(u(x), truth.values.flatten())


def deep_wells(t, x):
    return 0.3 * x.flip(1) - x + tensor([1.0, 0.0]) * (3 * x - 2 * x**3)


def limit_cycle(t, x):
    return x @ tensor([[1, 1], [-1, 1]]) - x * x.square().sum(1, keepdim=True)


@pytest.mark.parametrize("method", ["auto", "exponential"])
def test_the_slow_exchange_between_deep_wells(method, swept):
    """Mass that leaked at the lines' ends would land in the wrong well."""
    start, noise = gaussian([-0.8, 0.0], 0.05), tensor(0.15)
    solver = CoordinateFlowSolver(FokkerPlanck(deep_wells, noise), method=method, tol=1e-3)
    u = solver(start, [0, 10])[-1]
    assert any(swept) == (method == "auto")
    assert grid_error(u, deep_wells, noise, start, 10, (2.6, 3.2), (72, 56)) <= 1e-2


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_a_limit_cycle_in_a_few_steps(dtype, tol, swept):
    start, noise = gaussian([0.5, 0.0], 0.06), tensor(0.1)
    solver = CoordinateFlowSolver(FokkerPlanck(limit_cycle, noise), tol=tol).to(dtype)
    solution = solver(start, [0, 3])
    assert sum(swept) == solution.stats.steps <= 12
    assert grid_error(solution[-1], limit_cycle, noise, start, 3, (2.5, 2.5), 80) <= 10 * tol


def test_a_full_diffusion_that_varies_along_its_own_axes(swept):
    def diffusion(t, x):
        level = 0.3 + 0.1 * torch.tanh(x[:, 0] - x[:, 0] ** 2 / 4)
        return level[:, None, None] * tensor([[1.0, 0.4], [0.4, 0.8]])

    start = gaussian([0.5, 0.0], 0.1)
    u = CoordinateFlowSolver(FokkerPlanck(limit_cycle, diffusion))(start, [0, 0.7])[-1]
    assert swept and all(swept)
    assert grid_error(u, limit_cycle, diffusion, start, 0.7, (3.2, 3.2), 64) <= 1e-4


def test_a_scalar_in_a_flow_that_keeps_volume(swept):
    def velocity(t, x):
        return torch.stack([torch.sin(2 * x[:, 1]), torch.cos(2 * x[:, 0])], 1)

    def diffusivity(t, x):
        return 0.2 + 0.1 * torch.tanh(x[:, 0])

    def drift(t, x):  # ∇·(σ ∇u) = Δ(σ u) − ∇·(u ∇σ)
        return velocity(t, x) + tensor([0.1, 0.0]) / torch.cosh(x[:, :1]) ** 2

    start = gaussian([0.0, 0.0], 0.3)
    solver = CoordinateFlowSolver(AdvectionDiffusionReaction(velocity, diffusivity), tol=1e-4)
    u = solver(start, [0, 1])[-1]
    assert any(swept)
    assert grid_error(u, drift, diffusivity, start, 1, (6, 6), 72) <= 1e-3


def test_an_operator_of_high_rank_is_left_to_the_fibres(swept):
    def drift(t, x):
        return 0.5 * torch.sin(2 * x[:, :1] * x[:, 1:] + tensor([0.0, 1.0])) - x

    start, noise = gaussian([0.0, 0.0], 0.6), tensor(0.6)
    u = CoordinateFlowSolver(FokkerPlanck(drift, noise), tol=1e-4)(start, [0, 0.3])[-1]
    assert swept and not swept[0]
    assert grid_error(u, drift, noise, start, 0.3, (5.5, 5.5), 96) <= 1e-3


def test_a_long_chain_keeps_its_true_rank():
    problem = problems.quartic_chain(30)
    u = CoordinateFlowSolver(problem.equation, tol=1e-3)(problem.initial, problem.times)[-1]
    assert problem.error(u) <= 1e-3
    assert max(u.ranks) <= 5


def test_a_swept_result_can_be_differentiated_and_solved_on(swept):
    strength = tensor(1.0).requires_grad_()
    solver = CoordinateFlowSolver(FokkerPlanck(limit_cycle, 0.2), tol=1e-3)
    u = solver(gaussian([0.5, 0.0], 0.1), [0, 0.5])[-1]
    assert swept == [True] * len(swept) != []
    push = FokkerPlanck(lambda t, x: strength * torch.ones_like(x), 0.2)
    CoordinateFlowSolver(push, tol=1e-3)(u, [0, 0.1])[-1].mean()[0].backward()
    assert float(strength.grad) == pytest.approx(0.1, rel=1e-2)


def test_a_tight_tolerance_shortens_the_steps_before_their_paths_outgrow_the_solution(monkeypatch):
    ranks, sweep = [], Sweeps.sweep

    def spy(self, *arguments):
        change = sweep(self, *arguments)
        ranks.append(max(Train(self.mixture([1.0])).ranks))
        return change

    monkeypatch.setattr(Sweeps, "sweep", spy)
    problem = problems.quartic_chain(5)
    u = CoordinateFlowSolver(problem.equation, tol=1e-5)(problem.initial, [0.0, 3.0])[-1]
    assert problem.error(u) < 1e-5
    assert max(ranks) <= 40  # one step over the whole transient needs more than 50
