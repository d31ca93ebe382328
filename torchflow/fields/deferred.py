"""An expansion whose train is made only when someone asks for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchflow.calling import ordinary_tensors
from torchflow.fields.expansion import Expansion
from torchflow.fields.mixture import Mixture
from torchflow.space.chart import Chart
from torchflow.space.frames import Frame
from torchflow.space.line import Line
from torchflow.tensor.train import Train
from torchflow.torch_internals import outside_transforms

_FEW_AXES = 3


class Deferred(Expansion):
    """What `make` will give. It is not zero and has no graph, and what a run reads of a field at
    every step is known without it. A changed copy of it is a plain `Expansion`.

    If it has a `mixture`, that is the function itself, and the train only a fit of it.
    """

    def __new__(cls, *given: Any, **fields: Any) -> Any:
        return Expansion(**fields) if fields else super().__new__(cls)

    def __init__(
        self,
        make: Callable[[], Expansion],
        outline: Chart,
        tol: float,
        log_norm: float,
        log_mass: float,
        mixture: Mixture | None = None,
    ) -> None:
        known = {"outline": outline, "tol": tol, "log_norm": log_norm, "log_mass": log_mass}
        vars(self).update(known, _make=make, zero=False, mixture=mixture)

    def __reduce__(self) -> tuple[object, ...]:
        return Expansion, (self.train, self.chart, self.tol)

    def made(self) -> Expansion:
        if not isinstance(found := vars(self)["_make"], Expansion):
            # It may first be asked for anywhere, and must not keep that place's kind of tensor.
            with outside_transforms():
                found = ordinary_tensors(found)()
            vars(self).update(_make=found, outline=found.chart)
        return found

    @property
    def train(self) -> Train:  # type: ignore[override]
        return self.made().train

    @property
    def chart(self) -> Chart:  # type: ignore[override]
        return self.made().chart

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return (self.mixture or self.made())(x)

    def detach(self) -> Expansion:
        return self

    def scaled(self, log_factor: float) -> Expansion:
        logs = self.log_norm + log_factor, self.log_mass + log_factor
        if (mixture := self.mixture) is not None:
            mixture = replace(mixture, log_masses=mixture.log_masses + log_factor)
        return Deferred(
            lambda: self.made().scaled(log_factor), self.outline, self.tol, *logs, mixture
        )


def exact_mixture(u: Expansion) -> Mixture | None:
    """The mixture that u is, if that is known without its train."""
    return u.mixture if isinstance(u, Deferred) else None


def of_mixture(mixture: Mixture, tol: float, fit: Callable[[], Expansion]) -> Expansion:
    """The mixture as a field. In more than a few variables its train may be costly or out of
    reach, so it is `fit` only when something needs more than values, moments or marginals."""
    if (d := mixture.means.shape[1]) <= _FEW_AXES:
        return fit()
    frame = Frame.spanned(mixture.columns[0], mixture.means[0])
    logs = mixture.log_norm, float(mixture.log_masses.logsumexp(0))
    return Deferred(fit, Chart((Line.hermite(4, mixture.means),) * d, frame), tol, *logs, mixture)
