"""Advance a state by one step, with control of the step size, the ranks and the points."""

from torchflow.stepping.multistep import LinearMultistep

__all__ = ["LinearMultistep"]
