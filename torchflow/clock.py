"""Limits on a solve's work."""

import math
import time

# Of a loop that shortens a step or refines a mesh. One that ends at all ends long before this.
MAX_TRIES = 60


class OutOfTime(Exception):
    """Not a `Breakdown`, so that nothing mistakes it for a fault to work around."""


class Clock:
    """Runs from when it is made. Anything that can take long calls `check` as it goes."""

    def __init__(self, limit: float | None = None) -> None:
        self.limit = limit
        self._deadline = math.inf if limit is None else time.perf_counter() + limit

    def check(self) -> None:
        if time.perf_counter() > self._deadline:
            raise OutOfTime

    def stop(self) -> None:
        """Lift the limit, for what outlives the solve, such as its backward pass."""
        self._deadline = math.inf
