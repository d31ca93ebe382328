"""What PyTorch users expect of a module: copies, dtypes, devices, and no side effects."""

import copy
import logging
import math
import pickle
import random
import warnings

import numpy as np
import pytest
import torch
from support import distance, double_well, evolved, gaussian, randn, relative_error, shear, tensor
from torch import nn

from torchflow import (
    AdvectionDiffusionReaction,
    Checkpointer,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    Liouville,
    OpenAxis,
    PeriodicAxis,
    WalledAxis,
)

START = gaussian([0.5, 0.0], [[0.5, 0.1], [0.1, 0.4]])
MATRIX, IDENTITY, X = tensor([[-1, 0.5], [0, -0.5]]), tensor([[1, 0], [0, 1]]), randn(30, 2)
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


class Drift(nn.Module):
    def __init__(self, matrix=MATRIX):
        super().__init__()
        self.weight = nn.Parameter(matrix.float())

    def forward(self, t, x):
        return nn.functional.linear(x, self.weight)


def learnable(matrix=MATRIX, diffusion=0.25):
    return CoordinateFlowSolver(FokkerPlanck(Drift(matrix), nn.Parameter(torch.tensor(diffusion))))


def error_of(solver, matrix=MATRIX):
    with torch.no_grad():
        return distance(solver(START, [0, 1])[-1], evolved(START, matrix, IDENTITY / 4, 1.0))


def test_parameters_and_state_dict():
    source, other = learnable(), learnable(IDENTITY, 1.0)
    assert set(dict(source.named_parameters())) == {"equation.drift.weight", "equation.diffusion"}
    other.load_state_dict(source.state_dict())
    assert error_of(other) < 1e-5


def test_constants_and_parameters_inside_lists_are_in_the_state_dict():
    def solver(matrix, entry):
        return CoordinateFlowSolver(FokkerPlanck(matrix, [0.25, nn.Parameter(torch.tensor(entry))]))

    other = solver(IDENTITY, 1.0)
    other.load_state_dict(solver(MATRIX, 0.25).state_dict())
    assert len(list(other.parameters())) == 1
    assert error_of(copy.deepcopy(other)) < 1e-5


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_copies_are_whole_and_independent(clone):
    solver = learnable()
    with torch.no_grad():
        solution = clone(solver(START, [0, 1]))
        twin = clone(solver)
        solver.equation.drift.weight.zero_()
    assert error_of(twin) < 1e-5
    assert error_of(solver, 0 * MATRIX) < 1e-5
    assert distance(solution[-1], evolved(START, MATRIX, IDENTITY / 4, 1.0)) < 1e-5


@pytest.mark.parametrize("drift", [MATRIX, Drift(), shear], ids=["matrix", "module", "function"])
def test_a_field_in_a_characteristic_frame_can_be_pickled(drift):
    with torch.no_grad():
        u = CoordinateFlowSolver(Liouville(drift), flow="characteristic")(START, [0, 0.5])[-1]
        assert torch.equal(pickle.loads(pickle.dumps(u))(X), u(X))


def test_a_result_does_not_follow_later_changes_of_the_parameters():
    drift = Drift()
    with torch.no_grad():
        u = CoordinateFlowSolver(Liouville(drift), flow="characteristic")(START, [0, 0.5])[-1]
        drift.weight.zero_()
        assert distance(u, evolved(START, MATRIX, 0 * IDENTITY, 0.5)) < 1e-5


def test_calls_are_independent():
    solver = CoordinateFlowSolver(FokkerPlanck(double_well, 0.3), tol=1e-3)
    first = solver(START, [0, 0.2])[-1](X)
    solver(gaussian([2.0, 1.0], 0.1), [0, 0.1])
    assert torch.equal(solver(START, [0, 0.2])[-1](X), first)


def test_float32_inputs_are_solved_in_float64():
    start = torch.distributions.MultivariateNormal(torch.tensor([0.5, 0.0]), torch.eye(2))
    solver = CoordinateFlowSolver(FokkerPlanck(Drift(), 0.25), tol=1e-9)
    with torch.no_grad():
        u = solver(start, torch.tensor([0.0, 1.0]))[-1]
    assert (u.dtype, solver.equation.drift.weight.dtype) == (torch.float64, torch.float32)
    assert distance(u, evolved(gaussian([0.5, 0.0], 1.0), MATRIX, IDENTITY / 4, 1.0)) < 1e-8


def bounded_density(x):
    return (2 + x[:, 0].cos()) * (1 + x[:, 1] ** 2 * (3 - 2 * x[:, 1])) * torch.exp(-(x[:, 2] ** 2))


