"""An expansion whose train is made only when someone asks for it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torchflow.calling import ordinary_tensors
from torchflow.fields.expansion import Expansion
from torchflow.space.chart import Chart
from torchflow.tensor.train import Train
from torchflow.torch_internals import outside_transforms


class Deferred(Expansion):
    """What `make` will give. It is not zero and has no graph, and what a run reads of a field at
    every step is known without it. A changed copy of it is a plain `Expansion`."""

    def __new__(cls, *given: Any, **fields: Any) -> Any:
        return Expansion(**fields) if fields else super().__new__(cls)

    def __init__(
        self,
        make: Callable[[], Expansion],
        outline: Chart,
        tol: float,
        log_norm: float,
        log_mass: float,
    ) -> None:
        known = {"outline": outline, "tol": tol, "log_norm": log_norm, "log_mass": log_mass}
        vars(self).update(known, _make=make, zero=False)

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

    def detach(self) -> Expansion:
        return self

    def scaled(self, log_factor: float) -> Expansion:
        logs = self.log_norm + log_factor, self.log_mass + log_factor
        return Deferred(lambda: self.made().scaled(log_factor), self.outline, self.tol, *logs)
