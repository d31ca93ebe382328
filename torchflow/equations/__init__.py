"""Pointwise right-hand sides, in the user's coordinates."""

from torchflow.equations.base import Equation
from torchflow.equations.transport import AdvectionDiffusionReaction, FokkerPlanck, Liouville

__all__ = ["AdvectionDiffusionReaction", "Equation", "FokkerPlanck", "Liouville"]
