import numpy as np
import plain_numpy as plain
import pytest

import kslit

FRAMES = np.random.default_rng(0).random((3, 4, 30, 2))
DATA = kslit.Trajectories(FRAMES, [0.0, 1.0, 3.0, 4.0])


@pytest.mark.parametrize("limit", [None, 0.3])
@pytest.mark.parametrize("box", [None, (1.0, np.inf)])
def test_density_is_the_histogram_of_all_pairs(box, limit):
    density = kslit.pair_density(kslit.Trajectories(FRAMES, DATA.times, box=box), limit)
    r = plain.pair_distances(FRAMES.reshape(-1, 30, 2), box)
    r = r[r <= (limit or np.inf)]
    assert density.pairs == len(r)
    np.testing.assert_allclose(density.edges[[0, -1]], [r.min(), r.max()])
    counts = np.bincount(np.searchsorted(density.edges[1:-1], r))
    np.testing.assert_allclose(density.mass * len(r), counts)


def test_density_of_uniform_points_on_a_line_is_a_triangle():
    x = np.random.default_rng(0).random((2000, 1, 20, 1))
    density, r = kslit.pair_density(kslit.Trajectories(x, [0.0])), np.linspace(0.05, 0.95, 10)
    np.testing.assert_allclose(density.rebinned(10)(r), 2 * (1 - r), atol=0.03)
    np.testing.assert_allclose(density.below(r), 1 - (1 - r) ** 2, atol=0.005)
    np.testing.assert_allclose(density.quantile(density.below(r)), r)
    assert density([-0.1, 1.1]).tolist() == [0, 0]


def test_profile_error_is_the_unsquared_ratio_of_force_norms():
    r = plain.pair_distances(FRAMES.reshape(-1, 30, 2))
    expected = np.linalg.norm((np.cos(r) - np.exp(-r)) * r) / np.linalg.norm(np.exp(-r) * r)
    error = kslit.profile_error(np.cos, lambda r: np.exp(-r), DATA)
    assert error == pytest.approx(expected, rel=1e-3)
    assert kslit.profile_error(lambda r: 1.1 * np.cos(r), np.cos, DATA) == pytest.approx(0.1)


def test_trajectory_error_by_hand():
    def paths(*runs):
        return kslit.Trajectories(np.array(runs, float)[..., None, None], [0, 1, 3])

    truth, estimate = paths([1, 2, 4], [1, 1, 2]), paths([1, 3, 4], [1, 1, 4])
    distance = np.sqrt(1) + np.sqrt(2 * 4)
    assert kslit.trajectory_error(estimate, truth) == pytest.approx(distance / (6 + 3))
    moved = np.sqrt(1 + 2 * 9) + np.sqrt(2)
    assert kslit.trajectory_error(estimate, truth, "displacement") == pytest.approx(
        distance / moved
    )


def test_errors_that_do_not_exist_are_refused():
    still = kslit.Trajectories(np.ones((1, 2, 3, 2)), [0, 1])
    for call, message in [
        (lambda: kslit.profile_error(np.cos, np.zeros_like, DATA), "not zero"),
        (lambda: kslit.profile_error(lambda r: r * np.nan, np.cos, DATA), "finite"),
        (lambda: kslit.trajectory_error(still, DATA), "same shape and times"),
        (lambda: kslit.trajectory_error(still, still, "displacement"), "no relative error"),
        (lambda: kslit.pair_density(still), "coincide"),
        (lambda: kslit.pair_density(DATA, 1e-9), "within max_distance"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
