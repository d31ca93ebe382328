"""Whether and when the coefficients change in time, from their values at a few points.

A run is cut where they jump, and around whatever else a step could pass over.
"""

from __future__ import annotations

import bisect
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchflow.clock import Clock
from torchflow.equations.diffusion import entry_scales
from torchflow.equations.model import Model, vectorised
from torchflow.integrate import chebyshev
from torchflow.parameters import perturbation
from torchflow.parameters.graph import leaves
from torchflow.space.breaks import bisected

SAMPLES = 1024  # over a run: a pulse that lasts longer than their spacing is sure to be seen
_FEW_SAMPLES = 16  # if the time seems not to be touched at all
_POINTS = 12  # at which the coefficients are sampled
_WIDER = 6.0  # the last of them lies this many times as far out as the start
DEGREE = 10  # of a polynomial that must describe each piece
EXACT_DEGREE = 4  # the same, where no error estimate covers the gradient: a step integrates it
_NEGLIGIBLE = 0.03  # a piece may miss this share of tol of a coefficient's integral
_FEWEST = 4  # a piece with no jump is not cut if it has at most so many samples
_MAX_CUTS = 512
_BLIND = 8  # samples between stops, if nothing is known: a quadrature has that many nodes


def same(first: dict[str, Tensor], second: dict[str, Tensor]) -> bool:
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
    """A few of the points x, moved ever further from their middle."""
    count, middle = _POINTS + (x.shape[1] == _POINTS), x.mean(0)
    factors = torch.linspace(1, _WIDER**0.5, count, dtype=x.dtype, device=x.device)[:, None] ** 2
    wide = middle + (x[:count] - middle) * factors
    try:
        model.coefficients(t, wide)
    except Exception:  # outside the start, the points may have left the coefficients' domain
        return x[:count]
    return wide


@dataclass(frozen=True, eq=False)
class _Probe:
    """The coefficients at fixed points x, as functions of time."""

    model: Model
    x: Tensor
    clock: Clock

    def at(self, t: Tensor, x: Tensor | None = None) -> list[Tensor]:
        self.clock.check()
        return list(self.model.coefficients(t, self.x if x is None else x).values())

    def together(self, times: Sequence[float]) -> list[Tensor] | None:
        """Each coefficient [T, n, m] from a batched call, if that agrees with plain ones."""
        t = self.x.new_tensor(times)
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

    def in_turn(self, times: Sequence[float]) -> Iterator[list[Tensor]]:
        """The coefficients at each time, by a call of its own."""
        for t in self.x.new_tensor(times):
            try:
                yield self.at(t)
            except (MemoryError, RuntimeError):  # the run meets it there, and keeps its results
                yield []


def _stacked(samples: Sequence[list[Tensor]], like: Sequence[Tensor]) -> list[Tensor]:
    """Coefficients at several times as [T, n, m]. Where a call has failed, they are zeros `like`
    those of another."""
    rows = (parts or [torch.zeros_like(part) for part in like] for parts in samples)
    return [torch.stack(torch.broadcast_tensors(*column)) for column in zip(*rows)]


def _flat(samples: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.flatten(1) for part in samples], 1).nan_to_num(0, 0, 0)


def _scales(samples: Tensor, d: int) -> Tensor:
    """The size [1, n, m] of each entry of a coefficient [T, n, m]. That of a diffusion's D_ij is
    √(D_ii D_jj), beside which the rounding error in R D Rᵀ is no change."""
    sizes = samples.abs().amax(0, keepdim=True)
    if sizes.shape[2] <= d:
        return sizes
    return sizes.maximum(entry_scales(sizes, d))


