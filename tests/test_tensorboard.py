"""The logger, through the event files that it writes."""

import io
import math

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.util.tensor_util import make_ndarray
from torch.distributions import MultivariateNormal, Normal
from torch.utils.tensorboard import SummaryWriter

from torchflow import (
    CoordinateFlowSolver,
    FokkerPlanck,
    Grid,
    SolverError,
    TensorBoardLogger,
    problems,
)
from torchflow.callbacks import pictures
from torchflow.solver.options import callbacks_of

PICTURES = {"solution/fixed", "solution/moving", "gamma/matrix"}


@pytest.fixture
def writer(tmp_path):
    with SummaryWriter(tmp_path, flush_secs=3600) as writer:
        yield writer


def read(writer):
    """Scalars as {tag: {step: value}} and images as {tag: {step: pixels}}, the writer open."""
    events = EventAccumulator(str(writer.log_dir), {"tensors": 0, "images": 0}).Reload()
    scalars = {
        tag: {event.step: make_ndarray(event.tensor_proto).item() for event in events.Tensors(tag)}
        for tag in events.Tags()["tensors"]
        if not tag.endswith("text_summary")
    }
    images = {
        tag: {
            event.step: np.asarray(Image.open(io.BytesIO(event.encoded_image_string)))
            for event in events.Images(tag)
        }
        for tag in events.Tags()["images"]
    }
    return scalars, images


def heat(logger, times=(0.0, 0.1), **options):
    """N(0, 1) spreading into N(0, 1 + t)."""
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: 0 * x, 0.5), **options)
    return solver(Normal(0.0, 1.0), times, callbacks=[logger])


def test_linear_flow_is_logged_at_every_step(writer):
    problem = problems.liouville_3d()
    solver = CoordinateFlowSolver(problem.equation, flow="linear", dt=0.05)
    logger = TensorBoardLogger(writer, reference=problem.reference, pictures=2)
    solver(problem.start(Grid.periodic(problem.bounds, 128)), [0.0, 0.3], callbacks=[logger])
    scalars, images = read(writer)

    assert all(list(curve) == list(range(7)) for curve in scalars.values())
    last = {tag: curve[6] for tag, curve in scalars.items()}
    gamma = torch.matrix_exp(0.3 * torch.tensor([[0.0, 1, 0], [-1, 0, 0], [0, 1, 0]])).numpy()
    entries = [[last[f"gamma_entries/{i}_{j}"] for j in (1, 2, 3)] for i in (1, 2, 3)]
    np.testing.assert_allclose(entries, gamma, atol=1e-4)
    assert last["gamma/determinant"] == pytest.approx(1, abs=1e-4)
    assert last["gamma/condition"] == pytest.approx(np.linalg.cond(gamma), abs=1e-3)
    assert [last[f"rank/{name}"] for name in ("1", "2", "max", "sum")] == [1, 1, 1, 4]
    assert last["solution/mass"] == pytest.approx(1, abs=1e-6)
    assert last["solution/normal_norm"] < 1e-3
    assert last["error/max"] < 1e-6
    assert last["time/t"] == np.float32(0.3)
    assert last["time/dt"] == pytest.approx(0.05)
    assert (np.diff(list(scalars["time/wall"].values())) > 0).all()

    assert all(list(images[tag]) == [0, 3, 6] for tag in PICTURES)
    assert not np.array_equal(images["solution/fixed"][6], images["solution/moving"][6])


@pytest.mark.parametrize("d", [1, 3, 100])
def test_error_is_the_distance_between_two_gaussians(writer, d):
    start = MultivariateNormal(torch.zeros(d).double(), torch.eye(d).double())
    shift = 0.01
    logger = TensorBoardLogger(
        writer, reference=lambda t, x: start.log_prob(x - shift / math.sqrt(d)).exp(), pictures=1
    )
    CoordinateFlowSolver(FokkerPlanck(lambda t, x: -x, 1.0))(start, [0.0], callbacks=[logger])
    scalars, images = read(writer)

    distance = math.sqrt(-2 * math.expm1(-(shift**2) / 4))
    assert scalars["error/relative_l2"][0] == pytest.approx(distance, rel=0.15)
    assert scalars["rank/sum"][0] == d + 1
    assert sum(tag.startswith("gamma_entries") for tag in scalars) == (d * d if d < 100 else 0)
    assert set(images) == PICTURES


@pytest.mark.parametrize("flow", ["cartesian", "affine", "polynomial", "characteristic", "auto"])
def test_every_frame_is_logged(writer, flow):
    problem = problems.banana(width=1.0)
    logger = TensorBoardLogger(writer, reference=problem.reference, pictures=1, time_unit=1e-3)
    solver = CoordinateFlowSolver(problem.equation, flow=flow, tol=1e-3)
    solver(problem.initial, [0.0, 0.05], callbacks=[logger])
    scalars, images = read(writer)
    assert scalars["error/relative_l2"][50] < 1e-2
    assert all(math.isfinite(value) for curve in scalars.values() for value in curve.values())
    assert all(list(images[tag]) == [0, 50] for tag in PICTURES)


