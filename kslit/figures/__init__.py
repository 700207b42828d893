"""Figures for the book and the report, all drawn in the style of `kslit.figures.style`."""
