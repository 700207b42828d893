"""Fill in a page, and replace a folder's results all at once."""

import base64
import io
import json
import re
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Protocol

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from kslit._data.storage import atomic_write
from kslit._figures.style import png_bytes, styled
from kslit._report import VECTOR_FILES

_SCREEN_DPI = 150
_FORMULA = re.compile(r"(?![-+]?\d+\.?\d*\Z)\s*[-+=@]")  # what a spreadsheet would try to run


class Saved(Protocol):
    def save(self, path: Path) -> None: ...


def rendered(template: str, figures: Mapping[str, Figure], **values: object) -> str:
    """One HTML document that needs no other file."""
    pages = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda n: files(__package__).joinpath(n).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    pngs = {name: png_bytes(figure, dpi=_SCREEN_DPI) for name, figure in figures.items()}
    images = {name: base64.b64encode(png).decode() for name, png in pngs.items()}
    return pages.get_template(template).render(images=images, **values)


def as_csv(table: pd.DataFrame) -> str:
    """A leading apostrophe keeps a label from being taken for a formula."""
    labels = {
        column: table[column].map(lambda name: "'" * bool(_FORMULA.match(name)) + name)
        for column in ("on", "by", "condition", "film")
        if column in table
    }
    return table.assign(**labels).to_csv(index=False, lineterminator="\n")


def as_vectors(figures: Mapping[str, Figure]) -> dict[str, bytes]:
    """SVG and PDF, with text that can be edited, and the same bytes each time."""
    settings: dict[Any, Any] = {"svg.hashsalt": "", "svg.fonttype": "none", "pdf.fonttype": 42}
    contents = {}
    with styled(), matplotlib.rc_context(settings):
        for name, figure in figures.items():
            for kind, date in ("svg", "Date"), ("pdf", "CreationDate"):
                figure.savefig(file := io.BytesIO(), format=kind, dpi=300, metadata={date: None})
                contents[f"{name}.{kind}"] = file.getvalue()
    return contents


def write_folder(
    folder: Path, contents: Mapping[str, str | bytes | Saved], summary: Mapping[str, object]
) -> None:
    """Write the `contents` and summary.json, so that old results go only once all are whole."""
    contents = {**contents, "summary.json": json.dumps(summary, indent=2, allow_nan=False) + "\n"}
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(".partial", ".", folder) as staging:
        for name, content in contents.items():
            if not isinstance(content, str | bytes):
                content.save(Path(staging, name))
                continue
            with atomic_write(Path(staging, name)) as file:
                file.write(
                    content.encode(errors="replace") if isinstance(content, str) else content
                )
        # The summary is first out and last in, so it vouches for all. It lists its own figures.
        for name in _figures_listed(folder / "summary.json"):
            (folder / name).unlink(missing_ok=True)
        (folder / "summary.json").unlink(missing_ok=True)
        for name in contents:
            Path(staging, name).replace(folder / name)


def _figures_listed(summary: Path) -> list[str]:
    try:
        names = json.loads(summary.read_bytes())["figures"]
        return [name for name in names if re.fullmatch(VECTOR_FILES, name)]
    except (OSError, ValueError, KeyError, TypeError):
        return []
