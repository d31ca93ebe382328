"""What torch and the operating systems promise, and where they do not keep it."""

import math
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from support import gaussian, randn, shear, tensor
from torch import distributions as laws

from torchflow import (
    Checkpointer,
    CoordinateFlowSolver,
    Field,
    FokkerPlanck,
    Grid,
    Liouville,
    PeriodicAxis,
    WalledAxis,
)
from torchflow.errors import out_of_memory
from torchflow.fields import storage
from torchflow.fields.fitting.draws import draws

START = gaussian([0.0, 0.0], 1.0)
HEAT = CoordinateFlowSolver(FokkerPlanck(lambda t, x: 0 * x, 0.5), dt=0.025)


def heat(*callbacks):
    return HEAT(laws.Normal(0.0, 1.0), [0.0, 0.1], callbacks=callbacks)


def test_no_tensorboard_is_admitted_that_fails_with_todays_numpy_or_setuptools():
    setup = (Path(__file__).parents[1] / "setup.cfg").read_text()
    assert tuple(map(int, re.search(r"tensorboard>=(\d+)\.(\d+)", setup).groups())) >= (2, 21)


def test_torch_that_can_run_a_files_code_is_not_given_the_file(tmp_path, monkeypatch):
    heat(Checkpointer(tmp_path / "run"))[-1].save(tmp_path / "field")
    for version in ("2.6.0", "2.10.0+cpu"):
        monkeypatch.setattr(torch, "__version__", version)
        assert float(Field.load(tmp_path / "field").integral()) == pytest.approx(1)
    monkeypatch.setattr(torch, "__version__", "2.5.1+cu121")
    monkeypatch.setattr(torch, "load", lambda *args, **kwargs: pytest.fail("it was loaded"))
    for load, name in ((Field.load, "field"), (HEAT.resume, "run")):
        with pytest.raises(RuntimeError, match=r"Upgrade to torch 2\.6"):
            load(tmp_path / name)


def mixture(weights=(), components=(), vectors=False):
    """0.3 N(−1, 1) + 0.7 N(1, 1), with the given batch shapes."""
    means = tensor([-1.0, 1.0]).expand(*components, 2)
    parts = laws.Normal(means[..., None] if vectors else means, 1.0)
    return laws.MixtureSameFamily(
        laws.Categorical(tensor([0.3, 0.7]).expand(*weights, 2)),
        laws.Independent(parts, 1) if vectors else parts,
    )


class Custom(laws.Normal):
    """N(0, 1), sampled by `sampler` from a tensor of zeros."""

    def __init__(self, sampler):
        super().__init__(0.0, 1.0)
        self.sampler = sampler

    def sample(self, shape):
        return self.sampler(torch.zeros(shape))


LAWS = {
    "gamma": laws.Gamma(3.0, 2.0),
    "beta": laws.Beta(2.0, 3.0),
    "dirichlet": laws.Dirichlet(torch.ones(3)),
    "student": laws.StudentT(5.0),
    "uniform": laws.Uniform(0.0, 1.0),
    "laplace": laws.Laplace(0.0, 1.0),
    "cauchy": laws.Cauchy(0.0, 1.0),
    "von mises": laws.VonMises(0.0, 2.0),
    "multivariate": START,
    "mixture": mixture(),
    "transformed": laws.TransformedDistribution(laws.Weibull(1.0, 2.0), laws.ExpTransform()),
    "randn": Custom(lambda x: torch.randn(x.shape)),
    "randn_like": Custom(torch.randn_like),
    "rand_like": Custom(torch.rand_like),
    "randint": Custom(lambda x: x + torch.randint(1, 99, x.shape) + torch.randperm(len(x))),
    "poisson": Custom(lambda x: torch.poisson(x + 9) + torch.bernoulli(x + 0.5)),
    "nested": Custom(lambda x: torch.nn.functional.gumbel_softmax(x, dim=0)),
}


@pytest.mark.parametrize("name", LAWS)
def test_draws_follow_the_law_and_neither_read_nor_change_the_global_state(name):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        expected = LAWS[name].sample((1024,)).reshape(1024, -1)
        for seed in (1, 2):
            before = torch.manual_seed(seed).get_state()
            assert torch.equal(draws(LAWS[name])[:1024], expected)
            assert torch.equal(torch.get_rng_state(), before)


def test_another_thread_keeps_its_stream_while_a_field_is_built():
    taken = []

    def interrupted(x):
        with ThreadPoolExecutor(1) as other:
            taken.append(other.submit(torch.rand, 3).result())
        return torch.randn_like(x)

    with torch.random.fork_rng([]):
        torch.manual_seed(7)
        expected = [torch.rand(3), torch.rand(3)]
        torch.manual_seed(7)
        Field.from_distribution(Custom(interrupted))
        assert torch.equal(torch.cat([*taken, torch.rand(3)]), torch.cat(expected))


def test_sampler_that_fails_leaves_later_draws_to_the_global_generator():
    with pytest.raises(ZeroDivisionError):
        Field.from_distribution(Custom(lambda x: 1 / 0))
    with torch.random.fork_rng([]):
        before = torch.get_rng_state()
        torch.rand(1)
        assert not torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("vectors", [False, True])
@pytest.mark.parametrize("batches", [([1], [1]), ([], [1]), ([1], []), ([1, 1], [1, 1])], ids=str)
def test_mixture_in_a_batch_of_one(batches, vectors):
    x = randn(20, 1)
    u = Field.from_distribution(mixture(*batches, vectors))
    torch.testing.assert_close(u(x), mixture().log_prob(x[:, 0]).exp(), rtol=0, atol=1e-6)


