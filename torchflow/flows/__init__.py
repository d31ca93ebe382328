"""Choose the frame's velocity."""

from torchflow.flows.linear import LinearFlow

__all__ = ["LinearFlow"]
