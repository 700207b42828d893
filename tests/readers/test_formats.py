"""One known set of tracks, written in every format, reads back the same."""

import gzip
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import kslit

DT, SIDE, LOW = 0.5, 8.0, -2.0
POSITIONS = np.random.default_rng(0).uniform(-1, 5, (6, 4, 2)).round(4)
FRAME, TRACK = np.indices(POSITIONS.shape[:2]).reshape(2, -1)
FULL = pd.DataFrame(
    {"track": TRACK, "frame": FRAME, "x": POSITIONS[..., 0].ravel(), "y": POSITIONS[..., 1].ravel()}
)
# A late start, two gaps and an early end, in no particular order.
RAGGED = FULL.drop([3, 9, 14, 20]).sample(frac=1, random_state=0)


def lines(table, template):
    return "".join(template.format(**row) + "\n" for row in table.to_dict("records"))


def timed(table):
    return table.assign(time=table.frame * DT)


def tidy(table):
    return timed(table).to_csv(index=False)


def times_only(table):
    return timed(table).drop(columns="frame").to_csv(index=False, sep="\t")


def trackpy(table):
    return "y,x,wtd_x,frame,particle\n" + lines(table, "{y},{x},9,{frame}.000,{track}")


def imagej(table):
    rows = lines(table.assign(frame=table.frame + 1), "{track},{frame},{x},{y},-1")
    return ("Track n°,Slice n°,X,Y,Distance\n" + rows).encode("latin-1")


def imaris(table):
    return (
        "\nPosition\n====================\n"
        "Position X,Position Y,Position Z,Unit,Category,Collection,Time,Parent,ID,\n"
    ) + lines(table, "{x},{y},1.0,um,Spot,Position,{frame},{track},{frame}{track},")


def trackmate_csv(table):
    return (
        "LABEL,ID,TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME\n"
        + 2 * "Label,Spot ID,Track ID,X,Y,Z,T,Frame\n"
        + ",,,(micron),(micron),(micron),(sec),\n"
    ) + lines(timed(table), "ID1,{frame}{track},{track},{x},{y},0.0,{time},{frame}")


def particles(table):
    detection = '<detection t="{frame}" x="{x}" y="{y}" z="0"/>'
    return "".join(f"<particle>{lines(t, detection)}</particle>" for _, t in table.groupby("track"))


def tracks_xml(table):
    settings = f'nTracks="99" frameInterval="{DT}" spaceUnits="um" timeUnits="sec"'
    return f"<Tracks {settings}>{particles(table)}</Tracks>"


def isbi_xml(table):
    return f"<root><TrackContestISBI2012>{particles(table)}</TrackContestISBI2012></root>"


def model_xml(table):
    table = timed(table).sort_values(["track", "frame"]).assign(id=range(len(table)))
    spot = '<Spot ID="{id}" FRAME="{frame}" POSITION_T="{time}" POSITION_X="{x}" POSITION_Y="{y}"/>'
    edge = '<Edge SPOT_SOURCE_ID="{id}" SPOT_TARGET_ID="{before}"/>'
    links = "".join(
        f'<Track TRACK_ID="{k}">{lines(t.assign(before=t.id - 1)[1:], edge)}</Track>'
        for k, t in table.groupby("track")
    )
    return f"<TrackMate><Model>{lines(table, spot)}{links}</Model></TrackMate>"


def dump(table, names="id type x y", row="{track} 1 {x} {y}"):
    return "".join(
        f"ITEM: TIMESTEP\n{25 * frame}\nITEM: NUMBER OF ATOMS\n{len(atoms)}\n"
        f"ITEM: BOX BOUNDS pp pp pp\n{LOW} {LOW + SIDE}\n{LOW} {LOW + SIDE}\n-0.5 0.5\n"
        f"ITEM: ATOMS {names}\n{lines(atoms, row)}"
        for frame, atoms in table.groupby("frame")
    )


def scaled_dump(table):
    scaled = table.assign(x=(table.x - LOW) / SIDE, y=(table.y - LOW) / SIDE)
    return dump(scaled, "id xs ys zs", "{track} {x} {y} 0.5")


def image_dump(table):
    return dump(table.assign(x=table.x - SIDE), "x yu ix iy id", "{x} {y} 1 3 {track}")


def timed_dump(table):
    def with_time(found):
        return f"ITEM: TIME\n{int(found[1]) / 25 * DT}\n{found[0]}"

    return "ITEM: UNITS\nmicro\n" + re.sub(r"ITEM: TIMESTEP\n(\d+)", with_time, dump(table))


