"""The book's widgets: live in JupyterLab, and precomputed frames on the rendered page."""

from bookkit.widgets._explore import Slider, explore

__all__ = ["Slider", "explore"]
