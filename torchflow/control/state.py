"""What stays the same throughout a run, and what one step hands to the next."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchflow.clock import Clock
from torchflow.equations import checks
from torchflow.equations.checks import probe_times
from torchflow.equations.model import Model, Structure
from torchflow.equations.timeline import EXACT_DEGREE, Timeline
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting.approximation import REFIT_SLACK, Effort
from torchflow.flows.base import Flow
from torchflow.flows.motion import Interval as Interval

NOISE = 300.0  # no relative error under this many machine epsilons is aimed at


def first_interval(times: Sequence[float]) -> Interval:
    """From the start to the first output at another time, if there is one."""
    return times[0], next((t for t in times if t != times[0]), times[0])


@dataclass(frozen=True)
class Plan:
    """The problem, and the user's options."""

    model: Model
    flow: Flow
    method: str | None  # the stepper's name, if the user chose a method or a fixed step
    tol: float  # the user's, or a finer one that resolves the `perturbation`
    dt: float | None
    max_rank: int
    max_steps: int
    duration: float
    dimension: int
    clock: Clock
    perturbation: float = 0.0  # the total size of the source that makes room for gradients
    parameters: tuple[Tensor, ...] = ()  # the tensors that a tape sends gradients to
    timeline: Timeline | None = None  # how the coefficients vary in time, once examined
    outputs: tuple[float, ...] = ()  # the times of the run's fields, the start first
    warm: Any = None  # the itinerary of an earlier run
    records: bool = False  # a march keeps its legs, for the backward pass
    stops: tuple[float, ...] = ()  # in rising order: times that no step may pass over

    def examined(self, times: Sequence[float], x: Tensor) -> "Plan":
        """The plan with the model's structure, found at points x where the start lives. Parameters
        are looked for in grad mode only."""
        return self.with_timeline(checks.examine(self.model, probe_times(times), x), times, x)

    def with_timeline(self, form: Structure, times: Sequence[float], x: Tensor) -> "Plan":
        """As `examined`, for a model whose `form` in x is already known."""
        line = Timeline.of(self.model, times, x)
        return self.knowing(replace(form, autonomous=line.autonomous, batched=line.batched), line)

    def knowing(self, structure: Structure, timeline: Timeline | None) -> "Plan":
        return replace(self, model=self.model.with_structure(structure), timeline=timeline)

    def with_stops(
        self, more: Sequence[float] = (), gradients: bool = False, degree: int = EXACT_DEGREE
    ) -> "Plan":
        """The plan with stops at the coefficients' jumps and pulses in time, and at `more` times.
        The other arguments are as in `Timeline.stops`."""
        assert self.timeline is not None
        cuts = self.timeline.stops(self.model, self.tol, gradients, degree)
        return replace(self, stops=tuple(sorted({*cuts, *more})))

    @property
    def floor(self) -> float:
        """The least relative error that is aimed at, in the model's precision."""
        return NOISE * torch.finfo(self.model.dtype).eps

    @property
    def effort(self) -> Effort:
        return Effort(max_rank=self.max_rank, slack=REFIT_SLACK)

    @property
    def longest_step(self) -> float:
        """Shorter if the coefficients depend on time, so that they are sampled often enough."""
        return self.duration / (3 if self.model.autonomous else 12)


def intervals_until(plan: Plan, first: float, times: Collection[float]) -> list[Interval]:
    """From the time `first` to the last of `times`, cut at each and wherever no step may pass."""
    last = max(times, key=lambda t: abs(t - first))
    stops = (t for t in plan.stops if min(first, last) < t < max(first, last))
    return list(pairwise(sorted({first, *times, *stops}, reverse=last < first)))


@dataclass(frozen=True)
class Totals:
    """Sums and records over the accepted steps. Checkpoints store them under these names."""

    steps: int = 0
    rejected: int = 0
    stiff_steps: int = 0
    reframes: int = 0
    last_step: float = 0.0
    covered: Mapping[str, float] = field(default_factory=dict)  # the time covered, by engine
    methods: Mapping[str, float] = field(default_factory=dict)  # the time covered, by scheme
    time_error: float = 0.0  # a sum of squares, or for a fixed step a plain sum
    rank_error: float = 0.0  # a sum of squares
    sampling_error: float = 0.0  # a plain sum, as each step misses the same directions
    space_error: float = 0.0  # the largest of any step
    log_mass: float | None = None  # the log of the mass, while the steps conserve it
    mass_correction: float = 0.0  # the log of the product of the factors that restored the mass
    decay: float = 0.0  # log of the largest norm so far over the present one
    rise: float = 0.0  # log of the present norm over the least so far
    one_signed: bool = True  # every step conserved the mass of a solution of one sign
    cost: float = 0.0  # the estimated work, in about seconds of one core
    warning: str = ""  # a reason why the result may miss its tolerance
    surveyed: int = -1  # the step at which the coefficients were last searched for breaks
    layer_end: float | None = None  # the time at which short pieces cease to be exempt
    seams: tuple[int, ...] = ()  # the periodic axes whose coefficients break at the seam
    mollified: bool = False  # the start was smoothed, which a finer run must confirm
    uncut: bool = False  # no engine took lines in pieces, so none is cut again
    stalled: int = 0  # the number of consecutive steps too short ever to finish the run
    longest: float = math.inf  # the longest that the next step may be

    def left(self, plan: Plan) -> float:
        """The time that the run has yet to cover."""
        return plan.duration - sum(self.covered.values())


@dataclass(frozen=True, eq=False)
class State:
    t: float
    expansion: Expansion
    totals: Totals = field(default_factory=Totals)
    engine: str = ""  # the name of the engine that took the last step
    memory: Any = None  # what that engine keeps between steps
    # By engine: why it last declined, and the step before which it is not asked again.
    declined: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    legs: tuple[Any, ...] = ()  # a `Record` of each that a mesh has marched

    def with_totals(self, **changes: Any) -> "State":
        return replace(self, totals=replace(self.totals, **changes))

    def restarted(self, expansion: Expansion) -> "State":
        """With a field on other kinds of line, which every engine is offered afresh."""
        return State(self.t, expansion, self.totals)
