"""Ragged tracks and tiles, seen through the normal equations that they lead to."""

import numpy as np
import plain_numpy as plain
import pytest

import kslit
from kslit._data.recording import LONGEST_BRIDGE, flatten

pytestmark = pytest.mark.filterwarnings("ignore:The frames are too far apart")

KNOTS = np.linspace(0, 3, 5)
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 12))


def tracks_of(x, seen, **options):
    frame, track = np.nonzero(seen)
    return kslit.Tracks(x[seen], TIMES[frame], track, **options)


def assert_equations(fit, x, seen, present, weight):
    """The `seen` particles step, and the `present` ones act."""
    steps = []
    for n, dt in enumerate(np.diff(TIMES)):
        design = plain.design(x[n, present[n]], KNOTS, weight)
        for psi, i in zip(design, np.flatnonzero(present[n]), strict=True):
            if seen[n, i] and seen[n + 1, i]:
                steps.append((psi, (x[n + 1, i] - x[n, i]) / dt, dt))
    assert fit.diagnostics["steps_available"] == len(steps)
    expected = plain.normal_equations(*zip(*steps, strict=True))
    for ours, theirs in zip(fit.normal_equations, expected, strict=True):
        plain.assert_close(ours, theirs)


@pytest.mark.parametrize("scaling, weight", [("mean", 1 / 6), ("sum", 1.0)])
def test_particle_without_a_next_step_still_acts(scaling, weight):
    x, seen = np.random.default_rng(0).random((12, 9, 2)), np.ones((12, 9), bool)
    seen[4:, 0] = seen[:9, 1] = seen[:, 2] = False
    seen[3, 2] = True  # seen once
    seen[2 : 3 + LONGEST_BRIDGE, 3] = False  # too long a gap to bridge
    seen[5:, 4] = False
    assert np.median(seen.sum(axis=1)) == 6
    fit = kslit.learn(tracks_of(x, seen), method="differences", knots=KNOTS, scaling=scaling)
    assert_equations(fit, x, seen, seen, weight)
    assert fit.diagnostics["bridged_gaps"] == 0


@pytest.mark.parametrize("missed", range(1, LONGEST_BRIDGE + 1))
def test_short_gap_gives_no_step_but_its_particle_acts(missed):
    x, seen = np.random.default_rng(0).random((12, 6, 2)), np.ones((12, 6), bool)
    seen[4 : 4 + missed, 0] = False
    for axis in 0, 1:
        x[:, 0, axis] = np.interp(TIMES, TIMES[seen[:, 0]], x[seen[:, 0], 0, axis])
    fit = kslit.learn(tracks_of(x, seen), method="differences", knots=KNOTS)
    assert_equations(fit, x, seen, np.ones_like(seen), 1.0)
    assert fit.diagnostics["bridged_gaps"] == missed


def test_steps_and_bridges_take_the_short_way_round_a_box():
    times, track = [0, 1, 2, 0, 2], [0, 0, 0, 1, 1]
    frames = flatten(kslit.Tracks([[9.5], [0.5], [1.0], [9.0], [2.0]], times, track, box=10)).frames
    np.testing.assert_allclose(frames.displacements, [[1.0], [0.5]])
    np.testing.assert_allclose(frames.points[2:4] % 10, [[0.5], [0.5]])


def test_label_used_in_two_runs_joins_nothing():
    tracks = kslit.Tracks([[0], [1], [5], [7]], [0, 1, 2, 3], [0] * 4, run=[0, 0, 1, 1])
    assert flatten(tracks).frames.displacements.tolist() == [[1], [2]]


def test_complete_tracks_give_the_fit_of_their_trajectories():
    data = kslit.Trajectories(np.random.default_rng(0).random((3, 12, 9, 2)), TIMES)
    fits = [kslit.learn(d, method="differences", knots=6) for d in (data, data.to_tracks())]
    # The forces of tracks add up by default, and those of trajectories are divided by the count.
    plain.assert_close(fits[0].coefficients, 9 * fits[1].coefficients)


@pytest.mark.parametrize("bandwidth", [None, 0.1])
@pytest.mark.parametrize("box", [None, (10.0, 10.0), (10.0, np.inf)])
def test_tiles_give_the_untiled_equations(box, bandwidth):
    random, knots = np.random.default_rng(0), np.linspace(0, 0.8, 5)
    x = 10 * random.random((700, 2)) + 0.05 * random.normal(size=(3, 700, 2)).cumsum(axis=0)
    data = kslit.Trajectories(x[None], [0, 1, 2], box=box)
    assert max(len(batch.points) for batch in flatten(data).batches(1.8)) < 0.7 * 3 * 700
    fit = kslit.learn(data, bandwidth, method="differences", knots=knots, max_distance=0.8)
    designs = np.vstack([plain.design(frame, knots, box=box) for frame in x[:-1]])
    known = [plain.drift(frame, bandwidth=bandwidth, box=box) for frame in x[:-1]]
    expected = plain.normal_equations(designs, np.vstack(np.diff(x, axis=0) - known), np.ones(1400))
    for ours, theirs in zip(fit.normal_equations, expected, strict=True):
        plain.assert_close(ours, theirs)
    assert fit.density.pairs == (plain.pair_distances(x, box) <= 0.8).sum()
    assert fit.profile(0.801) == 0


@pytest.mark.parametrize(
    ("times", "durations"),
    [
        ([0, 1, 2, 4, 5, 6], [1, 1, 1, 1]),
        ([0, 1, 3, 4, 6, 7], [1, 2, 1, 2, 1]),
        ([0, 1, 2, 4, 8, 16], [1, 1, 2, 4, 8]),
        ([*range(8), 9, 11], [1] * 7 + [2, 2]),
    ],
)
def test_a_hole_in_an_even_clock_gives_no_step_but_uneven_sampling_does(times, durations):
    tracks = kslit.Tracks(np.c_[times], times, np.zeros(len(times), int))
    assert flatten(tracks).frames.durations.tolist() == durations
