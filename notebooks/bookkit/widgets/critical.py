"""A cloud of random walkers on either side of the critical sensitivity."""

import math

import numpy as np
from matplotlib.figure import Figure

from bookkit.style import BLUE, DENSITY, TRUTH, new_figure
from bookkit.widgets._explore import Slider, explore
from kslit import Trajectories, keller_segel, simulate

CRITICAL_CHI = {1: 1.0, 2: 8 * math.pi}
PARTICLES = 600
EDGE = 5.0


def critical_value() -> None:
    """Display the cloud and its second moment."""
    explore(
        draw,
        alt="A cloud of particles at the start and the end, beside its second moment against time.",
        dim=Slider("dimension", [1, 2], 2),
        ratio=Slider(
            "χ / critical χ",
            [0.0, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0],
            1.5,
            live_values=[k / 20 for k in range(41)],
        ),
    )


def walkers(dim: int, ratio: float) -> Trajectories:
    """One run from a standard normal cloud, with chi at `ratio` times its critical value."""
    chi = ratio * CRITICAL_CHI[dim]
    model = keller_segel(dim, chi, cutoff=0.05, bandwidth=None, noise=math.sqrt(2))
    start = np.random.default_rng(0).normal(size=(1, PARTICLES, dim))
    return simulate(model, start, t_end=0.6, step=5e-4, record_every=0.01, progress=False)


def draw(dim: int, ratio: float) -> Figure:
    """The first and last frames, and the second moment beside the line that theory gives."""
    run = walkers(dim, ratio)
    figure, (left, right) = new_figure(1, 2, size=(7.2, 3.3))
    for frame, colour in (0, DENSITY), (-1, BLUE):
        points = run.positions[0, frame]
        label = f"$t = {run.times[frame]:g}$"
        if dim == 1:
            counts, edges = np.histogram(points, 40, (-EDGE, EDGE))
            left.stairs(counts, edges, fill=not frame, color=colour, linewidth=1.8, label=label)
        else:
            left.plot(*points.T, ".", color=colour, markersize=3, label=label)
    if dim == 1:
        left.set(xlabel="$x$", ylabel="particles in a bin")
    else:
        left.set(xlabel="$x_1$", ylabel="$x_2$", ylim=(-EDGE, EDGE), aspect="equal")
    left.set(xlim=(-EDGE, EDGE))
    left.legend(loc="upper left", markerscale=3, handlelength=1)
    moment = (run.positions[0] ** 2).sum(axis=2).mean(axis=1)
    right.plot(run.times, moment, color=BLUE, label="particles")
    theory = moment[0] + 2 * dim * (1 - ratio) * run.times
    right.plot(run.times, theory, "--", color=TRUTH, linewidth=1.2, label="theory")
    right.set(xlabel="time $t$", ylabel="second moment $M_2$", ylim=(0, 2.5 * dim))
    right.legend(loc="upper left")
    return figure
