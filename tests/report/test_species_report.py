"""From a file with species to the report, through the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from mixtures import SIDE, bump, mixture

import kslit
from kslit._cli import main
from kslit._report import plots

NAMES = {"a": "<b>$T$ 細胞", "b": "=1+1", "c": "_rare"}
CHASE = {("a", "b"): bump(0.06, 25), ("b", "a"): bump(-0.06, 25)}
MORSE = {("1", "1"): (1.0, 1.2), ("1", "2"): (0.6, 1.4), ("2", "2"): (1.2, 1.0)}


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tracks = mixture(0, CHASE, {"a": 40, "b": 40, "c": 1}, dict.fromkeys("abc", 1), 60).to_tracks()
    columns = {"track": tracks.track, "frame": tracks.times, "type": map(NAMES.get, tracks.species)}
    rows = pd.DataFrame(columns | dict(zip("xy", tracks.positions.T, strict=True)))
    rows[(tracks.species != "c") | (tracks.times < 5)].to_csv("cells.csv", index=False)
    return ["cells.csv", "--box", str(SIDE)]


def test_inspect_counts_each_species(table, capsys):
    assert main(["inspect", *table]) == 0
    assert "=1+1 (40 tracks), _rare (1 track)" in capsys.readouterr().out


@pytest.mark.usefixtures("no_pictures")
def test_a_pooled_fit_only_gains_a_hint(table, capsys):
    assert main(["learn", *table, "--out", "out", "--field", "off"]) == 0
    assert "--by-species" in capsys.readouterr().out
    assert list(pd.read_csv("out/profile.csv")) == ["r", "phi", "lower", "upper", "density"]


def test_the_report_has_every_pair_and_keeps_labels_as_text(table, capsys):
    assert main(["learn", *table, "--out", "out", "--by-species", "--scaling", "sum"]) == 0
    summary = json.loads(Path("out/summary.json").read_text("utf-8"))
    assert summary["species"] == sorted(NAMES.values()) and summary["diffusion"] is None
    found = [(pair["on"], pair["by"]) for pair in summary["pairs"] if pair["attraction"]]
    assert found == [(NAMES["a"], NAMES["b"])]
    printed = capsys.readouterr()
    assert f"“{NAMES['a']}” chases “{NAMES['b']}”" in " ".join(printed.out.split())
    assert "Glyph" not in printed.err

    profiles = pd.read_csv("out/profile.csv")
    assert list(profiles) == ["r", "phi", "lower", "upper", "density", "on", "by"]
    assert set(profiles["on"]) == {NAMES["a"], "'=1+1", "_rare"}
    rows = profiles[(profiles["on"] == NAMES["a"]) & (profiles["by"] == "'=1+1")]
    force = kslit.Fit.load("out/fit.npz").between(NAMES["a"], NAMES["b"])
    np.testing.assert_allclose(rows["phi"], force.profile(rows["r"]), atol=1e-12)

    page = BeautifulSoup(Path("out/report.html").read_text("utf-8"), "html.parser")
    sentences = [item.text for item in page("li")]
    assert not page("b") and all(pair["verdict"] in sentences for pair in summary["pairs"])


def test_by_species_without_labels_names_the_option(table, capsys):
    assert main(["learn", *table, "--columns", "species=", "--by-species", "--out", "out"]) == 1
    assert "--columns species=NAME" in capsys.readouterr().err


@pytest.mark.slow
def test_a_morse_mixture_from_lammps(tmp_path):
    """tests/data/mixture.in made the dump."""
    dump = Path(__file__).parents[1] / "data" / "mixture.lammpstrj.gz"
    options = ["--by-species", "--scaling", "sum", "--dt", "0.005", "--out", str(tmp_path)]
    assert main(["learn", str(dump), *options]) == 0
    fit, tracks = kslit.Fit.load(tmp_path / "fit.npz"), kslit.read_tracks(dump, dt=0.005)
    for force in fit.pairs:
        depth, rest = MORSE[tuple(sorted(force.pair))]
        rho = kslit.pair_density(tracks, 5, between=force.pair)

        def morse(r, depth=depth, rest=rest):
            return 3 * depth * (np.exp(-1.5 * (r - rest)) - np.exp(-3 * (r - rest))) / r

        assert kslit.profile_error(force.profile, morse, rho) <= 0.25
    assert fit.reciprocity(1, 2).finding == "mutual"


@pytest.mark.parametrize(
    "names",
    [
        ["neutrophil, wild type", "neutrophil, knock-out"],
        [f"fibroblast line {k} after two days" for k in "AB"],
        ["T", *(f"fibroblast line {k} after two days" for k in "AB")],
    ],
)
def test_long_names_stay_distinct_in_plots(names):
    short = set(plots.drawable(names))
    assert len(short) == len(names) and max(map(len, short)) <= 14
