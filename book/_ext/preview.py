"""With ``$KSLIT_PREVIEW`` set, build the book from the notebooks' stored outputs."""

import json
import os
import sys
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.config import Config

sys.path.append(str(Path(__file__).parents[2] / "notebooks"))
from bookkit.page import FOR_THE_BOOK, for_the_book  # noqa: E402

NOTICE = "A preview, from stored outputs. <code>make book</code> computes them, and adds sliders."


def execute_nothing(app: Sphinx, config: Config) -> None:
    config.nb_execution_mode = "off"
    config.html_theme_options["announcement"] = NOTICE


def restore_figures(app: Sphinx, name: str, source: list[str]) -> None:
    """A stored figure or table suits Jupyter, and carries the markup that the book needs."""
    if not str(app.env.doc2path(name)).endswith(".ipynb"):
        return
    notebook = json.loads(source[0])
    for cell in notebook["cells"]:
        for output in cell.get("outputs", ()):
            if (markup := output.get("metadata", {}).get(FOR_THE_BOOK)) is not None:
                output["data"] = for_the_book(markup, output["data"])
    source[0] = json.dumps(notebook)


def setup(app: Sphinx) -> dict[str, bool]:
    if os.environ.get("KSLIT_PREVIEW"):
        app.connect("config-inited", execute_nothing, priority=900)
        app.connect("source-read", restore_figures)
    return {"parallel_read_safe": True}
