"""Whether and when the coefficients change in time, from their values at a few points.

A run is cut where they jump, and around whatever else a step could pass over.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchflow.equations.model import Model
from torchflow.randomness import Randomness
from torchflow.tensor import perturbation

SAMPLES = 1024  # over a run: a pulse that lasts longer than their spacing is sure to be seen
_FEW_SAMPLES = 16  # if the time seems not to be touched at all
_POINTS = 12
_WIDER = 6.0  # than the start: where the last of the points lie
# Of a polynomial that must describe each piece. A step's error estimate does not cover the
# derivative, so for gradients it is one that a step integrates exactly.
_DEGREE, _DEGREE_FOR_GRADIENTS = 10, 4
_NEGLIGIBLE = 0.03  # of tol: what a piece may miss of a coefficient's integral over the run
_FEWEST = 4  # samples in a piece that is cut further
_MAX_CUTS = 512

Signal = Callable[[float], Tensor]


def _same(first: dict[str, Tensor], second: dict[str, Tensor]) -> bool:
    return all(
        torch.equal(part.nan_to_num(0.123), second[name].nan_to_num(0.123))
        for name, part in first.items()
    )


def _use_of_time(model: Model, t: Tensor, x: Tensor) -> tuple[bool, bool]:
    """Whether t is touched, and whether it can reach the result. A time that is NaN or empty
    spoils whatever it reaches, also inside a script, a `vmap` or a `torch.func.grad`."""
    uses: set[str] = set()

    class Watched(Tensor):
        @classmethod
        def __torch_function__(
            cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            uses.add(getattr(func, "__name__", ""))
            return super().__torch_function__(func, types, args, kwargs)

    plain = model.coefficients(t, x)
    try:
        spoilt = (t * math.nan).as_subclass(Watched), t.expand(0)
        reaches = not all(_same(plain, model.coefficients(time, x)) for time in spoilt)
    except Exception:  # whatever failed was using the time
        return True, True
    return reaches or bool(uses - {"clone"}), reaches


def _signal(model: Model, x: Tensor, parameters: bool) -> Signal:
    """The coefficients' values as one vector. With `parameters`, also their response to those."""
    weights: dict[int, Tensor] = {}

    def mixed(part: Tensor, key: int) -> Tensor:
        if key not in weights:
            weights[key] = Randomness(len(weights)).normal(part, part.numel())
        return part.flatten() @ weights[key]

    def signal(t: float) -> Tensor:
        with torch.set_grad_enabled(parameters):
            values = torch.cat(list(model.coefficients(x.new_tensor(t), x).values()), 1).flatten()
            leaves = perturbation.leaves(values)
            pulls = perturbation.probe(mixed(values, 0), leaves) if leaves else []
        response = x.new_zeros(_POINTS if parameters else 0)
        for leaf, pull in zip(leaves, pulls, strict=True):
            if pull is not None:  # a few parameters get a column each, so that units do not matter
                total = mixed(pull, id(leaf)).to(x)
                response[list(weights).index(id(leaf)) % _POINTS] += total
        return torch.cat([values.detach(), response])

    return signal


def _jump(signal: Signal, low: float, high: float, like: Tensor) -> float | None:
    """The first time after a jump between two times, by bisection; None if there is none."""
    before, after = signal(low), signal(high)
    size = (after - before).norm()
    while (middle := float(like.new_tensor((low + high) / 2))) not in (low, high):
        between = signal(middle)
        if (between - before).norm() > (after - between).norm():
            high, after = middle, between
        else:
            low, before = middle, between
        if not (after - before).norm() > size / 8:
            return None
    return high


def _misfit(samples: Tensor, degree: int) -> float:
    """The largest sum over the samples [n, m] of what a polynomial leaves of a column."""
    index = torch.arange(len(samples), dtype=samples.dtype, device=samples.device)
    degrees = index[: min(degree, len(samples) // 3) + 1]
    angles = ((index + 0.5) * (2 / len(samples)) - 1).acos()
    basis = torch.linalg.qr((angles[:, None] * degrees).cos()).Q
    return float((samples - basis @ (basis.T @ samples)).abs().sum(0).max())


def _cuts(
    signal: Signal, times: list[float], samples: Tensor, limit: float, degree: int
) -> list[float]:
    """Split the samples' range, at a jump or else in the middle, until each piece is smooth."""
    cuts: list[float] = []
    pending = [(0, len(times))]
    while pending and len(cuts) < _MAX_CUTS:
        first, last = pending.pop(0)
        if last - first < 2 or _misfit(samples[first:last], degree) <= limit:
            continue
        steps = samples[first:last].diff(dim=0)
        # A jump stands out from the steps beside it.
        sharp = (2 * steps - steps.roll(1, 0) - steps.roll(-1, 0)) if len(steps) > 2 else steps
        at = first + 1 + int(sharp.norm(dim=1).argmax())
        cut = _jump(signal, times[at - 1], times[at], samples)
        if cut is None and last - first <= _FEWEST:
            continue
        at = (first + last) // 2 if cut is None else at
        cuts.append((times[at - 1] + times[at]) / 2 if cut is None else cut)
        pending += [(first, at), (at, last)]
    return cuts


@torch.no_grad()
def survey(
    model: Model, outputs: Sequence[float], x: Tensor, tol: float, graph: bool
) -> tuple[list[float], bool]:
    """Set `model.autonomous`. Gives the times, in rising order, at which a step must end, and
    whether a parameter acts at any time. That is looked for only if a `graph` is kept."""
    (start, end), ends, middle = sorted((outputs[0], outputs[-1])), sorted(outputs), x.mean(0)
    touched, reaches = _use_of_time(model, x.new_tensor(outputs[0]), x)
    count = SAMPLES if touched else _FEW_SAMPLES
    points = max(_POINTS, x.shape[1] + 1)
    spread = torch.linspace(1, _WIDER**0.5, points, dtype=x.dtype, device=x.device)[:, None] ** 2
    wide = middle + (x[:points] - middle) * spread
    # Outside the start, the points may have left the coefficients' domain.
    try:
        model.coefficients(x.new_tensor(outputs[0]), wide)
    except Exception:
        wide = x[:points]
    signal = _signal(model, wide, graph and reaches)
    failed = 0 * signal(outputs[0])

    def raw(t: float) -> Tensor:
        try:
            return signal(t)
        except (MemoryError, RuntimeError):  # the run meets it there, and keeps what came before
            return failed

    times = [start + (end - start) * (k + 0.5) / count for k in range(count)]
    samples = torch.stack([raw(t) for t in times]).nan_to_num_(0, 0, 0)
    model.autonomous = not reaches and bool((samples == samples[0]).all())
    varying = (samples != samples[0]).any(0)
    learns = graph and reaches and bool(samples[:, -_POINTS:].any())
    if not varying.any():
        return [], learns
    scale = samples[:, varying].abs().amax(0)
    limit = max(_NEGLIGIBLE * tol, 30 * torch.finfo(x.dtype).eps) * count
    found = _cuts(
        lambda t: raw(t).nan_to_num(0, 0, 0)[varying] / scale,
        times,
        samples[:, varying] / scale,
        limit,
        _DEGREE_FOR_GRADIENTS if learns else _DEGREE,
    )
    near = 8 * torch.finfo(x.dtype).eps * max(abs(start), abs(end))

    def apart(t: float) -> bool:
        k = bisect.bisect(ends, t)
        return all(abs(t - output) > near for output in ends[max(k - 1, 0) : k + 1])

    return sorted(filter(apart, found)), learns
