"""The numbers that describe one instant of a run."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchflow.callbacks.base import Snapshot, few_of
from torchflow.calling import UserFunction
from torchflow.fields import Field
from torchflow.fields.expansion import rescaled
from torchflow.fields.statistics.sampling import typical_points
from torchflow.solution import Stats

_MAX_DIMENSION_WITH_ENTRIES = 5
_ERROR_POINTS = 1024


def members(snapshot: Snapshot) -> dict[int, Field]:
    """Those that are looked at one by one, by their numbers."""
    u = snapshot.field
    return {0: u} if isinstance(u, Field) else {b: u[b] for b in few_of(len(u))}


def describe(snapshot: Snapshot, reference: UserFunction | None = None) -> dict[str, float]:
    """By tag. A batch has the largest ranks and errors of a few members, and the first's frame."""
    u, operator_rank = snapshot.field, snapshot._push.operator_rank
    few, rows, each = members(snapshot), snapshot._rows, []
    for b, member in few.items():
        each.append(_ranks(member.ranks))
        if reference is not None:
            own = reference if rows is None else reference.with_rows(rows[[b]])
            now = torch.tensor(snapshot.t, dtype=torch.float64, device=u.device)
            each[-1] |= errors(member, partial(own, now))
    scalars = {tag: float(np.max([found[tag] for found in each])) for tag in each[0]}
    mass = u.integral()
    if not isinstance(u, Field):
        for name, values in (("mass", mass), ("norm", u.norm())):
            scalars |= {f"batch/{name}_min": values.min(), f"batch/{name}_max": values.max()}
    return {
        **{tag: float(value) for tag, value in scalars.items()},
        **({} if math.isnan(operator_rank) else {"rank/operator": operator_rank}),
        **_frame(few[0].frame.matrix.double().cpu()),
        "solution/mass": float(mass.mean()),
        "solution/normal_norm": snapshot.normal_norm,
        "time/t": snapshot.t,
        "time/dt": snapshot.dt,
        "time/wall": snapshot.wall_time,
    }


def engines(stats: Stats) -> str:
    """What ran, and why the faster engines did not, as Markdown."""
    reasons = (f"- {name} declined: {reason}" for name, reason in stats.declined.items())
    return "\n".join([f"**{stats.engine}** covered most of the run.", "", *reasons])


def _ranks(ranks: list[int]) -> dict[str, float]:
    inner = {f"rank/{k}": rank for k, rank in enumerate(ranks[1:-1], 1)}
    return {"rank/sum": sum(ranks), "rank/max": max(ranks), **inner}


def _frame(matrix: Tensor) -> dict[str, float]:
    sign, log = torch.linalg.slogdet(matrix)
    scalars = {
        "gamma/determinant": float(sign * log.exp()),
        "gamma/condition": float(torch.linalg.cond(matrix)),
    }
    if len(matrix) <= _MAX_DIMENSION_WITH_ENTRIES:
        for i, row in enumerate(matrix.tolist(), 1):
            scalars.update({f"gamma_entries/{i}_{j}": entry for j, entry in enumerate(row, 1)})
    return scalars


def errors(u: Field, reference: Callable[[Tensor], Tensor]) -> dict[str, float]:
    """The largest and the relative L² error, by importance sampling from a power of u² below 1.

    A part of the reference that lies far from all of u goes unseen.
    """
    expansion, frame = u._expansion, u.frame
    # The power tends to 1 with the dimension, which keeps the weights bounded.
    power = 1 / (1 + 2.5 / math.sqrt(len(frame.matrix)))
    x = frame.place(typical_points(expansion, _ERROR_POINTS, power))
    y, log_factor = frame.locate(x)
    mantissa, log = expansion.in_frame(y)
    values = rescaled((mantissa.double(), (log + log_factor).double()), 0.0)
    truth = reference(x.double())
    if truth.shape not in ((len(x),), (len(x), 1)):
        raise ValueError(
            f"reference must map [N, d] = {list(x.shape)} to [N], got {list(truth.shape)}"
        )
    truth = truth.flatten()
    gap = (values - truth).abs()

    # Taking the larger of the two bounds the weight of a point where u crosses zero.
    size = torch.maximum(values.abs(), truth.abs()).clamp_min(torch.finfo(gap.dtype).tiny)
    log_weights = -2 * power * (size.log() - log_factor) - log_factor
    log_gap, log_truth = ((2 * v.abs().log() + log_weights).logsumexp(0) for v in (gap, truth))
    relative = float(((log_gap - log_truth) / 2).exp()) if gap.any() else 0.0
    return {"error/max": float(gap.max()), "error/relative_l2": relative}
