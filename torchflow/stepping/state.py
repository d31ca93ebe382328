"""Everything that one step hands to the next."""

from collections.abc import Callable
from dataclasses import dataclass, field

from torchflow.equations.model import Model
from torchflow.fields.approximation import Effort
from torchflow.fields.expansion import Expansion
from torchflow.flows.base import Flow
from torchflow.stepping.system import Past, Stepper
from torchflow.tensor.train import Train

# Repeats a step, or a part of one, with its choices fixed and its derivative kept. It maps the
# state's trains, the present one first, to the next state's.
Replay = Callable[[list[Train]], list[Train]]


@dataclass(frozen=True)
class Plan:
    """What stays the same throughout a run."""

    model: Model
    flow: Flow
    stepper: Stepper | None  # None chooses step by step
    tol: float
    dt: float | None
    max_rank: int
    max_steps: int
    duration: float
    dimension: int
    nudge: float = 0.0  # the total size of the source that makes room for gradients

    @property
    def effort(self) -> Effort:
        return Effort(max_rank=self.max_rank, slack=10)


@dataclass(frozen=True)
class Tally:
    steps: int = 0
    rejected: int = 0
    stiff_steps: int = 0
    reframes: int = 0
    time_error: float = 0.0  # a sum of squares, or for a fixed step a plain sum
    rank_error: float = 0.0  # a sum of squares
    space_error: float = 0.0  # the largest
    mass_correction: float = 0.0  # the log of the product of all the factors
    peak_norm: float = 0.0  # log of the largest norm so far over the present one
    rise: float = 0.0  # log of the present norm over the least so far
    elapsed: float = 0.0
    one_signed: bool = True  # and conservative, so that no error can outgrow the solution


@dataclass(frozen=True)
class Control:
    step: float = 0.0  # the size to try next; 0 before the first
    last_step: float = 0.0
    last_error: float = 0.0  # per unit time, between estimates of a fixed step
    extra: tuple[int, ...] = ()  # random fibres at each bond
    log_mass: float | None = None  # what the mass should be
    slack: tuple[float, ...] = ()  # on the tail of each line
    stiff: bool = False
    repeated: bool = False
    swept: bool = False  # the last step was by Galerkin sweeps
    wait: int = 0  # the step before which they are not tried again
    strictness: float = 1.0  # how much finer than usual they must truncate
    since_switch: int = 0
    patience: int = 0  # explicit steps to take before the exponential stepper is tried again
    reframe_size: int = 0  # the sum of ranks when other frames were last tried
    least: tuple[int, ...] = ()  # points on each line, to see the coefficients
    next_trim: int = 0
    trim_gap: int = 2
    crawling: int = 0  # steps in a row too short ever to finish


@dataclass(frozen=True, eq=False)
class State:
    t: float
    expansion: Expansion
    control: Control = field(default_factory=Control)
    tally: Tally = field(default_factory=Tally)
    guide: Train | None = None
    history: tuple[Past, ...] = ()

    @property
    def trains(self) -> list[Train]:
        return [self.expansion.train, *(past.train for past in self.history)]
