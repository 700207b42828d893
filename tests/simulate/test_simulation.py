"""Simulations against exact answers."""

import numpy as np
import plain_numpy as plain
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import norm

import kslit

HARMONIC = kslit.Potential(lambda x: (x**2).sum(axis=1) / 2, lambda x: x)


def uniform(*shape):
    return np.random.default_rng(0).random(shape)


def orders(errors):
    """From errors at steps that halve."""
    return -np.diff(np.log2(errors))


def test_frames_start_at_zero_and_carry_the_drift_and_statistics():
    model, x0 = kslit.keller_segel(), uniform(3, 20, 2)
    data = kslit.simulate(model, x0, t_end=0.01, step=1e-4, record_every=0.002)
    assert data.positions.shape == (3, 6, 20, 2)
    np.testing.assert_allclose(data.times, np.linspace(0, 0.01, 6))
    np.testing.assert_array_equal(data.positions[:, 0], x0)
    plain.assert_close(data.velocities, model.drift(data.positions))
    every = kslit.simulate(model, x0, t_end=0.01, step=1e-4)
    np.testing.assert_array_equal(every.positions[:, ::20], data.positions)
    assert (data.solver.scheme, data.solver.steps) == ("implicit", 100)
    assert data.solver.evaluations.min() >= 100 and 0 < data.solver.residual.max() <= 1e-9


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_implicit_step_solves_its_equation(dim):
    x = kslit.simulate(kslit.keller_segel(dim, 0.5), uniform(1, 30, dim), 0.002).positions[0]
    phi = plain.keller_segel_profile(dim, 0.5, 0.05)
    for old, new in zip(x[:-1], x[1:], strict=True):
        np.testing.assert_allclose(new - old, 1e-4 * plain.drift(new, phi, 0.01), rtol=0, atol=1e-9)


@pytest.mark.parametrize("step", [1e-4, 1e-2, 1.0])
@pytest.mark.parametrize("coincident", [False, True], ids=["apart", "coincident"])
@pytest.mark.parametrize("dim, exponent", [(1, 1), (2, 1), (2, 2), (3, 1)])
def test_energy_never_rises(dim, exponent, coincident, step):
    x0 = uniform(2, 20, dim)
    if coincident:
        x0[:, :5] = x0[:, :1]
    model = kslit.keller_segel(dim, chi=0.75 * dim, bandwidth=0.02, exponent=exponent)
    energy = model.energy(kslit.simulate(model, x0, 30 * step, step).positions)
    assert np.diff(energy).max() <= 1e-12 * np.abs(energy).max()
    assert (energy[:, -1] < energy[:, 0]).all()


def test_energy_never_rises_with_a_potential_and_unequal_weights():
    model = kslit.keller_segel(potential=HARMONIC, weights=0.01 + 0.1 * uniform(12))
    assert (
        np.diff(model.energy(kslit.simulate(model, uniform(1, 12, 2), 0.1, 0.01).positions)).max()
        < 0
    )


def test_centre_of_mass_stays():
    w = 0.01 + 0.05 * uniform(20)
    data = kslit.simulate(kslit.keller_segel(weights=w), uniform(2, 20, 2), 0.05, 1e-4, 0.01)
    assert np.abs(np.diff(data.positions, axis=1)).max() > 0.01
    np.testing.assert_allclose(np.diff(w @ data.positions, axis=1), 0, atol=1e-12)


def test_noisy_centre_of_mass_is_a_brownian_motion():
    model = kslit.stochastic_keller_segel(eta=0.1)
    data = kslit.simulate(model, uniform(2000, 8, 2), 0.01, 1e-3, 0.01)
    moves = np.diff(data.positions.mean(axis=2), axis=1).ravel() / np.sqrt(2 * 0.1**2 * 0.01 / 8)
    assert abs(moves.mean()) < 4 / np.sqrt(moves.size)
    assert abs(moves.var() - 1) < 4 * np.sqrt(2 / moves.size)


@pytest.mark.parametrize("dim, chi, c", [(1, 0.5, 1.0), (2, 4 * np.pi, 2.0)])
def test_second_moment_grows_at_the_exact_rate(dim, chi, c):
    """The particles start far enough apart that the cut-off plays no part."""
    model = kslit.keller_segel(dim, chi, cutoff=1e-3, bandwidth=None, noise=np.sqrt(2))
    x0 = np.zeros((8000, 4, dim))
    x0[..., 0] = [-1.5, -0.5, 0.5, 1.5]
    data = kslit.simulate(model, x0, 0.01, 1e-3, 0.01)
    # The term 2 x0 . (x - x0) is mostly noise; a free run along the same path cancels that.
    free = kslit.simulate(model.replace(profile=None), x0, 0.01, 1e-3, 0.01).positions[:, 1]
    change = (data.positions[:, 1] ** 2 - x0**2 - 2 * x0 * (free - x0)).sum(axis=2).mean(axis=1)
    error = change.std() / np.sqrt(len(change))
    assert change.mean() / 0.01 == pytest.approx(2 * dim - c * 3 / 4, abs=4 * error / 0.01)
    assert 4 * error / 0.01 < c / 10, "too few runs to tell (N - 1) / N from 1"


