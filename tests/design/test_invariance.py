"""What does not change the physics moves the force by under a quarter of its band's half-width."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from recordings import SIDE, paths, sticky, tracks
from secretion import secreting
from unlinked import snapshots, walk

import kslit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHOAL = Path(__file__).parents[2] / ".cache" / "data" / "shoal.npy"


def swimmers_in_a_view():
    x = paths(0, sticky, count=130, frames=60, speed=0.2, noise=0.03) % SIDE
    seen = (np.abs(x - SIDE / 2) < 0.4 * SIDE).all(axis=2)
    return tracks(x, seen, np.arange(130) + 130 * np.cumsum(~seen, axis=0), box=None)


def snapshots_in_a_view():
    x = walk(count=120)
    return snapshots(x, (np.abs(x - 100) < 80).all(axis=2), box=None)


def half_a_shoal():
    if not SHOAL.exists():
        pytest.skip("`make experiments` fetches the shoal")
    x = np.load(SHOAL)[150:]
    return tracks(x, np.isfinite(x[..., 0]), box=None)


def dimples(x, t):
    return 0.05 * np.sin(2 * np.pi * x / 6)


CASES = {
    "view": swimmers_in_a_view,
    "snapshots": snapshots_in_a_view,
    "chemical": lambda: secreting().to_tracks(),
    "flock": lambda: tracks(paths(0, sticky, frames=60, speed=0.3, noise=0.03, alignment=0.2)),
    "floor": lambda: tracks(paths(0, sticky, frames=60, pull=dimples)),
    "shooting": lambda: tracks(paths(0, lambda r: 3 * sticky(r), frames=40)),
    "shoal": half_a_shoal,
}


@dataclass(frozen=True)
class Change:
    shift: float = 0.0  # in widths of the data
    mirror: bool = False
    angle: float = 0.0  # a periodic box can only turn by a right angle
    length: float = 1.0
    time: float = 1.0
    relabel: bool = False
    rounding: float = 0.0  # in widths of the data

    def __call__(self, data):
        x, width = data.positions, np.ptp(data.positions)
        if self.rounding:
            x = np.round(x / (self.rounding * width)) * self.rounding * width
        angle = np.pi / 2 if self.angle and data.box else self.angle
        x = x @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        x = self.length * (x * [-1 if self.mirror else 1, 1] + self.shift * width)
        box = data.box and self.length * np.array(data.box)
        random = np.random.default_rng(0)
        rows = random.permutation(len(x)) if self.relabel else slice(None)
        if isinstance(data, kslit.Snapshots):
            return kslit.Snapshots(x[rows], self.time * data.times[rows], box=box)
        labels = (
            random.permutation(data.track.max() + 1)[data.track] if self.relabel else data.track
        )
        return kslit.Tracks(x[rows], self.time * data.times[rows], labels[rows], box=box)


CHANGES = {
    "shift": Change(shift=0.37),
    "mirror": Change(mirror=True),
    "rotation": Change(angle=0.1),
    "units": Change(length=1e-3, time=60.0),
    "relabelling": Change(relabel=True),
    "rounding": Change(rounding=3e-5),
}
EVERYTHING = Change(0.37, True, 0.1, 1e-3, 60.0, True, 3e-5)


@cache
def fitted(case):
    data = CASES[case]()
    return data, kslit.learn(data, scaling="sum", chemical=case == "chemical")


def assert_alike(fit, other, change):
    rho = fit.density
    moved = rho.norm(lambda r: change.time * other.profile(change.length * r) - fit.profile(r))
    assert moved < rho.norm(lambda r: np.ptp(fit.band(r), axis=0) / 2) / 4
    assert other.finding == fit.finding and bool(other.alignment) == bool(fit.alignment)
    for name, unit in {"reach": change.length, "lifetime": change.time}.items():
        if fit.chemical:
            found = fit.parameters[name]
            quarter = (found.upper - found.lower) / 8
            assert other.parameters[name].value / unit == pytest.approx(found.value, abs=quarter)


def assert_unmoved(case, change):
    data, fit = fitted(case)
    assert_alike(fit, kslit.learn(change(data), chemical=case == "chemical"), change)


@pytest.mark.parametrize("case", [case for case in CASES if case != "shoal"])
def test_all_the_changes_at_once(case):
    assert_unmoved(case, EVERYTHING)


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("case", CASES)
def test_each_change(case, change):
    assert_unmoved(case, CHANGES[change])


@pytest.mark.parametrize("frames", [[7], range(80)], ids=["once", "in every frame"])
def test_a_stray_detection_at_the_origin(frames):
    data, fit = fitted("snapshots")
    x = np.vstack([data.positions + 60, np.zeros((len(frames), 2))])
    assert_alike(fit, kslit.learn(kslit.Snapshots(x, np.r_[data.times, frames])), Change())
