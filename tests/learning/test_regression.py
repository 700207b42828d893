"""The paper's least squares and its Algorithm 2."""

import warnings

import numpy as np
import plain_numpy as plain
import pytest

import kslit

pytestmark = pytest.mark.filterwarnings("ignore:The frames are too far apart")

TIMES = np.array([0.0, 0.1, 0.3, 0.35])


def with_exact_velocities(x, profile, bandwidth=None):
    velocities = [[plain.drift(frame, profile, bandwidth) for frame in run] for run in x]
    return kslit.Trajectories(x, TIMES, velocities=velocities)


def cloud(dim, runs=6):
    return np.random.default_rng(0).random((runs, len(TIMES), 21, dim))


@pytest.mark.parametrize("method", ["velocities", "differences"])
@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_normal_equations_match_a_plain_design_matrix(dim, method):
    x = cloud(dim)
    v = np.random.default_rng(1).normal(size=x.shape)
    fit = kslit.learn(kslit.Trajectories(x, TIMES, velocities=v), 0.1, method=method, knots=7)
    r = plain.pair_distances(x.reshape(-1, 21, dim))
    np.testing.assert_allclose(fit.knots, np.linspace(r.min(), r.max(), 7))

    dt = np.broadcast_to(np.diff(TIMES)[:, None, None], x[:, 1:].shape)
    observed = v[:, :-1] if method == "velocities" else np.diff(x, axis=1) / dt
    starts = x[:, :-1].reshape(-1, 21, dim)
    matrix, right_side = plain.normal_equations(
        np.vstack([plain.design(frame, fit.knots) for frame in starts]),
        observed.reshape(-1, dim) - np.vstack([plain.drift(f, bandwidth=0.1) for f in starts]),
        dt[..., 0].ravel(),
    )
    plain.assert_close(fit.normal_equations[0], matrix)
    plain.assert_close(fit.normal_equations[1], right_side)
    plain.assert_close(fit.coefficients, np.linalg.solve(matrix, right_side), 1e-8)
    scaled = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    assert fit.diagnostics["condition_number"] == pytest.approx(np.linalg.cond(scaled))


@pytest.mark.parametrize("bandwidth", [None, 0.05])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_spline_comes_back_to_rounding_error(dim, bandwidth):
    knots = np.sqrt(dim) * np.array([0, 0.1, 0.15, 0.3, 0.6, 1])
    alpha = np.random.default_rng(1).normal(size=8)
    data = with_exact_velocities(cloud(dim), lambda r: plain.splines(knots)(r) @ alpha, bandwidth)
    fit = kslit.learn(data, bandwidth, method="velocities", knots=knots)
    plain.assert_close(fit.coefficients, alpha, 1e-10)


def test_empty_spans_are_filled_smoothly_and_admitted_to():
    """Two tight clusters leave the middle distances without a pair."""
    x = 0.1 * cloud(2)
    x[:, :, :10, 0] += 1
    fit = kslit.learn(with_exact_velocities(x, lambda r: 2 - r), method="velocities", knots=25)
    assert fit.diagnostics["rank"] < len(fit.coefficients)
    seen = plain.pair_distances(x[0, :-1])
    np.testing.assert_allclose(fit.profile(seen), 2 - seen, atol=1e-6)
    assert 1 < fit.profile(0.5) < 2
    lower, upper = fit.band([0.05, 0.5])
    assert upper[0] - lower[0] < 1e-4 and lower[1] < 1.5 < upper[1] and upper[1] - lower[1] > 1


def test_adaptive_history_follows_algorithm_2():
    truth = plain.keller_segel_profile(2, 2.0, 0.05)
    data = with_exact_velocities(cloud(2, runs=20), truth)

    def fitted(knots, **options):
        return kslit.learn(data, method="velocities", knots=knots, **options)

    fit, knots = fitted("adaptive", rounds=5), fitted(2).knots
    assert len(fit.history) == fit.diagnostics["iterations"] == 5
    r = plain.pair_distances(data.positions.reshape(-1, 21, 2))
    for entry in fit.history:
        middles = (knots[1:] + knots[:-1]) / 2
        coarse, fine = (fitted(k).profile(r) for k in (knots, np.union1d(knots, middles)))
        np.testing.assert_allclose(entry["profile"].knots, knots)
        np.testing.assert_allclose(entry["bisected"](r), fine)
        span = np.searchsorted(knots[1:-1], r)
        change = np.sqrt(np.bincount(span, (fine - coarse) ** 2) / np.bincount(span, coarse**2))
        # The package integrates over a histogram of the distances.
        np.testing.assert_allclose(entry["change"], change, rtol=0.05)
        np.testing.assert_array_equal(entry["split"], entry["change"] > 0.01)
        knots = np.union1d(knots, middles[entry["split"]])
    np.testing.assert_allclose(fit.knots, knots)
    assert 0 < fit.history[-1]["split"].mean() < 1


@pytest.mark.parametrize("profile", [lambda r: 1 + r**3, np.zeros_like], ids=["cubic", "zero"])
def test_adaptive_knots_stop_when_nothing_changes(profile):
    data = with_exact_velocities(cloud(2), profile)
    fit = kslit.learn(data, method="velocities", knots="adaptive")
    assert (len(fit.knots), len(fit.history)) == (2, 1)
    np.testing.assert_allclose(fit.profile(fit.grid()), profile(fit.grid()), atol=1e-9)


def test_forward_differences_warn_when_the_frames_are_far_apart():
    data = kslit.simulate(kslit.keller_segel(), cloud(2)[:, 0], 0.05, 1e-4, 0.01)
    with pytest.warns(UserWarning, match="too far apart for forward differences"):
        kslit.learn(data, 0.01, method="differences", knots=8)
    assert kslit.learn(data, 0.01, method="velocities", knots=8).warnings == ()


def test_few_batches_are_not_trained_on_what_is_held_out():
    """Thirty knots overfit so few steps of free walkers, which only unseen steps can show."""
    ratios = []
    for seed in range(8):
        x = np.random.default_rng(seed).normal(size=(1, 5, 10, 2)).cumsum(axis=1)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            fit = kslit.learn(kslit.Trajectories(x, np.arange(5)), method="differences")
        numbers = fit.diagnostics
        ratios.append(numbers["held_out_error"] / numbers["held_out_error_without_interaction"])
    assert min(ratios) > 1
