"""Every scene with no force runs under every option that accepts it, and finds nothing."""

from functools import cache

import numpy as np
import pytest
from recordings import SIDE, paths, tracks

import kslit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SWIM = {"speed": 0.35, "noise": 0.03}


def wandering_source(x, t):
    toward = [6 + t / 8, 12] - x
    return 0.1 * toward / np.hypot(np.linalg.norm(toward, axis=1, keepdims=True), 3)


SCENES = {
    "plain": {},
    "swimmers": SWIM,
    "inertia": {"speed": 0.2, "noise": 0.0, "inertia": True},
    "flock": SWIM | {"alignment": 0.2},
    "crowd": SWIM | {"speed": 0.5, "pace": lambda n: 1 / (1 + n)},
    "floor": {"pull": lambda x, t: 0.05 * np.sin(2 * np.pi * x / 6)},
    "source": {"pull": wandering_source},
}
OPTIONS = {
    "default": {},
    "chemical": {"chemical": True},
    "cell size": {"chemical": True, "cell_size": 0.4},
    "linear": {"method": "linear"},
    "flow": {"method": "flow"},
    "field": {"field": True},
    "knots": {"knots": 12},
    "max distance": {"max_distance": 5.0},
    "form": {"form": "morse"},
    "species": {"by_species": True},
    "bandwidth": {"bandwidth": "learn", "blob_diffusion": 0.005},
    "mean": {"scaling": "mean"},
}
QUICK = [("flock", "chemical"), ("crowd", "chemical"), ("floor", "chemical")]


@cache
def scene(name):
    data = tracks(paths(3, frames=60, **SCENES[name]), box=None if name == "source" else SIDE)
    return kslit.Tracks(
        data.positions, data.times, data.track, species=data.track % 2, box=data.box
    )


@pytest.mark.parametrize(
    ("name", "option"),
    [
        pytest.param(name, option, marks=[pytest.mark.slow] * ((name, option) not in QUICK))
        for name in SCENES
        for option in OPTIONS
    ],
)
def test_nothing_is_found(name, option):
    fit = kslit.learn(scene(name), **OPTIONS[option])
    assert fit.finding != "interaction"
    assert not any("pair force that acts at once" in warning for warning in fit.warnings)
    for each in getattr(fit, "pairs", [fit]):
        assert each.chemical is None and each.bandwidth is None
