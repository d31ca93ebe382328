"""When a mesh keeps asking for points, look for a cause that points will not cure."""

import math
from dataclasses import dataclass

from torchflow.control import cutting, roughness
from torchflow.control.roughness import Break, BreaksFound
from torchflow.control.state import Interval, Plan, State
from torchflow.errors import Breakdown
from torchflow.fields.expansion import Expansion
from torchflow.mesh.equation import reaction_at
from torchflow.mesh.fitting import TooLarge
from torchflow.mesh.march import March
from torchflow.space.bases import WALLS

_COARSE = 1e-3  # the error of a train that only shows where the solution is
_NEGLIGIBLE = 1e-4  # of tol
# By dimension: the points on an axis that a run with a break across no axis can afford.
_AFFORDABLE = (700, 300, 70)
_LARGE = (128, 8000, 100_000)  # nodes, beside whose step a look costs little
_SURE = 0.03  # of what sampling a jump at a few nodes costs: a tolerance that those points reach
_PATIENCE = 0.3  # the work after which a run that keeps refining is tested for a blow-up
# It blows up if one of so many doublings of its peak takes only this share of the time for all.
_DOUBLINGS, _SETTLED = 60, 1e-4
_HOPELESS = 2.0  # times its limit: an error that so many points would leave


def _require_no_blow_up(march: March) -> None:
    """Raise if u′ = R takes the peak to infinity, even at half speed, before the next output and
    before transport or diffusion can change its shape."""
    plan, u = march.plan, march.state.field
    plain, rest = (v / u.mesh.roots for v in (u.values, march.ready()[1].operator(u.values)))
    peak, t = plain.abs().argmax().view(1), u.t
    x, height = u.mesh.points[peak], plain.flatten()[peak]
    end = min([t + float(height.abs() / rest.abs().max()), *(s for s in plan.outputs if s > t)])
    for _ in range(_DOUBLINGS if plan.outputs[-1] > t else 0):
        rate = float(reaction_at(plan, t, x, height, u.log_scale) / height)
        if not rate > 0 or (t := t + (h := 2 * math.log(2) / rate)) >= end:
            return
        if h < _SETTLED * (t - u.t):
            raise Breakdown(f"the solution blows up before t = {t:.3g}", "Stop earlier")
        height = 2 * height


@dataclass
class BreakSearch:
    """Of a march from this `state`."""

    state: State
    alarms: int = 0
    size: int = 0  # of the mesh at the last look

    def _breaks(self, plan: Plan, t: float, interval: Interval, *fields: Expansion) -> list[Break]:
        """Those that lie across no axis. Raises `BreaksFound` if there are others."""
        found = roughness.find(plan, t, interval, [self.state.expansion, *fields])
        found = sorted(found, key=lambda one: -one.sampled)
        axes = {one.axis for one in found if one.across and one.sampled > _NEGLIGIBLE * plan.tol}
        if axes and cutting.allowed(plan, self.state.expansion.chart):
            most = roughness.MOST // plan.dimension**2
            raise BreaksFound([one for one in found if one.across and one.axis in axes][:most])
        return [one for one in found if one.sampled > _NEGLIGIBLE * plan.tol]

    def __call__(self, march: March, excesses: list[float], aliased: bool) -> None:
        plan, at = march.plan, march.state.field
        self.alarms += aliased
        if self.state.totals.cost + march.spent > _PATIENCE and not plan.model.linear:
            _require_no_blow_up(march)
        large = at.mesh.size > max(_LARGE[plan.dimension - 1], 2 * self.size)
        if not (large or (aliased and not self.alarms & (self.alarms - 1))):
            return
        like = at.mesh.like.to(plan.model.dtype)
        self.size, now = at.mesh.size, at.mesh.expansion(at.values, _COARSE, _COARSE, like)
        if (found := self._breaks(plan, march.t, march.interval, now)) and large:
            # The solution is smoother than the products that aliasing is measured on.
            order = (1 if found[0].kind == "jump" else 2) + (0 if aliased else 0.5)
            most = _AFFORDABLE[plan.dimension - 1]
            left = max(e * (n / most) ** order for e, n in zip(excesses, at.mesh.shape))
            if left > _HOPELESS:
                likely = found[0].sampled * (_SURE if found[0].kind == "jump" else _SURE / 3)
                tol = 10.0 ** (math.ceil(2 * math.log10(max(2 * left * plan.tol, likely))) / 2)
                raise found[0].refusal(f", or raise tol to {tol:.0e}" if tol < 0.2 else "")

    def outgrown(self, plan: Plan, interval: Interval, error: TooLarge) -> None:
        """No other engine does better at a break, and pieces do better between walls."""
        if found := self._breaks(plan, self.state.t, interval):
            raise found[0].refusal(", or raise tol")
        crowded = [k for k in error.full if error.lines[k].basis.kind in WALLS]
        if crowded:
            raise BreaksFound([], tuple(crowded))
