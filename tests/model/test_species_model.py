"""Models and simulations with several species, against plain NumPy and exact laws."""

import numpy as np
import plain_numpy as plain
import pytest
from scipy.integrate import solve_ivp

import kslit
from kslit._sums.cells import LARGE_SYSTEM

CHASE = {
    ("cat", "mouse"): lambda r: 3 * np.exp(-r),
    ("mouse", "cat"): lambda r: -2 / (1 + r**2),
    ("mouse", "mouse"): np.cos,
    ("stone", "stone"): None,
}
MUTUAL = {**CHASE, ("mouse", "cat"): lambda r: 3 / np.exp(r)}


def crowd(count, dim=2):
    random = np.random.default_rng(count)
    return random.random((count, dim)), np.resize(
        random.permutation(["cat", "mouse", "stone"]), count
    )


def plain_drift(forces, x, species, **options):
    def profile(r):
        parts = (
            phi(r) * np.outer(species == a, species == b) for (a, b), phi in forces.items() if phi
        )
        return sum(parts)

    return plain.drift(x, profile, **options)


@pytest.mark.parametrize("count", [3, 21, LARGE_SYSTEM + 3])
@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.05, "box": (1.0, np.inf)}])
def test_drift_takes_each_force_from_its_ordered_pair(count, options):
    x, species = crowd(count)
    model = kslit.Model(2, CHASE, species=species, **options)
    plain.assert_close(model.drift(x), plain_drift(CHASE, x, species, **options), 1e-10)


def test_mutual_forces_are_a_gradient_and_the_energy_falls():
    x, species = crowd(12)
    model, nudge = (
        kslit.Model(2, MUTUAL, species=species),
        1e-5 * np.sin(np.arange(24)).reshape(12, 2),
    )
    change = model.energy(x + nudge) - model.energy(x - nudge)
    assert change == pytest.approx(-2 * np.vdot(model.drift(x), nudge) / 12, rel=1e-5)
    data = kslit.simulate(model, x[None], 0.1, 0.01)
    assert data.solver.scheme == "implicit" and (np.diff(model.energy(data.positions[0])) < 0).all()


@pytest.mark.parametrize(
    "potential", [None, kslit.Potential(lambda x: x[:, 0] ** 2, lambda x: x * [2, 0])]
)
def test_forces_that_differ_by_a_mobility_have_an_energy(potential):
    x, species = crowd(12)
    chi = {"cat": 3.0, "mouse": 0.7, "stone": 1.5}
    profiles = {
        (a, b): kslit.stochastic_keller_segel(chi[a], 0.1).profile for a in chi for b in chi
    }
    model = kslit.Model(2, profiles, species=species, potential=potential)
    weights = np.array([chi["cat"] / chi[name] / 12 for name in species])[:, None]
    nudge, velocity = 1e-6 * np.sin(np.arange(24)).reshape(12, 2), model.drift(x)
    change = model.energy(x + nudge) - model.energy(x - nudge)
    assert change == pytest.approx(-2 * np.vdot(weights * velocity, nudge), rel=1e-5)
    assert model.dissipation(x) == pytest.approx(np.vdot(weights * velocity, velocity))
    assert kslit.simulate(model, x[None], 0.01, 0.01).solver.scheme == "adaptive"
    path = kslit.simulate(model, x[None], 0.05, 0.01, scheme="implicit").positions[0]
    assert (np.diff(model.energy(path)) < 0).all()
    np.testing.assert_allclose(np.diff(path, axis=0), 0.01 * model.drift(path[1:]), atol=1e-8)
    with pytest.raises(ValueError, match="not mutual"):
        model.replace(bandwidth=0.1).energy(x)


def test_a_chase_is_integrated_adaptively():
    x, species = crowd(9)
    data = kslit.simulate(kslit.Model(2, CHASE), x[None], 1.0, record_every=1.0, species=species)

    def drift(t, y):
        return plain_drift(CHASE, y.reshape(9, 2), species).ravel()

    exact = solve_ivp(drift, (0, 1), x.ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(data.positions[0, -1].ravel(), exact, atol=1e-7)
    assert data.solver.scheme == "adaptive" and list(data.species) == list(species)


def test_each_species_has_its_own_noise_and_speed():
    model = kslit.Model(
        2,
        species=[1, 2, 3],
        noise={1: 0.5, 2: 0, 3: 2},
        speed={1: 0, 2: 3, 3: 0},
        persistence={2: 1},
    )
    moves = kslit.simulate(model, np.zeros((2000, 3, 2)), 1.0, 0.25).positions[:, -1]
    exact = [2 * 0.5**2, 2 * 3**2 / np.e, 2 * 2**2]
    np.testing.assert_allclose((moves**2).sum(axis=2).mean(axis=0), exact, rtol=0.08)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda model, x: model.energy(x), "an energy needs mutual forces.*'cat' and 'mouse'"),
        (lambda model, x: model.dissipation(x), "a dissipation needs mutual"),
        (lambda model, x: kslit.simulate(model, [x], scheme="implicit"), "use scheme='adaptive'"),
        (lambda model, x: model.replace(species=None).drift(x), "a label for each particle"),
        (lambda model, x: model.drift(x[:4]), "6 species labels"),
        (lambda model, x: model.replace(species=["dog"] * 6), "profile does not mention.*'dog'"),
        (lambda model, x: model.replace(noise={"cat": 1}), "noise does not mention.*'mouse'"),
        (lambda model, x: model.replace(speed=1, persistence={"cat": 1}), "needs a persistence"),
        (lambda model, x: model.replace(profile={"cat": np.cos}), "pairs of species as keys"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(use, message):
    x, species = crowd(6)
    with pytest.raises(ValueError, match=message):
        use(kslit.Model(2, CHASE, species=species), x)
