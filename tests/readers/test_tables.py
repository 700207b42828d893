"""Tables as people save them: the same result, or an error that names the cause."""

import gzip

import numpy as np
import pandas as pd
import pytest

import kslit
from kslit._readers import content

HEADER = "track,frame,x,y\n"
ROWS = "1,0,1.5,2.25\n1,1,1200.5,2.5\n2,0,-3.125,4.0\n2,1,3.5,4.75\n"
CLEAN = HEADER + ROWS
EXPECTED = [[1.5, 2.25], [-3.125, 4.0], [1200.5, 2.5], [3.5, 4.75]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.upper(),
        CLEAN.strip(),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n  \n,,,\n"),
        CLEAN.replace(",", " , "),
        "# " + CLEAN.replace(",", "   "),
        CLEAN.replace("-", "\N{MINUS SIGN}"),
        CLEAN.replace("1200.5", '"1,200.5"'),
        CLEAN.replace("\n2,0", "\n# second cell\n2.0,0"),
        EUROPEAN,
        EUROPEAN.replace("1200", "1.200"),
        EUROPEAN.replace("1200", "1\N{NO-BREAK SPACE}200"),
        'Cells, 5" dish\nsep=,\n\n' + CLEAN,
        f"```csv\n{CLEAN}```\n",
        HEADER + ",,µm,µm\n" + ROWS,
        HEADER + "-,-,-,-\n" + ROWS,
        "Track ID,Frame No.,X (um),pos_y_um\n" + ROWS,
        CLEAN.replace("\n1,", "\na,").replace("\n2,", "\nb,"),
    ],
)
def test_harmless_differences(read, text):
    tracks = read(text)
    np.testing.assert_array_equal(tracks.positions, EXPECTED)
    assert (tracks.sources[0]["rows"], tracks.sources[0]["tracks"]) == (4, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (HEADER, "no data rows"),
        (ROWS, "no header"),
        ("\x89PNG\0\0\0\r", "binary"),
        (CLEAN[:-6], "line 5 .* truncated"),
        (CLEAN.replace(".", ","), "line 2 has 6 fields"),
        (CLEAN.replace("1.5", "about 1.5"), "line 2: column 'x' is 'about 1.5'"),
        (CLEAN.replace("1200.5", '"1,200"'), "decimals or thousands"),
        (EUROPEAN.replace("1200,5", "1.200"), "decimals or thousands"),
        (CLEAN.replace("2.5", '"2.5'), "truncated"),
        (CLEAN.replace("track", "who"), "no track column"),
        (CLEAN.replace("y", "X"), "could each be x"),
        (CLEAN.replace("x,y", "x [um],y [nm]"), "different units"),
        (CLEAN.replace("1,1,", "1,0.5,"), "must be whole"),
        (HEADER + "1,0,1,\n1,1,2,\n", "'y' has no values"),
        (HEADER + "1,0,1,1\n2,1,2,2\n", "no track has detections in two frames"),
        (CLEAN + ROWS.replace(".", "1."), "run=NAME"),
    ],
)
def test_errors_name_the_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_missing_value_leaves_three_decimals_unambiguous(read):
    text = "track;frame;x\n1;0;1,200\n1;1;1,250\n1;2;#N/A\n"
    assert read(text).positions.ravel().tolist() == [1.2, 1.25]


@pytest.mark.parametrize(
    ("encoding", "label"),
    [("utf-8", "Tβ"), ("utf-8", "À"), ("cp1252", "é"), ("cp1252", "Š€"), ("utf-16-le", "細胞")],
)
def test_labels_and_units_survive_their_encoding(read, encoding, label):
    text = "track,frame,x (µm),y (µm),species\n" + ROWS.replace("\n", f",{label}\n")
    tracks = read(text.encode(encoding))
    assert (set(tracks.species), tracks.length_unit) == ({label}, "µm")


def test_truncated_utf16_is_refused(read):
    with pytest.raises(ValueError, match="truncated"):
        read(CLEAN.encode("utf-16")[:-1])


def test_columns_can_be_named_or_ignored(read):
    text = "who,when,u,v\n" + ROWS
    names = {"track": "WHO", "frame": "when", "x": "u", "y": "v"}
    np.testing.assert_array_equal(read(text, columns=names).positions, EXPECTED)
    assert read(CLEAN, columns={"y": ""}).dim == 1
    with pytest.raises(ValueError, match="no column named 'depth'"):
        read(CLEAN, columns={"z": "depth"})


