import numpy as np
import pytest

import kslit

POSITIONS = np.arange(48.0).reshape(2, 4, 3, 2)
TIMES = [0.0, 0.1, 0.3, 0.4]


def test_select_keeps_runs_and_frames_together():
    data = kslit.Trajectories(POSITIONS, TIMES, velocities=-POSITIONS, box=50)
    part = data.select([1], [0, 2])
    np.testing.assert_array_equal(part.positions, POSITIONS[1:, ::2])
    np.testing.assert_array_equal(part.velocities, -part.positions)
    assert (part.times.tolist(), part.box) == ([0.0, 0.3], (50, 50))


def test_tracks_list_every_detection():
    tracks = kslit.Trajectories(POSITIONS, TIMES, box=(50, np.inf)).to_tracks()
    frame = np.searchsorted(TIMES, tracks.times)
    np.testing.assert_array_equal(tracks.positions, POSITIONS[tracks.run, frame, tracks.track])
    assert (len(tracks.times), tracks.box) == (24, (50, np.inf))


@pytest.mark.parametrize(
    "change, message",
    [
        ({"positions": POSITIONS[0]}, r"shape \(runs, frames, particles, dim\)"),
        ({"positions": np.where(POSITIONS == 7, np.nan, 0)}, r"\(0, 1, 0, 1\).*kslit.Tracks"),
        ({"positions": np.ma.masked_equal(POSITIONS, 7)}, "masked"),
        ({"times": TIMES[:3]}, "3 times for 4 frames"),
        ({"times": [0, 1, 1, 2]}, "increase strictly"),
        ({"times": [0, 1, 2, np.inf]}, "must be finite"),
        ({"velocities": POSITIONS[:1]}, "shape of positions"),
        ({"box": -1}, "must be positive"),
    ],
)
def test_bad_trajectories_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        kslit.Trajectories(**{"positions": POSITIONS, "times": TIMES} | change)


def test_tracks_are_sorted_by_run_time_and_track():
    tracks = kslit.Tracks([[0], [1], [2], [3]], [1, 0, 0, 0], list("abab"), run=list("xxxw"))
    assert tracks.positions.ravel().tolist() == [3, 2, 1, 0]
    assert (tracks.run.tolist(), tracks.track.tolist()) == ([0, 1, 1, 1], [1, 0, 1, 0])


@pytest.mark.parametrize(
    "change, message",
    [
        ({"times": [0, 0, 0]}, "row 2 repeats"),
        ({"track": [0, 1]}, "one value for each of 3"),
        ({"track": [0, 1, np.nan]}, "give every detection a track label"),
        ({"positions": [[0], [np.nan], [1]]}, "leave out the rows"),
        ({"positions": [0, 1, 2]}, r"shape \(detections, dim\)"),
    ],
)
def test_bad_tracks_are_refused(change, message):
    good = {"positions": [[0], [1], [2]], "times": [0, 0, 1], "track": [0, 1, 0]}
    with pytest.raises(ValueError, match=message):
        kslit.Tracks(**good | change)
