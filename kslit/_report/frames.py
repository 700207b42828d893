"""Single frames in the report: of data without links, and of an inferred chemical."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kslit._data.recording import flatten
from kslit._data.tracks import Tracks
from kslit._data.unlinked import Densities, Snapshots
from kslit._figures.style import BLACK, ESTIMATE, new_figure, styled
from kslit._infer.weak.densities import Grid
from kslit._model.chemical import mesh_around
from kslit._model.signal import Kinetics, Secreted
from kslit._report.wording import amount
from kslit._results.display import axis_label
from kslit._results.fit import Fit


def points_of(data: Snapshots | Densities) -> Tracks:
    """The detections, or points drawn from the density, with the units and the sources."""
    if isinstance(data, Densities):
        units: dict[str, Any] = {"length_unit": data.length_unit, "time_unit": data.time_unit}
        data = replace(Grid(data).sample(), sources=data.sources, **units)
    return data._as_tracks()


@styled()
def frames_figure(data: Snapshots | Densities) -> Figure:
    """The first, the middle and the last frame of the first run, seen along any third axis."""
    figure, panels = new_figure(1, 3, size=(9.0, 3.4), sharex=True, sharey=True)
    times = (
        data.times
        if isinstance(data, Densities)
        else np.unique(data.times[data.run == data.run[0]])
    )
    for axes, frame in zip(panels, (0, len(times) // 2, -1), strict=True):
        if isinstance(data, Snapshots):
            x = data.positions[(data.run == data.run[0]) & (data.times == times[frame])]
            x = np.where(np.isinf(sides := data.box or np.inf), x, x % sides)
            axes.scatter(x[:, 0], x[:, 1] if data.dim > 1 else 0 * x, s=6, color=ESTIMATE, lw=0)
        else:
            values = data.values[0, frame].sum(axis=tuple(range(2, data.dim)))
            x = [
                side * (np.arange(n) + 0.5)
                for side, n in zip(data.pixel_size, values.shape, strict=False)
            ]
            if data.dim == 1:
                axes.plot(*x, values, color=ESTIMATE)
            else:
                axes.pcolormesh(*x, values.T, cmap="Blues", rasterized=True)
        axes.set(
            xlabel=axis_label("x", data.length_unit), aspect="equal" if data.dim > 1 else "auto"
        )
        axes.set_title(axis_label(f"time {amount(times[frame])}", data.time_unit))
    panels[0].set_ylabel(axis_label("y", data.length_unit) if data.dim > 1 else "")
    return figure


@styled()
def chemical_figure(tracks: Tracks, fit: Fit) -> Figure:
    """Three frames of the first run, on one scale of colour and seen along any third axis."""
    assert (chemical := fit.chemical)
    recording = flatten(tracks, fit.scaling)
    frames = recording.frames
    count = recording.run_starts[1]
    reach = (chemical.spread / chemical.decay) ** 0.5
    lifetime = 1 / chemical.decay
    mesh = mesh_around(frames.points, fit.box, 2 * reach, chemical.size)
    kinetics = Kinetics(reach, lifetime, fit.diagnostics["chemical_age"], chemical.size)
    every = zip(range(count), Secreted(recording, mesh).fields([kinetics]), strict=False)
    shown = {
        k: lifetime * mesh.values(u).mean(axis=tuple(range(2, fit.dim)))
        for k, (_, [u]) in every
        if k in (count // 6, count // 2, count - 1)
    }
    figure, panels = new_figure(1, len(shown), size=(9.0, 3.3), sharey=True, squeeze=False)
    for axes, (k, c) in zip(panels.flat, shown.items(), strict=True):
        rows = np.arange(*frames.offsets[k : k + 2])
        here = frames.points[rows]
        here = np.where(np.isinf(sides := fit.box or np.inf), here, here % sides)
        axes.set_title(axis_label(f"time {amount(frames.times[k])}", tracks.time_unit))
        axes.set_xlabel(axis_label("x", tracks.length_unit))
        if fit.dim == 1:
            axes.plot(*mesh.axes, c, here, 0 * here, "k|")
            continue
        top = max(each.max() for each in shown.values())
        image = axes.pcolormesh(
            *mesh.axes[:2], c.T, cmap="Oranges", vmin=0, vmax=top, rasterized=True
        )
        path = [here]
        moves = np.vstack([frames.moves, np.full(fit.dim, np.nan)])
        for _ in range(10):
            rows = np.where(rows < 0, rows, frames.predecessor[rows])
            path.append(path[-1] - moves[rows])
        axes.plot(*np.transpose(path, (2, 0, 1))[:2], color=BLACK, linewidth=0.5)
        axes.plot(*here.T[:2], ".", color=BLACK, markersize=2)
        axes.set(aspect="equal", xlim=mesh.axes[0][[0, -1]], ylim=mesh.axes[1][[0, -1]])
    panels[0, 0].set_ylabel(axis_label("y", tracks.length_unit) if fit.dim > 1 else "concentration")
    if fit.dim > 1:
        figure.colorbar(image, ax=panels, label="concentration", shrink=0.8)
    return figure