def heat_kernel(x, t):
    return norm.pdf(x, scale=np.sqrt(2 * t))


def barenblatt(x, t):
    """The solution of rho_t = (rho^2)_xx with unit mass."""
    return np.maximum(3 ** (1 / 3) / 4 - x**2 / (12 * t ** (2 / 3)), 0) / t ** (1 / 3)


def blob_error(start, end, t_end, step, spacing, **options):
    """The L1 distance from the density `end`, of blobs that begin as the density `start`."""
    x0 = np.arange(-5, 5, spacing) + spacing / 2
    x0 = x0[start(x0) > 1e-6]
    w, h = start(x0) * spacing, 2 * spacing
    model = kslit.Model(1, bandwidth=h, weights=w, **options)
    x = kslit.simulate(model, x0[None, :, None], t_end, step, t_end).positions[0, -1, :, 0]
    grid = np.linspace(-6, 6, 2001)
    return np.trapezoid(np.abs(plain.mollifier(grid[:, None] - x, h, 1) @ w - end(grid)), grid)


@pytest.mark.parametrize("exact, exponent", [(heat_kernel, 1), (barenblatt, 2)])
def test_blobs_converge_to_the_spreading_solution(exact, exponent):
    ends = lambda x: exact(x, 0.25), lambda x: exact(x, 0.5)
    errors = [blob_error(*ends, 0.25, 5e-4, dx, exponent=exponent) for dx in (0.1, 0.05, 0.025)]
    assert orders(errors).min() > 1 and errors[-1] < 0.01


def test_blobs_converge_to_the_gaussian_steady_state():
    ends = lambda x: norm.pdf(x, 0.5, 0.8), norm.pdf
    errors = [blob_error(*ends, 8.0, 0.2, dx, potential=HARMONIC) for dx in (0.2, 0.1)]
    assert orders(errors).min() > 1 and errors[-1] < 0.03


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
def test_euler_has_order_one(scheme):
    model, x0 = kslit.stochastic_keller_segel(2.0, 0.2, eta=0, bandwidth=0.2), uniform(10, 2)

    def velocity(t, x):
        return plain.drift(x.reshape(10, 2), lambda r: 1 / np.pi / (r**2 + 0.2**2), 0.2).ravel()

    exact = solve_ivp(velocity, (0, 0.1), x0.ravel(), "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    runs = [
        kslit.simulate(model, x0[None], 0.1, 0.1 / n, 0.1, scheme=scheme) for n in (50, 100, 200)
    ]
    errors = [np.linalg.norm(run.positions[0, -1].ravel() - exact) for run in runs]
    np.testing.assert_allclose(orders(errors), 1, atol=0.05)


@pytest.mark.parametrize("potential", [None, HARMONIC], ids=["compiled", "uncompiled"])
@pytest.mark.parametrize("dim", [1, 2])
def test_adaptive_scheme_solves_the_differential_equation(dim, potential):
    x0, phi = uniform(20, dim) / dim**2, plain.keller_segel_profile(dim, 0.5, 0.05)

    def velocity(t, x):
        return plain.drift(x.reshape(x0.shape), phi, 0.01).ravel() - x * bool(potential)

    model = kslit.keller_segel(dim, 0.5, potential=potential)
    data = kslit.simulate(model, x0[None], 0.009, 0.002, 0.003, scheme="adaptive")
    exact = solve_ivp(
        velocity, data.times[[0, -1]], x0.ravel(), "DOP853", data.times, rtol=1e-11, atol=1e-12
    )
    np.testing.assert_allclose(data.positions[0].reshape(4, -1), exact.y.T, rtol=0, atol=1e-7)
    plain.assert_close(data.velocities, model.drift(data.positions))
    assert data.solver.scheme == "adaptive" and 0 < data.solver.residual.max() <= 1e-9
    assert data.solver.steps * data.solver.step == pytest.approx(0.009)


