"""The public field."""

from __future__ import annotations

import math
import operator
import os
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchflow.calculus import VectorField
from torchflow.calling import UserFunction, as_tensor, check_signature, ordinary_tensors
from torchflow.fields import functional, slices, storage
from torchflow.fields.deferred import exact_mixture
from torchflow.fields.distribution import FieldDistribution
from torchflow.fields.error import Error
from torchflow.fields.estimation import density
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting import refitting, reframing, sources
from torchflow.fields.functional import Term
from torchflow.fields.link import Derivation, Link, fitting
from torchflow.fields.linked import Linked, at_points
from torchflow.fields.statistics import conditional, integrals, marginal, tail
from torchflow.parameters.binding import bound_now
from torchflow.space.characteristic import CharacteristicFrame
from torchflow.space.frames import Frame, as_points
from torchflow.space.grid import Grid, grid_of
from torchflow.torch_internals import inside_transform


class Field:
    """A function of d variables, held as a tensor train in its own frame.

    Make one with `from_distribution`, `from_function`, `from_samples`, `from_tntorch` or `load`.
    No method changes a field.
    """

    # These defaults also serve a field that an earlier release has pickled.
    _link: Link | None = None
    _error: Error | None = None

    def __init__(
        self, expansion: Expansion, link: Link | None = None, error: Error | None = None
    ) -> None:
        if not isinstance(expansion, Expansion):
            raise TypeError("make a Field with from_distribution, from_function or from_tntorch")
        self._expansion, self._link, self._error = expansion, link, error

    @property
    def _linked(self) -> Linked:
        return Linked(self._expansion, self._link)

    @property
    def _known_error(self) -> Error:
        return self._error or Error.of(self._expansion)

    def _derived(
        self,
        apply: Callable[[Expansion], Expansion],
        pull: Callable[[Term], list[Term] | None] = lambda term: None,
        carry: Callable[[Error, Expansion], Error] = lambda error, result: error,
    ) -> Field:
        """The field that `apply` makes of this one. `pull` is as in `Derivation`, and `carry`
        gives the result's error from this field's."""
        source = self._linked.now()
        link = source.link and source.link.then(Derivation(ordinary_tensors(apply), pull))
        if (result := apply(source.expansion)).zero or inside_transform():
            return Field(result, link)
        with tail.probing(), torch.no_grad():
            return Field(result, link, carry(self._known_error, result))

    @classmethod
    @ordinary_tensors
    def from_distribution(
        cls, distribution: Distribution, grid: Grid | None = None, *, tol: float | None = None
    ) -> Field:
        """The density of a distribution over vectors, or over scalars for d = 1.

        `tol` is the relative L² error. None aims at 1e-8 and settles for 1e-6.
        """
        with tail.probing(), fitting():
            return cls(sources.from_distribution(distribution, grid, tol))

    @classmethod
    @ordinary_tensors
    def from_function(
        cls,
        function: Callable[[Tensor], Any],
        grid: Grid | None = None,
        *,
        center: Any = None,
        scale: Any = None,
        tol: float | None = None,
        device: torch.device | str | None = None,
    ) -> Field:
        """Fit `function`, which maps [N, d] to [N].

        On open axes `center` and `scale` (one number, or d) say where to start looking.
        """
        with tail.probing(), fitting():
            return cls(sources.from_function(function, grid, center, scale, tol, device))

    @classmethod
    @ordinary_tensors
    def from_point(cls, x: Any, grid: Grid | None = None) -> Field:
        """A unit mass at the point `x` [d], as the start of a solve whose noise spreads it."""
        return cls(sources.from_point(x, grid))

    @classmethod
    @ordinary_tensors
    def from_samples(cls, samples: Any, grid: Grid | None = None, *, weights: Any = None) -> Field:
        """A density estimated from `samples` [N, d], with optional `weights` [N].

        Its ranks and smoothing are chosen on held-out points. It carries no gradient.
        """
        return cls(density.from_samples(samples, grid, weights))

    @classmethod
    @ordinary_tensors
    def from_tntorch(cls, tensor: Any, grid: Grid) -> Field:
        """From a `tntorch.Tensor` of the values at the grid's nodes."""
        return cls(sources.from_tntorch(tensor, grid))

    @ordinary_tensors
    def to_tntorch(self) -> Any:
        """The values at the nodes of `self.grid`, as a `tntorch.Tensor`."""
        import tntorch

        return tntorch.Tensor(self.cores)

    @ordinary_tensors
    def __call__(self, x: Any) -> Tensor:
        """Values [...] at points [..., d] in the user's coordinates."""
        chart = self._expansion.outline
        x = as_points(x, "x", chart.like, chart.dimension)
        return at_points(self._linked.values, x)

    def __repr__(self) -> str:
        if mixture := exact_mixture(self._expansion):  # its ranks would cost a fit
            count, d = mixture.means.shape
            return f"Field(d={d}, {count} Gaussians, dtype={self.dtype}, device={self.device})"
        chart = self._expansion.chart
        points = [line.n for line in chart.lines]
        return (
            f"Field(d={chart.dimension}, ranks={_brief(self.ranks)}, points={_brief(points)}, "
            f"frame={chart.frame.kind}, dtype={self.dtype}, device={self.device})"
        )

    @cached_property
    def _ranks(self) -> tuple[int, ...]:
        return tuple(self._expansion.detach().trimmed().ranks)

    @property
    def ranks(self) -> list[int]:
        """The d + 1 ranks, with 1 at both ends."""
        return list(self._ranks)

    @property
    @ordinary_tensors
    def cores(self) -> list[Tensor]:
        """The tensors [r, n, r'] whose product is the value at the nodes."""
        expansion = self._linked.with_graph() if torch.is_grad_enabled() else self._expansion
        train, lines = expansion.trimmed(), expansion.chart.lines
        share = math.exp(train.log_scale / len(lines))
        pairs = zip(train.cores, lines, strict=True)
        return [core * (share / line.basis.roots[:, None]) for core, line in pairs]

    @property
    def frame(self) -> Frame:
        return self._expansion.chart.frame

    @property
    @ordinary_tensors
    def grid(self) -> Grid:
        return grid_of(self._expansion.chart)

    @property
    def dtype(self) -> torch.dtype:
        return self._expansion.outline.like.dtype

    @property
    def device(self) -> torch.device:
        return self._expansion.outline.like.device

    @ordinary_tensors
    def integral(self) -> Tensor:
        """∫ u dx."""
        return self._linked.integral()

    @ordinary_tensors
    def norm(self) -> Tensor:
        """(∫ u² dx)^½."""
        return self._linked.norm()

    @ordinary_tensors
    def mean(self) -> Tensor:
        """∫ x u dx / ∫ u dx, as [d]."""
        return self._linked.mean()

    @ordinary_tensors
    def covariance(self) -> Tensor:
        """The second central moments [d, d] of the normalised field."""
        return self._linked.covariance()

    @ordinary_tensors
    def expectation(self, g: Callable[[Tensor], Any]) -> Tensor:
        """∫ g u dx / ∫ u dx, for g from [N, d] to [N] or [N, k]."""
        source = self._linked.now()
        integrand = Integrand(bound_now(g) if source.link else g)
        with tail.averaging(source.expansion, integrand), fitting():
            average = integrals.expectation(source.expansion, integrand)
        return source.averaged(average, integrand).view(integrand.shape)

    @ordinary_tensors
    def marginal(self, axes: int | Iterable[int]) -> Field:
        """The integral over all the user's axes but `axes`, which keep the order given."""
        kept = checked_axes(axes, self._expansion.outline.dimension)

        def pull(term: Term) -> list[Term] | None:
            return slices.marginal_transposed(self._expansion, kept, summed, term)

        result = self._derived(
            lambda u: marginal.marginal(u, kept), pull, lambda error, _: error.on_axes(kept)
        )
        summed = result._expansion
        return result

    @ordinary_tensors
    def condition(self, values: Mapping[int, Any]) -> Field:
        """The normalised field over the other axes, in their order, given {axis: value, ...}."""
        chart = self._expansion.chart
        if not isinstance(values, Mapping):
            raise TypeError(f"values must be a dict {{axis: value}}, got {type(values).__name__}")
        if not values:
            return self.normalize()
        axes = checked_axes(list(values), chart.dimension)
        if len(axes) == chart.dimension:
            raise ValueError("values must leave an axis free; u(x) gives the value at a point")
        given = [as_tensor(value, "a value", chart.like) for value in values.values()]
        for k, value in zip(axes, given, strict=True):
            if value.numel() != 1 or not value.isfinite().all():
                raise ValueError(f"axis {k} must be given one finite number, got {value.tolist()}")
        at = torch.cat([value.reshape(1) for value in given])
        return self._derived(
            lambda u: conditional.conditional(u, axes, at),
            carry=lambda error, result: error.sliced(self._expansion, axes, at, result).checked(),
        )

    @ordinary_tensors
    def multiply(self, g: Callable[[Tensor], Any]) -> Field:
        """The product with g, from [N, d] to [N]. With `normalize` this is a Bayes update."""
        factor, like = sources.pointwise(bound_now(g) if self._link else g, "g"), self.frame.offset

        with tail.probing(), fitting():
            sources.warn_of_a_moving_jump(factor, self._expansion)

        def product(u: Expansion) -> Expansion:
            with tail.probing(), fitting():
                return refitting.multiply(u, factor, self._known_error)

        return self._derived(
            product,
            partial(functional.multiply_transposed, lambda x: factor(x.to(like))[0].to(x)),
            lambda error, result: error.multiplied(self._expansion, factor, result).checked(),
        )

    @ordinary_tensors
    def normalize(self) -> Field:
        """The field divided by its integral."""
        return self._derived(
            integrals.normalized,
            partial(functional.normalize_transposed, self._expansion),
            lambda error, _: error.normalized(self._expansion),
        )

    @ordinary_tensors
    def reframe(self) -> Field:
        """The same function in an affine frame that lowers its rank, if one is found.

        A field in a characteristic frame always moves to an affine one, which needs no drift.
        """
        return self._derived(reframing.reframed, _unchanged)

    @ordinary_tensors
    def to_distribution(self) -> FieldDistribution:
        """The normalised field, as a `torch.distributions.Distribution` over vectors [d]."""
        return FieldDistribution(self._expansion, self._link)

    @ordinary_tensors
    def to(self, *args: Any, **kwargs: Any) -> Field:
        """On another device or in another dtype, with the arguments of `Tensor.to`."""
        like = self._expansion.chart.like.to(*args, **kwargs)
        if like.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, got {like.dtype}")
        # On another device, terms would have to move back.
        pull = _unchanged if like.device == self.device else lambda term: None
        return self._derived(lambda u: u.to(like), pull, lambda error, _: error.to(like))

    def detach(self) -> Field:
        """The same values, cut off from the graph."""
        return Field(self._expansion.detach(), None, self._error)

    def save(self, path: str | os.PathLike[str], *, without_drift: bool = False) -> None:
        """Write the field, atomically.

        A file cannot hold the drift that a characteristic frame follows. `without_drift=True`
        accepts that, and `load` must then be given the drift.
        """
        if isinstance(self.frame, CharacteristicFrame) and not without_drift:
            raise ValueError(
                "this field's frame follows the drift, which a file cannot hold. Save "
                "u.reframe(), which needs no drift, or use u.save(path, without_drift=True) and "
                "Field.load(path, drift=f)"
            )
        storage.write(path, "field", storage.encode(self._expansion, self._error))

    @classmethod
    @ordinary_tensors
    def load(
        cls, path: str | os.PathLike[str], *, drift: Callable[[Tensor, Tensor], Any] | None = None
    ) -> Field:
        """Read a saved field, on the CPU. No code in the file is run."""
        field = None if drift is None else VectorField(drift, "drift")

        def decode(record: storage.Record) -> Field:
            error = Error(**record["error"]) if "error" in record else None
            return cls(storage.decode(record, field), None, error)

        return storage.read(path, "field", decode)


