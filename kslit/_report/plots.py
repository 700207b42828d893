"""The figures of the report."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from kslit._data.arguments import Floats, Ints
from kslit._data.tracks import Tracks
from kslit._figures.style import (
    BLACK,
    DENSITY,
    ESTIMATE,
    GREEN,
    ORANGE,
    PALETTE,
    new_figure,
    styled,
)
from kslit._report.wording import amount
from kslit._results.display import axis_label, literal, unit

# More steps than this only blacken the picture.
_MOST_STEPS = 30_000
_ARROWS_ACROSS = 16
_BAND_OPACITY = 0.25
_CORE_DEPTHS = 4
_SPECIES_COLOURS = *PALETTE, "#999999"
_SPOILED: dict[str, Any] = {"facecolor": "none", "edgecolor": ORANGE, "hatch": "//", "linewidth": 0}
_FREE: dict[str, Any] = {"color": BLACK, "linestyle": "--", "linewidth": 1.0}
_UNRESOLVED: dict[str, Any] = {"color": BLACK, "linestyle": ":", "linewidth": 1.0}


def drawable(species: Sequence[str]) -> dict[str, str]:
    """A short form of each label. Its number stands in if that cannot be drawn or told apart."""
    glyphs = get_font(findfont(FontProperties())).get_charmap()
    shared = len(os.path.commonprefix(list(species))) * (len(species) > 1)
    short = {
        name: literal(name if len(name) <= 14 else _shortened(name, shared)) for name in species
    }
    forms = list(short.values())
    return {
        name: form if forms.count(form) == 1 and {*map(ord, name)} <= glyphs.keys() else f"no. {k}"
        for k, (name, form) in enumerate(short.items(), start=1)
    }


def _shortened(name: str, shared: int) -> str:
    """Its start, and then its end or else the place where it parts from the others."""
    start = shared - 1 if 6 < shared < len(name) - 6 else len(name) - 7
    return f"{name[:6]}…{name[start : start + 7]}"


def mark_spoiled(axes: Axes, below: float) -> None:
    """Hatch the distances that the tracker has spoiled."""
    if below:
        axes.axvspan(0, below, **_SPOILED)


@styled()
def profile_figure(
    table: pd.DataFrame, summary: Mapping[str, Any], free: Mapping[str, Floats] | None = None
) -> Figure:
    """The speed and the profile with their band, and beside a form the `free` spline."""
    units = summary["units"]
    figure, (force, profile) = new_figure(1, 2, size=(9.0, 3.9))
    force.set(
        title="Speed that one neighbour gives",
        ylabel=axis_label(_speed(summary), unit(units, 1, per_time=True)),
    )
    profile.set(title="Profile", ylabel=axis_label("φ(r)", unit(units, per_time=True)))
    for axes in force, profile:
        _draw_curve(axes, table, summary, as_force=axes is force)
        axes.set_xlabel(axis_label("distance r", unit(units, 1)))
    if free:
        r = free["distance"]
        phi = free["profile"]
        force.plot(r, summary["neighbour_weight"] * r * phi, **_FREE)
        profile.plot(r, phi, **_FREE)
    _add_key(figure, [summary], bool(free))
    return figure


@styled()
def grid_figure(table: pd.DataFrame, summary: Mapping[str, Any]) -> Figure:
    """The force on the species of each row by that of each column."""
    units = summary["units"]
    count = len(summary["species"])
    names = drawable(summary["species"])
    size = max(9.0, 2.3 * count), 1.0 + max(2.2 * count, 5.0)
    figure, panels = new_figure(count, count, size=size, squeeze=False)
    for axes, pair in zip(panels.flat, summary["pairs"], strict=True):
        on = names[pair["on"]]
        by = names[pair["by"]]
        axes.set_title(f"on {on} by {by}\n{pair['finding']}", fontsize=10)
        rows = table[(table["on"] == pair["on"]) & (table["by"] == pair["by"])]
        _draw_curve(axes, rows, pair, as_force=True)
    figure.supylabel(axis_label(f"speed {_speed(summary)}", unit(units, 1, True)), fontsize=11)
    for axes in panels[-1]:
        axes.set_xlabel(axis_label("distance r", unit(units, 1)))
    _add_key(figure, summary["pairs"])
    return figure


def _draw_curve(axes: Axes, table: pd.DataFrame, found: Mapping[str, Any], as_force: bool) -> None:
    supported = table["r"].between(*found["support"])
    shown = table[(table["r"] > 0) & (supported | (supported.sum() < 3))]
    r = shown["r"].to_numpy()
    density = shown["density"].to_numpy()
    factor = (found["neighbour_weight"] * r) ** as_force
    lower, phi, upper = (shown[name].to_numpy() * factor for name in ("lower", "phi", "upper"))
    if not as_force and r[-1] > 30 * r[0]:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        density = density * r
    shade = 0.9 * density / (density.max() or 1.0)
    axes.fill_between(r, shade, color=DENSITY, linewidth=0, transform=axes.get_xaxis_transform())
    axes.axhline(0, color=BLACK, linewidth=0.7)
    axes.fill_between(r, lower, upper, color=ESTIMATE, alpha=_BAND_OPACITY, linewidth=0)
    axes.plot(r, phi, color=ESTIMATE)
    axes.set_xlim(r[0], r[-1])
    mark_spoiled(axes, found["spoiled_below"])
    if _blur(found) > found["support"][0]:
        axes.axvline(_blur(found), **_UNRESOLVED)
    _fit_height(axes, lower, phi, upper)
    if as_force:
        _crop_core(axes, lower, phi, upper)


def _speed(summary: Mapping[str, Any]) -> str:
    return "φ(r) r" + " / N" * (summary["scaling"] == "mean")


def _blur(found: Mapping[str, Any]) -> float:
    return float(found["diagnostics"].get("step_blur", 0.0))


def _add_key(figure: Figure, pairs: Sequence[Mapping[str, Any]], free: bool = False) -> None:
    key = {
        "estimate (above zero attracts)": Line2D([], [], color=ESTIMATE),
        "95% band": Patch(color=ESTIMATE, alpha=_BAND_OPACITY, linewidth=0),
        "density of pair distances": Patch(color=DENSITY),
    }
    if free:
        key["free spline"] = Line2D([], [], **_FREE)
    if any(_blur(found) > found["support"][0] for found in pairs):
        key["one step's diffusion"] = Line2D([], [], **_UNRESOLVED)
    if any(found["spoiled_below"] for found in pairs):
        key["spoiled by the tracker"] = Patch(**_SPOILED)
    figure.legend(key.values(), key, loc="outside lower center", ncols=min(len(key), 4))


def _fit_height(axes: Axes, lower: Floats, estimate: Floats, upper: Floats) -> None:
    """Show all of the estimate and zero; the band may flare out of view where data are thin."""
    low = min(0.0, estimate.min(), np.nanquantile(lower, 0.1, method="nearest"))
    high = max(0.0, estimate.max(), np.nanquantile(upper, 0.9, method="nearest"))
    if 0 < high - low < np.inf:
        axes.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))


def _crop_core(axes: Axes, lower: Floats, estimate: Floats, upper: Floats) -> None:
    """Cut off a hard repulsive core that would flatten the attractive well beside it."""
    well = estimate[lower > 0].max(initial=0.0)
    if well > upper.max() / 3 and estimate[0] < -_CORE_DEPTHS * well:
        axes.set_ylim(-_CORE_DEPTHS * well, 1.6 * well)
        axes.set_title(f"{axes.get_title()} (off scale to {amount(estimate.min())})")


def _first_run(tracks: Tracks) -> Ints:
    """The rows to draw: the first run, cut short if it is long, in the order of the tracks."""
    times = tracks.times[tracks.run == tracks.run[0]]
    second_frame = times[min(np.searchsorted(times, times[0], "right"), len(times) - 1)]
    rows = np.flatnonzero(times <= max(times[:_MOST_STEPS][-1], second_frame))
    return rows[np.argsort(tracks.track[rows], kind="stable")]


def shown_tracks(tracks: Tracks) -> str:
    """Say which part of the tracks `tracks_figure` draws."""
    rows = _first_run(tracks)
    runs = len(np.unique(tracks.run))
    shown = "the tracks" if runs == 1 else f"the tracks of the first of {runs} runs"
    if len(rows) < np.sum(tracks.run == tracks.run[0]):
        shown += f" over the first {len(np.unique(tracks.times[rows]))} frames"
    return shown + ", seen along the other axes" * (tracks.dim > 2)


def _in_box(tracks: Tracks) -> Floats:
    """The positions, wrapped along each periodic axis that they overrun."""
    points = tracks.positions.copy()
    for column, side in zip(points.T, tracks.box or (), strict=False):
        if np.ptp(column) > 1.001 * side:
            column %= side
    return points


def _axis_labels(tracks: Tracks) -> list[str]:
    names = tracks.sources[0]["axes"] if tracks.sources else "xyz"[: tracks.dim]
    return [axis_label(name, tracks.length_unit) for name in names]


@styled()
def tracks_figure(tracks: Tracks, by_species: bool = False) -> Figure:
    """The paths of the first run, and the number of detections in each of its frames."""
    rows = _first_run(tracks)
    points = _in_box(tracks)[rows]
    times = tracks.times[rows]
    track = tracks.track[rows]
    same_track = np.diff(track) == 0
    joined = same_track & (np.diff(np.unique(times, return_inverse=True)[1]) == 1)
    if tracks.box:
        joined &= (np.abs(np.diff(points, axis=0)) < np.array(tracks.box) / 2).all(axis=1)
    labels = _axis_labels(tracks)
    time_label = axis_label("time", tracks.time_unit)
    if tracks.dim == 1:
        points = np.column_stack([times, points])
        labels = [time_label, *labels]
    colours = np.array(PALETTE[:-1])[np.unique(track, return_inverse=True)[1] % len(PALETTE[:-1])]
    key = []
    if by_species:
        names, kinds, _ = tracks._settled_species()
        colours = np.array(_SPECIES_COLOURS)[kinds[rows]]
        key = [
            Patch(color=c, label=f" {n}")
            for n, c in zip(drawable(names).values(), _SPECIES_COLOURS, strict=False)
        ]
    segments = np.stack([points[:-1, :2], points[1:, :2]], axis=1)[joined]
    last = np.append(~same_track, True)

    figure, (paths, counts) = new_figure(1, 2, size=(9.0, 4.4), width_ratios=(3, 2))
    lines = LineCollection(list(segments), colors=colours[1:][joined], linewidths=0.6)
    lines.set_rasterized(len(segments) > 3000)  # or a vector file would take megabytes
    paths.add_collection(lines)
    paths.scatter(*points[last, :2].T, c=colours[last], s=9, linewidths=0, zorder=3)
    paths.set(xlabel=labels[0], ylabel=labels[1])
    if key:
        figure.legend(handles=key, loc="outside lower center", ncols=4)
    if tracks.dim > 1:
        paths.set_aspect("equal", adjustable="datalim")
    frames, detections = np.unique(tracks.times[tracks.run == tracks.run[0]], return_counts=True)
    counts.locator_params(axis="y", integer=True)
    counts.plot(frames, detections, color=BLACK, linewidth=1.2)
    counts.set(
        xlabel=time_label, ylabel="detections in the frame", ylim=(0, 1.1 * detections.max())
    )
    return figure


@styled()
def field_figure(tracks: Tracks, field: Callable[[Floats], Floats]) -> Figure:
    """The external field, drawn only where particles were seen."""
    points = _in_box(tracks)
    labels = _axis_labels(tracks)
    points = points[:: max(1, len(points) // _MOST_STEPS)]
    speed_unit = unit({"length": tracks.length_unit, "time": tracks.time_unit}, 1, per_time=True)
    figure, axes = new_figure(size=(9.0, 4.4))
    if tracks.dim == 1:
        x = np.linspace(points.min(), points.max(), 200)
        axes.axhline(0, color=BLACK, linewidth=0.7)
        axes.plot(x, field(x[:, None])[:, 0], color=GREEN)
        axes.set(xlabel=labels[0], ylabel=axis_label("velocity", speed_unit))
        return figure
    low = points[:, :2].min(axis=0)
    spacing = np.ptp(points[:, :2], axis=0).max() / _ARROWS_ACROSS
    cell = np.floor((points[:, :2] - low) / spacing)
    means = pd.DataFrame(field(points)[:, :2]).groupby([cell[:, 0], cell[:, 1]]).mean()
    centres = low + spacing * (np.array(means.index.tolist()) + 0.5)
    velocities = means.to_numpy()
    fastest = np.hypot(*velocities.T).max()
    axes.scatter(*points[:, :2].T, s=4, color=DENSITY, linewidths=0, rasterized=True)
    axes.quiver(
        *centres.T,
        *velocities.T,
        angles="xy",
        scale_units="xy",
        scale=(fastest or 1.0) / spacing,
        pivot="middle",
        color=GREEN,
        units="inches",
        width=0.02,
        headwidth=3.5,
        headlength=3.5,
        headaxislength=3.2,
    )
    axes.set_title(axis_label(f"The longest arrow is a speed of {amount(fastest)}", speed_unit))
    axes.set(xlabel=labels[0], ylabel=labels[1], aspect="equal")
    return figure
