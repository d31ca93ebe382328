"""What the dense engine keeps from one step to the next, and the same as plain data."""

from dataclasses import asdict, dataclass

from torch import Tensor

from torchflow.fields import storage
from torchflow.fields.storage import Record
from torchflow.mesh.leg import MeshField, MeshState
from torchflow.mesh.mesh import Mesh
from torchflow.mesh.propagator import Propagator
from torchflow.mesh.request import Control
from torchflow.space.bases import get_basis
from torchflow.space.line import Line
from torchflow.space.window import get_window


@dataclass(frozen=True, eq=False)
class Memory:
    state: MeshState  # where the march has stopped
    correction: float  # the run's mass correction when it began: its fields lack any later one
    waiting: tuple[MeshField, ...] = ()  # fields that the run has yet to be given
    conserves_mass: bool = False
    staying: bool = False  # it has taken a step
    cautious: int = 0  # a march has failed, so this many more go only to the next output
    propagator: Propagator | None = None  # only to save work


def _encode_field(u: MeshField) -> Record:
    lines = [
        (ln.basis.kind, ln.n, ln.center, ln.scale, ln.layout and asdict(ln.layout))
        for ln in u.mesh.lines
    ]
    frame = storage.encode_frame(u.mesh.frame)
    return vars(u) | {"mesh": (lines, frame), "values": u.values.cpu().clone()}


def _decode_field(record: Record, like: Tensor) -> MeshField:
    values, lines = record["values"].to(like.device), []
    for kind, n, center, scale, layout in record["mesh"][0]:
        if layout:
            lines.append(Line.in_pieces(storage.decode_layout(layout), values))
        elif kind == "window":
            lines.append(Line(get_window(n, values.dtype, values.device), center, scale))
        else:
            lines.append(Line(get_basis(kind, n, values.dtype, values.device), center, scale))
    mesh = Mesh(tuple(lines), storage.decode_frame(record["mesh"][1], None).like(values))
    return MeshField(record["t"], mesh, values, record["log_scale"])


def encode(memory: Memory) -> Record:
    state = vars(memory.state) | {
        "field": _encode_field(memory.state.field),
        "support": memory.state.support.bool().cpu(),
        "booked": False,  # the file has no itinerary
        "control": asdict(memory.state.control),
    }
    waiting = [*map(_encode_field, memory.waiting)]
    return vars(memory) | {"state": state, "waiting": waiting, "propagator": None}


def decode(record: Record, like: Tensor) -> Memory:
    state, field = record["state"], _decode_field(record["state"]["field"], like)
    support, control = state["support"].to(field.values), Control(**state["control"])
    state = MeshState(**state | {"field": field, "support": support, "control": control})
    waiting = tuple(_decode_field(part, like) for part in record["waiting"])
    return Memory(**{**record, "state": state, "waiting": waiting})
