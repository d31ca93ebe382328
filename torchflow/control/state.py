"""What stays the same throughout a run, and what one step hands to the next."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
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

Interval = tuple[float, float]  # between two output times
NOISE = 300.0  # machine epsilons, under which no target is set


def first_interval(times: Sequence[float]) -> Interval:
    """From the start to the first output at another time, if there is one."""
    return times[0], next((t for t in times if t != times[0]), times[0])


@dataclass(frozen=True)
class Plan:
    """The problem, and the user's options."""

    model: Model
    flow: Flow
    method: str | None  # the name of the stepper, if the user chose one or a fixed step
    tol: float  # the user's, or a finer one that resolves the `perturbation`
    dt: float | None
    max_rank: int
    max_steps: int
    duration: float
    dimension: int
    clock: Clock
    perturbation: float = 0.0  # the total size of the source that makes room for gradients
    parameters: tuple[Tensor, ...] = ()  # that a tape sends gradients to
    timeline: Timeline | None = None  # of the coefficients, once they have been examined
    outputs: tuple[float, ...] = ()  # the times of the run's fields, the start first
    stops: tuple[float, ...] = ()  # in rising order: times that no step may pass over

    def examined(self, times: Sequence[float], x: Tensor) -> "Plan":
        """With the structure of the model, seen from points x where the start lives. Parameters
        are looked for in grad mode only."""
        return self.with_timeline(checks.examine(self.model, probe_times(times), x), times, x)

    def with_timeline(self, form: Structure, times: Sequence[float], x: Tensor) -> "Plan":
        """The same, if the model's `form` in x is known."""
        line = Timeline.of(self.model, times, x, self.clock)
        return self.knowing(replace(form, autonomous=line.autonomous, batched=line.batched), line)

    def knowing(self, structure: Structure, timeline: Timeline | None) -> "Plan":
        return replace(self, model=self.model.with_structure(structure), timeline=timeline)

    def with_stops(
        self, more: Sequence[float] = (), gradients: bool = False, degree: int = EXACT_DEGREE
    ) -> "Plan":
        """With steps that end wherever the coefficients ask for it, and at `more` times. The
        other arguments are as in `Timeline.stops`."""
        assert self.timeline is not None
        cuts = self.timeline.stops(self.model, self.tol, self.clock, gradients, degree)
        return replace(self, stops=tuple(sorted({*cuts, *more})))

    @property
    def floor(self) -> float:
        """The least relative error that is aimed at, in the model's precision."""
        return NOISE * torch.finfo(self.model.dtype).eps

    @property
    def effort(self) -> Effort:
        return Effort(max_rank=self.max_rank, slack=REFIT_SLACK, clock=self.clock)

    @property
    def longest_step(self) -> float:
        """A coefficient that changes in time must be looked at often enough."""
        return self.duration / (3 if self.model.autonomous else 12)


@dataclass(frozen=True)
class Totals:
    """What the accepted steps add up to."""

    steps: int = 0
    rejected: int = 0
    stiff_steps: int = 0
    reframes: int = 0
    last_step: float = 0.0
    covered: Mapping[str, float] = field(default_factory=dict)  # the time, by engine
    methods: Mapping[str, float] = field(default_factory=dict)  # the time, by scheme
    time_error: float = 0.0  # a sum of squares, or for a fixed step a plain sum
    rank_error: float = 0.0  # a sum of squares
    space_error: float = 0.0  # the largest
    log_mass: float | None = None  # what the mass should be
    mass_correction: float = 0.0  # the log of the product of all the factors
    decay: float = 0.0  # log of the largest norm so far over the present one
    rise: float = 0.0  # log of the present norm over the least so far
    one_signed: bool = True  # and conservative, so that no error can outgrow the solution
    cost: float = 0.0  # an estimate, in about the seconds of one core
    warning: str = ""  # a reason why the result may miss its tolerance
    surveyed: int = -1  # the step at which the coefficients were last searched for breaks
    layer_end: float | None = None  # of an initial layer, in which short pieces are not judged
    seams: tuple[int, ...] = ()  # the circles whose coefficients break at their ends
    mollified: bool = False  # the start was smoothed, which a finer run must confirm
    uncut: bool = False  # no engine would take lines in pieces
    stalled: int = 0  # steps in a row too short ever to finish
    longest: float = math.inf  # that the next step may be

    def left(self, plan: Plan) -> float:
        """The time that the run has yet to cover."""
        return plan.duration - sum(self.covered.values())


@dataclass(frozen=True, eq=False)
class State:
    t: float
    expansion: Expansion
    totals: Totals = field(default_factory=Totals)
    engine: str = ""  # that took the last step
    memory: Any = None  # that engine's own
    # By engine: why it last declined, and the step before which it is not asked again.
    declined: Mapping[str, tuple[str, int]] = field(default_factory=dict)

    def with_totals(self, **changes: Any) -> "State":
        return replace(self, totals=replace(self.totals, **changes))

    def restarted(self, expansion: Expansion) -> "State":
        """With a field on other kinds of line, which every engine is offered afresh."""
        return State(self.t, expansion, self.totals)
