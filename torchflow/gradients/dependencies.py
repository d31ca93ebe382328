"""What a solve's result depends on: its model, its start, and the tensors in those."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

from torch import Tensor

from torchflow.control.state import Plan
from torchflow.equations.model import Model
from torchflow.gradients.start import Start
from torchflow.parameters.inputs import Inputs, Probe


def _sites(plan: Plan, times: Sequence[float]) -> list[tuple[Tensor, Tensor]]:
    """Times, each with a few points, at which the coefficients use all of their parameters."""
    assert plan.timeline is not None
    x = plan.timeline.x[: plan.dimension + plan.model.members]  # some for each row
    moments = list(plan.timeline.learning_times)
    if not (plan.model.autonomous or plan.model.structure.batched):  # one may act only briefly
        moments += [(a + b) / 2 for a, b in pairwise(sorted({*times, *plan.stops}))]
    return [(x.new_tensor(t), x) for t in moments]


def learns(model: Model, plan: Plan, times: Sequence[float]) -> bool:
    """Whether a coefficient has a gradient at any time of the run of this `plan`."""
    found = (model.coefficients(*site) for site in _sites(plan, times))
    return any(part.requires_grad for parts in found for part in parts.values())


def inputs_of(
    model: Model,
    plan: Plan,
    times: Sequence[float],
    more: Sequence[Probe] = (),
    only_leaves: bool = False,
) -> tuple[Inputs, frozenset[str]]:
    """Those of the coefficients and of any `more` probes, and the coefficients that have some."""
    sites, learning = _sites(plan, times), set[str]()

    def probe(t: Tensor, x: Tensor) -> list[Tensor]:
        found = model.coefficients(t, x)
        learning.update(name for name, part in found.items() if part.requires_grad)
        return list(found.values())

    inputs = Inputs.find([*(partial(probe, *s) for s in sites), *more], sites[0][1], only_leaves)
    return inputs, frozenset(learning)


@dataclass(frozen=True, eq=False)
class Dependencies:
    model: Model  # bound to the tensors of the time of the solve
    start: Start
    inputs: Inputs
    learning: frozenset[str]  # the names of the coefficients that have a gradient

    @staticmethod
    def find(model: Model, start: Start, plan: Plan, times: Sequence[float]) -> Dependencies:
        """`plan` and `times` are those of the plain run."""
        model, more = model.with_structure(plan.model.structure), [start.probe] * start.learns
        # A start that is made again from an earlier solve's padded output shares only its leaves.
        found = inputs_of(model, plan, times, more, only_leaves=bool(start.link and start.learns))
        return Dependencies(model, start, *found)
