"""Properties that hold for any input, on seeded random cases."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import gaussian, points_of, randn, relative_error
from test_trains import dense, random_train

from torchflow import Field
from torchflow.space.frames import Frame, PolynomialFrame
from torchflow.tensor.rounding import round_train

seeds = st.integers(0, 10_000)


def cases(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "field.pt"


def two_peaks(d, seed, unit):
    """A density with two modes of one shape, and points where it lives."""
    factor = randn(d, d, seed=seed)
    covariance = unit**2 * (factor @ factor.T / d + 0.3 * torch.eye(d))
    parts = [gaussian(unit * mean, covariance) for mean in randn(2, d, seed=seed + 1)]
    x = torch.cat([points_of(part, 50) for part in parts])
    return lambda x: sum(part.log_prob(x).exp() for part in parts), x


@cases(100)
@given(
    st.lists(st.integers(1, 6), min_size=1, max_size=5),
    st.integers(1, 6),
    seeds,
    st.floats(0.01, 1),
    st.floats(-12, -0.3),
    st.floats(-2000, 2000),
)
def test_rounding_keeps_its_bound(shape, rank, seed, decay, exponent, log_scale):
    train = random_train(shape, rank, seed, decay)
    rounded = round_train(train.scaled(log_scale), 10**exponent)
    assert relative_error(dense(rounded.train, log_scale), dense(train)) <= 10**exponent + 1e-12
    assert all(new <= old for new, old in zip(rounded.train.ranks, train.ranks))


@cases(60)
@given(st.integers(1, 4), seeds, st.floats(0, 6), st.sampled_from(["affine", "upper", "lower"]))
def test_frames_invert(d, seed, decades, kind):
    units = 10 ** (decades * randn(d, seed=seed).tanh())
    matrix = torch.linalg.matrix_exp(randn(d, d, seed=seed + 1) / 2) / units
    offset, bends = randn(d, seed=seed + 2), randn(d, d, seed=seed + 3) / 4
    frame = Frame(matrix, offset)
    if kind != "affine":
        triangle = bends.triu(1) if kind == "upper" else bends.tril(-1)
        frame = PolynomialFrame(matrix, offset, triangle[:, :, None])
    y = randn(20, d, seed=seed + 4)
    assert relative_error(frame(frame.inverse(y)), y) < 1e-9


@cases(12)
@given(st.integers(1, 3), seeds, st.sampled_from([1e-3, 1.0, 1e3]))
def test_reframing_and_storage_leave_a_field_unchanged(path, d, seed, unit):
    function, x = two_peaks(d, seed, unit)
    u = Field.from_function(function, center=[0.0] * d, tol=1e-5)
    reframed = u.reframe()
    assert relative_error(reframed(x), function(x)) < 1e-4
    assert sum(reframed.ranks) <= sum(u.ranks)
    reframed.save(path)
    assert torch.equal(Field.load(path)(x), reframed(x))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path, normal = tmp_path_factory.mktemp("saved") / "field.pt", gaussian([1.0, 2.0], [1.0, 3.0])
    u, x = Field.from_distribution(normal), points_of(normal, 10)
    u.save(path)
    return path.read_bytes(), x, u(x)


@cases(300)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 8), st.binary(max_size=8))
def test_a_damaged_file_is_refused_unless_the_damage_is_harmless(saved, path, place, cut, patch):
    data, x, values = saved
    start = int(place * len(data))
    path.write_bytes(data[:start] + patch + data[start + (cut or len(patch)) :])
    try:
        u = Field.load(path)
    except ValueError as error:
        assert str(path) in str(error)
    else:
        assert torch.equal(u(x), values)
