"""Spare the scalar loops most pairs of a large set, by sorting it along the first axis."""

import math
from collections.abc import Callable

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._data.frames import Configurations

LARGE_SET = 2000


def swept(
    particles: Configurations,
    reach: float,
    add: Callable[[Configurations, Ints | slice, Ints, Floats], None],
    out: Floats,
) -> None:
    """Call ``add(sets, rows, stops, sums)``, which is to let each point i of the `sets` meet those
    after it up to ``stops[i]`` in its set. `rows` says which particle each point is."""
    sizes = np.diff(particles.offsets)
    side = (particles.box or [math.inf])[0]
    if sizes.max() < LARGE_SET or not 2 * reach < side:
        add(particles, slice(None), np.repeat(sizes, sizes), out)
        return
    for start, count in zip(particles.offsets[:-1][sizes > 0], sizes[sizes > 0], strict=True):
        line = particles.points[start : start + count, 0]
        line = line % side if side < math.inf else line
        line = line[order := np.argsort(line, kind="stable")]
        if side < math.inf:  # the first few come again at the end, but only to be met
            line = np.r_[line, side + line[line < reach]]
        rows = start + np.resize(order, len(line))
        stops = np.searchsorted(line, line + reach, "right")
        stops[count:] = 0
        one = Configurations(
            particles.points[rows],
            np.array([0, len(rows)]),
            particles.weights[rows],
            particles.species[rows],
            particles.box,
        )
        add(one, rows, stops, sums := np.zeros((len(rows), *out.shape[1:])))
        out[rows[:count]] += sums[:count]
        out[rows[count:]] += sums[count:]
