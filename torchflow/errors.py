"""The failure that the numerical layers raise, which the solver gives a time and a result; and
warnings."""

import sys
import warnings
from contextvars import ContextVar

import torch

ROUNDING = 1e3  # machine epsilons: a smaller misfit of a coefficient's values is no feature of it
ROUNDED = 0.3  # of eps |x| / σ: about the middle of the measured errors of rounding x
FLOAT32_ROUNDING = 1e-6  # relative: a place that was given in float32 may be off by this much

# Only some allocators raise a type of their own. The rest raise a RuntimeError in these words.
_FAILED_ALLOCATION = (
    "allocate memory",  # the CPU on Linux and macOS
    "not enough memory",  # the CPU on Windows
    "bad alloc",  # C++: std::bad_alloc, and Microsoft's "bad allocation"
    "out of memory",  # the CUDA and HIP runtimes, and MPS
    "alloc failed",  # cuBLAS, cuSOLVER, cuSPARSE, cuFFT and cuDNN
    "allocation failed",  # cuRAND, and cuDNN from version 9
    "out of device memory",  # XPU
    "out of host memory",
)
_INSIDE = ("torchflow", "torch", "contextlib")  # packages that stand between a user and a warning
subject: ContextVar[str] = ContextVar("subject", default="")  # begins each warning: a batch's row
issued: ContextVar[list[str]] = ContextVar("issued")  # if set, it gathers the RuntimeWarnings


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """At the user's line that has led here."""
    frame, level = sys._getframe(), 1
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] in _INSIDE:
        frame, level = frame.f_back, level + 1
    if category is RuntimeWarning:
        issued.get([]).append(subject.get() + message)
    warnings.warn(subject.get() + message, category, level)


class Breakdown(ValueError):
    """A computation that cannot be trusted or cannot go on, with what to change."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause}. {self.remedy}."


class UndefinedCoefficient(Breakdown):
    """A step may be tried again after this, since a shorter one may not meet it."""

    def __init__(
        self,
        cause: str = "a coefficient is non-finite (NaN or infinite), or the diffusion is not "
        "positive semidefinite, where the solution lives",
        remedy: str = "Check the drift, the diffusion and the reaction at that time",
    ) -> None:
        super().__init__(cause, remedy)


def out_of_memory(error: BaseException) -> bool:
    """Whether `error` says that an allocation failed, on any platform or device."""
    if isinstance(error, (MemoryError, torch.OutOfMemoryError)):
        return True
    text = str(error).lower().replace("_", " ")
    return isinstance(error, RuntimeError) and any(words in text for words in _FAILED_ALLOCATION)
