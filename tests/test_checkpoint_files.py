"""A checkpoint's one file: what a save costs, and that no kill or full disk loses anything."""

import errno
import os
import shutil
from pathlib import Path

import format_3
import pytest
import torch
from support import relative_error

from torchflow import Checkpointer, TensorBoardLogger
from torchflow.callbacks.checkpoint_file import _SEPARATOR
from torchflow.fields import storage

SOLVER, START = format_3.SOLVER, format_3.benes(0)
TIMES = [k / 40 for k in range(41)]
X = torch.linspace(-6, 6, 241, dtype=torch.float64)
# The checkpoint of `solve` after 21 steps, with `every=3`: a whole record and two additions.
# Every later release must open it: never write it again.
WITH_ADDITIONS = Path(__file__).parent / "data" / "format_3_additions.pt"


def solve(*callbacks, times=TIMES):
    return SOLVER(START, times, callbacks=callbacks)


def resumed(path):
    """The solution, and the step from which it went on."""
    steps = []
    solution = SOLVER.resume(path, callbacks=[lambda snapshot: steps.append(snapshot.step)])
    assert solution.t.tolist() == TIMES
    for t, u in list(zip(TIMES, solution, strict=True))[::4]:
        assert relative_error(u(X), format_3.benes(t).log_prob(X).exp()) <= SOLVER.tol
    return solution, min(steps, default=len(TIMES)) - 1


def test_a_checkpoint_with_additions_still_resumes():
    assert resumed(WITH_ADDITIONS)[1] == 21


def test_each_field_is_written_a_few_times_however_many_there_are(tmp_path, monkeypatch):
    sizes, to_bytes = [], storage.to_bytes

    def counted(*given):
        sizes.append(len(data := to_bytes(*given)))
        return data

    monkeypatch.setattr(storage, "to_bytes", counted)
    solve(Checkpointer(tmp_path / "run"), times=torch.linspace(0, 1, 251))
    assert sum(sizes) < 5 * (tmp_path / "run").stat().st_size
    assert len(torch.load(tmp_path / "run", weights_only=True)["content"]["outputs"]) == 251


@pytest.mark.parametrize("take", [shutil.copy, shutil.move])
def test_the_file_may_be_copied_or_moved_at_any_time(tmp_path, take):
    def keep(snapshot):
        if snapshot.step in (24, 27, 33):
            take(tmp_path / "run", tmp_path / str(snapshot.step))

    whole = solve(Checkpointer(tmp_path / "run", every=3), keep)
    for step in (24, 27, 33):
        solution, first = resumed(tmp_path / str(step))
        assert first == step
        assert torch.equal(solution[-1](X), whole[-1](X))


@pytest.mark.parametrize("kept", [5, len(_SEPARATOR), 1000, -1])
def test_a_kill_in_the_middle_of_an_addition_leaves_the_save_before(tmp_path, kept):
    data = WITH_ADDITIONS.read_bytes()
    last = data.rindex(_SEPARATOR)
    (tmp_path / "run").write_bytes(data[:last] + data[last:][:kept])
    assert resumed(tmp_path / "run")[1] == 18


def test_a_damaged_addition_is_reported_and_the_saves_before_it_serve(tmp_path):
    first, second, third = WITH_ADDITIONS.read_bytes().split(_SEPARATOR)
    (tmp_path / "run").write_bytes(_SEPARATOR.join([first, second[:-200], third]))
    with pytest.warns(UserWarning, match="damaged.*goes on from"):
        assert resumed(tmp_path / "run")[1] == 15


def no_space(*given, **options):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("step", [3, 24])
def test_a_full_disk_warns_and_leaves_the_last_checkpoint(tmp_path, monkeypatch, step):
    path, before = tmp_path / "run", []

    def fill(snapshot):
        if snapshot.step == step:
            before.append(path.read_bytes())
            monkeypatch.setattr(os, "fsync", no_space)

    with pytest.warns(UserWarning, match="skipped.*No space left"):
        assert len(solve(Checkpointer(path, every=3), fill)) == len(TIMES)
    assert list(tmp_path.iterdir()) == [path] and [path.read_bytes()] == before
    assert resumed(path)[1] == step


def test_a_disk_that_is_full_from_the_start_ends_no_run(tmp_path, monkeypatch):
    class Writer:
        add_scalar = add_image = add_text = flush = no_space

    monkeypatch.setattr(os, "fsync", no_space)
    callbacks = Checkpointer(tmp_path / "run"), TensorBoardLogger(Writer(), pictures=1)
    with pytest.warns(UserWarning, match="No space left") as caught:
        assert len(solve(*callbacks, times=[0, 0.1])) == 2
    assert sum("TensorBoard" in str(warning.message) for warning in caught) == 1


def test_what_a_kill_has_left_behind_is_removed(tmp_path, monkeypatch):
    path, others = tmp_path / "run[1]", [tmp_path / ".run[1].mine.tmp", tmp_path / "notes.tmp"]
    with monkeypatch.context() as killed:
        killed.setattr(os, "replace", lambda *_: None)
        killed.setattr(Path, "unlink", lambda *_, **__: None)
        solve(Checkpointer(path), times=[0, 0.1])
    assert list(tmp_path.glob(".*.tmp"))
    for other in others:
        other.touch()
    solve(Checkpointer(path), times=[0, 0.1])
    assert set(tmp_path.iterdir()) == {path, *others}