@pytest.fixture
def hold(monkeypatch):
    """`hold(path, n)` makes the next n replacements of `path` fail, as a reader does on Windows."""
    refusals, replace = {}, os.replace

    def windows_replace(source, path):
        if refusals.get(Path(path), 0) > 0:
            refusals[Path(path)] -= 1
            raise PermissionError(13, "Access is denied")
        replace(source, path)

    monkeypatch.setattr(os, "replace", windows_replace)
    monkeypatch.setattr(storage, "_PAUSES", [0.0] * len(storage._PAUSES))
    return refusals.__setitem__


def test_save_outwaits_a_brief_reader_and_reports_a_lasting_one(tmp_path, hold):
    path, (first, last) = tmp_path / "field", heat()
    hold(path, 2)
    first.save(path)
    hold(path, math.inf)
    with pytest.raises(PermissionError, match="in use"):
        last.save(path)
    assert torch.equal(Field.load(path).covariance(), first.covariance())
    assert list(tmp_path.iterdir()) == [path]


def test_held_checkpoint_neither_ends_the_run_nor_loses_its_state(tmp_path, hold):
    path = tmp_path / "run"
    with pytest.warns(UserWarning, match=r"newest checkpoint is .*run\.new"):
        whole = heat(Checkpointer(path, every=1), lambda snapshot: hold(path, math.inf))
    for name, steps_left in (("run", 3), ("run.new", 0)):
        steps = []
        resumed = HEAT.resume(tmp_path / name, callbacks=[steps.append])
        assert len(steps) == steps_left
        torch.testing.assert_close(resumed[-1].covariance(), whole[-1].covariance())


def test_spare_checkpoint_goes_when_the_reader_does(tmp_path, hold):
    path = tmp_path / "run"
    hold(path, math.inf)
    with pytest.warns(UserWarning, match="in use"):
        heat(Checkpointer(path), lambda snapshot: hold(path, 0))
    assert list(tmp_path.iterdir()) == [path]


def test_run_goes_on_when_the_spare_is_held_too(tmp_path, hold):
    for name in ("run", "run.new"):
        hold(tmp_path / name, math.inf)
    with pytest.warns(UserWarning, match="skipped"):
        assert len(heat(Checkpointer(tmp_path / "run"))) == 2


def test_directory_that_cannot_be_written_is_still_an_error(tmp_path, monkeypatch):
    def denied(*args, **kwargs):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "open", denied)
    with pytest.raises(PermissionError, match="denied"):
        heat(Checkpointer(tmp_path / "run"))


def test_importing_the_package_brings_its_problems():
    code = "import torchflow; torchflow.problems.benes()"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[1])


@pytest.fixture(scope="module", params=["affine", "polynomial", "characteristic", "bounded"])
def field(request):
    if request.param == "bounded":
        grid = Grid([WalledAxis(-4, 4), PeriodicAxis(-math.pi, math.pi)])
        return Field.from_function(lambda x: (x[:, 1].cos() - x[:, 0] ** 2).exp(), grid)
    solver = CoordinateFlowSolver(Liouville(shear), flow=request.param, tol=1e-3)
    return solver(START, [0.0, 0.1])[-1]


@pytest.mark.parametrize("log", [False, True])
def test_point_that_holds_nan_gives_nan_and_spares_the_others(field, log):
    function = field.to_distribution().log_prob if log else field
    x = tensor([[math.nan, 0.0], [0.5, 0.2], [1.0, math.nan], [-0.3, 1.0]]).requires_grad_()
    values, alone = function(x), function(x[1::2])
    assert values[::2].isnan().all()
    assert function(x[0]).isnan()
    torch.testing.assert_close(values[1::2], alone)
    torch.testing.assert_close(*(torch.autograd.grad(v.nansum(), x) for v in (values, alone)))


@pytest.mark.parametrize("log", [False, True])
def test_point_that_holds_nan_spares_a_parameters_gradient(log):
    mean = tensor(0.2).requires_grad_()
    u = Field.from_distribution(laws.Normal(mean, 1.0))
    x = tensor([[math.nan], [1.0]])
    value = (u.to_distribution().log_prob(x) if log else u(x))[1]
    (slope,) = torch.autograd.grad(value if log else value.log(), mean)
    assert float(slope) == pytest.approx(0.8, rel=1e-3)


def test_values_pass_through_vmap():
    u, x = Field.from_distribution(START), tensor([[0.5, 0.2], [math.nan, 0.0]])
    torch.testing.assert_close(torch.vmap(u)(x), u(x), equal_nan=True)


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        torch.OutOfMemoryError("in words not seen before"),
        RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 8 bytes."),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
        RuntimeError("cusolver error: CUSOLVER_STATUS_ALLOC_FAILED"),
        RuntimeError("CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED"),
        RuntimeError("MPS backend out of memory"),
        RuntimeError("UR_RESULT_ERROR_OUT_OF_DEVICE_MEMORY"),
        RuntimeError("std::bad_alloc"),
        RuntimeError("bad allocation"),
    ],
    ids=repr,
)
def test_failed_allocation_is_known_in_every_wording(error):
    assert out_of_memory(error)


def test_failed_allocation_is_known_on_this_platform():
    with pytest.raises(RuntimeError) as caught:
        torch.empty(2**60, dtype=torch.uint8)
    assert out_of_memory(caught.value)


def test_other_errors_are_not_taken_for_failed_allocations():
    assert not out_of_memory(RuntimeError("CUDA error: an illegal memory access was encountered"))
    assert not out_of_memory(ValueError("the kernel is out of memory terms"))
