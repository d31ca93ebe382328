"""Whether and when the coefficients change in time, from their values at a few points.

A run is cut where they jump, and around whatever else a step could pass over.
"""

from __future__ import annotations

import bisect
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.overrides import TorchFunctionMode

from torchflow.deterministic import median
from torchflow.equations import cuts
from torchflow.equations.diffusion import entry_scales
from torchflow.equations.model import FEW_TIMES, Model, stacked, vectorised
from torchflow.errors import warn
from torchflow.parameters import perturbation
from torchflow.parameters.graph import leaves

# Over a run: a pulse that lasts longer than their spacing is sure to be seen. The number of gaps is
# prime, so that the samples meet a periodic coefficient at all phases.
SAMPLES = 1032
_INSET = 1e-6  # of the run: how far inside it the samples begin and end
# Where there are jumps or pulses, the samples are doubled until so many doublings in a row show
# nothing new, or up to so many. The first figure holds if each sample costs a call.
_QUIET, _MOST_SAMPLES = (1, 3), (1 << 15, 1 << 19)
_MOST_VALUES = 1 << 24  # in all samples
_ROUGH, _NEW = 1 / 4, 2.0  # the least `sharpening` of a jump, and of a feature not seen before
_BUSY = 0.3  # a signal's mean deviation over its size, if it is not made of brief pulses
_FEW_SAMPLES = 16  # if the time seems not to be touched at all
_POINTS, _FEWEST_POINTS = 12, 4  # at which the coefficients are sampled; and for each of many rows
_WIDER = 6.0  # the last of them lies this many times as far out as the start
DEGREE = 10  # of a polynomial that must describe each piece
EXACT_DEGREE = 4  # the same, where no error estimate covers the gradient: a step integrates it
_NEGLIGIBLE = 0.03  # a piece may miss this share of tol of a coefficient's integral
_BLIND = 8  # samples between stops, if nothing is known: a quadrature has that many nodes


def same(first: dict[str, Tensor], second: dict[str, Tensor]) -> bool:
    return all(
        torch.equal(part.nan_to_num(0.123), second[name].nan_to_num(0.123))
        for name, part in first.items()
    )


def _sample_times(start: float, end: float, count: int, like: Tensor) -> Tensor:
    """Even times just inside a run. The margins differ, so that no time is a round number."""
    rounding = 4 * torch.finfo(like.dtype).eps * max(abs(start), abs(end))
    margin = min(_INSET * (end - start) + rounding, (end - start) / 4)
    first, gap = start + margin, (end - start - math.e * margin) / (count - 1)
    return like.new_tensor([first + k * gap for k in range(count)])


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
        reaches = not all(same(plain, model.coefficients(time, x)) for time in spoilt)
    except Exception:  # whatever failed was using the time
        return True, True
    return reaches or bool(uses - {"clone"}), reaches


def _keeps_tensors(model: Model, t: Tensor, x: Tensor) -> bool:
    """Whether a call leaves a new tensor behind, as a log or a running maximum does. One that
    `vmap` made could never be used again."""
    made: list[weakref.ref[Tensor]] = []

    class Recording(TorchFunctionMode):
        def __torch_function__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            result = func(*args, **(kwargs or {}))
            parts = result if isinstance(result, tuple) else (result,)
            new = (p for p in parts if isinstance(p, Tensor) and all(p is not a for a in args))
            made.extend(map(weakref.ref, new))
            return result

    with suppress(Exception), Recording():  # a real fault recurs in a plain call
        model.coefficients(t, x)
    return any(tensor() is not None for tensor in made)


