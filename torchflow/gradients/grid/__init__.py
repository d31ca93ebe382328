"""The adjoint equation on a full grid, for one to three dimensions."""

from torchflow.gradients.grid.losses import OnValues
from torchflow.gradients.grid.route import answer, gradient_of

__all__ = ["OnValues", "answer", "gradient_of"]
