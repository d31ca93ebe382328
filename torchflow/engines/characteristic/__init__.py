"""The frame that is the drift's own flow map, for pure transport and for weak noise."""

from torchflow.engines.characteristic.engine import CharacteristicEngine
from torchflow.engines.characteristic.noise import WeakNoiseFlow
from torchflow.engines.characteristic.scouting import WEAK_NOISE_DIMENSIONS, survey

__all__ = ["WEAK_NOISE_DIMENSIONS", "CharacteristicEngine", "WeakNoiseFlow", "survey"]
