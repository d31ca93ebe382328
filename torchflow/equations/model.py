"""What the solver sees of an equation during one call: its coefficients, and their structure."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from torchflow.calculus import VectorField
from torchflow.equations.diffusion import DiffusionField, indefinite
from torchflow.fields.fitting.peaks import Peaks

_CHUNK = 1 << 15  # points in one call of a user's function, whose own memory is unknown
FEW_TIMES = 4  # up to which a loop costs less than a vmap

# (u [N], ∇u [N, d], B_m : ∇²u [M, N]) → [N]
Source = Callable[[Tensor, Tensor, Tensor], Tensor]
# From a time [], points [N, d] and perhaps rows to deal out among them, to tensors [N, m], or
# [1, m] if they are uniform in x.
Pointwise = Callable[..., Sequence[Tensor]]


@dataclass(frozen=True)
class Structure:
    """The form of the coefficients. `Plan.examined` finds it, once in a call.

    What it says of x was seen around the start. Code that relies on that elsewhere checks it
    there, as `Model.affine_at` does.
    """

    affine: bool = False  # the drift is A x + b
    uniform: bool = False  # the diffusion does not depend on x
    divergence_free: bool = False  # it does, but Σ_i ∂_i D_ij = 0
    opaque: str = ""  # the name of a coefficient that autograd cannot follow in x, the drift last
    reach: int | None = None  # of the `Model.columns`, if it is short (`space/locality.py`)
    autonomous: bool = False  # no coefficient depends on t
    batched: bool = False  # many times can be given in one call, by vmap
    sources: Peaks | None = None  # where u_t is not zero even if u is (`solver/sources.py`)


@dataclass(frozen=True)
class Terms:
    """u_t = −velocity·∇u + Σ_m weights_m B_m : ∇²u + growth · u + source, at N points."""

    matrices: Tensor  # B [M, d, d]
    weights: Tensor | None = None  # [M, N]; None is 1
    velocity: Tensor | None = None  # [N, d]
    growth: Tensor | None = None  # [N], or one number
    carried: Tensor | None = None  # [N, d]: the flux is carried · u − D ∇u
    source: Source | None = None
    conservative: bool = False
    indefinite: Tensor | None = None  # [N]: where a full D has a negative direction


@dataclass(frozen=True, eq=False)
class Values:
    """The drift [..., P, d] and the diffusion [..., P, m] at P points.

    The diffusion is a number (m = 1), a diagonal (m = d) or a flattened matrix (m = d²). If it is
    uniform in x, it may have 1 in place of P.
    """

    drift: Tensor
    diffusion: Tensor

    @cached_property
    def matrices(self) -> Tensor:
        """The diffusion as symmetric matrices [..., P, d, d]."""
        d, flat = self.drift.shape[-1], self.diffusion
        if flat.shape[-1] <= d:
            return torch.diag_embed(flat.expand(*flat.shape[:-1], d))
        square = flat.unflatten(-1, (d, d))
        return (square + square.mT) / 2

    @cached_property
    def undefined(self) -> Tensor | None:
        """Where [..., P] a value is not finite or the diffusion is indefinite; None if nowhere."""
        drift, flat, d = self.drift.detach(), self.diffusion.detach(), self.drift.shape[-1]
        negative = (flat < 0).any(-1)
        if flat.shape[-1] > d and flat.count_nonzero() > flat[..., :: d + 1].count_nonzero():
            negative = indefinite(flat.reshape(-1, d, d)).view_as(negative)
        if (drift.sum() + flat.sum()).isfinite() & ~negative.any():
            return None
        return ~drift.isfinite().all(-1) | ~flat.isfinite().all(-1) | negative

    def zeroed(self, where: Tensor | None = None) -> Values:
        """With zeros `where` [..., P] it says, which by default is where they are `undefined`."""
        if (where := self.undefined if where is None else where) is None:
            return self
        where = where[..., None]
        return Values(self.drift.masked_fill(where, 0.0), self.diffusion.masked_fill(where, 0.0))


class Model:
    """An equation bound to a dimension, a dtype and a device. Evaluating it changes nothing."""

    dtype: torch.dtype
    drift: VectorField | None = None
    diffusion: DiffusionField | None = None
    reaction: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None
    density = False  # the drift carries mass, not values
    custom = False  # nothing is known of its form
    structure = Structure()
    rows: Tensor | None = None  # of `args`: point i of any call belongs to row i mod B

    def with_rows(self, rows: Tensor | None) -> Model:
        """A copy whose callables take these rows [B, ...]."""
        raise NotImplementedError

    def with_structure(self, structure: Structure) -> Model:
        """A copy that takes the shortcuts which this structure allows."""
        model = copy(self)
        model.structure = structure
        if model.drift is not None:
            opaque = structure.opaque == model.drift.name
            model.drift = model.drift.expecting(structure.affine, opaque)
        if self.diffusion is not None:
            model.diffusion = self.diffusion.expecting(structure.uniform, structure.divergence_free)
        return model

    @property
    def members(self) -> int:
        return 1 if self.rows is None else len(self.rows)

    @property
    def autonomous(self) -> bool:
        return self.structure.autonomous

    @property
    def opaque(self) -> str:
        return self.structure.opaque

    @property
    def differentiable(self) -> bool:
        """In x. Differences serve for an opaque drift, but a diffusion needs second derivatives."""
        return not (self.diffusion and self.opaque == self.diffusion.name)

    @property
    def linear(self) -> bool:
        return self.reaction is None and not self.custom

    @property
    def diffusive(self) -> bool:
        return self.diffusion is not None or self.custom

    @property
    def gaussian(self) -> bool:
        """Whether a Gaussian stays one, as long as it is near the start."""
        return self.linear and self.structure.affine and self.structure.uniform

    def affine_at(self, t: Tensor, x: Tensor) -> bool:
        """Whether the drift is still affine at the points x [N, d]."""
        return self.drift is not None and self.drift.is_affine_at(t, x)

    def gaussian_at(self, t: Tensor, x: Tensor) -> bool:
        """Whether a Gaussian that lives at the points x [N, d] stays one."""
        uniform = self.gaussian and (self.diffusion is None or self.diffusion.uniform_at(t, x))
        return uniform and self.affine_at(t, x)

    def terms(self, t: Tensor, x: Tensor, audit: bool) -> Terms:
        """With `audit`, also the findings that cost more: `conservative` and `indefinite`."""
        raise NotImplementedError

    def source(self, t: Tensor, x: Tensor) -> Tensor:
        """u_t [N] where u is zero, for a model that is not `linear`."""
        nil = 0 * x[:, 0]
        if self.reaction is not None:
            return self.reaction(t, x, nil)
        terms = self.terms(t, x, False)
        assert terms.source is not None
        return terms.source(nil, 0 * x, x.new_zeros(len(terms.matrices), len(x)))

    def coefficients(self, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        """What the user's functions give at x, by name: each [N, m], or [1, m] for a constant."""
        found = {}
        if self.drift is not None:
            found[self.drift.name] = self.drift(t, x)
        if self.diffusion is not None:
            found[self.diffusion.name] = self.diffusion.flat(t, x)
        if self.reaction is not None:
            found["reaction"] = self.reaction(t, x, torch.full_like(x[:, 0], 0.37))[:, None]
        return found

    def columns(self, t: Tensor, x: Tensor) -> tuple[Tensor, list[str]]:
        """The `coefficients` that may vary in x side by side, [N, m], and each column's name."""
        found = {name: c for name, c in self.coefficients(t, x).items() if len(c) == len(x)}
        names = [name for name, part in found.items() for _ in range(part.shape[1])]
        return torch.cat(list(found.values()), 1), names

    def values(self, t: Tensor, x: Tensor, *rows: Tensor) -> Values:
        """At a time [] and points [P, d], or at times [B] and points [B, P, d]. With the latter,
        `rows` [B, ...] give each batch its own, in place of the model's. The results have the dtype
        of x, whatever the model's own is."""
        noise = self.diffusion
        varies = noise is not None and callable(noise.given)

        def parts(t: Tensor, x: Tensor, *rows: Tensor) -> list[Tensor]:
            model = self.with_rows(*rows) if rows else self
            assert model.drift is not None
            drift = model.drift(t, x)
            return [drift, model.diffusion.flat(t, x)] if varies and model.diffusion else [drift]

        found = self.evaluated(parts, t, x, *rows)
        if varies:
            return Values(*found)
        point = x.new_zeros(1, x.shape[-1], dtype=self.dtype)  # a constant is not had for each time
        constant = noise.flat(t, point) if noise else point[:, :1]
        return Values(found[0], constant.to(x.dtype).expand(*t.shape, -1, -1))

    def by_member(self, t: Tensor, x: Tensor, axis: int = -3) -> Values:
        """The `values` [..., B, P, ·] at times [...] and points [..., B, P, d], which broadcast. In
        both, the members' `axis` may lie elsewhere. Without rows, B is that of x."""
        x = x.movedim(axis, -2)
        shape = x.shape[-3], max(self.members, x.shape[-2])
        points = x.expand(*x.shape[:-3], *shape, -1).flatten(-3, -2)
        found = self.values(t, points.expand(*t.shape, -1, -1))
        drift, noise = found.drift.unflatten(-2, shape), found.diffusion
        noise = noise.unflatten(-2, shape if noise.shape[-2] > 1 else (1, 1))
        noise = noise.expand(*noise.shape[:-2], shape[1], -1)
        return Values(drift.movedim(-2, axis), noise.movedim(-2, axis))

    def drift_at(self, t: Tensor, x: Tensor) -> Tensor:
        """The drift alone, for t and x as in `values`."""
        drift = self.drift
        assert drift is not None
        return self.evaluated(lambda t, x: [drift(t, x)], t, x)[0]

    def evaluated(self, function: Pointwise, t: Tensor, x: Tensor, *rows: Tensor) -> list[Tensor]:
        """A function of the coefficients, for t, x and `rows` as in `values`, in as few calls as
        the structure allows."""
        times, points = t.to(self.dtype), x.to(self.dtype)
        function = partial(_in_chunks, function, self.members)
        if not t.ndim:
            found = list(function(times, points))
        elif self.autonomous:
            found = _at_one_time(function, times[0], points, *rows)
        else:
            found = []
            if self.structure.batched and len(t) > FEW_TIMES:
                with suppress(Exception):  # a real fault recurs in the loop
                    found = vectorised(function, times, points, *rows)
            found = found or _in_turn(function, times, points, *rows)
        return [part.to(x.dtype) for part in found]

    @property
    def frozen_drift(self) -> VectorField:
        """The drift with today's parameter values, for a frame that outlives the run."""
        raise NotImplementedError


