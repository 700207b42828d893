"""Time and memory against the size of the data. Each point has a process of its own."""

import json
import resource
import sys
import time
import warnings

import numpy as np
from timing import duration, in_new_process, table

import kslit
from kslit._figures.style import BLUE, VERMILION, new_figure, png_bytes, styled

BASE = {"runs": 20, "frames": 20, "particles": 50}
FACTORS = 1, 3, 10, 30
CROWDS = 600, 2000, 6000, 20_000


def simulated(runs, frames, particles):
    model = kslit.stochastic_keller_segel(chi=0.2)
    starts = np.random.default_rng(0).random((runs, particles, 2))
    return kslit.simulate(model, starts, frames * 0.001, 1e-4, 0.001)


def walkers(particles, frames=100):
    """At unit density, so that each has about 28 neighbours within a distance of 3."""
    random = np.random.default_rng(0)
    steps = random.normal(0, 0.1, (1, frames, particles, 2))
    steps[0, 0] = random.random((particles, 2)) * particles**0.5
    return kslit.Trajectories(steps.cumsum(axis=1), np.arange(frames))


def job(name, size):
    """The work to measure, with its data made and its kernels loaded."""
    kslit.learn(simulated(2, 5, 20), method="linear")
    if name == "simulate":
        return lambda: simulated(**size)
    if name == "learn":
        data = simulated(**size)
        return lambda: kslit.learn(data, method="linear")
    if name == "neighbours":
        data = walkers(**size)
        return lambda: kslit.learn(data, max_distance=3, scaling="sum")
    model, start = kslit.keller_segel(), np.random.default_rng(0).random((1, size["particles"], 2))
    model.drift(start)
    return lambda: kslit.simulate(model, start, 2e-4, 1e-5, 1e-4)


def usage(work):
    """Wall time, busy cores, and the process's peak memory in MB."""
    wall, processor = time.perf_counter(), time.process_time()
    work()
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    return {"time": wall, "cores": processor / wall, "memory": peak}


def in_isolation(module, *arguments):
    """What a module's `measure` prints as JSON in a process of its own."""
    # A process in between keeps this one's peak memory out of the child's.
    inner = f"import {module}; {module}.measure(*{arguments!r})"
    outer = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {inner!r}], check=True)"
    return json.loads(in_new_process(outer)[1])


def measure(name, size):
    warnings.simplefilter("ignore", UserWarning)  # the smallest data say little about the profile
    print(json.dumps(usage(job(name, size))))


def measured(name, **size):
    return in_isolation("scaling", name, size)


@styled()
def scaling():
    """The picture, as PNG, and the table of the largest sizes."""
    figure, (above, below) = new_figure(2, 4, size=(9.6, 5.4), sharex="col", sharey="row")
    rows = []
    for column, axis in enumerate([*BASE, "crowd"]):
        if axis == "crowd":
            sizes, power, label = np.array(CROWDS), 1, "particles, with\nmax_distance"
            series = {"learn": [measured("neighbours", particles=size) for size in CROWDS]}
            name = f"learn, {CROWDS[-1]:,} particles x 100 frames, `max_distance`"
            rows.append((name, series["learn"][-1]))
        else:
            sizes, power, label = BASE[axis] * np.array(FACTORS), 1 + (axis == "particles"), axis
            series = {
                name: [measured(name, **BASE | {axis: int(size)}) for size in sizes]
                for name in ("simulate", "learn")
            }
        for name, points in series.items():
            colour = BLUE if name == "learn" else VERMILION
            times = np.array([point["time"] for point in points])
            above[column].loglog(sizes, times, "o-", color=colour, label=name, markersize=4)
            guide = times[0] * (sizes / sizes[0]) ** power
            above[column].loglog(sizes, guide, ":", color=colour, linewidth=1)
            memory = [point["memory"] for point in points]
            below[column].semilogx(sizes, memory, "o-", color=colour, markersize=4)
        below[column].set_xlabel(label)
        below[column].set_xticks(sizes, [f"{size:,}" for size in sizes])
        below[column].set_xticks([], minor=True)
    above[0].set_ylabel("time, s")
    below[0].set(ylabel="peak memory, MB", ylim=(0, None))
    figure.legend(*above[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    rows.append(("simulate, one run of 5,000 blobs, 20 steps", measured("blobs", particles=5000)))
    cells = [
        [name, duration(point["time"]), f"{point['cores']:.1f}", f"{point['memory']:.0f} MB"]
        for name, point in rows
    ]
    return png_bytes(figure), table(["work", "time", "cores busy", "peak memory"], cells)
