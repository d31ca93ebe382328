"""What TensorBoard's default server shows, which is less than an event file can hold."""

import json
import math
import re
import subprocess
import sys
import time
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from torch.utils.tensorboard import SummaryWriter

from torchflow import CoordinateFlowSolver, TensorBoardLogger, problems
from torchflow.callbacks import measures
from torchflow.callbacks.scalars import write_scalars

PATIENCE = 120  # seconds, for a loaded machine
TINY, HUGE = float(np.finfo("float32").tiny), float(np.finfo("float32").max)
EXTREMES = [1e-60, -1e-60, 1e60, -1e60, math.inf, 0.0, 2.0]


def eventually(attempt):
    deadline = time.monotonic() + PATIENCE
    while not (result := attempt()):
        assert time.monotonic() < deadline, "the server did not answer"
        time.sleep(0.1)
    return result


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    """A directory of two runs, and {step: {tag: value}} as a second callback saw the solve."""
    directory, problem, seen = tmp_path_factory.mktemp("runs"), problems.liouville_3d(), {}

    def note(snapshot):
        errors = measures.errors(snapshot.field, lambda x: problem.reference(snapshot.t, x))
        seen[snapshot.step] = measures.describe(snapshot) | errors

    with SummaryWriter(directory / "solve") as writer:
        logger = TensorBoardLogger(writer, reference=problem.reference, pictures=1)
        solver = CoordinateFlowSolver(problem.equation)
        solver(problem.initial, [0.0, 0.1, 0.2], callbacks=[logger, note])
    with SummaryWriter(directory / "extremes") as writer:
        for step, value in enumerate(EXTREMES):
            write_scalars(writer, {"value": value}, step)
    return directory, seen


@pytest.fixture(scope="module")
def get(logs, tmp_path_factory):
    """Reads a route of the server's, such as "scalars/tags"."""
    output = tmp_path_factory.mktemp("server") / "output"
    options = ["--logdir", str(logs[0]), "--host", "127.0.0.1", "--port", "0"]
    with output.open("w") as file:
        command = [sys.executable, "-m", "tensorboard.main", *options]
        server = subprocess.Popen(command, stdout=file, stderr=file)

    def address():
        assert server.poll() is None, output.read_text()
        return re.search(r"(http://127\.0\.0\.1:\d+)/", output.read_text())

    def get(route, **query):
        direct = build_opener(ProxyHandler({}))
        with direct.open(f"{url}/data/plugin/{route}?{urlencode(query)}", timeout=PATIENCE) as page:
            return json.load(page)

    try:
        url = eventually(address)[1]
        eventually(lambda: "solve" in get("images/tags") and "extremes" in get("scalars/tags"))
        yield get
    finally:
        server.terminate()
        server.wait()


def curves(get, run):
    """{tag: {step: value}}."""
    return {
        tag: {step: value for _, step, value in get("scalars/scalars", run=run, tag=tag)}
        for tag in get("scalars/tags").get(run, ())
    }


def test_server_charts_every_number_of_a_run(logs, get):
    served, seen = curves(get, "solve"), logs[1]
    assert {"rank/sum", "gamma_entries/1_2", "error/max"} < set(seen[1])
    assert {tag for tag in served if not tag.endswith("_log10")} == set(seen[1])
    assert len(seen) >= 2
    for step, scalars in seen.items():
        assert {tag: served[tag][step] for tag in scalars} == {
            tag: float(np.float32(value)) for tag, value in scalars.items()
        }
        assert served["error/max_log10"][step] == pytest.approx(math.log10(scalars["error/max"]))


def test_server_shows_the_pictures(get):
    assert set(get("images/tags")["solve"]) == {"solution/fixed", "solution/moving", "gamma/matrix"}


def test_value_beyond_float32_keeps_its_point_its_sign_and_its_size(get):
    assert curves(get, "extremes") == {
        "value": dict(enumerate([TINY, -TINY, HUGE, -HUGE, HUGE, 0.0, 2.0])),
        "value_log10": dict(enumerate([-60, -60, 60, 60])),
    }


def test_server_says_which_engine_ran(get):
    (entry,) = eventually(lambda: get("text/text", run="solve", tag="engine/text_summary"))
    assert "<strong>gaussian</strong>" in entry["text"]
