"""Move each cell tagged ``solution`` into the folded box that precedes it."""

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging


def fold_solutions(app: Sphinx, doctree: nodes.document) -> None:
    for cell in list(doctree.findall(nodes.container)):
        if "tag_solution" not in cell["classes"]:
            continue
        box = cell.previous_sibling()
        if isinstance(box, nodes.admonition) and "dropdown" in box["classes"]:
            cell.parent.remove(cell)
            box.append(cell)
        else:
            message = "a cell tagged 'solution' must follow an admonition of class 'dropdown'"
            logging.getLogger(__name__).warning(message, location=cell)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-read", fold_solutions)
    return {"parallel_read_safe": True}
