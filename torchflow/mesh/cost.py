"""What work costs, in about the seconds of one core. Only ratios of these steer a run, and they are
estimates and not timings, so that a run repeats exactly."""

import math
from collections.abc import Sequence
from typing import Any

from torchflow.mesh.mesh import Mesh
from torchflow.mesh.operator import Operator

_CALL = 4e-6  # of a torch function
_FLOP = 4e-11  # in a product of matrices
_PASS = 8e-10  # over one entry of an array
STEP = 1.5e-3  # of judging a step, whatever its size
MEMBERS = 32  # that a batch is taken to have, so that its size changes no scheme
_SMALL = 144  # unknowns, up to which the exponential of the dense matrix is the cheapest step
_WHOLE = 600  # unknowns, up to which one dense matrix is the cheapest to solve with
_MAX_BLOCK_ENTRIES = 50_000_000  # 400 MB
_ITERATIONS = 9  # of GMRES, in a typical solve
_SWEEPS = 3
_STAGE_ON_FIBRES = 1.5e-3
_FIBRE_POINT = 6e-7


def product_on(shape: Sequence[Any], matrices: int, members: Any = 1) -> Any:
    """One product with an operator of so many matrices, and the vector work that goes with it, for
    each of the `members` that share the calls. Those and the counts of points may be tensors."""
    size, passes = math.prod(shape), 6 + len(shape) + matrices
    flops = 2 * matrices * sum(shape) / len(shape)
    return passes * (_CALL / members + _PASS * size) + _FLOP * flops * size


def product(operator: Operator, members: int = 1) -> float:
    return float(product_on(operator.mesh.shape, operator.linear.products, members))


def stage(operator: Operator) -> float:
    """One evaluation in a Runge-Kutta step, with its share of the calls of the coefficients."""
    return 1.5 * product(operator) + 25 * _CALL


def small(mesh: Mesh) -> bool:
    return mesh.size <= _SMALL


def exponential(operator: Operator, h: float, members: int = 1) -> float:
    """Of the dense matrix, over the time h."""
    products = 6 + math.log2(abs(h) * sum(operator.rates) + 1)
    return products * (_CALL / members + 2 * _FLOP * operator.mesh.size**3)


def factorised_whole(mesh: Mesh) -> bool:
    return mesh.size <= _WHOLE or mesh.dimension == 1


def swept_axis(mesh: Mesh) -> int:
    """The axis between a preconditioner's blocks: the longest that does not close on itself."""
    return max(range(mesh.dimension), key=lambda k: (k in mesh.windows, mesh.shape[k]))


def crowded(mesh: Mesh) -> bool:
    """Whether it is too large to factorise, and has nodes that crowd at walls or faces."""
    return not (factorised_whole(mesh) or mesh.equispaced)


def _blocks(mesh: Mesh) -> tuple[int, int]:
    count = 1 if factorised_whole(mesh) else mesh.shape[swept_axis(mesh)]
    return count, mesh.size // count


def iteration(operator: Operator) -> float:
    if crowded(operator.mesh):
        return 3 * product(operator)
    count, size = _blocks(operator.mesh)
    return product(operator) + count * (4 * _CALL + _PASS * size**2)


def solve(operator: Operator) -> float:
    """One solve of an implicit step."""
    return iteration(operator) * (1 if factorised_whole(operator.mesh) else _ITERATIONS)


def factorisation(mesh: Mesh) -> float:
    if crowded(mesh):
        return sum(60 * _CALL + 30 * _FLOP * n**3 + 100 * _PASS * n**2 for n in mesh.shape)
    count, size = _blocks(mesh)
    if count * size**2 > _MAX_BLOCK_ENTRIES:
        return math.inf
    return 50 * _CALL + count * (10 * _CALL + 2 * _FLOP * size**3 + 20 * _PASS * size**2)


def product_with_a_train(mesh: Mesh, ranks: list[int]) -> float:
    """The same for each core in a few sweeps. A path's ranks are about twice its ends'."""
    flops = sum(
        n * (2 * a + 4) * (2 * b + 4) * (n + 6 * max(a, b))
        for n, a, b in zip(mesh.shape, ranks, ranks[1:])
    )
    return _SWEEPS * (15 * _CALL * mesh.dimension + 10 * _FLOP * flops)


def stage_on_fibres(mesh: Mesh, ranks: list[int]) -> float:
    """One evaluation of the equation for a train of these ranks, and the fit that follows it."""
    points = sum(n * (a + 8) * (b + 4) for n, a, b in zip(mesh.shape, ranks, ranks[1:]))
    return _STAGE_ON_FIBRES + _FIBRE_POINT * points
