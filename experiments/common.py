"""What the scripts share: their options, their log directories and their tables."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch
from torch.utils.tensorboard import SummaryWriter

from torchflow.problems import CATALOGUE


def make_parser(description: str | None, *, device: bool = True) -> argparse.ArgumentParser:
    """A parser with `--logdir`, and with `--device` unless the script is for the CPU alone."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--logdir", type=Path, default=Path("runs"), help="where results go")
    if device:
        parser.add_argument("--device", type=_device, default="cpu", help="such as cpu or cuda")
    return parser


def add_case_options(parser: argparse.ArgumentParser) -> None:
    """The options of a script that works through the catalogue."""
    names = list(CATALOGUE)
    parser.add_argument(
        "--problems", nargs="+", choices=names, default=names, metavar="NAME", help="which to run"
    )
    parser.add_argument("--limit", type=positive, default=60.0, help="seconds allowed per case")
    parser.add_argument("--threads", type=count, default=1, help="per case")


def add_cache_option(parser: argparse.ArgumentParser) -> None:
    """The option of a script that needs computed references."""
    parser.add_argument(
        "--cache", type=Path, help="where references are kept, if not in LOGDIR/references"
    )


def cache_directory(args: argparse.Namespace) -> Path:
    return args.cache or args.logdir / "references"


def _device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (AssertionError, RuntimeError) as error:
        raise argparse.ArgumentTypeError(f"cannot use {name!r}: {error}") from None


def positive(text: str) -> float:
    """An option's value, refused unless it is above zero and finite."""
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"expected a positive number, got {text}")
    return float(text)


def count(text: str) -> int:
    """An option's value, refused unless it is a whole number above zero."""
    positive(text)
    return int(text)


def new_writer(directory: Path) -> SummaryWriter:
    """A writer at `directory`, numbered if that exists, so that no two runs share a curve."""
    path, number = directory, 1
    while path.exists():
        number += 1
        path = directory.with_name(f"{directory.name}_{number}")
    return SummaryWriter(str(path))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table, aligned so that it also reads in a terminal."""
    cells = [[str(cell).replace("|", "\\|") for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def report(text: str, path: Path) -> None:
    """Print a result, and keep a copy."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text + "\n", encoding="utf-8")
    print(f"\n{text}\n\nWritten to {path}", flush=True)
