"""Exports of real trackers and simulators, which are not distributed with the project."""

from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[3] / "shared" / "tracks"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="the third-party files are absent")


@pytest.mark.parametrize(
    ("name", "counts", "details", "warning"),
    [
        ("trackmate7_spots.csv", (7730, 580, 34, 2), {"constant_axes": ["z"]}, ""),
        ("trackmate_model_ecoli.xml", (526, 3, 23, 2), {"dt": 5}, "71 spots"),
        ("trackpy_t98g_cells.csv", (2641, 105, 37, 2), {"dt": None}, "per frame"),
        ("imagej_manual_tracking.csv", (12577, 38, 500, 2), {"repeated": 21}, "21 rows"),
        ("imaris_neutrophil_swarm.xls", (3482, 151, 220, 2), {"dt": None}, "per frame"),
        ("lammps_bd_magnetic.lammpstrj", (6307, 7, 901, 3), {"box": [20, 20, None]}, "per frame"),
        ("helium_lj.xyz", (49625, 125, 397, 3), {"box": None}, "periodic box"),
    ],
)
def test_counts(read, name, counts, details, warning):
    [summary] = read(FOLDER / name).sources
    assert tuple(summary[key] for key in ("rows", "tracks", "frames", "dim")) == counts
    assert {key: summary[key] for key in details} == details
    said = " ".join(summary["warnings"])
    assert warning in said
    assert ("periodic box" in said) == (warning == "periodic box")
