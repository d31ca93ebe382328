"""Every train operation, against the same thing done on the full array."""

import math
from itertools import pairwise

import pytest
import tntorch
import torch
from support import randn, relative_error

from torchflow.operators import dynamics
from torchflow.randomness import Randomness
from torchflow.space.bases import get_basis
from torchflow.space.line import Line
from torchflow.tensor import train as tt
from torchflow.tensor.cross import rebuild
from torchflow.tensor.fibres import Fibres
from torchflow.tensor.jets import Jets
from torchflow.tensor.rounding import canonical, round_train
from torchflow.tensor.tangent import TangentSpace, follow
from torchflow.tensor.train import Train

SHAPES = [(7,), (6, 9), (5, 7, 6), (4, 6, 5, 4, 5)]
shapes = pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: f"d{len(shape)}")
scales = pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])


def random_train(shape, rank=3, seed=0, decay=1.0):
    ranks = [1, *[rank] * (len(shape) - 1), 1]
    return Train(
        [
            randn(r, n, s, seed=100 * seed + k) * decay ** torch.arange(s, dtype=torch.float64)
            for k, (n, (r, s)) in enumerate(zip(shape, pairwise(ranks)))
        ]
    )


def dense(train, log_unit=0.0):
    full = train.cores[0]
    for core in train.cores[1:]:
        full = torch.tensordot(full, core, 1)
    return full[0, ..., 0] * math.exp(train.log_scale - log_unit)


def rescaled(train, scale):
    """The train with every core times `scale`, and the log of the factor this makes."""
    return Train([core * scale for core in train.cores]), len(train.cores) * math.log(scale)


def along(matrix, array, axis):
    return torch.tensordot(matrix, array, ([1], [axis])).movedim(0, axis)


def fibres_of(train, extra=2):
    return Fibres(TangentSpace(canonical(train)), [extra] * (len(train.cores) - 1), Randomness())


def on_fibres(array, fibres):
    """The weighted entries of a full array, found by indexing."""
    indices = [torch.arange(n, dtype=torch.float64) for n in array.shape]
    where = torch.cat(fibres.coordinates(indices), 1).long()
    return array[tuple(where)] * fibres.log_weights([1 + 0 * index for index in indices]).exp()


@shapes
@scales
def test_orthogonalisation_keeps_the_tensor(shape, scale):
    train = random_train(shape)
    large, log = rescaled(train, scale)
    unit = tt.orthogonalize(large)
    assert relative_error(dense(unit, log), dense(train)) < 1e-12
    assert tt.log_norm(large) - log == pytest.approx(math.log(dense(train).norm()), abs=1e-11)
    for core in unit.cores:
        columns = core.flatten(0, 1)
        assert torch.allclose(columns.T @ columns, torch.eye(columns.shape[1]).double())


@shapes
@scales
def test_inner_product(shape, scale):
    first, second = random_train(shape), random_train(shape, 2, seed=1)
    large, log = rescaled(first, scale)
    mantissa, exponent = tt.inner(large, second)
    value = float(mantissa) * math.exp(exponent - log)
    assert value == pytest.approx(float((dense(first) * dense(second)).sum()), rel=1e-11)
    peer = tntorch.dot(tntorch.Tensor(first.cores), tntorch.Tensor(second.cores))
    assert value == pytest.approx(float(peer), rel=1e-11)


@shapes
def test_sums_mirrors_and_matrices_along_axes(shape):
    first, second = random_train(shape), random_train(shape, 2, seed=1).scaled(1.5)
    total = tt.add([first, second], [2.0, -0.5])
    assert relative_error(dense(total), 2 * dense(first) - 0.5 * dense(second)) < 1e-14
    reverse = list(range(len(shape)))[::-1]
    assert (
        relative_error(dense(Train(tt.mirror(first.cores))), dense(first).permute(reverse)) < 1e-14
    )
    matrix = randn(3, shape[-1])
    applied = first.apply([*[None] * (len(shape) - 1), matrix])
    assert relative_error(dense(applied), dense(first) @ matrix.T) < 1e-14


