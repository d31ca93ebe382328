"""The boundary of a public call: `max_seconds` holds within it, and the library's own failures
leave it as a `SolverError`."""

import dis
import math
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, cast

import torch

from torchflow.calling import UserFunction
from torchflow.clock import Clock, OutOfTime, untimed
from torchflow.errors import Breakdown, out_of_memory
from torchflow.parameters.graph import backward_guard
from torchflow.solution import InputError, Solution, SolverError, Stats
from torchflow.torch_internals import backward_pass_id

_LIBRARIES = {"torchflow", "torch", "numpy", "scipy", *sys.stdlib_module_names}
Failure = Callable[[Breakdown], SolverError]  # adds the time and the results so far


def _is_ours(error: BaseException) -> bool:
    """Whether the library's own computation has failed: not a user's code, nor a check of input."""
    if type(error).__module__.startswith("torchflow."):
        return True
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    packages = [str(frame.f_globals.get("__name__")).partition(".")[0] for frame in frames]
    # A user's function may consist of torch's modules alone, so the call itself is looked for too.
    called = any(frame.f_code is UserFunction.__call__.__code__ for frame in frames)
    if called or not _LIBRARIES.issuperset(packages):
        return False
    if isinstance(error, (ArithmeticError, torch.linalg.LinAlgError)):
        return True
    # NaN also surfaces as these, in int(), math.log or a tensor's size. Checks of input raise the
    # same types, but by a raise statement.
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    stated = last and dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    numerical = isinstance(error, (ValueError, IndexError, RuntimeError))
    return numerical and packages[-1] == "torchflow" and not stated


def _explained(error: BaseException, clock: Clock) -> Breakdown | None:
    """The cause and the remedy, or None for an error that the user should see as it is."""
    if isinstance(error, Breakdown):
        return error
    if isinstance(error, SolverError):
        return None
    if isinstance(error, OutOfTime):
        if clock.limit is None:  # the limit is that of a solve which has called this one
            return None
        cause = f"the run has used its max_seconds = {clock.limit:g}"
        return Breakdown(cause, "Raise max_seconds or tol")
    if out_of_memory(error):
        return Breakdown("the memory has run out", "Lower max_rank, or raise tol")
    if not _is_ours(error):
        return None
    return Breakdown(
        f"the computation has broken down ({str(error) or type(error).__name__}), as it does "
        "where numbers leave the range or the precision of a float",
        "Stop earlier, raise tol, or choose units in which the coefficients are nearer to 1",
    )


def _without_results(error: Breakdown, t: float) -> SolverError:
    stats, last = Stats(0, 0, 0, 0, math.inf, 0.0, "", "", "", {}), cast(Any, None)
    times = torch.empty(0, dtype=torch.float64, device="cpu")
    return InputError(error.cause, error.remedy, t, Solution([], times, stats), last)


@contextmanager
def guarded(clock: Clock, t: float, failure: Failure | None = None) -> Iterator[None]:
    """For work that starts at the time `t`. Without a `failure`, it has no results so far."""
    token = backward_guard.set(partial(in_backward, clock, t))
    try:
        with clock.enforced():
            yield
    except (Exception, OutOfTime) as error:
        if (found := _explained(error, clock)) is None:
            raise
        with untimed():
            report = failure(found) if failure else _without_results(found, t)
        raise report from (None if isinstance(error, (Breakdown, OutOfTime)) else error)
    finally:
        backward_guard.reset(token)


def in_backward(
    clock: Clock, t: float, failure: Failure | None = None
) -> AbstractContextManager[None]:
    """`guarded`, for a part of the backward pass of the call that had this `clock`."""
    return guarded(clock.again(backward_pass_id()), t, failure)
