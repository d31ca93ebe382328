"""A run in progress, as plain data."""

from dataclasses import asdict, fields, replace
from typing import Any, TypeVar

from torch import Tensor

from torchflow.calculus import VectorField
from torchflow.fields import storage
from torchflow.fields.expansion import Expansion
from torchflow.fields.storage import Record
from torchflow.flows.motion import Pose
from torchflow.stepping.state import Control, State, Tally
from torchflow.stepping.system import Past

T = TypeVar("T", Control, Tally)


def _encode_past(past: Past) -> Record:
    pose = {
        key: value.cpu() if isinstance(value, Tensor) else value
        for key, value in vars(past.pose).items()
    }
    pose["frame"] = storage.encode_frame(past.pose.frame)
    return {"t": past.t, "train": storage.encode_train(past.train), "pose": pose}


def _decode_past(record: Record, like: Tensor) -> Past:
    pose: dict[str, Any] = {
        key: v.to(like) if isinstance(v, Tensor) else v for key, v in record["pose"].items()
    }
    pose["frame"] = storage.decode_frame(pose["frame"], None).like(like)
    return Past(record["t"], storage.decode_train(record["train"]).to(like), Pose(**pose))


def encode_state(state: State) -> Record:
    return {
        "t": state.t,
        "expansion": storage.encode(state.expansion),
        "control": asdict(state.control),
        "tally": asdict(state.tally),
        "guide": state.guide and storage.encode_train(state.guide),
        "history": [_encode_past(past) for past in state.history],
    }


def decode_expansion(record: Record, drift: VectorField | None, like: Tensor) -> Expansion:
    expansion = storage.decode(record, drift)
    if like.device.type == "cpu":
        return expansion
    return replace(expansion, train=expansion.train.to(like), chart=expansion.chart.to(like))


def _filled(kind: type[T], record: Record) -> T:
    """Entries that the file lacks take their defaults, and retired ones are ignored."""
    return kind(
        **{entry.name: record[entry.name] for entry in fields(kind) if entry.name in record}
    )


def decode_state(record: Record, drift: VectorField | None, like: Tensor) -> State:
    return State(
        record["t"],
        decode_expansion(record["expansion"], drift, like),
        _filled(Control, record["control"]),
        _filled(Tally, record["tally"]),
        record["guide"] and storage.decode_train(record["guide"]).to(like),
        tuple(_decode_past(past, like) for past in record["history"]),
    )
