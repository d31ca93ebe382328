"""Callbacks, the progress bar and checkpoints, with a batch."""

import shutil
from pathlib import Path

import pytest
import torch
from format_4 import RATES, SOLVER, START, TIMES, density
from support import relative_error, tensor
from torch.distributions import Laplace, MultivariateNormal

from torchflow import (
    Callback,
    Checkpointer,
    CoordinateFlowSolver,
    Field,
    FieldBatch,
    FokkerPlanck,
    Liouville,
    SolverError,
    plot,
)
from torchflow.callbacks import checkpoint_file, progress
from torchflow.errors import warn
from torchflow.fields.stack import Stack
from torchflow.solver.batch import run
from torchflow.solver.batch.members import Group

X = torch.linspace(-3, 4, 71, dtype=torch.float64)[:, None, None]
PLANAR = MultivariateNormal(tensor([0.5, 0.0]), 0.2 * torch.eye(2).double())


def solver_of(drift, **options):
    return CoordinateFlowSolver(FokkerPlanck(drift, 0.5), tol=1e-3, **options)


def assert_right(solution):
    assert solution.t.tolist() == TIMES
    for t, u in zip(TIMES, solution, strict=True):
        for values, truth in zip(u(X).T, density(t, X, RATES).T, strict=True):
            assert relative_error(values, truth) <= SOLVER.tol


class Notes(Callback):
    def __init__(self):
        self.seen = []

    def on_start(self, snapshot):
        self.seen.append(("start", snapshot))

    def on_step(self, snapshot):
        self.seen.append(("step", snapshot))

    def on_finish(self, snapshot):
        self.seen.append(("finish", snapshot))


class Copies(Callback):
    """Keeps the file as a kill would leave it, whenever some members have advanced."""

    def __init__(self, path):
        self.path, self.made = path, []

    def _on_members(self, snapshot, steps, share):
        self.made.append(shutil.copy(self.path, f"{self.path}.{len(self.made)}"))


@pytest.mark.parametrize(
    "drift", [lambda t, x, c: -c * x, lambda t, x, c: c * x.flip(1) - x**3], ids=["linear", "cubic"]
)
def test_a_snapshot_holds_all_members_at_one_time(drift):
    notes, solver = Notes(), solver_of(drift)
    solution = solver(PLANAR, [0, 0.1, 0.1, 0.2], args=RATES[:2], callbacks=[notes])
    assert [(kind, s.t) for kind, s in notes.seen] == [
        ("start", 0),
        ("step", 0.1),
        ("step", 0.2),
        ("finish", 0.2),
    ]
    for (_, snapshot), u in zip(notes.seen, solution[:2] + solution[3:]):
        assert isinstance(snapshot.field, FieldBatch)
        assert torch.allclose(snapshot.field.mean(), u.mean(), atol=1e-3)
        assert 0 <= snapshot.normal_norm < 10
    assert snapshot.stats.steps > 0


def test_a_callbacks_exception_ends_the_run_and_the_file_resumes(tmp_path):
    def stop(snapshot):
        raise RuntimeError("enough")

    solver, saver = solver_of(lambda t, x, c: c * x - x**3), Checkpointer(tmp_path / "run")
    with pytest.raises(RuntimeError, match=r"^enough$"):
        solver(START, TIMES, args=RATES, callbacks=[saver, stop])
    whole = solver(START, TIMES, args=RATES)[-1]
    assert relative_error(solver.resume(saver.path)[-1](X), whole(X)) <= solver.tol


def test_the_bar_moves_while_members_are_solved_one_by_one(monkeypatch):
    shown = []
    monkeypatch.setattr(progress.Meter, "show", lambda self, done, note: shown.append(done))
    SOLVER(START, TIMES, args=RATES, progress=True)
    assert shown == sorted(shown) and shown[-1] == pytest.approx(TIMES[-1])
    assert len(set(shown)) >= 3 * 8


def test_a_batch_resumes_from_wherever_it_is_killed(tmp_path):
    copies = Copies(path := tmp_path / "run")
    SOLVER(START, TIMES, args=RATES, callbacks=[Checkpointer(path, every=1), copies])
    whole = []
    for file in [*copies.made[::7], path]:
        again, notes = Copies(tmp_path / "again"), Notes()
        saver = Checkpointer(again.path, every=100)
        assert_right(SOLVER.resume(file, callbacks=[saver, again, notes]))
        assert [snapshot.t for _, snapshot in notes.seen] == [*TIMES, TIMES[-1]]
        # The first save of a resumed run loses nothing.
        states = (checkpoint_file.read(saved)["state"] for saved in (file, again.made[0]))
        assert len({(state.get("member"), state.get("reached")) for state in states}) == 1
        whole.append(len(again.made))
    assert whole == sorted(set(whole), reverse=True)  # a later save leaves less to do


