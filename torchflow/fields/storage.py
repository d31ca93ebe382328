"""Files: plain containers of tensors and numbers, with a version and a checksum."""

import glob
import hashlib
import io
import math
import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.torch_version import TorchVersion

from torchflow.calculus import VectorField
from torchflow.fields import archive
from torchflow.fields.error import Error
from torchflow.fields.expansion import Expansion
from torchflow.space.bases import KINDS, Basis, get_basis
from torchflow.space.characteristic import CharacteristicFrame, Trajectories
from torchflow.space.chart import Chart
from torchflow.space.flow_box import FlowBox, FlowBoxFrame
from torchflow.space.frames import Frame, PolynomialFrame
from torchflow.space.layout import Domain, Layout
from torchflow.space.line import Line
from torchflow.space.pieces import get_pieces
from torchflow.tensor.train import Train

# The newest versions. Every earlier one is read.
FORMATS = {"field": 2, "checkpoint": 4, "checkpoint addition": 1}
Record = dict[str, Any]
T = TypeVar("T")
_SAFE_TORCH = "2.6"  # the oldest that is supported, and that files are read under
_PAUSES = (0.01, 0.03, 0.1, 0.3)  # seconds: time for a reader or a virus scanner to let go


class FileHeld(PermissionError):
    """The new file was written, but could not take the place of the old one."""


def _digest(item: Any, state: Any) -> Any:
    """An archive does not show a changed byte inside a tensor."""
    if isinstance(item, Tensor):
        state.update(f"{item.dtype}{list(item.shape)}".encode() + item.numpy().tobytes())
    elif isinstance(item, dict):
        _digest(sorted(item.items()), state)
    elif isinstance(item, (list, tuple)):
        for part in item:
            _digest(part, state)
        state.update(b"]")
    else:
        state.update(repr(item).encode() + b",")
    return state


def _version(kind: str, content: Record) -> int:
    """A file that needs nothing of the newest format stays readable by earlier releases."""
    if kind == "checkpoint" and "members" not in content:
        return 3
    if kind == "field" and not any("layout" in line for line in content["lines"]):
        frame = content["frame"]
        while "base" in frame:
            frame = frame["base"]
        return 2 if "box" in frame else 1
    return FORMATS[kind]


def to_bytes(kind: str, content: Record) -> bytes:
    """torch.save would turn a full disk into a RuntimeError, so it is not given the file."""
    checksum, data = _digest(content, hashlib.sha256()).hexdigest(), io.BytesIO()
    version = _version(kind, content)
    torch.save(
        {"torchflow": kind, "format": version, "checksum": checksum, "content": content}, data
    )
    return data.getvalue()


def remove_leftovers(path: str | os.PathLike[str]) -> None:
    """Of the writes to `path` that were killed."""
    for temporary in Path(path).parent.glob(f".{glob.escape(Path(path).name)}.{'?' * 32}.tmp"):
        with suppress(OSError):
            temporary.unlink()


def write(path: str | os.PathLike[str], kind: str, content: Record) -> None:
    """Replace the file in one step, so that a kill leaves the old one or the new one."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(to_bytes(kind, content))
            file.flush()
            os.fsync(file.fileno())
        _replace(temporary, path)
    finally:
        with suppress(PermissionError):  # a scanner may hold this one too
            temporary.unlink(missing_ok=True)


def _replace(source: Path, path: Path) -> None:
    """Windows refuses for as long as any program has `path` open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return os.replace(source, path)
        time.sleep(pause)
    try:
        os.replace(source, path)
    except PermissionError as error:
        if path.is_dir():
            raise
        raise FileHeld(error.errno, "the file is in use or protected", str(path)) from error


def read(path: str | os.PathLike[str], kind: str, decode: Callable[[Record], T]) -> T:
    content = from_bytes(Path(path).read_bytes(), path, kind)
    with decoding(path):
        return decode(content)


def from_bytes(data: bytes, path: str | os.PathLike[str], kind: str) -> Record:
    """`path` is only named in errors."""
    if TorchVersion(torch.__version__) < _SAFE_TORCH:
        raise RuntimeError(
            f"{path} was not read: torch {torch.__version__} can run code that is hidden in a "
            f"file. Upgrade to torch {_SAFE_TORCH} or later"
        )
    try:
        record = archive.load(data)
    except Exception as error:  # a damaged archive can fail in any way
        raise ValueError(f"{path} is truncated, damaged or not a torchflow {kind}") from error
    found = record.get("torchflow") if isinstance(record, dict) else None
    if not isinstance(found, str) or found != kind:
        what = f"a torchflow {found}" if isinstance(found, str) else "a foreign file"
        raise ValueError(f"{path} is {what}, not a torchflow {kind}")
    version, newest = record.get("format"), FORMATS[kind]
    if isinstance(version, int) and version > newest:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's {newest}: "
            "upgrade torchflow"
        )
    with decoding(path):
        if (
            version not in range(1, newest + 1)
            or _digest(record["content"], hashlib.sha256()).hexdigest() != record["checksum"]
        ):
            raise ValueError(f"{path} is damaged: its checksum or its format version is wrong")
        return record["content"]  # type: ignore[no-any-return]