def _misfit(samples: Tensor, degree: int) -> float:
    """The largest sum over the samples [n, m] of what a polynomial leaves of a column."""
    index = torch.arange(len(samples), dtype=samples.dtype, device=samples.device)
    count = min(degree, len(samples) // 3) + 1
    basis = torch.linalg.qr(chebyshev.polynomials((index + 0.5) / len(samples), count)).Q
    return float((samples - basis @ (basis.T @ samples)).abs().sum(0).max())


def _cuts(
    signal: Callable[[float], Tensor],
    times: list[float],
    samples: Tensor,
    limit: float,
    degree: int,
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
        cut = bisected(signal, times[at - 1], times[at], samples.dtype)
        if cut is None and last - first <= _FEWEST:
            continue
        at = (first + last) // 2 if cut is None else at
        cuts.append((times[at - 1] + times[at]) / 2 if cut is None else cut)
        pending += [(first, at), (at, last)]
    return cuts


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
    def of(model: Model, outputs: Sequence[float], x: Tensor, clock: Clock) -> Timeline:
        """From points x where the start lives. Parameters are looked for in grad mode only."""
        (start, end), now = sorted((outputs[0], outputs[-1])), x.new_tensor(outputs[0])
        with torch.no_grad():
            touched, reaches = _use_of_time(model, now, x)
            probe = _Probe(model, _spread_out(model, now, x), clock)
            count = SAMPLES if touched else _FEW_SAMPLES
            times = [start + (end - start) * (k + 0.5) / count for k in range(count)]
            first, samples = probe.at(now), None
            if touched and not _keeps_tensors(model, now, probe.x):
                samples = probe.together(times)
        # Under vmap nothing can branch on t, so any one time shows every parameter.
        batched, learning_times, known = samples is not None, [outputs[0]], set[int]()
        if samples is None:
            found = []
            with torch.set_grad_enabled(torch.is_grad_enabled() and reaches):
                for t, parts in zip(times, probe.in_turn(times)):
                    if new := {id(p) for part in parts for p in leaves(part)} - known:
                        known, learning_times = known | new, [*learning_times, t]
                    found.append([part.detach() for part in parts])
            samples = [part[1:] for part in _stacked([first, *found], first)]
        samples = [(part if part.stride(0) else part[:1]).nan_to_num(0, 0, 0) for part in samples]
        samples = [part[:1] if (part == part[0]).all() else part for part in samples]
        steady = not reaches and all(len(part) == 1 for part in samples)
        return Timeline(tuple(outputs), probe.x, times, samples, steady, batched, learning_times)

    def _signal(
        self, probe: _Probe, parameters: list[Tensor], times: Sequence[float], batched: bool
    ) -> Tensor:
        """[T, m]: the coefficients that change, and then how all of them respond to a change of
        the `parameters`."""
        with torch.set_grad_enabled(bool(parameters)):
            parts = probe.together(times) if batched else None
            parts = parts or _stacked(list(probe.in_turn(times)), [s[0] for s in self.samples])
            pairs = [(p.expand(-1, *s.shape[1:]), s) for p, s in zip(parts, self.samples)]
            signals = [part.detach() for part, sampled in pairs if len(sampled) > 1]
            if parameters:
                signals.append(perturbation.tangent(_flat([p for p, _ in pairs]), parameters))
        return _flat(signals)

    def stops(
        self, model: Model, tol: float, clock: Clock, gradients: bool = False, degree: int = DEGREE
    ) -> list[float]:
        """The times, in rising order, at which a step must end. For `gradients`, what a change of
        the parameters would add to the coefficients is also a polynomial of this `degree` between
        them."""
        probe, changing = _Probe(model, self.x, clock), [s for s in self.samples if len(s) > 1]
        with torch.enable_grad():
            used = probe.in_turn(self.learning_times if gradients and not self.autonomous else [])
            found = (leaf for parts in used for p in parts for leaf in leaves(p))
            parameters = list({id(leaf): leaf for leaf in found}.values())
        if not (changing or parameters):
            return []
        signal = partial(self._signal, probe, parameters)
        try:
            samples = signal(self.times, self.batched) if parameters else _flat(changing)
        except RuntimeError:  # a function has no second backward pass, so the response is unknown
            return sorted({*self.stops(model, tol, clock), *self.times[_BLIND::_BLIND]})
        varying, eps = (samples != samples[0]).any(0), torch.finfo(self.x.dtype).eps
        sizes = samples.abs().amax(0)
        if changing:
            scales = _flat([_scales(part, self.x.shape[1]) for part in changing])[0]
            sizes[: len(scales)] = scales
        if not varying.any():
            return []
        sizes = sizes[varying]
        cuts = _cuts(
            lambda t: signal([t], False)[0, varying] / sizes,
            self.times,
            samples[:, varying] / sizes,
            max(_NEGLIGIBLE * tol, 30 * eps) * len(samples),
            degree if parameters else DEGREE,
        )
        ends = sorted(self.outputs)
        near = 8 * eps * max(abs(ends[0]), abs(ends[-1]))

        def snapped(t: float) -> float:
            k = bisect.bisect(ends, t)
            return next((end for end in ends[max(k - 1, 0) : k + 1] if abs(t - end) <= near), t)

        return sorted(map(snapped, cuts))