def noisy():
    return FokkerPlanck(double_well, lambda t, x: 0.3 + 0.1 * x.sin())


def reacting():
    return AdvectionDiffusionReaction([1.0, 0.0], 0.1, lambda t, x, u: -u * u)


CASES = {
    "auto": (noisy, {}),
    "linear": (lambda: FokkerPlanck(MATRIX, 0.2), {"flow": "linear", "method": "ab2", "dt": 0.01}),
    "affine": (noisy, {"flow": "affine", "method": "projected"}),
    "exponential": (noisy, {"flow": "cartesian", "method": "exponential"}),
    "polynomial": (lambda: FokkerPlanck(shear, 0.1), {"flow": "polynomial"}),
    "characteristic": (lambda: Liouville(shear), {}),
    "reaction": (reacting, {}),
    "bounded": (lambda: FokkerPlanck(0.0, 0.3), {}),
}


def tour(name, folder, device="cpu", dtype=torch.float64):
    """Solve, store, and call every method. All the results, as a list of tensors."""
    equation, options = CASES[name]
    solver = CoordinateFlowSolver(equation(), tol=1e-3, **options).to(device, dtype)
    if name == "bounded":
        grid = Grid([PeriodicAxis(0, 2 * math.pi), WalledAxis(0, 1), OpenAxis()])
        start, x = Field.from_function(bounded_density, grid, device=device), randn(30, 3).abs()
    else:
        start, x = gaussian_on(device), X
    solver(start, [0, 0.1], callbacks=[Checkpointer(folder / "run.pt")])
    u, x = solver.resume(folder / "run.pt")[-1], x.to(device)
    flat = u.reframe()
    flat.save(folder / "u.pt")
    distribution = u.to_distribution()
    with torch.random.fork_rng([]):
        assert distribution.sample((3,)).device == u.device
    with pytest.warns(UserWarning, match="stand-in"):
        assert distribution.log_prob(100 * x).isfinite().all()
        densities = distribution.log_prob(x).exp()
    return [
        u(x),
        u.integral(),
        u.norm(),
        u.mean(),
        u.covariance(),
        u.expectation(lambda x: x.cos()),
        u.expectation(lambda x: x[:, 1] > 0.1),
        u.marginal([1])(x[:, 1]),
        u.multiply(lambda x: torch.exp(-(x[:, 1] ** 2))).normalize()(x),
        densities,
        Field.load(folder / "u.pt").to(device)(x),
    ]


def gaussian_on(device):
    return torch.distributions.MultivariateNormal(
        START.mean.to(device), START.covariance_matrix.to(device)
    )


def global_state():
    return (
        torch.get_default_dtype(),
        torch.get_default_device(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        random.getstate(),
        list(logging.root.handlers),
        torch.distributions.Distribution._validate_args,
    )


@pytest.fixture(scope="module", params=CASES)
def plain(request, tmp_path_factory):
    return request.param, tour(request.param, tmp_path_factory.mktemp("tour"))


def test_nothing_global_is_used_or_changed(plain, tmp_path, capfd):
    """A tensor made on the default device would be a meta tensor here, with no values."""
    name, expected = plain
    with torch.device("meta"), warnings.catch_warnings():
        warnings.simplefilter("error")
        before = global_state()
        found = tour(name, tmp_path)
        assert global_state() == before
    assert capfd.readouterr() == ("", "")
    assert all(map(torch.equal, found, expected))


def test_float32_throughout(plain, tmp_path):
    name, expected = plain
    found = tour(name, tmp_path, dtype=torch.float32)
    assert {part.dtype for part in found} == {torch.float32}
    assert max(map(relative_error, found, expected)) < 1e-2


@needs_cuda
def test_on_cuda(plain, tmp_path):
    name, expected = plain
    found = tour(name, tmp_path, "cuda")
    assert all(part.is_cuda for part in found)
    assert max(map(relative_error, [part.cpu() for part in found], expected)) < 1e-2


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
def test_gradients_stay_on_their_device(device):
    """The variance under diffusion D alone grows by 2 D t."""
    diffusion = nn.Parameter(tensor(0.25))
    solver = CoordinateFlowSolver(FokkerPlanck(0.0, diffusion), tol=1e-4).to(device)
    start = gaussian_on(device)
    with torch.device("meta"):
        solver(start, [0, 0.5])[-1].covariance().trace().backward()
    assert diffusion.grad.device.type == device
    assert float(diffusion.grad) == pytest.approx(2, rel=1e-3)