@contextmanager
def decoding(path: str | os.PathLike[str]) -> Iterator[None]:
    """A record that lacks the form expected of it comes from a damaged file."""
    try:
        yield
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from error


def _stored(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().clone()


def stored_parts(record: Record) -> Record:
    return {k: _stored(v) if isinstance(v, Tensor) else v for k, v in record.items()}


def parts_like(record: Record, like: Tensor) -> Record:
    return {k: v.to(like) if isinstance(v, Tensor) else v for k, v in record.items()}


def encode_train(train: Train) -> Record:
    return {"cores": [_stored(core) for core in train.cores], "log_scale": float(train.log_scale)}


def decode_train(record: Record) -> Train:
    train = Train(list(record["cores"]), record["log_scale"])
    linked = [core.shape[0] for core in train.cores] == train.ranks[:-1] and train.ranks[-1] == 1
    if not (linked and math.isfinite(train.log_scale)):
        raise TypeError("the cores do not form a train")
    return train


def encode_frame(frame: Frame) -> Record:
    if isinstance(frame, CharacteristicFrame):
        paths = frame.paths
        named = {name: getattr(paths, name) for name in ("accuracy", "spread", "middle", "tol")}
        named |= {"base": encode_frame(frame.base), "times": list(paths.times), "mark": frame.mark}
        return stored_parts(named)
    record: Record = {"matrix": _stored(frame.matrix), "offset": _stored(frame.offset)}
    if isinstance(frame, FlowBoxFrame):
        box = {name: part for name, part in vars(frame.box).items() if name != "drift"}
        record["box"] = stored_parts(box)
    if isinstance(frame, PolynomialFrame):
        record["bends"] = _stored(frame.bends)
    return record


def decode_frame(record: Record, drift: VectorField | None) -> Frame:
    if "bends" in record:
        return PolynomialFrame(record["matrix"], record["offset"], record["bends"])
    if "base" not in record and "box" not in record:
        return Frame(record["matrix"], record["offset"])
    if drift is None:
        raise ValueError(
            "this field's frame follows a drift: give it, as Field.load(path, drift=f)"
        )
    if "box" in record:
        return FlowBoxFrame(record["matrix"], record["offset"], FlowBox(drift, **record["box"]))
    box = record["accuracy"], record["spread"], record["middle"]
    paths = Trajectories(drift, tuple(record["times"]), *box, record.get("tol", 0.0))
    return CharacteristicFrame(decode_frame(record["base"], drift), paths, record["mark"])


def encode(expansion: Expansion, error: Error | None = None) -> Record:
    lines = [
        {
            "kind": ln.basis.kind,
            "center": float(ln.center),
            "scale": float(ln.scale),
            "fixed": ln.fixed,
        }
        | ({"layout": asdict(ln.layout)} if ln.layout else {})
        for ln in expansion.chart.lines
    ]
    return {
        "train": encode_train(expansion.train),
        "lines": lines,
        "frame": encode_frame(expansion.chart.frame),
        "tol": float(expansion.tol),
        "padded": expansion.padded,
    } | ({"error": stored_parts(vars(error))} if error else {})


def decode_layout(record: Record) -> Layout:
    return replace(Layout(**record), domain=Domain(**record["domain"]))


def decode(record: Record, drift: VectorField | None = None) -> Expansion:
    train, lines = decode_train(record["train"]), []
    for line, core in zip(record["lines"], train.cores, strict=True):
        basis: Basis
        if line["kind"] in KINDS:
            basis = get_basis(line["kind"], core.shape[1], core.dtype, core.device)
        else:
            basis = get_pieces(decode_layout(line["layout"]), core.dtype, core.device)
        if basis.n != core.shape[1]:
            raise TypeError("a core does not fit its line")
        lines.append(Line(basis, line["center"], line["scale"], line["fixed"]))
    chart = Chart(tuple(lines), decode_frame(record["frame"], drift))
    return Expansion(train, chart, record["tol"], record["padded"])