def extended_xyz(table):
    return "".join(
        f'{len(atoms)}\nLattice="{SIDE} 0 0 0 {SIDE} 0 0 0 1" Time={frame * DT} '
        f"Properties=id:I:1:species:S:1:pos:R:3\n{lines(atoms, '{track} He {x} {y} 0')}"
        for frame, atoms in table.groupby("frame")
    )


def workbook(table):
    with pd.ExcelWriter(file := io.BytesIO(), engine="openpyxl") as book:
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="About")
        timed(table).to_excel(book, sheet_name="Tracks", startrow=2, startcol=1, index=False)
    return file.getvalue()


def plain_npz(table):
    positions = np.full_like(POSITIONS, np.nan)
    positions[table.frame, table.track] = table[["x", "y"]]
    np.savez(file := io.BytesIO(), positions=positions, times=DT * np.arange(len(positions)))
    return file.getvalue()


def indexed_dataframe(table):
    return timed(table).set_index(["track", "frame"])


WRITERS = [
    (tidy, "table", DT),
    (times_only, "table", DT),
    (trackpy, "trackpy", None),
    (imagej, "imagej-manual-tracking", None),
    (imaris, "imaris", None),
    (trackmate_csv, "trackmate-csv", DT),
    (tracks_xml, "trackmate-tracks-xml", DT),
    (isbi_xml, "isbi-xml", None),
    (model_xml, "trackmate-xml", DT),
    (dump, "lammps-dump", None),
    (scaled_dump, "lammps-dump", None),
    (image_dump, "lammps-dump", None),
    (timed_dump, "lammps-dump", DT),
    (extended_xyz, "extended-xyz", DT),
    (workbook, "table", DT),
    (plain_npz, "numpy", DT),
    (indexed_dataframe, "table", DT),
]


def assert_holds(tracks, table, dt=DT):
    expected = table.sort_values(["frame", "track"])
    np.testing.assert_allclose(tracks.positions, expected[["x", "y"]], atol=1e-12)
    np.testing.assert_allclose(tracks.times - tracks.times[0], expected.frame * dt)
    np.testing.assert_array_equal(tracks.track, expected.track)


@pytest.mark.parametrize(("write", "name", "dt"), WRITERS)
def test_every_format_gives_the_same_tracks(read, write, name, dt):
    tracks = read(write(RAGGED))
    [summary] = tracks.sources
    assert_holds(tracks, RAGGED, dt or 1)
    assert (summary["format"], summary["dt"]) == (name, dt)
    assert (summary["tracks"], summary["frames"], summary["dim"]) == (4, 6, 2)
    assert summary["rows"] - sum(summary["set_aside"].values()) == len(RAGGED)
    assert (tracks.time_unit == "frame") == (dt is None)


@pytest.mark.parametrize("write", [write for write, _, _ in WRITERS])
def test_dt_is_per_frame_and_a_missing_frame_is_a_gap(read, write):
    table = RAGGED[RAGGED.frame != 2]
    assert_holds(read(write(table), dt=3), table, 3)


@pytest.mark.parametrize("write", [tidy, model_xml, dump, extended_xyz])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_encoding_line_ends_and_gzip_change_nothing(read, write, encoding):
    content = write(RAGGED).replace("\n", "\r\n").encode(encoding)
    assert_holds(read(io.BytesIO(gzip.compress(content)), dt=DT), RAGGED)


@pytest.mark.parametrize("write", [model_xml, tracks_xml, dump, extended_xyz, workbook, plain_npz])
@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_truncated_files_are_refused(read, write, compress):
    content = write(RAGGED)
    content = compress(content.encode() if isinstance(content, str) else content)
    with pytest.raises(ValueError, match="truncated"):
        read(content[:-12])


def test_plain_xyz_is_identified_by_order(read):
    text = "".join(f"4\n\n{lines(t, 'He {x} {y} 0')}\n" for _, t in FULL.groupby("frame"))
    assert_holds(read(text), FULL, 1)
    with pytest.raises(ValueError, match="number of atoms changes"):
        read(text + "1\n\nHe 0 0 0\n")


def test_saved_records(read, tmp_path):
    data = kslit.Trajectories(POSITIONS[None], DT * np.arange(6), box=(SIDE, np.inf))
    for record in (data, data.to_tracks()):
        record.save(tmp_path / "data.npz")
        tracks = read(tmp_path / "data.npz")
        assert_holds(tracks, FULL)
        assert tracks.box == (SIDE, np.inf)


