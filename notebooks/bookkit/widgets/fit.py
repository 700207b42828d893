"""The least-squares fit, as the knots, the runs and the noise change."""

import warnings
from functools import lru_cache

import numpy as np
from matplotlib.figure import Figure

from bookkit.figures import draw_knots, shade_density
from bookkit.style import ESTIMATE, TRUTH, new_figure
from bookkit.widgets import Slider, explore
from kslit import Trajectories, learn, profile_error, simulate, stochastic_keller_segel
from kslit.paper import CASES, SETTINGS

CHI = 2.0
EPSILON = 0.05
TRUE_PROFILE = stochastic_keller_segel(CHI, EPSILON).profile


def least_squares() -> None:
    """Sliders for the number of knots, the number of runs and the noise level eta."""
    explore(
        _draw,
        alt="A learned force over the true one. It is too stiff with few knots, and wiggles with "
        "many knots, few runs or much noise.",
        knots=Slider("knots", [5, 10, 20, 60], start=20, live_values=range(2, 101)),
        runs=Slider("runs", [2, 16, 64], start=16, live_values=[2**k for k in range(9)]),
        eta=Slider("noise η", [0.0, 0.01, 0.04], 0.01, [k / 200 for k in range(21)]),
    )


@lru_cache(maxsize=16)
def _data(runs: int, eta: float) -> Trajectories:
    # One step for each frame, so that the spacing of the frames adds no error of its own.
    model = stochastic_keller_segel(CHI, EPSILON, eta)
    interval = SETTINGS.record_every
    starts = CASES["sde-chi2"].starts(runs)
    return simulate(model, starts, SETTINGS.t_end, interval, scheme="explicit", progress=False)


def _draw(knots: int, runs: int, eta: float) -> Figure:
    data = _data(runs, eta)
    with warnings.catch_warnings(action="ignore"):  # a wild fit is taken for distant frames
        fit = learn(data, method="differences", knots=knots, progress=False)
    r = np.linspace(fit.knots[0], fit.knots[-1], 600)
    figure, axes = new_figure(size=(6.6, 3.6))
    axes.plot(r, fit.profile(r) * r, color=ESTIMATE, label="learned")
    axes.plot(r, TRUE_PROFILE(r) * r, "--", color=TRUTH, linewidth=1.2, label="true")
    error = profile_error(fit.profile, TRUE_PROFILE, data)
    axes.set(xlim=(0, 1.4), ylim=(-0.8, 4.5), xlabel="distance $r$", ylabel=r"force $\phi(r)\,r$")
    axes.set_title(rf"$\mathrm{{Err}}_\phi$ = {error:#.2g}")
    shade_density(axes, fit.density)
    draw_knots(axes, fit.knots)
    axes.legend(loc="upper center", ncols=2, frameon=True, framealpha=1, edgecolor="white")
    return figure
