"""Mixtures: their particles, a film of them, and the grid of forces between their species."""

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bookkit.figures import draw_force
from bookkit.style import BLUE, ORANGE, PAPER, new_figure, styled
from kslit import Fit, MixtureFit, Trajectories
from kslit._data.arguments import Floats
from kslit._figures.profiles import Profile

LOOKS = (BLUE, "o"), (ORANGE, "s"), ("#999999", "^")


def draw_mixture(axes: Axes, points: Floats, species: np.ndarray, size: float = 3.0) -> None:
    """One frame, with a colour and a marker for each of up to three species."""
    for name, (colour, marker) in zip(dict.fromkeys(species), LOOKS, strict=False):
        axes.plot(*points[species == name].T, marker, color=colour, ms=size, mew=0, label=name)
    axes.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")


def film(recordings: Mapping[str, Trajectories], count: int) -> Iterator[Figure]:
    """So many frames of the first run of some periodic recordings, side by side."""
    for place in np.linspace(0, 1, count):
        figure, panels = new_figure(1, len(recordings), size=(7.6, 4.2))
        figure.set_layout_engine("none")  # a layout of its own would make each frame jump
        for k, axes in enumerate(panels):
            axes.set_position(((k + 0.15) / len(panels), 0.21, 0.8 / len(panels), 0.71))
        with styled():
            for axes, (title, data) in zip(panels, recordings.items(), strict=True):
                frame = round(place * (len(data.times) - 1))
                draw_mixture(axes, data.positions[0, frame] % data.box, data.species, 6.0)
                axes.set(xlim=(0, data.box[0]), ylim=(0, data.box[1]))
                axes.set_title(f"{title}, $t = {data.times[frame]:.0f}$")
                axes.legend(
                    loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=3, handletextpad=0
                )
        yield figure


@styled()
def forces_figure(
    fit: MixtureFit, pooled: Fit, truth: Mapping[tuple[str, ...], Profile | None], reach: float
) -> Figure:
    """The force on the species of each row by that of each column, beside the pooled one."""
    count = len(fit.species)
    size = 8.4, 1.0 + 5.0 * (count / 2) ** 0.5
    figure, panels = new_figure(count, count, size=size, sharex=True, sharey=True)
    r = np.linspace(pooled.support[0], reach, 300)
    for axes, force in zip(panels.flat, fit.pairs, strict=True):
        draw_force(axes, force, truth.get(force.pair) or np.zeros_like)
        axes.plot(r, pooled.profile(r) * r, ":", color=PAPER, label="pooled")
        axes.set(title="on {} by {}".format(*force.pair), xlim=(0, reach))
        axes.label_outer()
    forces = np.array([phi(r) * r for phi in truth.values() if phi])
    margin = 0.2 * np.ptp(forces)
    axes.set_ylim(min(forces.min(), 0.0) - margin, forces.max() + margin)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
