"""Progress is a bar in a terminal, and a few plain lines in a log."""

import io
import sys

from torch.distributions import Normal

from torchflow import CoordinateFlowSolver, FokkerPlanck
from torchflow.callbacks import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def solve(**options):
    solver = CoordinateFlowSolver(FokkerPlanck(lambda t, x: 0 * x, 0.5), dt=0.01)
    solver(Normal(0.0, 1.0), [0.0, 0.1], **options)


def test_log_gets_a_plain_line_now_and_then_and_one_at_the_end(capsys, monkeypatch):
    steps = []
    monkeypatch.setattr(progress, "monotonic", lambda: 3.0 * (len(steps) + bool(steps)))
    solve(progress=True, callbacks=[steps.append])
    out, err = capsys.readouterr()
    assert not out
    assert err == " 40% 00:12 t=0.04 step 4\n 80% 00:24 t=0.08 step 8\n100% 00:30 t=0.1 step 10\n"


def test_day_long_run_prints_about_a_hundred_lines(capsys, monkeypatch):
    second = 0
    monkeypatch.setattr(progress, "monotonic", lambda: second)
    meter = progress.Meter(86_400)
    for second in range(86_400):
        meter.show(second, "")
    meter.close()
    assert 50 < len(capsys.readouterr().err.splitlines()) < 150


def test_terminal_gets_a_bar_that_leaves_no_line(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    solve(progress=True)
    assert "\r  0%|" in terminal.getvalue()
    assert "\n" not in terminal.getvalue()
