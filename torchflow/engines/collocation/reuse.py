"""Keep one step's fibres, and the coefficients' values on them, for the next few.

A fixed step is often so short that v hardly changes in it, and choosing fibres and auditing the
coefficients would then be half of its work.
"""

from dataclasses import dataclass

from torchflow.control.state import Interval, Plan
from torchflow.engines.collocation.system import Past
from torchflow.operators.dynamics import NEAR, Dynamics
from torchflow.operators.sample import fibres_for
from torchflow.space.chart import Chart
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import Train

# New fibres look for new directions after so many steps, or once v has changed by this share.
_MOST_STEPS, _MOST_CHANGE = 8, 0.02
# Weak directions grow as powers of the time, so fibres also last only this share of the run so far.
_MOST_AGE = 0.06
_AHEAD = 0.7  # of the way that an audit reaches: the rest is left for the step's own stages


@dataclass(frozen=True, eq=False)
class Choice:
    """What fibres were chosen from, and how much has happened since."""

    origin: Past
    oversampling: tuple[int, ...]
    seed: int
    steps: int = 0
    change: float = 0.0
    dynamics: Dynamics | None = None  # on those fibres; a checkpoint leaves it out

    def lasts(self, plan: Plan, train: Train, oversampling: tuple[int, ...], steps: int) -> bool:
        """Whether the fibres can serve another step, from `train`, after so many `steps`."""
        if not (plan.dt and plan.model.autonomous and plan.model.linear) or plan.perturbation:
            return False
        bonds = zip(train.ranks[1:], oversampling, self.origin.train.ranks[1:], self.oversampling)
        ample = all(rank + extra <= before + spare + 1 for rank, extra, before, spare in bonds)
        young = self.steps < min(_MOST_STEPS, _MOST_AGE * steps)
        return ample and young and self.change < _MOST_CHANGE

    def resumed(self, plan: Plan, chart: Chart, interval: Interval) -> Dynamics | None:
        """Unless the frame has moved far, or a callback has changed a coefficient."""
        if (dynamics := self.dynamics) is None:
            fibres = fibres_for(TangentSpace(self.origin.train), self.oversampling, self.seed)
            dynamics = Dynamics(plan, chart.lines, fibres, interval)
            dynamics.operators(self.origin.t, self.origin.pose.frame, audit=True)
        dynamics.interval = interval
        if dynamics.plan is not plan or dynamics.lines != chart.lines:
            return None
        near = dynamics.moved(chart.frame) < _AHEAD * NEAR
        return dynamics if near and dynamics.unchanged() else None
