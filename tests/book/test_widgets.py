import base64
import io
import json

import pytest
from bs4 import BeautifulSoup
from PIL import Image

from bookkit import page
from bookkit.widgets import Slider, _explore, explore
from kslit._figures.style import new_figure

SLIDERS = {
    "width": Slider("width <in>", [1, 2], 2, live_values=[1, 2, 3]),
    "height": Slider("height", [1.0, 2.0, 3.0], 1.0),
}


def draw(width, height):
    """A figure whose size gives away the values that it was drawn for."""
    if width == 3:
        raise ValueError("too wide")
    figure, axes = new_figure(size=(width, height))
    axes.set_axis_off()
    return figure


def values_of(png):
    image = Image.open(io.BytesIO(base64.b64decode(png) if isinstance(png, str) else png))
    return image.width / _explore.FRAME_DPI, image.height / _explore.FRAME_DPI


@pytest.fixture
def displayed(monkeypatch):
    outputs = []
    for module in page, _explore:
        monkeypatch.setattr(module, "display", lambda output, **_: outputs.append(output))
    return outputs


def test_book_embeds_every_frame_in_row_major_order(displayed, monkeypatch):
    monkeypatch.setenv("KSLIT_DISPLAY", "book")
    explore(draw, alt='A "blank" page', **SLIDERS)
    html = BeautifulSoup(displayed[0]["text/html"], "html.parser")
    frames = [values_of(frame) for frame in json.loads(html.script.string)]
    assert frames == [(1, 1), (1, 2), (1, 3), (2, 1), (2, 2), (2, 3)]
    assert values_of(html.img["src"].split(",")[1]) == (2, 1)
    assert [(each["value"], each["max"]) for each in html("input")] == [("1", "1"), ("0", "2")]
    assert (html.img["alt"], html.span.string) == ('A "blank" page', "width <in>")


def test_stored_notebook_holds_the_starting_frame_alone(displayed, monkeypatch):
    monkeypatch.setenv("KSLIT_DISPLAY", "stored")
    explore(draw, alt="A blank page", **SLIDERS)
    bundle, note = displayed
    assert "a still" in note["text/markdown"]
    assert set(bundle) == {"image/png", "text/plain"}
    assert values_of(bundle["image/png"]) == (2, 1)


def test_live_widget_redraws_and_reports_a_failure(displayed, monkeypatch):
    monkeypatch.delenv("KSLIT_DISPLAY", raising=False)
    explore(draw, alt="A blank page", **SLIDERS)
    width, height, picture, status = displayed[0].children
    height.value = 3.0
    assert values_of(picture.value) == (2, 3)
    width.value = 3
    assert status.value == "ValueError: too wide"
    width.value = 1
    assert (values_of(picture.value), status.value) == ((1, 3), "")


@pytest.mark.parametrize("values, live", [([1], None), ([2, 3], None), ([1, 2], [2, 3])])
def test_slider_needs_a_choice_that_includes_its_start(values, live):
    with pytest.raises(ValueError, match="two values or more"):
        Slider("n", values, 1, live)


def test_unknown_display_is_refused(monkeypatch):
    monkeypatch.setenv("KSLIT_DISPLAY", "paper")
    with pytest.raises(ValueError, match="KSLIT_DISPLAY"):
        explore(draw, alt="A blank page", **SLIDERS)
