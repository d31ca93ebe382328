"""The README and the manual: their examples run, their links lead somewhere, the API is whole."""

import re
from pathlib import Path

import pytest
import torch

import torchflow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def name_of(page):
    return page.name


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=name_of
)
def test_the_examples_run_and_give_sound_fields(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {"__name__": "example"}
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        for block in EXAMPLE.finditer(text):
            lines_before = "\n" * text.count("\n", 0, block.start(1))
            exec(compile(lines_before + block[1], str(page), "exec"), names)
    fields = [value for value in names.values() if isinstance(value, torchflow.Field)]
    assert fields or list(tmp_path.iterdir()), "the page made neither a field nor a file"
    assert all(0 < u.integral() < 1.01 for u in fields)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#\s]+)#?([^)]*)\)", page.read_text("utf-8")):
        assert (page.parent / path).is_file()
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / path).read_text("utf-8"), re.MULTILINE
            )
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    members = [name for name in vars(torchflow.Field) if not name.startswith("_")]
    missing = [
        name for name in torchflow.__all__ + members if not re.search(rf"[`.]{name}\b", text)
    ]
    assert not missing
