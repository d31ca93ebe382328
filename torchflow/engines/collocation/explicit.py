"""One-step explicit schemes: step-truncation, projected dynamics, and holding still."""

import math
from dataclasses import replace

from torch import Tensor

from torchflow.engines.collocation.system import Proposal, Stepper, System
from torchflow.integrate.runge_kutta import RK4, Tableau, combine
from torchflow.tensor.cross import Rebuilt
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import Cores, Train, add, log_norm


class RungeKutta(Stepper):
    """Step-truncation: w_i = T(w + h Σ_j a_ij k_j), k_i = rate(w_i), where T rebuilds the train
    from the advanced samples and drops what is negligible."""

    def __init__(self, name: str, tableau: Tableau) -> None:
        self.name, self.tableau = name, tableau
        self.error_order = tableau.error_order
        self.extrapolates = len(tableau.rows) > 1

    def _result(self, system: System, samples: Tensor, estimate: bool) -> Rebuilt:
        return system.rebuild(samples, True)

    def _stage(self, system: System, samples: Tensor) -> Cores:
        return system.rebuild(samples, stage=True).cores

    def step(self, system: System, h: float, estimate: bool) -> Proposal:
        tableau, slopes = self.tableau, [system.first]
        for node, row in zip(tableau.nodes, tableau.rows[:-1], strict=False):
            stage = self._stage(system, combine(system.start, h, row, slopes))
            slopes.append(system.rate(stage, node * h))
        result = self._result(system, combine(system.start, h, tableau.rows[-1], slopes), estimate)
        if not estimate:
            return system.proposal(result, h, 0.0)
        if tableau.probe is None:
            slopes.append(system.rate(result.cores, h))
        else:
            probe = self._stage(system, combine(system.start, h, tableau.probe, slopes))
            slopes.append(system.rate(probe, sum(tableau.probe) * h))
        return system.proposal(
            result, h, system.relative(combine(0 * system.start, h, tableau.error, slopes))
        )


class Projected(RungeKutta):
    """Dynamics on the tangent space of the fixed-rank manifold, to fourth order.

    Each stage is a projector-splitting sweep from the step's start, which inverts no singular
    value. What the last sweep leaves out is h times the normal component. It is reported as a
    shortfall, so past the threshold the step is taken again on a manifold of higher rank.
    """

    def __init__(self) -> None:
        super().__init__("projected", RK4)

    def _stage(self, system: System, samples: Tensor) -> Cores:
        return TangentSpace(system.basis).retract(super()._stage(system, samples))

    def _result(self, system: System, samples: Tensor, estimate: bool) -> Rebuilt:
        advanced = system.rebuild(samples, True)
        space = TangentSpace(system.basis)
        cores = space.retract(advanced.cores)
        if not estimate:
            return replace(advanced, cores=cores)
        normal = math.exp(log_norm(add([Train(advanced.cores), Train(cores)], [1.0, -1.0])))
        share = normal / math.sqrt(max(len(cores) - 1, 1))
        return Rebuilt(cores, [max(share, gap) for gap in advanced.shortfall], advanced.cores)


class Hold(Stepper):
    """Only the frame moves: for a solution at rest in it. The error is h times the largest
    rate seen on the way."""

    name = "hold"
    holds = True
    error_order = 2
    extrapolates = False

    def step(self, system: System, h: float, estimate: bool) -> Proposal:
        cores = system.train.cores
        error = abs(h) * max(system.relative(system.rate(cores, node * h)) for node in (0.41, 1.0))
        return system.proposal(Rebuilt(cores, [0.0] * (len(cores) - 1)), h, error)