def _spread_out(model: Model, t: Tensor, x: Tensor) -> Tensor:
    """A few of the points x for each of the model's rows, moved ever further from their middle."""
    members, d = model.members, x.shape[1]
    count, x = max(_POINTS // members, _FEWEST_POINTS), x.view(-1, members, d)
    count, middle = count + (count * members == d), x.mean(0)
    factors = torch.linspace(1, _WIDER**0.5, count, dtype=x.dtype, device=x.device) ** 2
    wide = (middle + (x[:count] - middle) * factors[:, None, None]).flatten(0, 1)
    try:
        model.coefficients(t, wide)
    except Exception:  # outside the start, the points may have left the coefficients' domain
        return x[:count].flatten(0, 1)
    return wide


@dataclass(frozen=True, eq=False)
class _Probe:
    """The coefficients at fixed points x, as functions of time."""

    model: Model
    x: Tensor

    def at(self, t: Tensor, x: Tensor | None = None) -> list[Tensor]:
        return list(self.model.coefficients(t, self.x if x is None else x).values())

    def together(self, t: Tensor) -> list[Tensor] | None:
        """Each coefficient [T, n, m] from a batched call, if that agrees with plain ones."""
        try:
            found = vectorised(self.at, t, self.x.expand(len(t), -1, -1))
        except Exception:  # such as a branch on the time; a real fault recurs in the loop
            return None
        slack = torch.finfo(t.dtype).eps ** 0.5
        with torch.no_grad():
            agrees = all(
                torch.allclose(part[k], one, 0, slack * float(one.nan_to_num().abs().max()), True)
                for k in (len(t) // 3, -1)
                for part, one in zip(found, self.at(t[k]))
            )
        return found if agrees else None

    def in_turn(self, times: Tensor) -> Iterator[list[Tensor]]:
        """The coefficients at each time, by a call of its own."""
        for t in times:
            try:
                yield self.at(t)
            except (MemoryError, RuntimeError):  # the run meets it there, and keeps its results
                yield []


def _stacked(samples: Sequence[list[Tensor]], like: Sequence[Tensor]) -> list[Tensor]:
    """Coefficients at several times as [T, n, m]. Where a call has failed, they are zeros `like`
    those of another."""
    return stacked([parts or [torch.zeros_like(part) for part in like] for parts in samples])


def _compact(samples: Tensor) -> Tensor:
    """Finite samples [T, n, m], or just the first if all are the same."""
    samples = (samples if samples.stride(0) else samples[:1]).nan_to_num(0, 0, 0)
    return samples[:1] if (samples == samples[0]).all() else samples


def _interleaved(old: Tensor, new: Tensor, count: int) -> Tensor:
    """`count` samples, and those between them. Either may be `_compact`."""
    if len(old) == len(new) == 1 and (old == new).all():
        return old
    both = old.new_empty(2 * count - 1, *torch.broadcast_shapes(old.shape[1:], new.shape[1:]))
    both[::2], both[1::2] = old, new
    return both


def _scaling(samples: Sequence[Tensor], d: int) -> Callable[[Sequence[Tensor]], Tensor] | None:
    """A map from coefficients [T, n, m] to columns [T, c]: the entries that change among these
    `samples`, over their sizes. None if none changes."""
    entries = []
    for k, part in enumerate(samples):
        if len(part) > 1:
            # A coefficient may be singular at an end of the run.
            inner, sizes = part[1:-1].abs().amax(0), part.abs().amax(0)
            sizes = inner.where(inner > 0, sizes)
            if sizes.shape[1] > d:  # beside √(D_ii D_jj), the rounding in R D Rᵀ is no change
                sizes = sizes.maximum(entry_scales(sizes, d))
            entries.append((k, sizes, (part != part[0]).any(0)))

    def columns(parts: Sequence[Tensor]) -> Tensor:
        found = [(parts[k] / sizes)[:, changes] for k, sizes, changes in entries]
        return torch.cat(found, 1).nan_to_num(0, 0, 0)

    return columns if entries else None


@dataclass(frozen=True, eq=False)
class Timeline:
    """Samples [T, n, m] of each coefficient at the points `x`, evenly spread over a run."""

    outputs: tuple[float, ...]
    x: Tensor
    times: list[float]
    samples: list[Tensor]  # T is 1 for a coefficient that is known not to change
    autonomous: bool
    batched: bool
    # Times at which, between them, all the tensors that need a gradient are used.
    learning_times: list[float]

    @staticmethod
    def of(
        model: Model, outputs: Sequence[float], x: Tensor, more: Tensor | None = None
    ) -> Timeline:
        """From points x where the start lives, and any `more`. Parameters are looked for in grad
        mode only."""
        (start, end), now = sorted((outputs[0], outputs[-1])), x.new_tensor(outputs[0])
        with torch.no_grad():
            touched, reaches = _use_of_time(model, now, x)
            points = _spread_out(model, now, x)
            probe = _Probe(model, points if more is None else torch.cat([points, more]))
            times = _sample_times(start, end, SAMPLES if touched else _FEW_SAMPLES, x)
            first, samples = probe.at(now), None
            if touched and not _keeps_tensors(model, now, probe.x):
                samples = probe.together(times)
        # Under vmap nothing can branch on t, so any one time shows every parameter.
        batched, learning_times, known = samples is not None, [outputs[0]], set[int]()
        if samples is None:
            found = []
            with torch.set_grad_enabled(torch.is_grad_enabled() and reaches):
                for t, parts in zip(times.tolist(), probe.in_turn(times)):
                    if new := {id(p) for part in parts for p in leaves(part)} - known:
                        known, learning_times = known | new, [*learning_times, t]
                    found.append([part.detach() for part in parts])
            samples = [part[1:] for part in _stacked([first, *found], first)]
        samples = list(map(_compact, samples))
        steady = not reaches and all(len(part) == 1 for part in samples)
        return Timeline(
            tuple(outputs), probe.x, times.tolist(), samples, steady, batched, learning_times
        )

    def _sampled(self, probe: _Probe, parameters: list[Tensor], t: Tensor) -> list[Tensor]:
        """The coefficients [T, n, m], and then how they respond to a change of the `parameters`."""
        with torch.set_grad_enabled(bool(parameters)):
            parts = probe.together(t) if self.batched and len(t) > 2 * FEW_TIMES else None
            parts = parts or _stacked(list(probe.in_turn(t)), [s[0] for s in self.samples])
            if parameters:
                whole = (p.expand(-1, *s.shape[1:]).flatten(1) for p, s in zip(parts, self.samples))
                flat = torch.cat(list(whole), 1).nan_to_num(0, 0, 0)
                parts = [*parts, perturbation.tangent(flat, parameters)[:, :, None]]
        return [part.detach() for part in parts]

    def _cuts(
        self,
        sampled: Callable[[Tensor], list[Tensor]],
        parts: list[Tensor],
        tol: float,
        degree: int,
    ) -> list[float]:
        """Times between which the `parts`, as `sampled` at the timeline's times, are polynomials.
        What those times show of jumps or pulses is first followed up between them."""
        t, d = self.x.new_tensor(self.times), self.x.shape[1]
        eps = torch.finfo(t.dtype).eps
        limit = max(_NEGLIGIBLE * tol, 30 * eps) * len(t)
        columns = _scaling(parts, d)
        if not columns or cuts.misfits(signal := columns(parts), degree) <= limit:
            return []
        # Even a smooth signal may be the beat of the samples with a train of pulses.
        rough, quiet, new = cuts.sharpening(signal, limit) > _ROUGH, 0, False
        while quiet < (_QUIET[self.batched] if rough else self.batched):
            most = min(
                _MOST_SAMPLES[self.batched], max(_MOST_VALUES // signal.shape[1], 2 * SAMPLES)
            )
            if len(t) > most or t[1] - t[0] < 16 * eps * t.abs().max():
                break
            between = (t[:-1] + t[1:]) / 2
            pairs = zip([t, *parts], [between, *map(_compact, sampled(between))])
            t, *parts = (_interleaved(old, more, len(between) + 1) for old, more in pairs)
            columns = _scaling(parts, d) or columns
            sharpening = cuts.sharpening(signal := columns(parts), limit)
            new = sharpening > _NEW or cuts.has_spike(signal, limit)
            rough, quiet = sharpening > _ROUGH, 0 if new else quiet + 1
        if new:
            message = f"a coefficient has more pulses or jumps than {len(t)} times of the run show"
            advice = "The result may miss some: solve over shorter spans, one after another."
            warn(f"{message}. {advice}")
        # Brief pulses set the signal's size, though they add little to its integral.
        busy = float((signal - median(signal, 0)).abs().mean(0).max())
        limit = max(limit * min(busy / _BUSY, 1), 30 * eps * len(self.times))
        jumps, cells = cuts.jumps(lambda t: columns(sampled(t)), t, signal, limit)
        halves = cuts.halvings(signal, pad(cells, (1, 0)), limit, degree, len(self.times) / len(t))
        return torch.cat([jumps, (t[halves - 1] + t[halves]) / 2]).tolist()

    def stops(
        self, model: Model, tol: float, gradients: bool = False, degree: int = DEGREE
    ) -> list[float]:
        """The times, in rising order, at which a step must end. For `gradients`, what a change of
        the parameters would add to the coefficients is also a polynomial of this `degree` between
        them."""
        probe, parts = _Probe(model, self.x), self.samples
        with torch.enable_grad():
            times = self.learning_times if gradients and not self.autonomous else []
            used = probe.in_turn(self.x.new_tensor(times))
            found = (leaf for parts in used for p in parts for leaf in leaves(p))
            parameters = list({id(leaf): leaf for leaf in found}.values())
        sampled = partial(self._sampled, probe, parameters)
        try:
            if parameters:
                parts = list(map(_compact, sampled(self.x.new_tensor(self.times))))
        except RuntimeError:  # a function has no second backward pass, so the response is unknown
            return sorted({*self.stops(model, tol), *self.times[_BLIND::_BLIND]})
        inner = self._cuts(sampled, parts, tol, degree if parameters else DEGREE)
        ends = sorted(self.outputs)
        near = 8 * torch.finfo(self.x.dtype).eps * max(abs(ends[0]), abs(ends[-1]))

        def snapped(t: float) -> float:
            k = bisect.bisect(ends, t)
            return next((end for end in ends[max(k - 1, 0) : k + 1] if abs(t - end) <= near), t)

        return sorted(map(snapped, inner))


@torch.no_grad()
def frozen(model: Model, start: float, end: float, count: int, x: Tensor) -> Model | None:
    """The model as an autonomous one between two stops, if at the points x it is the same at so
    many times there, as it is within a pulse and between two."""
    x = x.to(model.dtype)
    times = _sample_times(min(start, end), max(start, end), count, x)
    first = model.coefficients(times[0], x)
    if not all(same(first, model.coefficients(t, x)) for t in times[1:]):
        return None
    still = model.with_structure(replace(model.structure, autonomous=True))
    if (reaction := model.reaction) is not None:  # an autonomous one may be called at any time
        still.reaction = lambda _, x, u: reaction(times[0], x, u)
    return still