def test_adaptive_scheme_refuses_noise_and_reports_a_collapse():
    with pytest.raises(ValueError, match="needs scheme='explicit'"):
        kslit.simulate(kslit.stochastic_keller_segel(), uniform(1, 5, 2), scheme="adaptive")
    explosive = kslit.Model(1, lambda r: -(r**2))
    with pytest.raises(kslit.SimulationError, match="run 0 at t = "):
        kslit.simulate(explosive, [[[0.0], [1.0]]], 2.0, record_every=1.0, scheme="adaptive")


def test_euler_maruyama_has_strong_order_one_for_additive_noise():
    model, fine = kslit.stochastic_keller_segel(2.0, epsilon=0.2, eta=0.3), 0.1 / 2048
    exact, *ends = (
        kslit.simulate(model, uniform(40, 10, 2), 0.1, step, 0.1, brownian_step=fine).positions
        for step in (fine, 0.1 / 16, 0.1 / 32, 0.1 / 64)
    )
    np.testing.assert_allclose(orders([np.linalg.norm(x - exact) for x in ends]), 1, atol=0.1)


def test_seed_replays_the_brownian_path_under_another_profile():
    model, x0 = kslit.stochastic_keller_segel(), uniform(3, 10, 2)

    def kicks(model, starts=x0, seed=5):
        data = kslit.simulate(model, starts, 0.005, seed=seed)
        return np.diff(data.positions, axis=1) - 1e-4 * data.velocities[:, :-1]

    first = kicks(model)
    plain.assert_close(kicks(model.replace(profile=lambda r: np.cos(r))), first, 1e-10)
    np.testing.assert_array_equal(kicks(model, x0[:2]), first[:2])
    assert first.std() == pytest.approx(np.sqrt(2 * 0.01**2 * 1e-4), rel=0.05)
    for other in first[1], kicks(model, seed=6)[0]:
        assert abs(np.corrcoef(first[0].ravel(), other.ravel())[0, 1]) < 4 / np.sqrt(other.size)


def test_one_particle_follows_the_potential_alone():
    data = kslit.simulate(kslit.keller_segel(potential=HARMONIC), [[[1.0, 2.0]]], 1.0, 0.1)
    expected = np.outer(1.1 ** -np.arange(11.0), [1, 2])
    np.testing.assert_allclose(data.positions[0, :, 0], expected, atol=1e-8)


@pytest.mark.parametrize("count", [1, 9])
def test_particles_at_one_point_stay_there(count):
    data = kslit.simulate(kslit.keller_segel(), np.full((1, count, 2), 0.3), 0.001)
    np.testing.assert_array_equal(data.positions, 0.3)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"model": "keller_segel"}, "must be a kslit.Model"),
        ({"x0": uniform(5, 2)}, r"shape \(runs, particles, dim\)"),
        ({"x0": uniform(1, 5, 3)}, "dim=2"),
        ({"x0": uniform(1, 0, 2)}, "no empty axis"),
        ({"x0": [[[0, 0], [1]]]}, "regular array"),
        ({"x0": [[[0, 0], [1, np.nan]]]}, r"nan at index \(0, 1, 1\)"),
        ({"x0": [[[0, 0], [1, 1e200]]]}, "must be finite"),
        ({"x0": 1j * uniform(1, 5, 2)}, "complex"),
        ({"step": 0}, "step must be positive"),
        ({"step": -1e-4}, "step must be positive"),
        ({"step": np.nan}, "step must be a finite number"),
        ({"step": 1e-30, "record_every": 0.01}, "too many"),
        ({"t_end": 0}, "t_end must be positive"),
        ({"record_every": 2.5e-4}, "not a whole multiple of step"),
        ({"record_every": 0.003}, "not a whole multiple of record_every"),
        ({"brownian_step": 3e-5}, "not a whole multiple of brownian_step"),
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"scheme": "leapfrog"}, "scheme must be one of"),
        ({"scheme": "implicit", "model": kslit.stochastic_keller_segel()}, "needs scheme="),
    ],
)
def test_bad_request_is_refused(change, message):
    request = {"model": kslit.keller_segel(), "x0": uniform(1, 5, 2), "t_end": 0.01}
    with pytest.raises(ValueError, match=message):
        kslit.simulate(**request | change)


def test_request_too_big_for_memory_is_refused_before_it_starts():
    with pytest.raises(MemoryError, match="GB.*raise record_every"):
        kslit.simulate(kslit.keller_segel(), uniform(1000, 50, 2), t_end=1e6)


