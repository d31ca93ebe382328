"""Step-truncation on fibres, in a moving frame. The paper's method is in `algorithm`."""

from torchflow.engines.collocation.engine import CollocationEngine
from torchflow.engines.collocation.multistep import LinearMultistep

__all__ = ["CollocationEngine", "LinearMultistep"]
