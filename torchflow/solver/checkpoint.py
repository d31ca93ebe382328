"""A run's state as plain data."""

from collections.abc import Sequence
from dataclasses import asdict, replace

from torch import Tensor

from torchflow.calculus import VectorField
from torchflow.control.state import State, Totals
from torchflow.engines.base import Engine, from_record
from torchflow.fields import storage
from torchflow.fields.expansion import Expansion
from torchflow.fields.storage import Record


def encode_state(state: State, engine: Engine) -> Record:
    return {
        "t": state.t,
        "expansion": storage.encode(state.expansion),
        "totals": asdict(state.totals),
        "engine": state.engine,
        "memory": None if state.memory is None else engine.encode(state.memory),
        "declined": dict(state.declined),
    }


def decode_expansion(record: Record, drift: VectorField | None, like: Tensor) -> Expansion:
    expansion = storage.decode(record, drift)
    if like.device.type == "cpu":
        return expansion
    return replace(expansion, train=expansion.train.to(like), chart=expansion.chart.to(like))


def decode_state(
    record: Record, engines: Sequence[Engine], drift: VectorField | None, like: Tensor
) -> State:
    record = _from_format_1(record) if "control" in record else record
    memory = record["memory"]
    if memory is not None:
        memory = {engine.name: engine for engine in engines}[record["engine"]].decode(memory, like)
    expansion = decode_expansion(record["expansion"], drift, like)
    # Format 2 had other names for these.
    renamed = {"youth": "layer_end", "doubt": "warning"}
    totals = from_record(Totals, {renamed.get(k, k): v for k, v in record["totals"].items()})
    return State(record["t"], expansion, totals, record["engine"], memory, record["declined"])


def _from_format_1(record: Record) -> Record:
    """Format 1 kept every engine's memory in one `control`, and did not name the engine."""
    control, totals = record["control"], record["tally"]
    curved = "base" in record["expansion"]["frame"]
    engine = "sweeps" if control.get("swept") else "collocation" if control["slack"] else "gaussian"
    engine = "characteristic" if curved else engine
    memory = control | {"oversampling": control["extra"], "basis": record["guide"]}
    memory["history"] = record["history"]
    totals = totals | {
        "last_step": control["last_step"],
        "log_mass": control["log_mass"],
        "stalled": control["crawling"],
        "decay": totals["peak_norm"],
        "covered": {engine: totals.get("elapsed", 0.0)},
    }
    declined = {"sweeps": ("its last try failed", control["wait"])} if control.get("wait") else {}
    return record | {"totals": totals, "engine": engine, "memory": memory, "declined": declined}