class Integrand:
    """A user's g, as a map to [N, k]. `shape` is that of its value at one point, once called."""

    def __init__(self, g: Callable[[Tensor], Any]) -> None:
        check_signature(g, "g", ("x",))
        self._call, self.shape = UserFunction(g, "g"), torch.Size()

    def __call__(self, x: Tensor) -> Tensor:
        values = self._call(x)
        values = values if values.ndim else values.expand(len(x))
        if len(values) != len(x):
            raise ValueError(
                f"g must map [N, d] = {list(x.shape)} to [N] or [N, k], got {list(values.shape)}"
            )
        self.shape = values.shape[1:]
        return values.reshape(len(x), -1)


def _unchanged(term: Term) -> list[Term] | None:
    """For a field that is the same function as its source."""
    return None if isinstance(term, functional.Other) else [term]


def checked_axes(axes: Any, d: int) -> list[int]:
    """A user's axis or distinct axes, counted from 0."""
    given = axes.tolist() if hasattr(axes, "tolist") else axes
    items = list(given) if isinstance(given, Iterable) else [given]
    if any(isinstance(k, bool) or not hasattr(k, "__index__") for k in items):
        raise TypeError(f"axes must be integers, got {axes!r}")
    kept = list(map(operator.index, items))
    if not kept or not all(-d <= k < d for k in kept) or len({k % d for k in kept}) < len(kept):
        raise ValueError(f"axes must be distinct, at least one, and below {d}, got {kept}")
    return [k % d for k in kept]


def _brief(numbers: list[int]) -> str:
    if len(numbers) <= 12:
        return str(numbers)
    return f"[{', '.join(map(str, numbers[:4]))}, ..., up to {max(numbers)}]"
