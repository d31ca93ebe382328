"""A stream of random choices that remembers which kinds it chose."""

import math
import random
from collections.abc import Mapping


class Draws(random.Random):
    """Everything is drawn through `random()`, whose sequence no version of Python changes."""

    def __init__(self, seed: str) -> None:
        super().__init__(seed)
        self.kinds: set[str] = set()

    def kind(self, odds: Mapping[str, float]) -> str:
        """One of the names, by its odds. It labels the problem unless it is empty."""
        (name,) = self.choices(list(odds), list(odds.values()))
        self.kinds |= {name} - {""}
        return name

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def index(self, count: int) -> int:
        return int(count * self.random())

    def signed(self, low: float, high: float) -> float:
        """A number of either sign, whose size is between `low` and `high`."""
        return self.uniform(low, high) * (1 if self.chance(0.5) else -1)

    def log_uniform(self, low: float, high: float) -> float:
        return low * (high / low) ** self.random()

    def phase(self) -> float:
        return self.uniform(0, 2 * math.pi)
