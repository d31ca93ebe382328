"""What the collocation engine carries from step to step, and its choice of stepper.

Dormand-Prince serves while accuracy sets the step. When stability does, the exponential stepper
is tried. If the stiffness couples the axes, as fast transport does, that gains nothing.
"""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchflow.engines.base import from_record
from torchflow.engines.collocation.system import Past
from torchflow.fields import storage
from torchflow.fields.storage import Record
from torchflow.flows.motion import Pose
from torchflow.tensor.train import Train

_TRIAL_STEPS = 6  # that the exponential stepper gets to show what it gains
_WORTHWHILE = 60.0  # the run's duration times the stiffness, under which explicit steps are few
# The step times the stiffness: explicit steps stall near the first, and pass the second only
# while they are still growing into instability. Exponential ones must reach the third to pay.
_STALLED, _OUTGROWN, _PAYING = 1.3, 6.0, 3.0


@dataclass(frozen=True, eq=False)
class Memory:
    step: float = 0.0  # the size to try next; 0 before the first
    last_error: float = 0.0  # per unit time, between estimates of a fixed step
    oversampling: tuple[int, ...] = ()  # random fibres at each bond
    least: tuple[int, ...] = ()  # points on each line, to see the coefficients
    stiff: bool = False
    since_switch: int = 0
    patience: int = 0  # explicit steps to take before the exponential stepper is tried again
    basis: Train | None = None  # what the next fibres must serve, if more than the field
    history: tuple[Past, ...] = ()

    def reconsidered(self, h: float, stiffness: float, duration: float) -> "Memory":
        """With the stepper that should follow a step `h`. `stiffness` is the fastest rate."""
        reach, growth, since = self.step * stiffness, self.step / abs(h), self.since_switch + 1
        if self.stiff and self.basis and since >= _TRIAL_STEPS and reach < _PAYING and growth < 1.1:
            step, patience = min(self.step, 1.5 / (stiffness + 1e-300)), 2 * self.patience + 16
            return replace(self, stiff=False, since_switch=0, patience=patience, step=step)
        due = not self.stiff and since > self.patience and duration * stiffness > _WORTHWHILE
        if due and reach > (_STALLED if growth < 2 else _OUTGROWN):
            return replace(self, stiff=True, since_switch=0)
        return replace(self, since_switch=since)


def _encode_past(past: Past) -> Record:
    pose = {k: v.cpu() if isinstance(v, Tensor) else v for k, v in vars(past.pose).items()}
    pose["frame"] = storage.encode_frame(past.pose.frame)
    return {"t": past.t, "train": storage.encode_train(past.train), "pose": pose}


def _decode_past(record: Record, like: Tensor) -> Past:
    pose: dict[str, Any] = {
        k: v.to(like) if isinstance(v, Tensor) else v for k, v in record["pose"].items()
    }
    pose["frame"] = storage.decode_frame(pose["frame"], None).like(like)
    return Past(record["t"], storage.decode_train(record["train"]).to(like), Pose(**pose))


def encode(memory: Memory) -> Record:
    basis = memory.basis and storage.encode_train(memory.basis)
    return vars(memory) | {"basis": basis, "history": list(map(_encode_past, memory.history))}


def decode(record: Record, like: Tensor) -> Memory:
    basis = record["basis"] and storage.decode_train(record["basis"]).to(like)
    history = tuple(_decode_past(past, like) for past in record["history"])
    return from_record(Memory, record | {"basis": basis, "history": history})