def test_long_run_is_thinned_evenly_but_keeps_its_outputs(writer):
    heat(TensorBoardLogger(writer, scalars=4, pictures=0), (0.0, 0.033, 0.1), dt=1e-3)
    scalars, images = read(writer)
    assert list(scalars["time/t"]) == [0, 1, 2, 3, 4, 25, 33, 50, 75, 100]
    assert not images


def test_writer_stays_open_and_a_second_solve_counts_on(writer):
    logger = TensorBoardLogger(writer, prefix="heat", pictures=0)
    for _ in range(2):
        heat(logger, dt=0.05)
    assert writer.all_writers is not None
    scalars, _ = read(writer)
    assert all(tag.startswith("heat/") for tag in scalars)
    assert scalars["heat/time/t"] == pytest.approx(dict(enumerate([0, 0.05, 0.1] * 2)))


def test_a_loop_is_logged_ever_more_thinly(writer, monkeypatch):
    monkeypatch.setattr(pictures, "_pixels", lambda *given: np.zeros((2, 2, 3)))
    logger = TensorBoardLogger(writer, pictures=1)
    for _ in range(20):
        heat(logger, dt=0.05)
    scalars, images = read(writer)
    # Three solves of two steps in full; then solve n is at n + 5.
    assert list(scalars["time/t"]) == [*range(22), 23, 25]
    assert all(list(images[tag]) == [0, 2, 3, 5, 6, 8, 9, 13, 21] for tag in PICTURES)


@pytest.mark.parametrize("kind", [TensorBoardLogger, type("Subclass", (TensorBoardLogger,), {})])
def test_every_logs_one_solve_in_so_many(writer, kind):
    logger = kind(writer, every=3, pictures=0)
    for _ in range(5):
        heat(logger, dt=0.05)
    assert list(read(writer)[0]["time/t"]) == [0, 1, 2, 5, 6, 7]
    assert callbacks_of([logger], False) == ([] if kind is TensorBoardLogger else [logger])


@pytest.mark.parametrize("d", [1, 2])
def test_a_batch_is_summarised_and_a_few_members_are_drawn(writer, d):
    start = MultivariateNormal(torch.zeros(d).double(), torch.eye(d).double())
    solver, rows = CoordinateFlowSolver(FokkerPlanck(lambda t, x, c: c, 0.5)), torch.rand(4, d)

    def reference(t, x, c):
        return Normal(c * t, (1 + t).sqrt()).log_prob(x).sum(1).exp()

    logger = TensorBoardLogger(writer, reference=reference, pictures=1)
    solver(start, [0, 0.5, 1], args=rows, callbacks=[logger])
    scalars, images = read(writer)
    assert scalars["time/t"] == {0: 0, 1: 0.5, 2: 1}
    assert max(scalars["error/relative_l2"].values()) < solver.tol
    assert scalars["batch/mass_min"][2] == pytest.approx(1, abs=solver.tol)
    assert scalars["batch/norm_max"][2] == pytest.approx((8 * math.pi) ** (-d / 4), abs=solver.tol)
    assert all(list(images[tag]) == [0, 2] for tag in PICTURES)
    with pytest.raises(TypeError, match=r"reference must take \(t, x, c\)"):
        logger = TensorBoardLogger(writer, reference=lambda t, x: x[:, 0])
        solver(start, [0, 1], args=rows, callbacks=[logger])


def test_failed_run_leaves_its_last_state_in_the_file(writer):
    with pytest.raises(SolverError, match="max_steps"):
        heat(TensorBoardLogger(writer, scalars=1, pictures=0), dt=0.01, max_steps=5)
    assert read(writer)[0]["time/t"] == pytest.approx({0: 0, 1: 0.01, 5: 0.05})


def test_logging_changes_neither_the_answer_nor_the_random_state(writer):
    before = torch.get_rng_state()
    logger = TensorBoardLogger(writer, reference=lambda t, x: x[:, 0].cos(), pictures=1)
    logged, plain = heat(logger)[-1], heat(lambda snapshot: None)[-1]
    assert torch.equal(logged.cores[0], plain.cores[0])
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    "options",
    [
        {"writer": "runs"},
        {"prefix": 1},
        {"reference": lambda x: x},
        {"reference": lambda t, x: x.sum()},
        {"every": 0},
        {"scalars": 0},
        {"pictures": 1.5},
        {"axes": (0, 1)},
        {"time_unit": 0},
    ],
)
def test_bad_option_is_named(writer, options):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(options))} must"):
        heat(TensorBoardLogger(**{"writer": writer, **options}))
