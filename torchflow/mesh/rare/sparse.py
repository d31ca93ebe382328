"""Sparse factors of a linear map on joined pieces, in one or two variables.

The map is a sum of small dense matrices, one for each cell of the pieces. In two variables the
unknowns within the cells are eliminated first, in all cells at once (static condensation). That
leaves a third as many, on the cells' edges, for a sparse factorisation. All of it is on the CPU.
"""

import math
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from torchflow.mesh.linear_map import LinearMap, Term
from torchflow.mesh.mesh import along
from torchflow.space.joined import Joined

_ROUNDING = 1e-13  # of a row's largest entry: a smaller one couples nothing


class _Elements(NamedTuple):
    """Pieces of one axis. Piece e adds Σ_a products[e, (i, j), a] c[places[e, a]] to the entry
    (rows[e, i], columns[e, j]), for the terms' coefficients c laid end to end."""

    places: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    products: np.ndarray
    plain: bool  # rows and columns are the same, and other pieces touch only the first and last


class _Cells(NamedTuple):
    """Dense matrices [cells, i, j], added at the `rows` [cells, i] and `columns` [cells, j]."""

    matrices: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


class _Condensed(NamedTuple):
    """Of each cell's matrix [[A, B], [C, D]], for the unknowns `within` it and `around` it."""

    within: np.ndarray
    around: np.ndarray
    inverse: np.ndarray  # A⁻¹
    inward: np.ndarray  # A⁻¹ B
    outward: np.ndarray  # C A⁻¹


def _listed(marks: np.ndarray) -> np.ndarray:
    """The indices that each row marks, padded with others."""
    return np.argsort(~marks, axis=1, kind="stable")[:, : marks.sum(1).max()]


def _side(matrices: list[Tensor], joining: sparse.csr_array) -> np.ndarray:
    """M_k ⋯ M_1 J, from Jᵀ."""
    if not matrices:
        return joining.toarray().T
    first, *rest = (matrix.cpu().numpy() for matrix in matrices)
    side = reduce(lambda side, matrix: matrix @ side, rest, (joining @ first.T).T)
    return side * (abs(side) > _ROUNDING * abs(side).max(1, keepdims=True))


