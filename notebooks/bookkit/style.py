"""The colours and the figure of the package's report, which the chapters share."""

from kslit._figures.style import (
    BLACK,
    BLUE,
    DENSITY,
    ESTIMATE,
    GREEN,
    ORANGE,
    PALETTE,
    PAPER,
    PURPLE,
    SKY,
    TRUTH,
    VERMILION,
    new_figure,
    png_bytes,
    styled,
)

__all__ = [
    "BLACK",
    "BLUE",
    "DENSITY",
    "ESTIMATE",
    "GREEN",
    "ORANGE",
    "PALETTE",
    "PAPER",
    "PURPLE",
    "SKY",
    "TRUTH",
    "VERMILION",
    "new_figure",
    "png_bytes",
    "styled",
]
