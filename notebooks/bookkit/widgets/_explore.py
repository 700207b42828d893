"""Turn one drawing function into a live widget, a static one or a still picture."""

import base64
import itertools
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

from IPython.display import display
from matplotlib.figure import Figure

from bookkit.page import audience, display_picture
from bookkit.style import png_bytes, styled

if TYPE_CHECKING:
    import ipywidgets

Draw = Callable[..., Figure]
FRAME_DPI = 90
FRAME_COLOURS = 32
STILL = "*This is a still. The sliders work after `make book`, and in `make lab`.*"


@dataclass(frozen=True)
class Slider:
    """One argument of a drawing function.

    Attributes
    ----------
    label : str
        Plain text.
    values : sequence of numbers or strings
        The book holds a frame for every combination of its sliders' values, so keep them few.
    start : one of `values`
    live_values : sequence, optional
        A finer choice for JupyterLab, where frames are computed on demand.
    """

    label: str
    values: Sequence[float | str]
    start: float | str
    live_values: Sequence[float | str] | None = None

    def __post_init__(self) -> None:
        for values in self.values, self.live_values or self.values:
            if len(values) < 2 or self.start not in values:
                raise ValueError(f"slider {self.label!r} needs two values or more, start included")


def explore(draw: Draw, *, alt: str, **sliders: Slider) -> None:
    """Display ``draw(**values)`` under one slider for each of its arguments.

    `alt` describes the picture to a reader who cannot see it.
    """
    if audience() == "live":
        display(live_widget(draw, sliders))
    elif audience() == "book":
        display({"text/html": static_widget(draw, sliders, alt)}, raw=True)
    else:
        display_picture(_frame(draw, _starts(sliders)), alt)
        display({"text/markdown": STILL}, raw=True)


def live_widget(draw: Draw, sliders: dict[str, Slider]) -> "ipywidgets.VBox":
    """ipywidgets sliders over a picture that is drawn again when one is released."""
    import ipywidgets

    controls = {
        name: ipywidgets.SelectionSlider(
            options=[(_text(value), value) for value in slider.live_values or slider.values],
            value=slider.start,
            description=slider.label,
            continuous_update=False,
            style={"description_width": "10em"},
            layout={"width": "32em", "max_width": "95%"},
        )
        for name, slider in sliders.items()
    }
    picture = ipywidgets.Image(
        value=_frame(draw, _starts(sliders)), layout={"align_self": "flex-start"}
    )
    status = ipywidgets.Label()

    def redraw(_: object) -> None:
        status.value = "computing…"
        try:
            picture.value = _frame(draw, {name: c.value for name, c in controls.items()})
            status.value = ""
        except Exception as error:  # ipywidgets would send it to a log that nobody has open
            status.value = f"{type(error).__name__}: {error}"

    for control in controls.values():
        control.observe(redraw, "value")
    return ipywidgets.VBox([*controls.values(), picture, status])


def static_widget(draw: Draw, sliders: dict[str, Slider], alt: str) -> str:
    """HTML with range inputs and every frame, for book/_static/widgets.js to switch between."""
    settings = list(itertools.product(*(slider.values for slider in sliders.values())))
    frames = [
        base64.b64encode(_frame(draw, dict(zip(sliders, values, strict=True)))).decode()
        for values in settings
    ]
    first = frames[settings.index(tuple(_starts(sliders).values()))]
    return (
        f'<div class="kslit-widget">{"".join(map(_range_input, sliders.values()))}'
        f'<img alt="{escape(alt)}" src="data:image/png;base64,{first}">'
        f'<script type="application/json">{json.dumps(frames)}</script></div>'
    )


def _range_input(slider: Slider) -> str:
    labels = [_text(value) for value in slider.values]
    start = escape(_text(slider.start))
    return (
        f'<label><span>{escape(slider.label)}</span><input type="range" autocomplete="off" '
        f'min="0" max="{len(labels) - 1}" value="{list(slider.values).index(slider.start)}" '
        f'aria-valuetext="{start}" data-labels="{escape(json.dumps(labels))}">'
        f"<span>{start}</span></label>"
    )


def _starts(sliders: dict[str, Slider]) -> dict[str, float | str]:
    return {name: slider.start for name, slider in sliders.items()}


def _frame(draw: Draw, values: dict[str, float | str]) -> bytes:
    with styled():
        return png_bytes(draw(**values), dpi=FRAME_DPI, colours=FRAME_COLOURS)


def _text(value: float | str) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