def test_a_checkpoint_of_format_4_resumes_to_the_closed_form():
    assert_right(SOLVER.resume(Path(__file__).parent / "data" / "format_4_batch.pt"))


def test_a_group_that_is_given_up_leaves_no_trace(monkeypatch, tmp_path):
    def route(batch, show):
        wrong = Stack([Field.from_distribution(START)] * len(batch))
        for count in range(1, len(TIMES) + 1):
            show(Group(batch.numbers, dict.fromkeys(TIMES[:count], wrong), run._combined([])))

    monkeypatch.setattr(run, "_ROUTES", [route])
    notes, copies = Notes(), Copies(path := tmp_path / "run")
    last = SOLVER(START, TIMES, args=RATES, callbacks=[Checkpointer(path), copies, notes])
    assert [snapshot.t for _, snapshot in notes.seen] == [*TIMES, TIMES[-1]]
    assert torch.equal(notes.seen[-1][1].field.mean(), last[-1].mean())
    assert_right(SOLVER.resume(copies.made[len(TIMES)]))


def test_only_a_batch_has_the_new_format_and_needs_the_last_argument(tmp_path):
    plain = solver_of(lambda t, x: -x)
    plain(START, [0, 0.1], callbacks=[Checkpointer(tmp_path / "one")])
    solver_of(lambda t, x, c: -x)(
        START, [0, 0.1], args=[1], callbacks=[Checkpointer(tmp_path / "b")]
    )
    assert [torch.load(tmp_path / name)["format"] for name in ("one", "b")] == [3, 4]
    with pytest.raises(TypeError, match="row of args"):
        plain.resume(tmp_path / "b")


def test_a_failure_leaves_the_finished_members_and_their_warnings_in_the_file(tmp_path):
    asked, broken = set(), True

    def drift(t, x, c):
        if c[0] == 0.5 and not asked:
            warn("a doubt")
        asked.update(c.flatten().tolist())
        return -c * x * (torch.nan if broken and c[0] == 2 and t > 0.25 else 1.0)

    solver = CoordinateFlowSolver(FokkerPlanck(drift, 0.5), tol=SOLVER.tol, dt=SOLVER.dt)
    with pytest.warns(RuntimeWarning), pytest.raises(SolverError, match="row 2"):
        solver(START, TIMES, args=RATES, callbacks=[Checkpointer(tmp_path / "run", every=1000)])
    asked, broken = {2.0}, False
    with pytest.warns(RuntimeWarning, match="for row 0, a doubt"):
        assert_right(solver.resume(tmp_path / "run"))
    assert asked == {2.0}


@pytest.mark.parametrize(
    ("solver", "starts", "rows"),
    [
        (solver_of(lambda t, x: x - x**3), [START, Laplace(0.0, 0.5)], None),
        (solver_of(lambda t, x, c: -x * c), Field.from_point([0.3]), tensor([[1], [2]]).short()),
        (CoordinateFlowSolver(Liouville(lambda t, x, c: c * x.flip(1).sin())), PLANAR, RATES[:2]),
    ],
    ids=["starts", "a point and indices", "curved frames"],
)
def test_the_file_holds_the_starts_and_the_rows(tmp_path, solver, starts, rows):
    copies = Copies(path := tmp_path / "run")
    whole = solver(starts, [0, 0.2], args=rows, callbacks=[Checkpointer(path), copies])[-1]
    x = X.expand(-1, 1, len(whole.mean()[0]))
    for file in (copies.made[0], path):
        assert relative_error(solver.resume(file)[-1](x), whole(x)) <= solver.tol


def test_saves_append_and_keep_no_field_twice(tmp_path):
    times, copies = [k / 100 for k in range(21)], Copies(path := tmp_path / "run")
    SOLVER(START, times, args=RATES[:2], callbacks=[Checkpointer(path, every=5), copies])
    appended = [f for f in copies.made if checkpoint_file._SEPARATOR in Path(f).read_bytes()]
    assert len(appended) > len(copies.made) / 2
    assert relative_error(SOLVER.resume(appended[-1])[-1](X), density(0.2, X, RATES[:2])) < 1e-4
    assert len(list(filter(None, checkpoint_file.read(path)["outputs"]))) == 2


def test_plot_asks_for_one_member():
    with pytest.raises(TypeError, match=r"u\[b\]"):
        plot(FieldBatch([Field.from_distribution(START)]))
