"""One step of Dektor and Venturi's integrator (their Algorithm 1), in its order and notation.

The solution is u(x, t) = v(y, t) with y = Γ x, and v is a tensor train. If u_t = G_x(u), then

    v_t = Q_y(v) = G_y(v) − (Σ y)·∇v,    Γ' = Σ Γ.

1. Evaluate G_y(v_k).
2. Solve A vec(Σ) = b, which minimises ‖P_N Q_y(v_k)‖ or ‖Q_y(v_k)‖.
3. Form Q_y(v_k).
4. Take a step of v_t = Q_y(v).
5. Truncate it to the relative accuracy δ.
6. Advance Γ.

Where the paper applies G_y in low-rank form, here it is sampled on fibres of v, and trains are
fitted to the samples. Choosing h, the fibres and the points is left to `engine`.
"""

import math
from dataclasses import dataclass

from torchflow.engines.collocation.system import Past, Proposal, Stepper, System
from torchflow.fields.expansion import Expansion
from torchflow.flows.motion import Pose
from torchflow.operators import conservation
from torchflow.operators.sample import Sample, Tendency
from torchflow.space.chart import Chart
from torchflow.tensor.rounding import Rounded, round_train
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import Cores, Train, sum_along

SPARE = 1  # ranks carried beyond need, or short steps would truncate every new direction away
SHORTFALL = 5.0  # fibres are too few when they miss this many times δ
_STAGE_FLOOR = 0.7  # of δ: what the stages of a step drop


@dataclass(frozen=True)
class Truncated:
    """v_{k+1} on Γ_{k+1}."""

    expansion: Expansion
    rounded: Rounded
    threshold: float  # of the truncation, over all the bonds
    space: TangentSpace


class MovingFrameStep:
    """Steps 1 to 3, which any h shares. `basis` is the train that the fibres were chosen from,
    and `recent` the pose at that time, if it was an earlier step's."""

    def __init__(
        self, sample: Sample, basis: Train, history: tuple[Past, ...], recent: Pose | None
    ) -> None:
        self.basis, self.history = basis, history
        # 1. G_y(v_k) is `sample.rate`.
        self.sample = sample
        # 2. Σ, as `motion.start.generator`: see `flows/linear.py` and `flows/variational.py`.
        flow, situation = sample.plan.flow, sample.situation
        self.motion = flow.continued(situation, recent) if recent else flow.motion(situation)
        # 3. Q_y(v_k) = G_y(v_k) − (Σ y)·∇v_k.
        self.tendency = Tendency(sample, self.motion.start)
        self.corrections = conservation.corrections(self.tendency)

    def system(self, delta: float, stiff: bool, source: Cores | None) -> System:
        """v_t = Q_y(v) + source, as an ODE for the samples."""
        sample, tendency, train = self.sample, self.tendency, self.sample.expansion.train
        forcing = None if source is None else sample.fibres.sample(source)
        first = tendency.rate if forcing is None else tendency.rate + forcing
        if self.corrections and not stiff:
            first = first + sample.fibres.sample(sum_along(self.corrections, train).cores)
        return System(
            sample.dynamics,
            self.motion,
            sample.t,
            train,
            sample.values,
            first,
            tendency.growth - self.motion.start.gain_rate,
            _STAGE_FLOOR * delta,
            self.basis,
            self.history,
            forcing,
            tendency.means if stiff else None,
            self.corrections,
        )

    def step(self, system: System, stepper: Stepper, h: float, estimate: bool) -> Proposal:
        """4. v_{k+1} = LMM(v_k, Q_y, h), or the same by any other scheme."""
        if not (stepper.memory or stepper.holds or self.sample.plan.dt):
            self.motion.expect(h)
        return stepper.step(system, h, estimate)

    def truncate(self, proposal: Proposal, delta: float) -> Truncated:
        """Steps 5 and 6."""
        before, gaps = self.sample.expansion, proposal.shortfall
        # 5. Directions below the fit's own error are noise, and would only feed on themselves.
        # The longer the train, the more of that error the misfit fails to show.
        hidden = 1 + len(gaps) / 4
        threshold = math.hypot(*(max(hidden * gap, delta) for gap in gaps))
        threshold = min(threshold, SHORTFALL * delta * math.sqrt(len(gaps)))
        most = self.sample.plan.max_rank
        rounded = round_train(proposal.train, threshold, spare=SPARE, max_rank=most)
        # 6. Γ_{k+1} = LMM(Γ_k, Σ Γ_k, h) from a multistep scheme, and otherwise exp(h Σ) Γ_k.
        chart = Chart(before.chart.lines, proposal.frame)
        after = Expansion(rounded.train, chart, before.tol)
        return Truncated(after, rounded, threshold, TangentSpace(rounded.train))
