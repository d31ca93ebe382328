"""How a drift's curvature couples the axes of a frame, and the frame in which it does so least."""

import torch
from torch import Tensor

from torchflow.equations.model import Model
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import reframing
from torchflow.fields.statistics.sampling import typical_places
from torchflow.randomness import Randomness
from torchflow.space.frames import Frame

_NEGLIGIBLE = 1e-6  # of the drift's squared curvature: a smaller coupling is none
_UNMIXED = 1e3  # times less coupling, for which a frame along the drift's eigenvectors is taken
_SKEWED = 1e3  # the condition number past which eigenvectors make no frame


def _in_frame(jacobians: Tensor, frame: Frame) -> Tensor:
    if frame.diagonal:
        return jacobians * (frame.matrix.diagonal()[:, None] / frame.matrix.diagonal())
    return frame.matrix @ jacobians @ frame.columns


def curvature_coupling(jacobians: Tensor, frame: Frame, x: Tensor) -> float:
    """The scatter of the off-diagonal entries of `jacobians` [N, d, d] in a frame, in units of the
    spread of the points x."""
    widths = frame.locate(x)[0].std(0)
    local = _in_frame(jacobians, frame) * widths / widths[:, None]
    variation = (local - local.mean(0)).square().sum(0)
    return float(variation.fill_diagonal_(0).sum())


def uncoupled(jacobians: Tensor, frame: Frame, x: Tensor) -> bool:
    """Whether the drift bends each of the frame's axes only along itself."""
    along = _in_frame(jacobians - jacobians.mean(0), frame).diagonal(0, 1, 2)
    return curvature_coupling(jacobians, frame, x) <= _NEGLIGIBLE * float(along.square().sum())


def _unmixing(jacobians: Tensor, x: Tensor, curvature: bool) -> Frame | None:
    """If the drift is a linear mixture of independent ones, its Jacobians [N, d, d] share their
    eigenvectors; if only its `curvature` is, their differences do. This frame is along those, in
    the order of the springs between them. In a plane, ranks cost too little to look."""
    if jacobians.shape[1] <= 2 or not jacobians.isfinite().all():
        return None
    mean, widths = jacobians.mean(0), x.std(0)
    blend = torch.tensordot(Randomness().normal(x, len(jacobians)), jacobians - curvature * mean, 1)
    values, vectors = torch.linalg.eig((blend * widths / widths[:, None]).cpu())
    if values.imag.any() or not torch.linalg.cond(vectors.real) < _SKEWED:
        return None
    if curvature and (values.abs() < _NEGLIGIBLE * values.abs().max()).sum() > 1:
        return None  # it says nothing of the axes that do not bend
    columns = widths[:, None] * vectors.real.to(x)
    slope = torch.linalg.solve(columns, mean @ columns)
    springs = (slope + slope.T).fill_diagonal_(0) ** 4  # a frame's turn and weak strain drop out
    return Frame.spanned(columns[:, reframing.chain_order(springs)], x.mean(0))


@torch.no_grad()
def uncoupling_frame(start: Expansion, model: Model, t: float) -> Frame | None:
    """The user's axes or the drift's own, if the drift couples them less than it does the start's,
    and the start has a low rank in them too."""
    frame, drift, d = start.chart.frame, model.drift, start.chart.dimension
    free = all(line.free for line in start.chart.lines)
    if drift is None or model.structure.affine or model.opaque or not free:
        return None
    if frame.diagonal and d <= 2:  # there is no other frame to try
        return None
    x = typical_places(start, 64)
    jacobians = drift.jacobians(x.new_tensor(t), x[:12])
    curved = (jacobians.std(0) > 0.05 * jacobians.mean(0).abs()).any()
    if not curved or uncoupled(jacobians, frame, x):
        return None
    here = curvature_coupling(jacobians, frame, x)
    own = None if frame.diagonal else Frame.identity(d, frame.offset)
    unmixed = [(_unmixing(jacobians, x, curvature), _UNMIXED) for curvature in (False, True)]
    better = [
        (max(there, _NEGLIGIBLE * here), option)  # the earlier wins a tie
        for option, gain in ((own, 2.0), *unmixed)
        if option and (there := curvature_coupling(jacobians, option, x)) < here / gain
    ]
    best = min(better, key=lambda pair: pair[0])[1] if better else None
    return best if best and reframing.attempt(start.detach(), best, 1e-3, 12) else None
