"""The paper's adaptive refinement, one round at a time."""

from functools import cache

import numpy as np
from matplotlib.figure import Figure

from bookkit.figures import draw_knots, shade_density
from bookkit.style import ESTIMATE, ORANGE, TRUTH, new_figure
from bookkit.widgets import Slider, explore
from kslit import Fit, PairDensity, learn, pair_density, paper, profile_error

RUNS = 40
ROUNDS = 7
CASES = {case.dim: case for case in paper.ADAPTIVE_CASES.values() if not case.stochastic}


def adaptive_rounds() -> None:
    """Sliders for the dimension and for the round of refinement."""
    explore(
        _draw,
        alt="A learned force over the true one, with the spans that are about to be split marked. "
        "Round by round the fit climbs the peak near the origin.",
        dim=Slider("dimension", list(CASES), start=2),
        number=Slider("round", range(1, ROUNDS + 1), start=5),
    )


@cache
def _refined(dim: int) -> tuple[Fit, PairDensity]:
    data = paper.data(CASES[dim], RUNS)
    bandwidth = paper.SETTINGS.bandwidth
    fit = learn(
        data, bandwidth, method="velocities", knots="adaptive", rounds=ROUNDS, progress=False
    )
    return fit, pair_density(data)


def _draw(dim: int, number: int) -> Figure:
    (fit, density) = _refined(dim)
    truth = CASES[dim].model.profile
    state = fit.history[min(number, len(fit.history)) - 1]
    profile = state["profile"]
    split = state["split"]
    knots = profile.knots
    r = np.geomspace(max(knots[0], 0.005), knots[-1], 600)
    force = truth(r) * r
    figure, axes = new_figure(size=(6.6, 3.8))
    axes.loglog(r, profile(r) * r, color=ESTIMATE, label="learned")
    axes.loglog(r, force, "--", color=TRUTH, linewidth=1.2, label="true")
    axes.set(xlim=r[[0, -1]], ylim=(force.min() / 8, 4 * force.max()))
    axes.set(xlabel="distance $r$", ylabel=r"force $\phi(r)\,r$")
    axes.minorticks_off()
    axes.broken_barh(
        list(zip(knots[:-1][split], np.diff(knots)[split], strict=True)),
        (0, 0.035),
        color=ORANGE,
        linewidth=0,
        label="to be split",
        transform=axes.get_xaxis_transform(),
    )
    shade_density(axes, density, height=0.3)
    draw_knots(axes, knots, TRUTH)
    error = profile_error(profile, truth, density)
    axes.set_title(rf"round {number}: {len(knots)} knots, $\mathrm{{Err}}_\phi$ = {error:#.2g}")
    axes.legend(loc="upper right")
    return figure
