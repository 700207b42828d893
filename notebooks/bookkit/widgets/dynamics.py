"""One run of the paper's deterministic model, by dimension, sensitivity and time."""

from functools import lru_cache

import numpy as np
from matplotlib.figure import Figure

from bookkit.figures import draw_paths
from bookkit.style import BLUE, DENSITY, new_figure
from bookkit.widgets._explore import Slider, explore
from kslit import Trajectories, keller_segel, simulate
from kslit._data.arguments import Floats
from kslit.paper import CASES, SETTINGS

FRAME_INTERVAL = 0.001
CUTOFFS = {case.dim: case.cutoff for case in CASES.values() if case.cutoff is not None}


def dynamics() -> None:
    """Display the particles and their energy."""
    explore(
        draw,
        alt="Trails of fifty particles that draw together, beside their falling energy.",
        dim=Slider("dimension", [1, 2, 3], 2, live_values=[1, 2, 3, 4]),
        chi=Slider("sensitivity χ", [0.5, 2.0, 4.0], 2.0, live_values=[k / 4 for k in range(25)]),
        time=Slider(
            "time",
            [0.001, 0.01, 0.05, 0.1, 0.2],
            0.2,
            live_values=[0.001, *(k / 200 for k in range(1, 41))],
        ),
    )


def draw(dim: int, chi: float, time: float) -> Figure:
    """The run up to `time`."""
    times, positions, energy = _run(dim, chi)
    shown = slice(round(time / FRAME_INTERVAL) + 1)
    figure, (left, right) = new_figure(1, 2, size=(7.2, 3.3))
    draw_paths(left, Trajectories(positions[None, shown, :, :2], times[shown]))
    margin = max(0.0, -positions.min(), positions.max() - 1) + 0.05
    limits = -margin, 1 + margin
    left.set(xlim=(0, SETTINGS.t_end) if dim == 1 else limits, ylim=limits)
    left.set_title("particles" if dim <= 2 else "particles, projected on a plane")
    right.plot(times, energy, color=DENSITY)
    right.plot(times[shown], energy[shown], "-o", color=BLUE, markevery=[-1])
    right.set(xlabel="time $t$", ylabel="$E_h$", title="energy")
    return figure


@lru_cache(maxsize=32)
def _run(dim: int, chi: float) -> tuple[Floats, Floats, Floats]:
    model = keller_segel(dim, chi, CUTOFFS[dim], SETTINGS.bandwidth)
    start = np.random.default_rng(SETTINGS.seed).random((1, SETTINGS.particles, dim))
    run = simulate(model, start, SETTINGS.t_end, SETTINGS.step, FRAME_INTERVAL, progress=False)
    return run.times, run.positions[0], model.energy(run.positions[0])
