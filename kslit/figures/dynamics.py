"""Pictures of particles in motion."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from kslit._checks import Floats
from kslit.figures.style import BLUE

TRAIL = "#999999"


def draw_paths(axes: Any, positions: Floats, times: Floats) -> None:
    """One run, shaped (frames, particles, dim), as trails that end in dots.

    One dimension is drawn against time. More are projected on the first two coordinates.
    """
    if positions.shape[2] == 1:
        points = np.stack(np.broadcast_arrays(positions[..., 0], times[:, None]), axis=-1)
        axes.set(xlabel="$x$", ylabel="time $t$")
    else:
        points = positions[..., :2]
        axes.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    axes.add_collection(LineCollection(list(points.swapaxes(0, 1)), colors=TRAIL, linewidths=0.8))
    axes.plot(*points[-1].T, "o", color=BLUE, markersize=3)


def second_moment(positions: Floats) -> Floats:
    """The mean of |x|^2 over the particles, for positions shaped (..., particles, dim)."""
    return (positions**2).sum(axis=-1).mean(axis=-1)
