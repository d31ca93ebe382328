"""Look for an affine frame in which an expansion has a lower rank."""

from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import construction, orientation
from torchflow.fields.fitting.approximation import REFIT_SLACK, Effort
from torchflow.fields.fitting.peaks import Peaks
from torchflow.fields.fitting.refitting import flattened, in_frame
from torchflow.fields.statistics.sampling import typical_places, typical_points
from torchflow.space.characteristic import CharacteristicFrame
from torchflow.space.frames import Frame
from torchflow.space.resolution import shape_of
from torchflow.tensor.rounding import round_train
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import Cores

_DESCENT_STEPS = 16
_DESCENT_TOL = 1e-4  # of the fits during the descent, unless the field's own is coarser


def _overlaps(first: Cores, second: Cores, expansion: Expansion) -> Tensor:
    """∫ W (y_b − ȳ_b) ∂_a v as [a, b] for a ≠ b, with W = `first` and v = `second`."""
    d, lines = len(first), expansion.chart.lines
    # Slot [a, b] has had its derivative at axis a and its factor at axis b; index d means not yet.
    state = first[0].new_zeros(d + 1, d + 1, 1, 1)
    state[d, d] = 1
    for k, (w, v, line) in enumerate(zip(first, second, lines, strict=True)):

        def passed(slots: Tensor, core: Tensor, w: Tensor = w) -> Tensor:
            carried = (slots @ core.flatten(1)).unflatten(-1, core.shape[1:])
            return w.flatten(0, 1).T @ carried.flatten(-3, -2)

        derived = passed(state[d], line.derivative @ v)
        weighted = passed(state[:, d], (line.nodes - line.center)[:, None] * v)
        state = passed(state, v)
        state[k], state[:, k] = derived, weighted
    return state[:d, :d, 0, 0].fill_diagonal_(0)


def _schatten(expansion: Expansion) -> tuple[float, Tensor]:
    """Σ_k ‖unfolding k‖₁ of the unit train, and its gradient G_ab = Σ_k ∫ W_k y_b ∂_a v.

    W_k is v with the singular values of bond k set to 1. Scaling an axis changes no singular
    value, so the diagonal, and with it the trace, is zero.
    """
    space = TangentSpace(expansion.train)
    cost, gradient = 0.0, torch.zeros_like(expansion.chart.frame.matrix)
    for k in range(1, len(space.right)):
        left, values, right = torch.linalg.svd(space.bonds[k])
        flat = [*space.left[: k - 1], space.left[k - 1] @ (left @ right), *space.right[k:]]
        cost += float(values.sum())
        gradient += _overlaps(flat, space.right, expansion)
    return cost, gradient


def widths_of(expansion: Expansion) -> tuple[Tensor, Tensor]:
    """The centre and width [d] of v² along each axis of y."""
    return shape_of(expansion.chart.lines, expansion.profiles())


def _rank_sum(expansion: Expansion, tol: float) -> int:
    return sum(round_train(expansion.train, tol).train.ranks)


def attempt(
    expansion: Expansion, frame: Frame, tol: float, headroom: float = 1.0
) -> Expansion | None:
    """The function in `frame`, unless its rank there is clearly above the present one."""
    rank = max(round_train(expansion.train, tol / 4).train.ranks)
    points = max(line.n for line in expansion.chart.lines)
    limits = int(headroom * rank) + 3, 2 * points + 64, 40_000_000
    effort = Effort(*limits, slack=REFIT_SLACK)
    try:
        return in_frame(expansion, frame, tol, effort)
    except Breakdown:
        return None