@pytest.mark.parametrize("write", [dump, scaled_dump, extended_xyz])
def test_box_comes_from_the_file_unless_given(read, write):
    assert read(write(FULL)).box == (SIDE, SIDE)
    assert read(write(FULL), box=(9, np.inf)).box == (9, np.inf)
    assert read(write(FULL), box=np.inf).box is None


@pytest.mark.parametrize(
    ("write", "units"),
    [(trackmate_csv, ("µm", "s")), (imaris, ("µm", "frame")), (timed_dump, ("µm", "µs"))],
)
def test_units(read, write, units):
    tracks = read(write(FULL))
    assert (tracks.length_unit, tracks.time_unit) == units


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (extended_xyz(FULL).replace(f'"{SIDE} 0 0 0', f'"{SIDE} 0 0 1'), "sheared"),
        (
            re.sub(r"(?m)^(-\S+ \S+)$", r"\1 0.3", dump(FULL)).replace("NDS", "NDS xy xz yz"),
            "sheared",
        ),
        (dump(FULL).replace("-2.0 6.0", "-2.0 7.0", 1), "changes size"),
        (dump(FULL, "type x y", "1 {x} {y}"), "no id column"),
        ('<!DOCTYPE t [<!ENTITY a "1">]>' + tracks_xml(FULL), "entities"),
        (tracks_xml(FULL).replace('z="0"', 'z="deep"'), "z='deep'"),
        ("<html><body>Not found</body></html>", "no TrackMate"),
    ],
    ids=lambda value: value[:20],
)
def test_unsupported_files_name_the_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_daughters_get_new_labels_and_untracked_spots_remain(read):
    frames = {0: 0, 1: 1, 2: 2, 3: 2, 4: 3, 5: 3, 6: 1, 7: 1}
    spots = "".join(
        f'<Spot ID="{k}" FRAME="{frame}" POSITION_X="{k}" POSITION_Y="0" VISIBILITY="{k < 7:d}"/>'
        for k, frame in frames.items()
    )
    edges = "".join(
        f'<Edge SPOT_SOURCE_ID="{a}" SPOT_TARGET_ID="{b}"/>'
        for a, b in [(0, 1), (1, 2), (1, 3), (2, 4), (3, 5)]
    )
    tracks = read(f'<TrackMate>{spots}<Track TRACK_ID="0">{edges}</Track></TrackMate>')
    branches = sorted(tracks.positions[tracks.track == k, 0].tolist() for k in set(tracks.track))
    assert branches == [[0, 1], [2, 4], [3, 5], [6]]
    [summary] = tracks.sources
    assert (summary["tracks"], summary["untracked"]) == (1, 1)
    assert summary["set_aside"] == {"hidden by a TrackMate filter": 1}


def test_several_sheets_with_tracks_need_a_choice(read):
    with pd.ExcelWriter(file := io.BytesIO(), engine="openpyxl") as book:
        FULL.to_excel(book, sheet_name="first")
        RAGGED.to_excel(book, sheet_name="second")
    with pytest.raises(ValueError, match="--sheet"):
        read(file.getvalue())
    assert_holds(read(file.getvalue(), sheet="second"), RAGGED, 1)


def test_a_stray_far_cell_is_refused_before_the_sheet_is_loaded(read):
    with pd.ExcelWriter(file := io.BytesIO(), engine="openpyxl") as book:
        FULL.to_excel(book)
        book.sheets["Sheet1"]["XFD1000000"] = "note"
    with pytest.raises(ValueError, match="XFD1000000"):
        read(file.getvalue())


def test_a_stray_far_cell_is_refused_in_a_sheet_that_declares_no_extent(read):
    with pd.ExcelWriter(file := io.BytesIO(), engine="openpyxl") as book:
        FULL.to_excel(book)
        book.sheets["Sheet1"]["XFD1000000"] = "note"
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(bare := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<dimension [^>]*>", b"", old.read(name)))
    with pytest.raises(ValueError, match="XFD1000000"):
        read(bare.getvalue())


def test_a_box_that_changes_is_refused_in_the_files_of_several_processors(read):
    halves = [FULL[FULL.track % 2 == k] for k in (0, 1)]
    files = [dump(half).replace("-2.0 6.0", "-2.0 7.0", 1).encode() for half in halves]
    with pytest.raises(ValueError, match="changes size"):
        read(files)
    assert_holds(read(files, box=SIDE), FULL, 1)
