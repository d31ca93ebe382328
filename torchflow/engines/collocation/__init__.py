"""Step-truncation on fibres, in a moving frame. The paper's method is in `algorithm`."""

from torchflow.engines.collocation.engine import CollocationEngine
from torchflow.engines.collocation.explicit import Projected, RungeKutta
from torchflow.engines.collocation.exponential import Exponential
from torchflow.engines.collocation.multistep import AdamsBashforth2, LinearMultistep
from torchflow.engines.collocation.system import Proposal, Stepper, System
from torchflow.integrate.runge_kutta import EULER, RK4

# Those that users can ask for by name.
STEPPERS = (
    RungeKutta("euler", EULER),
    AdamsBashforth2(),
    RungeKutta("rk4", RK4),
    Projected(),
    Exponential(),
)

__all__ = ["STEPPERS", "CollocationEngine", "LinearMultistep", "Proposal", "Stepper", "System"]
