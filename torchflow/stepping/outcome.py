"""Judge a trial step in space and rank, and turn it into the next state."""

import math
from dataclasses import replace

from torchflow.errors import Breakdown
from torchflow.space.chart import Chart
from torchflow.stepping import budget, ledger, selection, upkeep
from torchflow.stepping.exponential import Exponential
from torchflow.stepping.outset import Outset
from torchflow.stepping.state import State
from torchflow.stepping.system import Past
from torchflow.stepping.trial import Trial
from torchflow.tensor.rounding import round_train
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import Train

_SPARE = 1  # ranks carried beyond need, or short steps would truncate every new direction away


class Outcome:
    """A trial's result, rounded."""

    def __init__(self, outset: Outset, trial: Trial) -> None:
        self.outset, self.trial = outset, trial
        self.plan, self.before = outset.plan, outset.state.expansion
        self.chart = Chart(self.before.chart.lines, trial.proposal.frame)
        self.allowed = budget.truncation(self.plan, trial.h, self.before.train)
        shortfall = trial.proposal.shortfall
        self._limit = budget.SHORTFALL * self.allowed * math.sqrt(len(shortfall))
        # Directions below the fit's own error are noise, and would only feed on themselves.
        # The longer the train, the more of that error the misfit fails to show.
        hidden = 1 + len(shortfall) / 4
        noise = math.hypot(*(max(hidden * gap, self.allowed) for gap in shortfall))
        self._noise = min(noise, self._limit)
        self.rounded = round_train(
            trial.proposal.train, self._noise, spare=_SPARE, max_rank=self.plan.max_rank
        )
        # Among many bonds, one is always unlucky.
        short = math.hypot(*shortfall) > self._limit
        self.starved = [short and gap > budget.SHORTFALL * self.allowed for gap in shortfall]
        self.profiles = TangentSpace(self.rounded.train).profiles
        self.slack = outset.slack(abs(outset.interval[1] - outset.state.t - trial.h))

    @property
    def capped(self) -> bool:
        """Whether the rank limit cut off more than a step may lose."""
        over = max(self.rounded.needed, default=1) > self.plan.max_rank
        return over and self.rounded.discarded > self._limit

    @property
    def unstable(self) -> bool:
        """A step that hardly changes the solution cannot truly double its tail."""
        outset, h = self.outset, abs(self.trial.h) / self.trial.stepper.count
        if self.plan.dt is not None or h * outset.stiffness < 1.5 or h * outset.speed > 0.02:
            return False
        return upkeep.excited(self.plan, self.chart, outset.space.profiles, self.profiles)

    @property
    def leaks(self) -> bool:
        if self.plan.dt is not None or not self.outset.conserving:
            return False
        return ledger.leaks(self.plan, self.before, self.chart, self.rounded.train)

    def next_guide(self) -> Train:
        """For another try: the failed step's result shows where the solution is going."""
        proposal, most = self.trial.proposal, max(self.outset.guide.ranks) * 3 // 2 + 4
        guide = proposal.guide or proposal.train
        return round_train(guide, self._noise, spare=_SPARE, max_rank=most).train

    def more_fibres(self) -> tuple[int, ...]:
        bonds = zip(self.outset.extra, self.starved, self.rounded.needed, strict=True)
        return tuple(min(e + max(2, e // 2), r + 8) if short else e for e, short, r in bonds)

    def _next_fibres(self) -> tuple[int, ...]:
        gaps = (gap / self.allowed for gap in self.trial.proposal.shortfall)
        least = budget.least_extra(self.plan)
        return tuple(
            min(max(extra + (gap > 2) - (gap < 1), least), 4 + rank // 2)
            for extra, gap, rank in zip(self.outset.extra, gaps, self.rounded.needed, strict=True)
        )

    def _space_error(self) -> float:
        plan = self.plan
        upkeep.check_frame(plan, self.chart)
        try:
            return upkeep.space_error(plan, self.chart, self.profiles, self.slack)
        except Breakdown as error:
            if plan.dt is None or plan.dt * self.outset.stiffness < 1:
                raise
            remedy = f"{error.remedy}; or lower dt, as the step may be unstable"
            raise Breakdown(error.cause, remedy) from None

    def _conserving(self, unheld: float) -> bool:
        # A fixed step tolerates ripples at a box's edges. Their mass is no fault of the interior's.
        boxed = any(line.basis.kind == "box" for line in self.chart.lines)
        rippled = self.plan.dt is not None and boxed and unheld > self.plan.tol
        return self.outset.conserving and not rippled

    def accept(self, rejected: int) -> State:
        outset, trial, plan = self.outset, self.trial, self.plan
        before, h, proposal, end = outset.state, trial.h, trial.proposal, outset.interval[1]
        stiff, unheld = isinstance(trial.stepper, Exponential), self._space_error()
        entry = ledger.Entry(
            self.rounded.train,
            self.chart,
            h,
            trial.next_step,
            self._conserving(unheld),
            proposal.error or (before.control.last_error * abs(h) if plan.dt else 0.0),
            self.rounded.discarded,
            unheld,
            rejected,
            stiff,
        )
        state = ledger.enter(plan, before, end, entry)
        control = replace(
            state.control, extra=self._next_fibres(), slack=tuple(self.slack), swept=False
        )
        if plan.stepper is None and trial.stepper is not selection.HOLD and plan.model.diffusive:
            separable = proposal.guide is None
            control = selection.reconsider(control, outset.stiffness, plan.duration, separable)
        guide = None
        if stiff and proposal.guide is not None:
            most = max(self.rounded.train.ranks) * 3 // 2 + 2
            guide = round_train(proposal.guide, 2 * self._limit, spare=_SPARE, max_rank=most).train
        # A coefficient may jump at an output time, and the past is then no guide.
        memory = trial.stepper.memory if state.t != end or plan.model.autonomous else 0
        history = (Past(before.t, self.before.train, outset.motion.start), *before.history)[:memory]
        return replace(state, control=control, guide=guide, history=history)
