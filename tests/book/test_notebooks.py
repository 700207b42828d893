"""What is committed: pairs in step, outputs that nbval can check, and a complete reference."""

import re
from pathlib import Path

import jupytext
import nbformat
import pytest

import kslit
import kslit.paper

ROOT = Path(__file__).parents[2]
CHAPTERS = sorted({path.stem for path in ROOT.glob("notebooks/[0-9]*")})
each_chapter = pytest.mark.parametrize("chapter", CHAPTERS)


def stored(chapter):
    return nbformat.read(ROOT / "notebooks" / f"{chapter}.ipynb", as_version=4)


def inputs(notebook):
    return [(c.cell_type, c.metadata.get("tags", []), c.source) for c in notebook.cells]


@each_chapter
def test_pair_is_in_sync(chapter):
    script = jupytext.read(ROOT / "notebooks" / f"{chapter}.py")
    assert inputs(stored(chapter)) == inputs(script), f"run: make refresh PAGE={chapter}"


@each_chapter
def test_outputs_come_from_one_complete_run(chapter):
    """nbval would pass a cell that was never run, since it has no output to differ from."""
    counts = [c.execution_count for c in stored(chapter).cells if c.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)), f"run: make refresh PAGE={chapter}"


@each_chapter
def test_outputs_are_fit_to_commit(chapter):
    text = (ROOT / "notebooks" / f"{chapter}.ipynb").read_text(encoding="utf-8")
    assert len(text.encode()) < 1_500_000
    for unwanted in "vnd.jupyter.widget", "kslit-widget", '"name": "stderr"', f"{ROOT}/":
        assert unwanted not in text


@each_chapter
def test_chapter_is_in_the_table_of_contents(chapter):
    assert f"file: notebooks/{chapter}\n" in (ROOT / "_toc.yml").read_text(encoding="utf-8")


@pytest.mark.parametrize("module", [kslit, kslit.paper])
def test_reference_has_every_public_name(module):
    text = (ROOT / "book" / "api.md").read_text(encoding="utf-8")
    assert set(module.__all__) <= set(re.findall(rf"{module.__name__}\.(\w+)", text))
