"""Run one case in a process of its own, so that it has a time limit and its own peak memory."""

import multiprocessing
import os
import resource
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection

import torch

from torchflow import SolverError


@dataclass(frozen=True)
class Result:
    """The figures of one case. They mean nothing if there is a `failure`."""

    failure: str = ""
    seconds: float = 0.0
    error: float = 0.0
    rank: int = 0
    steps: int = 0
    flow: str = ""
    megabytes: float = 0.0  # the whole process's, with the libraries that it has loaded
    algebra_share: float = 0.0
    ratio: float = 0.0  # of two setups' times, or of two peaks of memory
    gradient_error: float = 0.0

    def __str__(self) -> str:
        error = f", error {self.error:.1e}" if self.error else ""
        rank = f", rank {self.rank}" if self.rank else ""
        return self.failure or f"{self.seconds:.3g} s{error}{rank}, {self.megabytes:.0f} MB"

    @property
    def verdict(self) -> str:
        """The failure without its explanation."""
        return self.failure.partition(":")[0]


def isolated(case: Callable[[], Result], limit: float, threads: int = 1) -> Result:
    """The result of a picklable `case`, or a failure if it raises, dies or outlasts `limit`."""
    # NumPy's BLAS, which some peers use, reads its thread count when the server imports it.
    os.environ.setdefault("OMP_NUM_THREADS", str(threads))
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["experiments.cases"])
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(case, threads, sender), daemon=True)
    process.start()
    sender.close()
    try:
        receiver.recv()  # the clock starts once the imports are done
        return receiver.recv() if receiver.poll(limit) else Result(f"over {limit:g} s")
    except EOFError:
        process.join()
        return Result(f"died: exit code {process.exitcode}")
    finally:
        process.kill()
        process.join()
        receiver.close()


def _work(case: Callable[[], Result], threads: int, sender: Connection) -> None:
    torch.set_num_threads(threads)
    sender.send(None)
    try:
        with torch.no_grad():
            result = case()
    except (SolverError, ValueError) as error:
        result = Result(f"refused: {error}")
    except Exception as error:
        result = Result(f"crashed: {error!r}")
    sender.send(replace(result, megabytes=peak_megabytes()))


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
