"""The one look shared by the book and the report, without pyplot's global state."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from PIL import Image

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLACK = "#000000"
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK)

TRUTH = BLACK
ESTIMATE = BLUE
PAPER = VERMILION
DENSITY = "#DDDDDD"
DPI = 110

RC: dict[Any, Any] = {
    # Opaque white keeps the labels legible on a dark page.
    "figure.facecolor": "white",
    "axes.facecolor": "white",
    "savefig.facecolor": "white",
    "savefig.transparent": False,
    "figure.dpi": DPI,
    "font.size": 11,
    "axes.titlesize": 11,
    "axes.labelsize": 11,
    "xtick.labelsize": 10,
    "ytick.labelsize": 10,
    "legend.fontsize": 10,
    "legend.frameon": False,
    "lines.linewidth": 1.8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "axes.prop_cycle": cycler(color=PALETTE),
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply `RC` inside a ``with`` block, or to a drawing function as ``@styled()``.

    A user's own settings, such as ``text.usetex``, have no effect there.
    Legends, lines and twin axes take their look when they are added, so draw inside it.
    """
    with matplotlib.style.context(["default", RC]):
        yield


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **options: Any
) -> tuple[Figure, Any]:
    """Make a figure with a grid of axes.

    Parameters
    ----------
    rows, columns : int
    size : (width, height), optional
        In inches. The default fits the book's text column.
    **options
        Passed to `matplotlib.figure.Figure.subplots`, such as ``sharex=True``.

    Returns
    -------
    figure : Figure
    axes : Axes, or an array of them when there are several
    """
    size = size or (6.0 if columns == 1 else 8.4, 0.4 + 3.0 * rows)
    with styled():
        figure = Figure(figsize=size, layout="constrained")
        FigureCanvasAgg(figure)
        return figure, figure.subplots(rows, columns, **options)


def png_bytes(figure: Figure, *, dpi: float = DPI, colours: int = 128) -> bytes:
    """Render `figure` as a PNG with a palette of at most `colours`, which keeps it small."""
    canvas = FigureCanvasAgg(figure)
    figure.set_dpi(dpi)
    with styled():
        canvas.draw()  # `savefig` would draw twice
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    # Maximum coverage keeps the white exact and does not give up the colour of a thin line.
    reduced = image.quantize(
        colours, Image.Quantize.MAXCOVERAGE, kmeans=1, dither=Image.Dither.NONE
    )
    file = io.BytesIO()
    reduced.save(file, format="png", optimize=True)
    return file.getvalue()
