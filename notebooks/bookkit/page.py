"""Put figures, tables and computed numbers on a notebook's page."""

import base64
import io
import os
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import matplotlib
from IPython.display import display
from matplotlib.figure import Figure
from PIL import Image

from kslit._data.arguments import one_of
from kslit._figures.style import RC, png_bytes

if TYPE_CHECKING:
    import pandas as pd

FOR_THE_BOOK = "kslit_markup"  # in an output's metadata, so that stored outputs can make a book
_PICTURE = "<picture>"


def audience() -> str:
    """Who reads the outputs: someone at a ``"live"`` kernel, the ``"book"`` or a ``"stored"`` file.

    ``$KSLIT_DISPLAY`` says which. The book build, ``make refresh`` and the tests set it.
    """
    chosen = os.environ.get("KSLIT_DISPLAY") or "live"
    return one_of("KSLIT_DISPLAY", chosen, ("live", "book", "stored"))


def set_up() -> None:
    """Give everything that a notebook draws the book's style."""
    matplotlib.rcParams.update(RC)


def show(figure: Figure | Iterable[Figure], name: str, *, caption: str, alt: str) -> None:
    """Display a figure, or several as a film. The book numbers it, for ``{numref}`name```.

    The caption is Markdown with dollar mathematics. `alt` describes the picture in plain text.
    """
    png = png_bytes(figure) if isinstance(figure, Figure) else animation_bytes(figure)
    caption = _one_line(caption)
    alt = _one_line(alt)
    _picture(png, alt, f":::{{figure}} {_PICTURE}\n:name: {name}\n{_alt(alt)}\n\n{caption}\n:::")
    _display({"text/markdown": caption}, "")


def tabulate(table: "pd.DataFrame", name: str, *, caption: str) -> None:
    """Display a table under its Markdown caption. The book numbers it, for ``{numref}`name```."""
    levels = table.columns.nlevels
    stubs = table.index.nlevels
    caption = _one_line(caption)
    corner = [[""] * stubs] * (levels - 1) + [[name or "" for name in table.index.names]]
    rows = [[*corner[k], *table.columns.get_level_values(k)] for k in range(levels)]
    rows += table.index.to_frame().astype(str).values.tolist()
    for row, values in zip(rows[levels:], table.astype(str).values, strict=True):
        row += list(values)
    cells = "\n".join("* - " + "\n  - ".join(map(_literal, row)) for row in rows)
    options = f":name: {name}\n:header-rows: {levels}\n:stub-columns: {stubs}\n:class: computed"
    _display({"text/markdown": caption}, "")
    bundle = {"text/html": table.to_html(border=0), "text/plain": table.to_string()}
    _display(bundle, f":::{{list-table}} {caption}\n{options}\n\n{cells}\n:::")


def quote(**numbers: str) -> None:
    """Make formatted numbers available to the prose of this page, as ``{glue:text}`name```."""
    from myst_nb import glue

    for name, text in numbers.items():
        glue(name, text, display=False)


def display_picture(png: bytes, alt: str) -> None:
    """Display a PNG, with `alt` as its plain-text form."""
    _picture(png, alt, f":::{{image}} {_PICTURE}\n{_alt(alt)}\n:::")


def for_the_book(markup: str, bundle: dict[str, Any]) -> dict[str, str]:
    """The output that stands in the book for one made for Jupyter."""
    png = "".join(bundle.get("image/png", "")).strip()
    return {"text/markdown": markup.replace(_PICTURE, f"data:image/png;base64,{png}")}


def animation_bytes(figures: Iterable[Figure], milliseconds: int = 150) -> bytes:
    """Render figures of one size as a looping PNG. A viewer that cannot play it shows the first."""
    first, *rest = (Image.open(io.BytesIO(png_bytes(each, dpi=90, colours=32))) for each in figures)
    later = [each.convert("RGB").quantize(palette=first, dither=Image.Dither.NONE) for each in rest]
    out = io.BytesIO()
    pauses = [milliseconds] * len(later) + [10 * milliseconds]
    first.save(out, format="png", save_all=True, append_images=later, duration=pauses)
    return out.getvalue()


def _picture(png: bytes, alt: str, markup: str) -> None:
    bundle = {"image/png": base64.b64encode(png).decode(), "text/plain": alt}
    _display(bundle, markup, {"image/png": {"alt": alt}})


def _display(
    bundle: dict[str, str], markup: str, metadata: dict[str, object] | None = None
) -> None:
    """myst-nb neither numbers an output nor reads its alt text, so the book gets `markup`."""
    if audience() != "book":
        display(bundle, metadata={**(metadata or {}), FOR_THE_BOOK: markup}, raw=True)
    elif markup:
        display(for_the_book(markup, bundle), raw=True)


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _literal(value: object) -> str:
    return re.sub(r"([^\w\s]|_)", lambda m: f"\\{m[0]}" if m[0].isascii() else m[0], str(value))


def _alt(text: str) -> str:
    return ":alt: '" + text.replace("'", "''") + "'"
