"""The figures show the data that they are given, and `write_figures` leaves a complete set."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import kslit
from bookkit.figures import profile_figure
from kslit._figures import paper as paper_figures
from kslit._figures.paths import draw_learned_and_true, projection
from kslit._figures.profiles import shade_density
from kslit._figures.style import new_figure
from kslit.paper import ADAPTIVE_CASES, CASES, result

RUNS = 2


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("KSLIT_CACHE", str(tmp_path_factory.mktemp("cache")))
        names = "1d-chi0.55", "2d-chi2", "3d-chi2", "4d-chi1", "sde-chi2"
        found = {name: result(name, runs=RUNS) for name in names}
        found |= {way: result("adaptive-2d", way, RUNS) for way in ("adaptive", "uniform")}
    return found | {"positions": replace(found["2d-chi2"], method="positions", err_phi=0.003)}


def lines(axes):
    return {line.get_label(): line for line in axes.lines}


def test_write_figures_leaves_one_picture_for_each_family(results, tmp_path):
    paper_figures.write_figures(tmp_path, list(results.values()))
    families = [f"profiles-{family}" for family in ("1d", "2d", "3d", "4d", "stochastic")]
    expected = {f"{name}.png" for name in (*families, "adaptive-2d", "summary")}
    assert {path.name for path in tmp_path.iterdir()} == expected
    for name in expected:
        with Image.open(tmp_path / name) as image:
            assert 0.01 < (np.asarray(image.convert("L")) < 200).mean() < 0.5, name


def test_a_failure_leaves_the_old_picture_whole(results, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise KeyboardInterrupt

    (tmp_path / "profiles-4d.png").write_bytes(b"earlier")
    monkeypatch.setattr(paper_figures, "png_bytes", fail)
    with pytest.raises(KeyboardInterrupt):
        paper_figures.write_figures(tmp_path, [results["4d-chi1"]])
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]


def test_the_summary_puts_each_error_in_its_own_row(results):
    profile_panel, path_panel = paper_figures.summary_figure(list(results.values())).axes
    rows = [label.get_text() for label in profile_panel.get_yticklabels()]
    assert len(rows) == 5  # the adaptive case has no published value, and so no row
    row, case = rows.index(CASES["2d-chi2"].label), CASES["2d-chi2"]
    for axes, label, value in (
        (profile_panel, "published", case.published_err_phi),
        (profile_panel, "reproduced", results["2d-chi2"].err_phi),
        (profile_panel, "positions alone, Euler's paths", 0.003),
        (path_panel, "published", case.published_err_traj),
        (path_panel, "reproduced", results["2d-chi2"].err_traj),
    ):
        assert [value, row] in lines(axes)[label].get_xydata().tolist()


def test_a_profile_stays_in_view_even_where_it_is_negative(results):
    fit, truth = results["uniform"].fit, ADAPTIVE_CASES["adaptive-2d"].model.profile
    flipped = replace(fit, profile=replace(fit.profile, coefficients=-fit.coefficients))
    (axes,) = profile_figure(flipped, truth, zoom=0.1).axes
    low, high = axes.get_ylim()
    for label, profile in ("learned", flipped.profile), ("true", truth):
        r, drawn = lines(axes)[label].get_data()
        np.testing.assert_array_equal(drawn, profile(r))
        assert low < drawn.min() and drawn.max() < high
    assert axes.child_axes[0].get_xlim() == (0, 0.1)


@pytest.mark.parametrize(("scale", "ratio"), [("linear", 1), ("log", 10)])
def test_the_shading_is_a_density_in_the_scale_of_the_axis(scale, ratio):
    _, axes = new_figure()
    axes.set(xscale=scale, xlim=(1, 10))
    shade_density(axes, kslit.PairDensity(np.array([1.0, 10.0]), np.ones(1), 100))
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert heights.max() / heights[heights > 0].min() == pytest.approx(ratio, rel=0.03)


def paths_figure(learned, truth):
    figure, panels = new_figure(1, 2, subplot_kw=projection(truth))
    draw_learned_and_true(panels, learned, truth)
    return figure


def test_learned_and_true_paths_share_one_scale(results):
    truth = results["2d-chi2"].true_paths
    learned = kslit.Trajectories(0.5 * truth.positions, truth.times)
    left, right = paths_figure(learned, truth).axes
    assert (left.get_xlim(), left.get_ylim()) == (right.get_xlim(), right.get_ylim())
    np.testing.assert_array_equal(left.lines[7].get_xydata(), learned.positions[0, :, 7])
    np.testing.assert_array_equal(right.lines[7].get_xydata(), truth.positions[0, :, 7])


def test_paths_in_space_are_coloured_by_time(results):
    truth = results["3d-chi2"].true_paths
    segments = paths_figure(truth, truth).axes[0].collections[0]
    clock = segments.get_array().reshape(len(truth.times) - 1, -1)
    assert np.all((truth.times[:-1, None] < clock) & (clock < truth.times[1:, None]))