def _elements(terms: list[Term], axis: int, basis: Joined) -> tuple[list[_Elements], list[slice]]:
    """The plain pieces and the others, and where each term's coefficient lies."""
    count, joining = basis.layout.count, sparse.csr_array(basis.joining.T.cpu().numpy())
    sides, spans, end = [[_side([], joining)] * 2], [], basis.n
    for outer, _, inner in terms:
        pair = [m.T for k, m in outer[::-1] if k == axis], [m for k, m in inner if k == axis]
        if any(pair):
            sides.append([_side(matrices, joining) for matrices in pair])
            end += len(sides[-1][0])
        spans.append(slice(end - len(sides[-1][0]), end) if any(pair) else slice(basis.n))
    outers, inners = map(np.concatenate, zip(*sides))
    # A side's rows are spread evenly from end to end: over the nodes, pieces, faces or walls.
    owners = np.concatenate([np.arange(len(s)) * count // max(len(s) - 1, 1) for s, _ in sides])
    owned = (owners.clip(max=count - 1) == np.arange(count)[:, None]) & outers.any(1)
    places = _listed(owned)
    real = np.take_along_axis(owned, places, 1)[..., None]
    tested, tried = (((side != 0)[places] & real).any(1) for side in (outers, inners))
    touched, found = tested | tried, []
    within = _listed(touched)[:, 1 : basis.layout.points - 1]
    plain = (touched.sum(1) == basis.layout.points) & (touched.sum(0)[within] == 1).all(1)
    for kind in set(plain.tolist()):
        at, own = places[plain == kind], real[plain == kind]
        rows, columns = (_listed(marks[plain == kind]) for marks in (tested, tried))
        left = outers[at[..., None], rows[:, None]] * own
        products = np.einsum("eai,eaj->eija", left, inners[at[..., None], columns[:, None]])
        found.append(_Elements(at, rows, columns, products.reshape(len(at), -1, at.shape[1]), kind))
    return found, spans


def _condensed(matrices: np.ndarray, unknowns: np.ndarray) -> tuple[_Condensed, _Cells]:
    """And D − C A⁻¹ B, from matrices [cells, p, p, q, q] on the unknowns [cells, p · q]."""
    count, p, _, q, _ = matrices.shape
    grid = np.arange(p * q).reshape(p, q)
    inside = grid[1:-1, 1:-1].ravel()
    edges = np.delete(grid, inside)
    entries = np.arange((p * q) ** 2).reshape(p, p, q, q).swapaxes(1, 2).reshape(p * q, -1)
    pairs = product((inside, edges), repeat=2)
    a, b, c, d = (matrices.reshape(count, -1).take(entries[np.ix_(*pair)], 1) for pair in pairs)
    inverse, around = torch.linalg.inv_ex(torch.from_numpy(a)).inverse.numpy(), unknowns[:, edges]
    kept = _Condensed(unknowns[:, inside], around, inverse, inverse @ b, c @ inverse)
    return kept, _Cells(d - c @ kept.inward, around, around)


def _assembled(linear: LinearMap, bases: list[Joined]) -> tuple[_Condensed | None, list[_Cells]]:
    """Jᵀ A J, with the cells between plain pieces condensed."""
    terms = [*linear.terms, Term((), linear.diagonal)]
    axes = [_elements(terms, k, basis) for k, basis in enumerate(bases, -len(bases))]
    zero = np.zeros((1, 1), int)  # on a line, the second axis is a point
    axes.append(([_Elements(zero, zero, zero, np.ones((1, 1, 1)), False)], [slice(1)] * len(terms)))
    (firsts, downs), (seconds, acrosses) = axes[:2]
    table = np.zeros([max(span.stop for span in spans) for spans in (downs, acrosses)])
    for (_, c, _), down, across in zip(terms, downs, acrosses):
        table[down, across] += c if isinstance(c, float) else c.reshape(len(c), -1).cpu().numpy()
    stride, condensed, cells = math.prod(b.joining.shape[1] for b in bases[1:]), None, []
    for x, y in product(firsts, seconds):
        given = table[x.places].take(y.places, 2).swapaxes(1, 2)
        matrices = x.products[:, None] @ given @ y.products.swapaxes(1, 2)
        count, shape = len(x.rows) * len(y.rows), (*x.rows.shape[1:], *x.columns.shape[1:])
        matrices = matrices.reshape(count, *shape, y.rows.shape[1], -1)
        rows, columns = (
            (stride * i[:, None, :, None] + j[:, None]).reshape(count, -1)
            for i, j in ((x.rows, y.rows), (x.columns, y.columns))
        )
        if x.plain and y.plain:
            condensed, part = _condensed(matrices, rows)
        else:
            part = _Cells(matrices.swapaxes(2, 3).reshape(*rows.shape, -1), rows, columns)
        cells.append(part)
    return condensed, cells


class SparseFactors:
    """Solves A x = b in Galerkin's sense, among the functions of the `bases`.

    Each equation involves only its neighbours, so small values keep their relative accuracy.
    """

    @np.errstate(all="ignore")  # a mesh that is far too coarse shows in its answers
    def __init__(self, linear: LinearMap, bases: list[Joined]) -> None:
        self._joinings = list(enumerate((basis.joining for basis in bases), -len(bases)))
        self._condensed, cells = _assembled(linear, bases)
        left = np.ones(math.prod(basis.joining.shape[1] for basis in bases), bool)
        if self._condensed:
            left[self._condensed.within] = False
        self._left, numbers = np.flatnonzero(left), np.zeros(len(left), np.intc)
        numbers[self._left] = np.arange(len(self._left))
        parts = (np.broadcast_arrays(m, numbers[i, None], numbers[j[:, None]]) for m, i, j in cells)
        entries, rows, columns = (np.concatenate(arrays, None) for arrays in zip(*parts))
        matrix = sparse.csc_array((entries, (rows, columns)))
        matrix.eliminate_zeros()
        try:
            # A pivot off the diagonal would mix the equations of large values into those of small
            # ones, and spoil the order that keeps the factors sparse.
            self._factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:  # it is singular
            raise FloatingPointError from None

    @np.errstate(all="ignore")
    def solve(self, b: Tensor, transposed: bool = False) -> Tensor:
        """For stored values [B, n_1, …, n_d]."""
        b = reduce(lambda u, step: along(step[1].T, u, step[0]), self._joinings, b)
        x = b.flatten(1).T.cpu().numpy()
        if self._condensed:
            within, around, inverse, inward, outward = self._condensed
            if transposed:
                inverse, inward, outward = (m.swapaxes(1, 2) for m in (inverse, outward, inward))
            passed = (outward @ x[within]).reshape(around.size, -1)
            x -= np.stack([np.bincount(around.ravel(), part, len(x)) for part in passed.T], 1)
        x[self._left] = self._factors.solve(x[self._left], "T" if transposed else "N")
        if self._condensed:
            x[within] = inverse @ x[within] - inward @ x[around]
        found = torch.as_tensor(x.T, device=b.device).reshape(b.shape)
        return reduce(lambda u, step: along(step[1], u, step[0]), self._joinings, found)
