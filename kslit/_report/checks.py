"""The checks behind a finding, as pictures."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kslit._data.arguments import Floats
from kslit._figures.style import BLACK, ESTIMATE, VERMILION, new_figure, styled
from kslit._report.plots import axis_label, mark_spoiled
from kslit._report.wording import Summary, unit
from kslit._results.fit import Fit

Curves = Mapping[str, Floats]


@styled()
def checks_figure(checks: Mapping[str, Curves], summary: Summary) -> Figure:
    """One panel for each check. One that the data gave no material for says so."""
    figure, panels = new_figure(2, 2, size=(9.0, 6.6))
    figure.set_layout_engine("constrained", hspace=0.1)
    drawings = {
        "held_out": ("Does the force help to predict?", _held_out),
        "memory": ("How long is a step remembered?", _memory),
        "lost_pairs": ("Do close pairs get lost?", _lost_pairs),
        "crossings": ("Do close pairs pass each other?", _crossings),
    }
    for axes, (name, (title, draw)) in zip(panels.flat, drawings.items(), strict=True):
        axes.set_title(title)
        if checks.get(name):
            draw(axes, checks[name], summary)
        else:
            axes.text(0.5, 0.5, "nothing to check", ha="center", transform=axes.transAxes)
            axes.set_axis_off()
    return figure


def _held_out(axes: Axes, curves: Curves, summary: Summary) -> None:
    without = curves["without"].clip(np.finfo(float).tiny)
    gains = 100 * (curves["without"] - curves["with"]) / without
    axes.bar(1 + np.arange(len(gains)), gains, color=np.where(gains > 0, ESTIMATE, VERMILION))
    axes.axhline(0, color=BLACK, linewidth=0.7)
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="fifth of the steps that was held out", ylabel="error removed by the force (%)")


def _memory(axes: Axes, curves: Curves, summary: Summary) -> None:
    axes.axhline(0, color=BLACK, linewidth=0.7)
    axes.plot(
        curves["time"], curves["explained"], color=ESTIMATE, label="its own motion, as fitted"
    )
    axes.plot(curves["time"], curves["seen"], "o", color=BLACK, markersize=4, label="seen")
    lag = axis_label("time between two steps", summary["units"]["time"])
    axes.set(xlabel=lag, ylabel="correlation, forces taken out")
    axes.legend()


def _lost_pairs(axes: Axes, curves: Curves, summary: Summary) -> None:
    axes.plot(curves["distance"], 100 * curves["lost"], "o-", color=BLACK, markersize=4)
    mark_spoiled(axes, summary["diagnostics"]["unresolved_below"])
    axes.set(
        xlabel=axis_label("distance to the nearest neighbour", summary["units"]["length"]),
        ylabel="gone in the next frame (%)",
        xlim=(0, None),
        ylim=(-0.04 * (top := max(110 * curves["lost"].max(), 5)), top),
    )


def _crossings(axes: Axes, curves: Curves, summary: Summary) -> None:
    axes.plot(curves["distance"], curves["mirrored"], color=ESTIMATE, label="expected")
    axes.plot(curves["distance"], curves["seen"], "--", color=BLACK, label="seen")
    mark_spoiled(axes, summary["diagnostics"]["uncrossed_below"])
    top = max(1.1 * curves["mirrored"].max(), 1.1 * curves["seen"].max(), 5)
    axes.set(
        xlabel=axis_label("distance r", summary["units"]["length"]),
        ylabel="crossings by pairs closer than r",
        ylim=(-0.04 * top, top),
    )
    axes.legend()


@styled()
def parts_figure(parts: Curves, summary: Summary) -> Figure:
    """The force in each part of the data."""
    figure, axes = new_figure(size=(9.0, 3.9))
    r = parts["distance"]
    units = summary["units"]
    axes.axhline(0, color=BLACK, linewidth=0.7)
    for name, profile in list(parts.items())[1:]:
        axes.plot(r, profile * r, label=name)
    axes.set_xlabel(axis_label("distance r", unit(units, 1)))
    axes.set_ylabel(axis_label("force φ(r) r", unit(units, 1, per_time=True)))
    axes.legend()
    return figure


@styled()
def steering_figure(fit: Fit, summary: Summary) -> Figure:
    """The alignment, the crowding or both, with their bands."""
    units = summary["units"]
    labels = axis_label("alignment a(r)", unit(units, per_time=True)), "crowding c(r)"
    curves = {label: f for label, f in zip(labels, (fit.alignment, fit.crowding), strict=True) if f}
    figure, panels = new_figure(1, len(curves), size=(9.0, 3.6), squeeze=False)
    for axes, (label, curve) in zip(panels.flat, curves.items(), strict=True):
        r = np.linspace(min(fit.support[0], curve.reach / 2), curve.reach, 200)
        axes.axhline(0, color=BLACK, linewidth=0.7)
        axes.fill_between(r, *curve.band(r), color=ESTIMATE, alpha=0.25, linewidth=0)
        axes.plot(r, curve(r), color=ESTIMATE)
        axes.set(xlabel=axis_label("distance r", unit(units, 1)), ylabel=label)
    return figure