def _joined(parts: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """Results for several batches as one. A part that is uniform in only some is spread out."""
    if len(parts) == 1:
        return list(parts[0])
    shapes = [torch.broadcast_shapes(*(p.shape[1:] for p in column)) for column in zip(*parts)]
    return [torch.cat([p.expand(len(p), *s) for p in c]) for c, s in zip(zip(*parts), shapes)]


def stacked(parts: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """Results [n, m] for several times as [T, n, m]."""
    return [torch.stack(torch.broadcast_tensors(*column)) for column in zip(*parts)]


def points_in_a_call(x: Tensor) -> int:
    """An accelerator has no cache to fit, and pays for each launch."""
    return _CHUNK if x.device.type == "cpu" else 8 * _CHUNK


def _in_chunks(
    function: Pointwise, members: int, t: Tensor, x: Tensor, *rows: Tensor
) -> list[Tensor]:
    if len(x) == x.shape[1] > 1:  # at d points, a diffusion of shape [d] could be read in two ways
        return [part[: len(x)] for part in function(t, torch.cat([x, x[:1]]), *rows)]
    if len(x) <= points_in_a_call(x):
        return list(function(t, x, *rows))
    members = len(rows[0]) if rows else members
    size = members * math.ceil(len(x) / members / (len(x) // points_in_a_call(x) + 1))
    parts = [function(t, part, *rows) for part in x.split(size)]
    return [column[0] if len(column[0]) == 1 else torch.cat(column) for column in zip(*parts)]


def _at_one_time(function: Pointwise, t: Tensor, x: Tensor, *rows: Tensor) -> list[Tensor]:
    points = x.transpose(0, 1) if rows else x  # rows are dealt out in turn
    found = function(t, points.flatten(0, 1), *rows)
    shaped = (p[None] if len(p) == 1 else p.unflatten(0, points.shape[:2]) for p in found)
    return [(p.transpose(0, 1) if rows else p).expand(len(x), -1, -1) for p in shaped]


def _in_turn(function: Pointwise, t: Tensor, x: Tensor, *rows: Tensor) -> list[Tensor]:
    """One call for each distinct time."""
    times, which, counts = t.unique(return_inverse=True, return_counts=True)
    if len(times) == len(t):
        return stacked([function(*one) for one in zip(t, x, *(c[:, None] for c in rows))])
    order, sizes = which.argsort(stable=True), counts.tolist()
    batches = zip(times, *(part[order].split(sizes) for part in (x, *rows)))
    found = _joined([_at_one_time(function, *batch) for batch in batches])
    return [part[order.argsort()] for part in found]


def vectorised(function: Pointwise, t: Tensor, x: Tensor, *rows: Tensor) -> list[Tensor]:
    """By vmap over the times. It raises if a function branches on t, or leaves torch."""
    size, mapped = max(points_in_a_call(x) // x.shape[1], 1), torch.vmap(function)
    batches = zip(*(part.split(size) for part in (t, x, *(c[:, None] for c in rows))))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        return _joined([mapped(*batch) for batch in batches])
