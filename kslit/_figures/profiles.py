"""Profiles phi(r), learned beside true, over the density of pair distances."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from kslit import Fit, PairDensity
from kslit._data.arguments import Floats
from kslit._figures.style import DENSITY, ESTIMATE, TRUTH, styled

Profile = Callable[[Floats], Floats]

POINTS = 1200


@styled()
def draw_fit(axes: Axes, fit: Fit, truth: Profile, zoom: float) -> None:
    """A fit and the truth on a logarithmic axis, with rho behind them and the knots below.

    The axis is linear around zero, so a fit that swings negative stays in view. An inset, on
    linear axes, shows the distances from zero to `zoom`.
    """
    start, end = fit.knots[[0, -1]]
    r = np.union1d(np.linspace(start, end, POINTS), fit.grid())
    sizes = np.abs(truth(r))
    floor = 10 ** np.floor(np.log10(max(sizes.min(), 1e-6 * sizes.max())) + 0.5)
    _draw_pair(axes, r, fit, truth)
    axes.set_yscale("symlog", linthresh=floor, linscale=0.6)
    lowest, highest = axes.dataLim.intervaly
    axes.set(
        xlim=(-0.015 * end, end),
        ylim=(min(3 * lowest, -floor), 2 * highest),
        xlabel="distance $r$",
        ylabel=r"profile $\phi(r)$",
    )
    axes.yaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
    axes.minorticks_off()
    shade_density(axes, fit.density)
    draw_knots(axes, fit.knots)
    inset = axes.inset_axes((0.56, 0.66, 0.42, 0.33), xlim=(0, zoom))
    _draw_pair(inset, np.linspace(start, zoom, 300), fit, truth)
    inset.tick_params(labelsize=8, pad=1, length=2)
    inset.locator_params(nbins=3)
    inset.ticklabel_format(scilimits=(-3, 6))
    inset.spines[:].set(visible=True, linewidth=0.6)


def _draw_pair(axes: Axes, r: Floats, fit: Fit, truth: Profile) -> None:
    axes.plot(r, fit.profile(r), color=ESTIMATE, linewidth=1.5, label="learned")
    axes.plot(r, truth(r), color=TRUTH, linestyle=(0, (3, 2)), linewidth=1.2, label="true")


def shade_density(axes: Axes, density: PairDensity, height: float = 0.5) -> None:
    """Shade rho behind a plot, on a vertical scale of its own; call it once the x axis is set.

    On a logarithmic x axis it is the density of log r, so equal areas hold equally many pairs.
    The bulk fills `height` of the axes. The spike that clusters make may leave through the top.
    """
    low, high = np.clip(axes.get_xlim(), *density.edges[[0, -1]])
    edges = (np.geomspace if axes.get_xscale() == "log" else np.linspace)(low, high, 101)
    mass = density.rebinned(edges).mass
    level = np.minimum(height * mass / (np.quantile(mass, 0.95) or mass.max() or 1.0), 1.0)
    axes.fill_between(
        edges,
        np.r_[level, level[-1]],
        step="post",
        color=DENSITY,
        linewidth=0,
        zorder=0,
        transform=axes.get_xaxis_transform(),
    )


def draw_knots(axes: Axes, knots: Floats, colour: str = ESTIMATE) -> None:
    """Mark the knots with ticks that stand on the horizontal axis."""
    axes.vlines(knots, 0, 0.035, color=colour, linewidth=0.8, transform=axes.get_xaxis_transform())


@styled()
def add_legend(figure: Figure, axes: Axes) -> None:
    """Name the lines of `axes`, and the shading, above the whole figure."""
    handles = [
        *axes.get_legend_handles_labels()[0],
        Patch(color=DENSITY, label=r"density of distances $\varrho$"),
    ]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles))
