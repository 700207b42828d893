"""The films of the chapter on the chemical."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from published import learn as quietly

import kslit
from bookkit.style import BLACK, PALETTE, new_figure
from bookkit.widgets import Slider, explore
from kslit.paper import cached

SIDE, CELLS, FRAMES, SIZE, STRENGTH = 200.0, 60, 120, 3.5, 25.0
LIFETIMES = [0.1, 3.0, 10.0, 30.0, 100.0]


def culture(lifetime: float, reach: float = 15.0) -> kslit.Model:
    """Cells with the same `STRENGTH`, chi / kappa, whatever the chemical's lifetime and reach."""
    spread = reach**2 / lifetime
    chemical = kslit.Chemical(STRENGTH * spread, spread, 1 / lifetime, SIZE)
    return kslit.Model(2, chemical=chemical, noise=1.0, scaling="sum", box=SIDE)


@cached
def film(lifetime: float, reach: float = 15.0) -> kslit.Trajectories:
    start = SIDE * np.random.default_rng(0).random((1, CELLS, 2))
    data = kslit.simulate(culture(lifetime, reach), start, FRAMES, 0.1, 1.0, progress=False)
    return kslit.Trajectories(data.positions, data.times, box=SIDE)


@cached
def learn(lifetime: float, reach: float = 15.0, **told: object) -> kslit.Fit:
    """From all but the first ten frames, so that the chemical at the start is unknown."""
    return quietly(film(lifetime, reach).select(frames=slice(10, None)), scaling="sum", **told)


def neighbours(data: kslit.Trajectories) -> np.ndarray:
    """The mean number of others within three cell sizes, in each frame."""
    x = data.positions[0]
    z = (x[:, None] - x[:, :, None] + SIDE / 2) % SIDE - SIDE / 2
    return (np.linalg.norm(z, axis=3) < 3 * SIZE).sum(axis=2).mean(axis=1) - 1


def draw(axes: Axes, x: np.ndarray, c: np.ndarray, top: float) -> None:
    """The chemical `c` under the paths `x`, which end with it."""
    axes.imshow(
        c.T,
        "Oranges",
        origin="lower",
        extent=(0, SIDE) * 2,
        vmin=0,
        vmax=top,
        interpolation="bilinear",
    )
    x = x - SIDE * np.floor(x[-1] / SIDE)
    axes.plot(*x.transpose(2, 0, 1), color=BLACK, linewidth=0.4)
    axes.plot(*x[-1].T, ".", color=BLACK, markersize=3)
    axes.set(xlim=(0, SIDE), ylim=(0, SIDE), xlabel="$x_1$", ylabel="$x_2$")


def slider() -> None:
    explore(
        _draw,
        alt="Cells on their chemical, and their clustering. A longer lifetime delays it.",
        lifetime=Slider("lifetime, in frames", LIFETIMES, 30.0),
    )


def _draw(lifetime: float) -> Figure:
    figure, (left, right) = new_figure(1, 2, size=(7.6, 3.4))
    c = culture(lifetime).concentration(data := film(lifetime))[1][-1]
    draw(left, data.positions[0, -15:], c, c.max())
    for other in LIFETIMES:
        right.plot(neighbours(film(other)), color="0.8", linewidth=0.8)
    right.plot(neighbours(data), color=PALETTE[0])
    right.set(xlabel="frame", ylabel="near neighbours")
    return figure
