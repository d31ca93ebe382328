"""The protocol of an engine: given the problem, the field and its own memory, it returns a step or
a reason for declining."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, TypeVar

from torch import Tensor

from torchflow.control import budget
from torchflow.control.state import Interval, Plan, State
from torchflow.fields.expansion import Expansion
from torchflow.fields.storage import Record
from torchflow.tensor.rounding import round_train
from torchflow.tensor.train import Train

T = TypeVar("T")


@dataclass(frozen=True)
class Replay:
    """A step with its choices fixed: `run` maps the `inputs` to the `outputs`, and keeps the
    derivative. Each list holds the field's train, then any that the engine remembers."""

    inputs: list[Train]
    outputs: list[Train]
    run: Callable[[list[Train]], list[Train]]
    parameters: list[Tensor]


@dataclass(frozen=True)
class Step:
    """The field a time `h` later, with the relative errors that the step has made."""

    expansion: Expansion
    h: float
    memory: Any = None  # shown to the same engine if it is also asked for the next step
    conserves_mass: bool = False  # the equation does, so what the step has lost is restored
    time_error: float = 0.0
    rank_error: float = 0.0
    space_error: float = 0.0
    count: int = 1  # of steps, if this stands for several
    rejected: int = 0
    reframes: int = 0
    cost: float = 0.0
    stiff: bool = False  # taken by matrix exponentials
    replay: Replay | None = None  # for the backward pass, if the field has no graph of its own
    sampling_error: float = 0.0  # what fibres were too few to capture
    method: str = ""  # the scheme's name, if it is neither "exponential" (`stiff`) nor "dopri5"
    legs: tuple[Any, ...] = ()  # see `State`
    end: float | None = None  # its exact time, if it may have passed the end of its interval


@dataclass(frozen=True)
class Declined:
    reason: str  # in words that a user can act on
    pause: int = 0  # steps before the engine is asked again, if asking is costly
    longest: float = math.inf  # that the next step may be, if the engine has seen trouble ahead


class Engine:
    """One way to advance a field. It keeps nothing between calls but what it puts in a `Step`."""

    name: str
    step_cost = 0.0  # about the seconds of one core in a step, if the step does not say
    takes_pieces = False  # lines in pieces
    runs_ahead = False  # its memory may hold fields of later times

    def needs_smoothness(self, plan: Plan) -> bool:
        """Whether a jump or a kink in a coefficient could pass this engine's own checks."""
        return False

    def step(self, plan: Plan, state: State, memory: Any, interval: Interval) -> Step | Declined:
        """One step toward the end of `interval`. `memory` is None unless the last step was this
        engine's. Raises `Breakdown` if no engine should go on."""
        raise NotImplementedError

    def output(self, plan: Plan, state: State, tol: float) -> Expansion:
        """A field of this engine's as users get it: at its true ranks, with its mass exact."""
        u = state.expansion
        result = finished(u, state.totals.log_mass, tol, plan.flow.follows)
        if result.train.ranks == u.train.ranks and all(line.n <= 4 for line in u.chart.lines):
            # A Gaussian carried by its frame is known further into its tails than tol says.
            return replace(result, tol=min(tol, u.tol + budget.estimate(plan, state.totals)))
        return result

    def encode(self, memory: Any) -> Record:
        """The memory as plain data, for a checkpoint."""
        return asdict(memory)

    def decode(self, record: Record, like: Tensor) -> Any:
        """The memory again, with the dtype and device of `like`."""
        return None


def finished(u: Expansion, log_mass: float | None, tol: float, standard: bool) -> Expansion:
    """Rounded to `tol`, with the mass that it should have, and on a `standard` chart if asked."""
    if u.zero:
        return u
    train = round_train(u.train, tol).train
    if log_mass is not None:
        train = train.scaled(log_mass - u.chart.log_mass(train))
    return Expansion(train, u.chart.standardized() if standard else u.chart, tol)


def reserved_for_collocation(plan: Plan) -> str | None:
    """Why the options, or a wish for gradients, leave an engine with its own scheme no say."""
    if plan.method:
        return f"dt = {plan.dt:g} was given" if plan.dt else f"method={plan.method!r} was given"
    return "the run is recorded on a tape, for gradients" if plan.perturbation else None


def from_record(kind: type[T], record: Record) -> T:
    """A dataclass from a checkpoint. Missing entries take their defaults; others are ignored."""
    names = {entry.name for entry in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in record.items() if name in names})
