import base64
import datetime
import io

import numpy as np
import pytest
from bs4 import BeautifulSoup

import kslit
from bookkit import page
from bookkit.widgets import upload

HOSTILE_NAME = '"><img src=x onerror=alert(1)>.csv'


def walkers_csv(seed=0):
    random = np.random.default_rng(seed)
    walks = 10 * random.random((20, 2)) + 0.1 * random.normal(size=(30, 20, 2)).cumsum(axis=0)
    rows = [f"{i},{frame},{x},{y}" for frame, at in enumerate(walks) for i, (x, y) in enumerate(at)]
    return "\n".join(["track,frame,x,y", *rows, ""]).encode()


def as_uploads(files):
    """What the browser sends."""
    details = {"type": "", "last_modified": datetime.datetime.now(datetime.UTC)}
    return [
        {"name": name, "size": len(content), "content": memoryview(content), **details}
        for name, content in files.items()
    ]


def report_in(widget):
    (frame,) = BeautifulSoup(widget.value, "html.parser").find_all()
    assert frame.name == "iframe" and not frame["sandbox"]
    return BeautifulSoup(frame["srcdoc"], "html.parser")


def fact(report, label):
    return report.find("th", string=label).find_next("td").text.strip()


@pytest.fixture
def displayed(monkeypatch):
    outputs = []
    for module in page, upload:
        monkeypatch.setattr(module, "display", lambda output, **_: outputs.append(output))
    return outputs


@pytest.fixture
def controls(displayed, monkeypatch):
    monkeypatch.setenv("KSLIT_DISPLAY", "live")
    upload.upload_tracks()
    return displayed[0].children


def test_report_follows_the_files_and_the_options(controls):
    dt, *_, scaling, _, files, status, _, report = controls
    scaling.value = "sum"
    assert (status.value, report.value) == ("", "")
    files.value = as_uploads({"monday.csv": walkers_csv(0), "tuesday.csv": walkers_csv(1)})
    first = report_in(report)
    assert "monday.csv, tuesday.csv" in first.title.text and "Forces add up" in first.text
    dt.value = "0.25"
    diffusion = [
        float(fact(r, "Diffusion constant").split()[0]) for r in (first, report_in(report))
    ]
    np.testing.assert_allclose(diffusion, [0.1**2 / 2, 0.1**2 / 2 / 0.25], rtol=0.1)


@pytest.mark.usefixtures("no_pictures")
def test_a_large_upload_that_never_arrives_takes_the_old_report_down(controls):
    dt, *_, files, status, _, report = controls
    files.value = as_uploads({"small.csv": walkers_csv()})
    status.announced = [{"name": "large.csv", "size": 11 * 2**20}]
    dt.value = "2"
    assert report.value == "" and "large.csv (11 MiB)" in status.value
    files.value = as_uploads({"other.csv": walkers_csv(1)})
    assert status.value == "" and "other.csv" in report_in(report).title.text


@pytest.mark.usefixtures("no_pictures")
def test_users_text_stays_text(controls):
    dt, *_, files, status, _, report = controls
    files.value = as_uploads({HOSTILE_NAME: walkers_csv()})
    shown = report_in(report)
    assert HOSTILE_NAME in shown.title.text and not shown.select("[onerror]")

    files.value = as_uploads({HOSTILE_NAME: b""})
    message = BeautifulSoup(status.value, "html.parser")
    assert HOSTILE_NAME in message.text and "empty" in message.text and not message.find_all()
    assert report.value == ""

    dt.value = "<b>fast</b>"
    message = BeautifulSoup(status.value, "html.parser")
    assert "time per frame must be a number" in message.text and not message.find_all()


@pytest.mark.parametrize("audience", ["book", "stored"])
def test_without_a_kernel_it_says_so_and_shows_the_example(displayed, monkeypatch, audience):
    monkeypatch.setenv("KSLIT_DISPLAY", audience)
    tracks = kslit.read_tracks(walkers_csv(), dt=1.0)
    upload.upload_tracks(tracks, kslit.learn(tracks))
    note, picture = displayed
    assert "needs JupyterLab" in note["text/markdown"]
    if audience == "book":
        assert "data:image/png;base64,iVBOR" in picture["text/markdown"]
        assert ":alt: 'The example''s force" in picture["text/markdown"]
    else:
        assert picture["image/png"]
    with pytest.raises(ValueError, match="needs an example"):
        upload.upload_tracks()


@pytest.mark.usefixtures("no_pictures")
def test_advice_names_the_screen_and_the_results_can_be_downloaded(controls):
    _, _, scale, _, columns, *_, files, status, downloads, _ = controls
    files.value = as_uploads({"a.csv": walkers_csv().replace(b"track", b"who")})
    assert status.value.startswith("a.csv: ") and "“track=NAME” under “columns”" in status.value
    scale.value, columns.value = "2, 2", "track=who"
    links = {a["download"]: a["href"] for a in BeautifulSoup(downloads.value, "html.parser")("a")}
    assert {"profile.csv", "summary.json", "fit.npz"} <= set(links)
    fit = kslit.Fit.load(io.BytesIO(base64.b64decode(links["fit.npz"].partition(",")[2])))
    assert fit.diffusion == pytest.approx(0.2**2 / 2, rel=0.1)