@shapes
def test_gram_matrix(shape):
    trains = [random_train(shape, seed=seed) for seed in range(3)]
    batch = [torch.stack(cores) for cores in zip(*(train.cores for train in trains))]
    rows = torch.stack([dense(train).flatten() for train in trains])
    assert relative_error(tt.gram(batch), rows @ rows.T) < 1e-13


@shapes
@scales
def test_evaluation(shape, scale):
    train = random_train(shape)
    rows = [randn(11, n, seed=k) for k, n in enumerate(shape)]
    expected = dense(train).expand(11, *shape)
    for row in rows:
        expected = torch.einsum("pn...,pn->p...", expected, row)
    large, log = rescaled(train, scale)
    mantissa, exponent = tt.evaluate(large, rows)
    assert relative_error(mantissa * (exponent - log).exp(), expected) < 1e-12


@shapes
@scales
@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_rounding_keeps_its_bound_and_reports_its_loss(shape, scale, tol):
    train = random_train(shape, 6, decay=0.05)
    large, log = rescaled(train, scale)
    rounded = round_train(large, tol)
    error = relative_error(dense(rounded.train, log), dense(train))
    assert error <= tol
    assert rounded.discarded == pytest.approx(error, abs=1e-12)
    peer = tntorch.Tensor([core.clone() for core in train.cores])
    peer.round_tt(eps=tol / math.sqrt(len(shape)))
    assert all(ours <= theirs for ours, theirs in zip(rounded.train.ranks, peer.ranks_tt.tolist()))


def test_rounding_a_matrix_is_the_truncated_svd():
    train = random_train((9, 8), 6, decay=0.3)
    left, values, right = torch.linalg.svd(dense(train))
    capped = round_train(train, 1e-12, max_rank=2)
    assert relative_error(dense(capped.train), left[:, :2] * values[:2] @ right[:2]) < 1e-13
    assert capped.needed == [6]


@shapes
def test_rounding_removes_redundant_rank_and_accepts_zero(shape):
    train = random_train(shape)
    assert round_train(tt.add([train, train], [1.0, 2.0]), 1e-12).train.ranks == train.ranks
    zero = round_train(train.times(0.0), 1e-8).train
    assert max(zero.ranks) == 1
    assert not dense(zero).any()
    assert tt.log_norm(zero) == -math.inf


@shapes
@pytest.mark.parametrize("poison", [math.nan, math.inf])
def test_rounding_refuses_values_that_are_not_finite(shape, poison):
    train = random_train(shape)
    train.cores[0][0, 0, 0] = poison
    with pytest.raises(ValueError, match="not finite"):
        round_train(train, 1e-8)


def test_a_norm_beyond_the_range_of_a_float():
    train = Train([torch.full((1, 4, 1), 1e-5, dtype=torch.float64)] * 200)
    assert tt.log_norm(round_train(train, 1e-8).train) == pytest.approx(200 * math.log(2e-5))


@shapes
def test_fibres_sample_the_entries_they_name(shape):
    train = random_train(shape)
    fibres = fibres_of(random_train(shape, 2, seed=1))
    assert relative_error(fibres.sample(train.cores), on_fibres(dense(train), fibres)) < 1e-13


@shapes
@scales
@pytest.mark.parametrize("rough", [False, True])
def test_cross_rebuilds_a_train_of_higher_rank_than_its_fibres_were_chosen_for(shape, scale, rough):
    array = dense(random_train(shape, 3))
    fibres = fibres_of(random_train(shape, 2, seed=1), extra=4)
    rebuilt = rebuild(
        fibres, scale * on_fibres(array, fibres), 1e-12 * scale, check=True, rough=rough
    )
    assert relative_error(dense(Train(rebuilt.cores)) / scale, array) < 1e-10
    assert max(Train(rebuilt.cores).ranks) <= 3
    assert max(rebuilt.shortfall, default=0.0) < 1e-9 * scale


