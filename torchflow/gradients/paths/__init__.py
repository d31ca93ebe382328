"""The derivative of a density in many variables, from sample paths of its SDE."""

from torchflow.gradients.paths.route import answer

__all__ = ["answer"]
