"""The frame that is the drift's own flow map. An engine of its own moves it."""

from torchflow.equations.model import Model
from torchflow.fields.expansion import Expansion
from torchflow.fields.fitting.approximation import Effort
from torchflow.flows.base import Flow


class CharacteristicFlow(Flow):
    name = "characteristic"
    needs_free_axes = True
    differentiable = True

    def prepare(
        self, start: Expansion, model: Model, t: float, tol: float, effort: Effort
    ) -> Expansion:
        if model.drift is None or model.diffusion is not None:
            raise ValueError(
                "flow='characteristic' is for pure transport, but the equation has diffusion or "
                "is a user's own; use 'polynomial' or 'auto'"
            )
        return start
