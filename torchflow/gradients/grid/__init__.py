"""The adjoint equation on a full grid, for one to three dimensions."""

from torchflow.gradients.grid.route import answer

__all__ = ["answer"]