def test_rows_set_aside_are_counted_and_announced():
    text = CLEAN + "3,0,,1\n3,1,#DIV/0!,1\n3,2,inf,1\n3,,1,1\n2,1,3.5,4.75\n"
    with pytest.warns(UserWarning) as caught:
        tracks = kslit.read_tracks(text.encode(), dt=1)
    assert len(caught) == 3
    assert tracks.sources[0]["rows"] == 9
    assert list(tracks.sources[0]["set_aside"].values()) == [3, 1, 1]
    np.testing.assert_array_equal(tracks.positions, EXPECTED)


def test_no_step_touches_a_track_seen_twice_in_a_frame(read):
    tracks = read("track,frame,x\n" + "".join(f"7,{k},{k}\n" for k in range(5)) + "7,2,9\n,2,8\n")
    pieces = sorted(tracks.positions[tracks.track == k, 0].tolist() for k in set(tracks.track))
    assert pieces == [[0, 1], [2], [3, 4], [8], [9]]
    assert [tracks.sources[0][key] for key in ("tracks", "repeated", "untracked")] == [1, 1, 1]


def walkers(frames=30, count=5):
    generator = np.random.default_rng(1)
    frame, track = np.indices((frames, count)).reshape(2, -1)
    x, y = generator.normal(0, 0.1, (2, frames, count)).cumsum(axis=1).reshape(2, -1)
    return pd.DataFrame({"track": track, "frame": frame, "x": x, "y": y})


@pytest.mark.parametrize("dropped", [[], ["frame"]])
def test_jitter_does_not_split_frames(read, dropped):
    table = walkers()
    table["time"] = 2 * table.frame + np.random.default_rng(2).normal(0, 0.02, len(table))
    tracks = read(table.drop(columns=dropped))
    np.testing.assert_allclose(np.unique(tracks.times), 2 * np.arange(30), atol=0.05)
    assert tracks.sources[0]["dt"] == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("dropped", [[], ["frame"]])
def test_uneven_times_are_kept(read, dropped):
    table = walkers()
    table["time"] = 1.3**table.frame
    np.testing.assert_allclose(read(table.drop(columns=dropped)).times, table.time)


def test_clock_times_become_seconds(read):
    table = walkers()
    table["time"] = [f"00:{minute:02}:00" for minute in table.pop("frame")]
    [summary] = read(table.to_csv()).sources
    assert (summary["dt"], summary["units"]["time"]) == (60, "s")


def test_unsynchronised_tracks_are_refused(read):
    table = walkers()
    table["time"] = table.pop("frame") + table.track / 5
    with pytest.raises(ValueError, match="different times"):
        read(table)


def test_an_undeclared_periodic_box_is_noticed(read):
    free = walkers()
    wrapped = free.assign(x=free.x % 5, y=free.y % 5)
    assert "periodic box" in read(wrapped, dt=1).sources[0]["warnings"][0]
    assert "periodic box" in read(wrapped, dt=1, box=8).sources[0]["warnings"][0]
    assert read(wrapped, dt=1, box=5).sources[0]["warnings"] == []
    assert read(free, dt=1).sources[0]["warnings"] == []


def test_files_and_run_columns_are_runs(read):
    two_runs = pd.concat([walkers().assign(run=name) for name in "ab"])
    tracks = read([two_runs, CLEAN.encode()])
    assert np.bincount(tracks.run).tolist() == [150, 150, 4]
    assert [source["tracks"] for source in tracks.sources] == [10, 2]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (walkers().drop(columns="y"), "dimension"),
        (walkers().rename(columns={"frame": "time"}), "time unit"),
        (walkers().rename(columns={"x": "x_nm"}), "length unit"),
    ],
)
def test_files_must_agree(read, other, message):
    with pytest.raises(ValueError, match=f"differ in {message}"):
        read([walkers().rename(columns={"x": "x_um"}), other])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_applies_after_decompression(read, monkeypatch, pack):
    monkeypatch.setattr(content, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="limit of 1,000 bytes"):
        read(pack((HEADER + 100 * ROWS).encode()))
