"""Simulated alignment and crowding, against the exact laws of a pair and of a whole flock."""

import numpy as np
import pytest

import kslit

STARTS = np.zeros((400, 4, 2))


def velocities(**steering):
    """Of four particles that always see each other, once they have forgotten their start."""
    model = kslit.Model(2, speed=1.0, persistence=1.0, scaling="sum", **steering)
    data = kslit.simulate(model, STARTS[:150], 3.0, 0.02)
    return np.diff(data.positions[:, 60:], axis=1) / 0.02


def test_alignment_damps_the_differences_and_keeps_the_mean():
    """A difference forgets at the rate 1 / t_p + N a, and so has that much less variance."""
    u = velocities(alignment=lambda r: 0.5)
    mean = u.mean(axis=2, keepdims=True)
    assert 4 * (mean**2).sum(axis=3).mean() == pytest.approx(1, rel=0.15)
    assert ((u - mean) ** 2).sum(axis=3).mean() == pytest.approx(0.75 / 3, rel=0.08)


def test_crowding_scales_the_steps_of_its_own_species_alone():
    options = {"speed": 1.0, "persistence": 1.0, "species": list("aabb")}
    free, slowed = (
        kslit.simulate(kslit.Model(2, crowding=c, **options), STARTS[:2], 0.2, 0.02).positions
        for c in (None, {"a": lambda r: 2.0})
    )
    np.testing.assert_allclose(slowed[:, :, :2], np.exp(-2 * 3 / 4) * free[:, :, :2], atol=1e-12)
    np.testing.assert_allclose(slowed[:, :, 2:], free[:, :, 2:], atol=1e-12)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"alignment": np.exp}, "give a speed"), ({"crowding": 2.0}, "function of distance")],
)
def test_steering_needs_a_function_and_a_speed(options, words):
    with pytest.raises(ValueError, match=words):
        kslit.Model(2, **options)
