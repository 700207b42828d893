import numpy as np
import plain_numpy as plain
import pytest
from scipy.integrate import quad

import kslit
from kslit._sums.cells import LARGE_SYSTEM

QUARTIC = kslit.Potential(lambda x: (x**4).sum(axis=1), lambda x: 4 * x**3)


def gradient(function, x, step=1e-6):
    nudges = step * np.eye(x.size).reshape(-1, *x.shape)
    return ((function(x + nudges) - function(x - nudges)) / (2 * step)).reshape(x.shape)


@pytest.mark.parametrize("potential", [None, QUARTIC], ids=["free", "confined"])
@pytest.mark.parametrize("exponent", [1, 1.5, 2, 3])
@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_drift_is_minus_the_energy_gradient_over_the_weight(dim, exponent, potential):
    random = np.random.default_rng(0)
    x, w = random.random((11, dim)), random.uniform(0.02, 0.2, 11)
    model = kslit.keller_segel(
        dim, 1.5, 0.4, 0.2, exponent=exponent, potential=potential, weights=w
    )
    distances = plain.pair_distances([x])
    assert distances.min() < 0.4 < distances.max()
    plain.assert_close(model.drift(x), -gradient(model.energy, x) / w[:, None], 1e-7)


@pytest.mark.parametrize(
    "model",
    [
        kslit.stochastic_keller_segel(2.0, epsilon=0.1),
        kslit.Model(2, lambda r: np.cos(5 * r) * np.exp(-r)),
        kslit.keller_segel(2, bandwidth=0.1, blob_diffusion=3.0, exponent=2),
        kslit.keller_segel(2, bandwidth=0.1, box=(0.7, np.inf)),
    ],
    ids=["regularised", "tabulated", "slow blobs", "periodic"],
)
def test_other_profiles_are_gradients_too(model):
    x = np.random.default_rng(0).random((11, 2))
    plain.assert_close(model.drift(x), -11 * gradient(model.energy, x), 1e-6)


@pytest.mark.parametrize("count", [9, LARGE_SYSTEM + 3])
def test_blob_diffusion_multiplies_the_blob_term_alone(count):
    x, phi = np.random.default_rng(0).random((count, 2)), plain.keller_segel_profile(2, 2.0, 0.05)
    model = kslit.keller_segel(bandwidth=0.1, blob_diffusion=0.3)
    plain.assert_close(model.drift(x), plain.drift(x, phi) + 0.3 * plain.drift(x, bandwidth=0.1))


@pytest.mark.parametrize("count", [9, LARGE_SYSTEM + 3])
@pytest.mark.parametrize("exponent", [1, 2.5])
def test_energy_is_the_sum_of_its_three_terms(exponent, count):
    random = np.random.default_rng(0)
    x, w = random.random((count, 2)), random.uniform(0.2, 2, count) / count
    model = kslit.stochastic_keller_segel(
        3.0, 0.1, bandwidth=0.2, exponent=exponent, potential=QUARTIC, weights=w
    )
    r = np.linalg.norm(plain.gaps(x), axis=2)
    density = plain.mollifier(r, 0.2, 2) @ w
    internal = np.log(density) if exponent == 1 else density ** (exponent - 1) / (exponent - 1)
    pairs = np.triu(3.0 / (4 * np.pi) * np.log(r**2 + 0.1**2), 1)
    assert model.energy(x) == pytest.approx(w @ (internal + QUARTIC.value(x)) + w @ pairs @ w)


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_pair_energy_is_the_work_against_the_force(dim):
    model, phi = kslit.keller_segel(dim, 2.0, 0.3, None), plain.keller_segel_profile(dim, 2.0, 0.3)
    near, far = (model.energy(np.outer([0, r], np.eye(dim)[0])) for r in (0.1, 0.9))
    assert 4 * (far - near) == pytest.approx(quad(lambda r: phi(r) * r, 0.1, 0.9, points=[0.3])[0])


def test_dissipation_is_the_rate_at_which_energy_falls():
    random = np.random.default_rng(0)
    x = random.random((3, 10, 2))
    model = kslit.keller_segel(bandwidth=0.1, weights=random.uniform(0.02, 0.2, 10))
    move = 1e-7 * model.drift(x)
    rate = (model.energy(x - move) - model.energy(x + move)) / 2e-7
    np.testing.assert_allclose(model.dissipation(x), rate, rtol=1e-6)


def test_positive_profile_attracts():
    pair = [[0.0], [2.0]]
    np.testing.assert_allclose(kslit.Model(1, lambda r: 3.0).drift(pair), [[3], [-3]])
    np.testing.assert_allclose(
        kslit.Model(1, lambda r: 3.0, scaling="sum").drift(pair), [[6], [-6]]
    )


@pytest.mark.parametrize("dim, critical", [(1, 1.0), (2, 8 * np.pi)])
def test_attraction_shrinks_the_second_moment_at_the_exact_rate(dim, critical):
    """Diffusion adds 2d, so the two balance at the critical value, up to (N - 1) / N."""
    x = np.random.default_rng(0).normal(size=(20, dim))
    velocity = kslit.keller_segel(dim, critical, cutoff=1e-9, bandwidth=None).drift(x)
    assert 2 * (x * velocity).sum() / 20 == pytest.approx(-2 * dim * 19 / 20, rel=1e-10)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"dim": 0}, "dim must be a whole number"),
        ({"dim": 2.5}, "dim must be a whole number"),
        ({"dim": 1000}, "above the limit"),
        ({"chi": np.nan}, "chi must be a finite number"),
        ({"cutoff": 0}, "cutoff must be positive"),
        ({"bandwidth": -1}, "bandwidth must be positive"),
        ({"exponent": 0.5}, "exponent must be at least 1"),
        ({"noise": -1}, "noise must be at least 0"),
        ({"weights": [1, 0]}, "weights must be positive"),
        ({"weights": [1, np.nan]}, "weights holds nan"),
        ({"box": [1, 1, 1]}, "one per axis"),
        ({"box": 0}, "must be positive"),
        ({"scaling": "total"}, "scaling must be one of"),
        ({"potential": np.square}, "kslit.Potential"),
    ],
)
def test_bad_parameter_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        kslit.keller_segel(**options)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"profile": 1.0}, "must be a function"),
        ({"profile": lambda r: r * np.nan}, "NaN or inf at every distance"),
        ({"profile": lambda r: [1.0, 2.0]}, "to one number"),
        ({"profile": lambda r: np.sqrt(0.5 - r)}, "drift is not finite"),
        ({"weights": [1, 1]}, "one weight per particle"),
        ({"potential": kslit.Potential(np.sum, np.sum)}, "must return shape"),
    ],
)
def test_bad_function_or_weights_give_an_error_and_no_nan(options, message):
    with pytest.raises(ValueError, match=message):
        kslit.Model(2, **options).drift([[0, 0], [1, 0], [0, 1]])
