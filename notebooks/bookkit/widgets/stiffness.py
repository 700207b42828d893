"""Three estimators on one system, as its frames move apart."""

import warnings

import numpy as np
from matplotlib.figure import Figure

from bookkit.figures import ESTIMATORS
from bookkit.style import TRUTH, new_figure
from bookkit.widgets._explore import Slider, explore
from kslit import Fit, Trajectories, learn, simulate
from kslit.paper import CASES, SETTINGS, cached

CASE = CASES["sde-chi2"]
RUNS = 6
METHODS = {"differences": "frame differences", "linear": "trapezoid rule", "flow": "shooting"}


def frame_interval() -> None:
    """A slider for the time between frames."""
    explore(
        _draw,
        alt="Three learned forces over the true one. As the frames move apart, frame differences "
        "go wrong first, then the trapezoid rule, and shooting last.",
        interval=Slider("time between frames", [0.001, 0.004, 0.01, 0.02, 0.04], 0.01),
    )


@cached
def _fit(interval: float, method: str) -> Fit:
    times = SETTINGS.t_end, SETTINGS.step, interval
    data = simulate(CASE.model, CASE.starts(RUNS), *times, progress=False)
    knots = np.r_[0, np.geomspace(0.004, 1.5, 14)] if method == "differences" else None
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of distant frames
        film = Trajectories(data.positions, data.times)
        return learn(film, method=method, knots=knots, field=False, progress=False)


def _draw(interval: float) -> Figure:
    r = np.geomspace(0.002, 0.5, 300)
    figure, axes = new_figure(size=(6.6, 3.6))
    for (method, label), (_, colour, _) in zip(METHODS.items(), ESTIMATORS.values(), strict=True):
        axes.semilogx(r, _fit(interval, method).profile(r) * r, color=colour, label=label)
    axes.semilogx(r, CASE.model.profile(r) * r, "--", color=TRUTH, linewidth=1.2, label="true")
    axes.set(ylim=(-1, 21), xlabel="distance $r$", ylabel=r"force $\phi(r)\,r$")
    axes.legend()
    return figure
