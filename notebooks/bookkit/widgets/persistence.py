"""Swimmers with a known force, fitted with white and with autoregressive errors."""

import warnings

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from bookkit.style import ESTIMATE, PALETTE, PAPER, TRUTH, new_figure
from bookkit.widgets._explore import Slider, explore
from kslit import Fit, Model, Trajectories, learn, simulate
from kslit._data.arguments import Floats
from kslit.paper import cached

SIDE = 24.0
CELLS = 100
FRAMES = 120
SPEED = 0.2


def sticky(r: ArrayLike) -> Floats:
    """A soft core inside a weak well."""
    squared = np.square(r)
    return 0.02 * np.exp(-squared / 4.5) - 0.3 * np.exp(-squared / 0.65)


def culture(persistence: float) -> Model:
    """Sticky cells in a periodic square. A frame is the unit of time."""
    walkers = Model(2, sticky, noise=0.03, scaling="sum", box=SIDE)
    return walkers.replace(speed=SPEED, persistence=persistence)


def film(model: Model, seed: int = 0) -> Trajectories:
    """The positions of one run from a uniform start."""
    start = SIDE * np.random.default_rng(seed).random((1, CELLS, 2))
    data = simulate(model, start, FRAMES, 0.02, 1.0, seed, progress=False)
    return Trajectories(data.positions, data.times, box=SIDE)


def both_fits() -> None:
    """A slider for the persistence time."""
    explore(
        _draw,
        alt="Paths of swimmers, beside their force as two fits see it. As the persistence grows "
        "the paths straighten and the white-noise fit fades, while the autoregressive one holds.",
        persistence=Slider("persistence, in frames", [0.1, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0], 5.0),
    )


@cached
def _fits(persistence: float) -> tuple[Trajectories, Fit, Fit]:
    data = film(culture(persistence))
    knots = np.r_[np.linspace(0, 3, 7), 4.5, 7, 11, 17.5]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        white = learn(data, method="differences", knots=knots, scaling="sum", progress=False)
        return data, white, learn(data, scaling="sum", progress=False)


def _draw(persistence: float) -> Figure:
    data, white, fit = _fits(persistence)
    figure, (paths, forces) = new_figure(1, 2, size=(8.4, 3.4), width_ratios=(1, 1.4))
    recent = data.positions[0, -30:]
    recent = recent - SIDE * np.floor(recent[-1] / SIDE)
    paths.plot(*recent.transpose(2, 0, 1), color=PALETTE[5], linewidth=0.7)
    paths.plot(*recent[-1].T, "o", color=TRUTH, markersize=2.5)
    paths.set(xlim=(0, SIDE), ylim=(0, SIDE), aspect="equal", xlabel="$x_1$", ylabel="$x_2$")
    r = np.linspace(0.1, 6, 300)
    lower, upper = fit.band(r)
    forces.axhline(0, color="0.6", linewidth=0.6)
    forces.plot(r, white.profile(r) * r, color=PAPER, label="noise taken for white")
    forces.fill_between(r, lower * r, upper * r, color=ESTIMATE, alpha=0.25, linewidth=0)
    forces.plot(r, fit.profile(r) * r, color=ESTIMATE, label="autoregressive errors")
    forces.plot(r, sticky(r) * r, "--", color=TRUTH, linewidth=1.2, label="true")
    forces.set(ylim=(-0.13, 0.04), xlabel="distance $r$", ylabel=r"force $\phi(r)\,r$")
    forces.legend(loc="lower right")
    return figure