def _descend(source: Expansion, start: Expansion, tol: float) -> Frame:
    """BFGS descent of the Schatten norm over volume-preserving changes of frame."""
    current, (cost, gradient) = start, _schatten(start)
    widths = widths_of(start)[1]
    units = widths[:, None] / widths
    inverse_hessian = torch.diag(torch.ones_like(gradient).flatten()) / 2
    length = 0.3
    for _ in range(_DESCENT_STEPS):
        slope = (gradient * units).flatten()
        step = -inverse_hessian @ slope
        step = step * min(1.0, length / float(step.norm() + 1e-30))
        if -float(step @ slope) < tol * cost:
            break
        frame = current.chart.frame
        turn = torch.linalg.matrix_exp(-step.view_as(units) * units)
        trial = attempt(source, Frame(turn @ frame.matrix, turn @ frame.offset), tol, 1.3)
        new_cost, new_gradient = _schatten(trial) if trial else (cost + 1, gradient)
        change = ((new_gradient - gradient) * units).flatten()
        if (curvature := float(change @ step)) > 0:
            keep = torch.diag(torch.ones_like(step)) - step[:, None] * change / curvature
            inverse_hessian = keep @ inverse_hessian @ keep.T + step[:, None] * step / curvature
        if trial and new_cost < cost:
            current, cost, gradient = trial, new_cost, new_gradient
        else:
            length = float(step.norm()) / 3
    return current.chart.frame


def chain_order(coupling: Tensor) -> Tensor:
    """The order [d] of axes, by the Fiedler vector, in which strongly coupled ones are close."""
    coupling = coupling + 1e-6 * coupling.max()
    return torch.linalg.eigh(torch.diag(coupling.sum(1)) - coupling).eigenvectors[:, 1].argsort()


def _reordered(expansion: Expansion) -> Frame | None:
    """The frame with its axes in `chain_order`, if that brings the couplings clearly closer."""
    frame, widths = expansion.chart.frame, widths_of(expansion)[1]
    y = typical_points(expansion, orientation.HESSIANS, 1.0)
    coupling = orientation.hessians(construction.log_of(expansion.in_frame), y, torch.diag(widths))
    if len(widths) < 4 or not len(coupling):
        return None
    coupling = coupling.abs().mean(0).fill_diagonal_(0)
    order, index = chain_order(coupling), torch.arange(len(widths), device=widths.device)
    distance = (index[:, None] - index).abs()
    if (coupling[order][:, order] * distance).sum() > 0.8 * (coupling * distance).sum():
        return None
    return Frame(frame.matrix[order], frame.offset[order])


def _candidates(expansion: Expansion) -> list[Frame]:
    """Frames that need no descent: the user's own, a hidden product's, and a new order."""
    frame = expansion.chart.frame
    found = [] if frame.diagonal else [Frame.identity(len(frame.matrix), frame.offset)]
    x = typical_places(expansion, 64, 1.0)
    shape = frame.columns * widths_of(expansion)[1]
    peak = Peaks(x[:1], x.new_zeros(1), shape[None])
    columns, share = orientation.product_axes(construction.log_of(expansion), peak, x)
    if share < 0.5:
        found.append(Frame.spanned(columns, x.mean(0)))
    order = _reordered(expansion)
    return found if order is None else [*found, order]


@torch.no_grad()
def better_frame(expansion: Expansion, tol: float) -> Frame | None:
    """A frame of lower rank at `tol`, if one is found. The lines must all be free."""
    source = replace(expansion, train=round_train(expansion.train, tol / 10).train, padded=False)
    if max(round_train(source.train, tol).train.ranks) == 1:
        return None

    def better(best: Expansion, frame: Frame) -> Expansion:
        trial = attempt(source, frame, tol)
        return trial if trial and _rank_sum(trial, tol) < _rank_sum(best, tol) else best

    best, coarse_tol = reduce(better, _candidates(source), source), max(tol, _DESCENT_TOL)
    product = _rank_sum(best, tol) <= source.chart.dimension + 1
    if not product and (start := attempt(source, best.chart.frame, coarse_tol, 2.0)):
        best = better(best, _descend(source, start, coarse_tol))
    return None if best is source else best.chart.frame


def reframed(expansion: Expansion) -> Expansion:
    """The same function with no drift in its frame, and at a lower rank if one is found."""
    effort = Effort(slack=REFIT_SLACK)
    if isinstance(expansion.chart.frame, CharacteristicFrame):
        expansion = flattened(expansion, effort)
    if expansion.chart.frame.affine and all(line.free for line in expansion.chart.lines):
        frame = better_frame(expansion, expansion.tol)
        if frame is not None:
            return in_frame(expansion, frame, expansion.tol, effort)
    return expansion
