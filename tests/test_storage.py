"""Saved fields: round trips, files that are not what they claim, and files of format 1."""

import io
import os
import zipfile
from pathlib import Path

import pytest
import torch
from format_1 import CHECKPOINT_START, FIELDS, checkpoint_solver
from support import distance, evolved, gaussian, randn, relative_error, shear

from torchflow import CoordinateFlowSolver, Field, Liouville
from torchflow.fields import archive

DATA = Path(__file__).parent / "data"
NORMAL = gaussian([1.0, -1.0], [[1.0, 0.4], [0.4, 0.5]])


@pytest.fixture(scope="module")
def field():
    return Field.from_distribution(NORMAL)


@pytest.fixture
def path(tmp_path, field):
    field.save(tmp_path / "field.pt")
    return tmp_path / "field.pt"


@pytest.mark.parametrize("name", FIELDS)
def test_fields_of_format_1_still_open(name):
    case = FIELDS[name]
    u = Field.load(DATA / f"{name}.pt", drift=case.drift)
    assert relative_error(u(case.x), case.truth(case.x)) < 1e-5


def test_a_checkpoint_of_format_1_still_resumes():
    solver = checkpoint_solver()
    steps = []
    solution = solver.resume(DATA / "checkpoint.pt", callbacks=[lambda s: steps.append(s.step)])
    assert steps[0] > 1
    assert solution.t.tolist() == [0, 0.125, 0.5]
    for t, u in zip(solution.t, solution):
        truth = evolved(CHECKPOINT_START, solver.equation.drift, solver.equation.diffusion, t)
        assert distance(u, truth) < 1e-3


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_round_trip(tmp_path, name, dtype):
    case, path = FIELDS[name], tmp_path / "new folder" / "é.pt"
    u = case.make().to(dtype)
    u.save(str(path), without_drift=True)
    loaded = Field.load(path, drift=case.drift)
    assert torch.equal(loaded(case.x), u(case.x))
    assert (repr(loaded), loaded.grid) == (repr(u), u.grid)
    assert torch.load(path, weights_only=True)["format"] == 1


def test_a_field_with_a_graph_is_saved_without_it(tmp_path):
    mean = torch.zeros(2, requires_grad=True)
    Field.from_distribution(gaussian(mean, 1.0)).save(tmp_path / "u.pt")
    loaded = Field.load(tmp_path / "u.pt")
    assert not loaded.mean().requires_grad
    assert distance(loaded, gaussian([0.0, 0.0], 1.0)) < 1e-7


def test_a_frame_that_follows_the_drift_says_so(tmp_path):
    u = CoordinateFlowSolver(Liouville(shear), flow="characteristic")(NORMAL, [0, 0.5])[-1]
    with pytest.raises(ValueError, match=r"reframe\(\).*without_drift"):
        u.save(tmp_path / "u.pt")
    u.save(tmp_path / "u.pt", without_drift=True)
    with pytest.raises(ValueError, match="drift=f"):
        Field.load(tmp_path / "u.pt")
    wrong = Field.load(tmp_path / "u.pt", drift=lambda t, x: 2 * shear(t, x))
    for use in (wrong, lambda x: wrong.to(torch.float32)(x)):
        with pytest.raises(ValueError, match="no longer the one"):
            use(randn(3, 2))


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file(path, share):
    data = path.read_bytes()
    path.write_bytes(data[: int(share * len(data))])
    with pytest.raises(ValueError, match="truncated"):
        Field.load(path)


@pytest.mark.parametrize("content", [torch.ones(3), {"weight": torch.ones(3)}, {"torchflow": 1}])
def test_a_foreign_file(path, content):
    torch.save(content, path)
    with pytest.raises(ValueError, match="foreign file"):
        Field.load(path)


def test_text_a_checkpoint_and_a_missing_file(path):
    path.write_text("x,y\n1,2\n")
    with pytest.raises(ValueError, match="not a torchflow field"):
        Field.load(path)
    with pytest.raises(ValueError, match="is a torchflow checkpoint, not a torchflow field"):
        Field.load(DATA / "checkpoint.pt")
    with pytest.raises(FileNotFoundError):
        Field.load(path.with_name("absent.pt"))


def test_a_newer_file(path):
    torch.save(torch.load(path, weights_only=True) | {"format": 3}, path)
    with pytest.raises(ValueError, match=r"version 3.*upgrade"):
        Field.load(path)


def test_one_changed_number(path):
    record = torch.load(path, weights_only=True)
    record["content"]["train"]["cores"][0][0, 0, 0] += 1e-9
    torch.save(record, path)
    with pytest.raises(ValueError, match="checksum"):
        Field.load(path)


def test_loading_runs_no_code(path):
    marker = path.with_name("ran")

    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(marker),)

    torch.save(torch.load(path, weights_only=True) | {"content": MakesAFolder()}, path)
    with pytest.raises(ValueError, match="not a torchflow field"):
        Field.load(path)
    assert not marker.exists()


def test_no_file_is_given_to_torch_load(path, monkeypatch):
    """Before torch 2.10 it can be made to run code, even with `weights_only`."""
    monkeypatch.setattr(torch, "load", lambda *args, **kwargs: pytest.fail("it was called"))
    assert distance(Field.load(path), NORMAL) < 1e-7


def test_an_archive_gives_back_views_and_every_dtype():
    x = randn(4, 6)
    parts = [x.T, x[1:, ::2], x[0, 0], x[:0], x.float(), x > 0, x.long()]
    torch.save({"parts": parts, "plain": (1, 2.5, "é", None, {3: [True]})}, data := io.BytesIO())
    found = archive.load(data.getvalue())
    assert all(a.dtype == b.dtype and torch.equal(a, b) for a, b in zip(found["parts"], parts))
    assert found["plain"] == (1, 2.5, "é", None, {3: [True]})


def test_a_tensor_that_is_longer_than_its_data(path):
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name)[: 8 if name.endswith("data/0") else None])
    with pytest.raises(ValueError, match="truncated"):
        Field.load(path)


def test_a_failed_write_leaves_the_old_file_and_no_litter(path, field, monkeypatch):
    def full_disk(record, file):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        field.marginal([0]).save(path)
    assert list(path.parent.iterdir()) == [path]
    assert distance(Field.load(path), NORMAL) < 1e-7