def test_cross_says_when_its_fibres_are_too_few():
    shape = (12, 12, 12)
    fibres = fibres_of(random_train(shape, 1, seed=1), extra=1)
    samples = on_fibres(dense(random_train(shape, 6)), fibres)
    assert min(rebuild(fibres, samples, 1e-12, check=True).shortfall) > 1e-3 * samples.abs().max()


def tangent_projector(train):
    """The projector on the range of the derivative of the full array in the cores."""
    parts = torch.autograd.functional.jacobian(
        lambda *cores: dense(Train(list(cores))).flatten(), tuple(train.cores), vectorize=True
    )
    left, values, _ = torch.linalg.svd(torch.cat([p.flatten(1) for p in parts], 1), False)
    basis = left[:, values > 1e-10 * values[0]]
    return lambda array: (basis @ (basis.T @ array.flatten())).view_as(array)


@shapes
def test_tangent_projection(shape):
    point, other = canonical(random_train(shape, 2)), random_train(shape, 3, seed=1)
    space, expected = TangentSpace(point), tangent_projector(point)(dense(other))
    assert relative_error(dense(space.project(other)), expected) < 1e-11
    normal = float((dense(other) - expected).norm())
    assert space.normal_norm(other) == pytest.approx(normal, abs=1e-10 * float(dense(other).norm()))


@shapes
def test_retraction_is_exact_on_the_manifold(shape):
    target = random_train(shape, 2, seed=1)
    cores = TangentSpace(canonical(random_train(shape, 2))).retract(target.cores)
    assert relative_error(dense(Train(cores)), dense(target)) < 1e-10


def test_the_derivative_of_rounding_at_repeated_singular_values():
    columns = torch.linalg.qr(randn(6, 2)).Q
    cores = [columns[None].clone().requires_grad_(), columns.T[:, :, None].clone().requires_grad_()]
    train, weights = Train(cores), randn(6, 6, seed=1)
    expected = torch.autograd.grad((dense(train) * weights).sum(), cores)
    found = torch.autograd.grad((dense(follow(train, canonical(train))) * weights).sum(), cores)
    assert max(map(relative_error, found, expected)) < 1e-12


def test_jets_by_fourier_multipliers_are_those_by_matrices():
    line = Line(get_basis("box", 64, torch.float64, torch.device("cpu")), scale=2.5)
    train, matrices = random_train((64, 64)), randn(1, 2, 2) + randn(1, 2, 2).mT
    found, expected = (
        Jets(fibres_of(train), train.cores, [operator] * 2, matrices).on(range(2))
        for operator in (dynamics._derivatives(line), line.operators)
    )
    assert dynamics._derivatives(line).is_complex()
    assert max(map(relative_error, found, expected)) < 1e-12


@shapes
@pytest.mark.parametrize("mixed", [False, True])
def test_jets(shape, mixed):
    train, d = random_train(shape), len(shape)
    array, fibres = dense(train), fibres_of(train)
    once = [randn(n, n, seed=k) for k, n in enumerate(shape)]
    twice = [randn(n, n, seed=10 + k) for k, n in enumerate(shape)]
    operators = [torch.cat([torch.eye(len(a)).double(), a, b]) for a, b in zip(once, twice)]
    matrices = randn(2, d, d) + randn(2, d, d).mT if mixed else torch.diag_embed(randn(2, d))
    values, gradient, curvatures = Jets(fibres, train.cores, operators, matrices).on(range(d))

    slopes = [along(once[k], array, k) for k in range(d)]
    hessian = [
        on_fibres(along(twice[i], array, i) if i == j else along(once[i], slopes[j], i), fibres)
        for i in range(d)
        for j in range(d)
    ]
    assert relative_error(values, on_fibres(array, fibres)) < 1e-13
    assert relative_error(gradient, torch.stack([on_fibres(s, fibres) for s in slopes])) < 1e-13
    assert relative_error(curvatures, matrices.flatten(1) @ torch.stack(hessian)) < 1e-13