@pytest.mark.parametrize(
    "profile, scheme",
    [
        (lambda r: -1e3, "explicit"),
        (lambda r: -np.sqrt(2 - r), "explicit"),
        (lambda r: -1e3, "implicit"),
        (lambda r: -1 + 0 * np.sqrt(2 - r), "implicit"),
    ],
    ids=["overflow", "explicit-nan", "no-minimum", "implicit-nan"],
)
def test_failing_run_says_where(profile, scheme):
    with pytest.raises(kslit.SimulationError, match=r"run 0 at t = [\d.]+.*smaller step"):
        kslit.simulate(kslit.Model(2, profile), uniform(1, 5, 2), 100.0, 0.1, scheme=scheme)


def test_step_with_no_solution_is_reported():
    """A constant pull toward the origin overshoots it, from either side."""
    vee = kslit.Potential(lambda x: np.abs(x[:, 0]), lambda x: np.where(x < 0, -1.0, 1.0))
    with pytest.raises(kslit.SimulationError, match="did not converge"):
        kslit.simulate(kslit.Model(1, potential=vee), [[[0.3]]], 1.0, 1.0)


@pytest.mark.parametrize(("dim", "step"), [(1, 0.05), (2, 1.0), (3, 0.25)])
def test_swimmers_have_the_exact_mean_squared_displacement_at_any_step(dim, step):
    model = kslit.Model(dim, noise=0.4, speed=3.0, persistence=0.7)
    data = kslit.simulate(model, np.zeros((400, 100, dim)), 6.0, step, 1.0)
    t = data.times[1:]
    exact = dim * 0.4**2 * t + 2 * 3.0**2 * 0.7 * (t - 0.7 * (1 - np.exp(-t / 0.7)))
    found = (data.positions[:, 1:] ** 2).sum(axis=3).mean(axis=(0, 2))
    np.testing.assert_allclose(found, exact, rtol=4 * np.sqrt(2 / dim / 40_000))


def test_swimmers_in_a_trap_have_the_exact_variance():
    model = kslit.Model(2, potential=HARMONIC, speed=2.0, persistence=0.5)
    x = kslit.simulate(model, np.zeros((10, 1000, 2)), 8.0, 0.01, 8.0).positions[:, -1]
    assert x.var() == pytest.approx(2.0**2 / 2 * 0.5 / 1.5, rel=0.04)


def test_one_swimming_path_is_followed_with_several_steps():
    model, x0 = kslit.Model(2, noise=0.1, speed=1.0, persistence=0.3), uniform(2, 5, 2)
    fine, coarse = (kslit.simulate(model, x0, 1, s, 0.5, brownian_step=0.01) for s in (0.01, 0.5))
    plain.assert_close(fine.positions, coarse.positions)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"speed": 1}, "needs a persistence"),
        ({"speed": -1, "persistence": 1}, "speed must be at least 0"),
        ({"speed": 1, "persistence": 0}, "persistence must be positive"),
        ({"speed": 1, "persistence": 1}, "needs scheme='explicit'"),
    ],
)
def test_bad_self_propulsion_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        kslit.simulate(kslit.Model(2, **options), uniform(1, 2, 2), scheme="implicit")


@pytest.mark.parametrize(
    "model",
    [kslit.Model(2, lambda r: -1e-12 / r**14, noise=0.01), kslit.Model(2, lambda r: 3e3 + 0 * r)],
)
def test_a_run_that_blows_up_gives_a_step_that_holds(model):
    starts = np.random.default_rng(0).random((2, 20, 2))
    with pytest.raises(kslit.SimulationError, match="diverged") as caught:
        kslit.simulate(model, starts, step=1e-3, scheme="explicit")
    step = float(str(caught.value).partition("step=")[2].partition(",")[0])
    data = kslit.simulate(model, starts, 2000 * step, step, 1000 * step, scheme="explicit")
    assert np.abs(data.positions).max() < 1.5


def test_a_cloud_may_grow_without_bound():
    spreading = kslit.Model(2, lambda r: -30 + 0 * r)
    data = kslit.simulate(spreading, [[[0, 0], [1, 0]]], step=1e-3, scheme="explicit")
    assert np.ptp(data.positions[0, -1, :, 0]) == pytest.approx(1.03**200)


@pytest.mark.parametrize("others", [0, 18])
def test_the_adaptive_scheme_stops_at_a_collision(others):
    """The squared distance of the pair falls at the rate 4 / N."""
    far = 50 * np.array([[np.cos(k / 3), np.sin(k / 3)] for k in range(others)]).reshape(-1, 2)
    start = np.vstack([[0, 0], [1, 0], far])
    with pytest.raises(kslit.SimulationError, match="collision") as caught:
        kslit.simulate(kslit.Model(2, lambda r: r**-2), [start], 10, 0.01, scheme="adaptive")
    assert float(str(caught.value).split()[5]) == pytest.approx(len(start) / 4, rel=0.02)
