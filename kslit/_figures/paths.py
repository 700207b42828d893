"""The paths of the particles of one run."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from kslit._data.arguments import Floats
from kslit._data.trajectories import Trajectories
from kslit._figures.style import ESTIMATE, TRUTH, styled

TIME_COLOURS = "viridis_r"  # dark at the end, where the dots are


def projection(data: Trajectories) -> dict[str, str]:
    """The options for ``add_subplot`` that give axes fit for `draw_paths`."""
    return {"projection": "3d"} if data.dim >= 3 else {}


@styled()
def draw_learned_and_true(
    panels: Sequence[Axes], learned: Trajectories, truth: Trajectories
) -> None:
    """Draw the first run of each on two axes, to the same scale."""
    left, right = panels
    draw_paths(left, learned, colour=ESTIMATE)
    draw_paths(right, truth)
    left.set(title="learned", xlim=right.get_xlim(), ylim=right.get_ylim())
    right.set_title("true")
    if isinstance(left, Axes3D) and isinstance(right, Axes3D):
        left.set_zlim(right.get_zlim())
        ticks = np.linspace(0, truth.times[-1], 3)
        right.figure.colorbar(
            right.collections[0], ax=panels, label="time $t$", shrink=0.6, pad=0.06, ticks=ticks
        )
    else:
        right.set_ylabel("")
        right.tick_params(labelleft=False)


@styled()
def draw_paths(axes: Axes, data: Trajectories, run: int = 0, colour: str = TRUTH) -> None:
    """Draw one run: position against time in 1D, and paths that end in a dot otherwise.

    From three dimensions on, `axes` must be 3D (see `projection`), the first three coordinates
    are drawn, and the colour shows time.
    """
    x = data.positions[run]
    if data.dim == 1:
        axes.plot(data.times, x[..., 0], color=colour, linewidth=0.7)
        axes.set(xlabel="time $t$", ylabel="position $x$", xlim=data.times[[0, -1]])
        axes.locator_params(axis="x", nbins=3, steps=[1, 2, 5, 10])
    elif data.dim == 2:
        axes.plot(x[..., 0], x[..., 1], color=colour, linewidth=0.9)
        axes.plot(*x[-1].T, "o", color=colour, markersize=2.2)
        axes.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
        axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
    else:
        _draw_in_space(axes, x[..., :3], data.times)


def _draw_in_space(axes: Axes3D, x: Floats, times: Floats) -> None:
    segments = np.stack([x[:-1], x[1:]], axis=2).reshape(-1, 2, 3)
    middles = np.repeat((times[:-1] + times[1:]) / 2, x.shape[1])
    lines = Line3DCollection(segments, array=middles, cmap=TIME_COLOURS, lw=1.6, capstyle="round")
    lines.set_clim(times[[0, -1]])
    axes.add_collection3d(lines)
    axes.scatter(*x[-1].T, color=lines.cmap(1.0), s=3, depthshade=False)
    axes.auto_scale_xyz(*x.T)
    axes.margins(0.1)
    for number, axis in enumerate((axes.xaxis, axes.yaxis, axes.zaxis), start=1):
        axis.set_label_text(f"$x_{number}$")
        axis.labelpad = -13
        axis.set_major_locator(MaxNLocator(2, steps=[1, 10], min_n_ticks=2))
    axes.set_box_aspect((1, 1, 1), zoom=0.97)
    axes.grid(visible=False)
    axes.tick_params(labelsize=8, pad=-3)
