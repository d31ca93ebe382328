"""Limits on a solve's work."""

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

# Of a loop that shortens a step or refines a mesh. One that ends at all ends long before this.
MAX_TRIES = 60

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(BaseException):
    """Like an interrupt it is no `Exception`, so nothing takes it for a fault to work around."""


def check_time() -> None:
    """Raise if the call under way has used its `max_seconds`. Every call of a user's function
    checks, and so must a loop that can take long without one."""
    if time.perf_counter() > _deadline.get():
        raise OutOfTime


@contextmanager
def _until(deadline: float) -> Iterator[None]:
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


class Clock:
    """Counts from when it is made, but stops only the work that is done while it is `enforced`."""

    def __init__(self, limit: float | None = None) -> None:
        self.limit = limit
        self._deadline = math.inf if limit is None else time.perf_counter() + limit
        self._later: dict[int, Clock] = {}

    @property
    def expired(self) -> bool:
        return time.perf_counter() > self._deadline

    def again(self, key: int) -> "Clock":
        """A new clock with the same limit, which the calls in a row with one `key` share."""
        self._later = {key: self._later.get(key) or Clock(self.limit)}
        return self._later[key]

    def enforced(self) -> AbstractContextManager[None]:
        """An earlier deadline that is already in force stays so."""
        return _until(min(self._deadline, _deadline.get()))


def untimed() -> AbstractContextManager[None]:
    """For handing over the results of a call whose time is up."""
    return _until(math.inf)
