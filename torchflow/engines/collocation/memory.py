"""What the collocation engine carries from step to step, and its form in a checkpoint."""

from dataclasses import dataclass

from torch import Tensor

from torchflow.engines.base import from_record
from torchflow.engines.collocation.reuse import Choice
from torchflow.engines.collocation.system import Past
from torchflow.fields import storage
from torchflow.fields.storage import Record
from torchflow.flows.motion import Pose
from torchflow.tensor.tangent import TangentSpace
from torchflow.tensor.train import Train


@dataclass(frozen=True, eq=False)
class Memory:
    step: float = 0.0  # the size to try next; 0 before the first
    last_error: float = 0.0  # per unit time, between estimates of a fixed step
    oversampling: tuple[int, ...] = ()  # random fibres at each bond
    least: tuple[int, ...] = ()  # points on each line, to see the coefficients
    stiff: bool = False  # the exponential stepper has taken over, for the rest of the run
    basis: Train | None = None  # what the next fibres must serve, if more than the field
    history: tuple[Past, ...] = ()
    choice: Choice | None = None  # of fibres that can serve again
    space: TangentSpace | None = None  # at the step's result; a checkpoint leaves it out


def _encode_past(past: Past) -> Record:
    pose = storage.stored_parts(vars(past.pose)) | {"frame": storage.encode_frame(past.pose.frame)}
    return {"t": past.t, "train": storage.encode_train(past.train), "pose": pose}


def _decode_past(record: Record, like: Tensor) -> Past:
    pose = storage.parts_like(record["pose"], like)
    pose["frame"] = storage.decode_frame(pose["frame"], None).like(like)
    return Past(record["t"], storage.decode_train(record["train"]).to(like), Pose(**pose))


def encode(memory: Memory) -> Record:
    basis = memory.basis and storage.encode_train(memory.basis)
    history, choice = list(map(_encode_past, memory.history)), memory.choice
    chosen = choice and vars(choice) | {"origin": _encode_past(choice.origin), "dynamics": None}
    return vars(memory) | {"basis": basis, "history": history, "choice": chosen, "space": None}


def decode(record: Record, like: Tensor) -> Memory:
    basis = record["basis"] and storage.decode_train(record["basis"]).to(like)
    history = tuple(_decode_past(past, like) for past in record["history"])
    if choice := record.get("choice"):
        choice = from_record(Choice, choice | {"origin": _decode_past(choice["origin"], like)})
    return from_record(Memory, record | {"basis": basis, "history": history, "choice": choice})
