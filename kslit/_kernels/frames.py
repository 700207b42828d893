"""Loops over many configurations: their drift, their pair distances, and the spline design.

Frames of any sizes lie end to end in `points`, shaped (detections, dim), with frame f in rows
``offsets[f]:offsets[f + 1]`` and the equal weight ``weights[f]`` for each of its particles.
"""

import math
from typing import NamedTuple

import numpy as np

from kslit._checks import Floats, Ints
from kslit._kernels.forces import System, drift, separations
from kslit._kernels.jit import inner, kernel
from kslit._kernels.lanes import CELL_SHIFT


class BasisTable(NamedTuple):
    """Cubic B-splines as polynomials: constant below the first knot, zero past the last."""

    knots: Floats
    cubics: Floats  # (spans, power, spline): the four splines of a span, in r minus its left knot
    first_span: Ints  # the span at the start of each cell of r^2; see `lanes.look_up`
    first_cell: int


@kernel
def unpack(points: Floats, x: Floats) -> None:
    """Copy `points`, shaped (count, dim), into rows, and zero the padding."""
    for k in range(points.shape[1]):
        for i in range(x.shape[1]):
            x[k, i] = points[i, k] if i < len(points) else 0.0


@inner
def pack(x: Floats, points: Floats) -> None:
    """The reverse of `unpack`."""
    for i in range(len(points)):
        for k in range(points.shape[1]):
            points[i, k] = x[k, i]


@inner
def set_weights(weights: Floats, count: int, weight: float) -> None:
    """Give `count` particles one weight, and the padding none."""
    for i in range(len(weights)):
        weights[i] = weight if i < count else 0.0


@kernel
def drift_of_each(
    system: System, points: Floats, offsets: Ints, weights: Floats, work: Floats, out: Floats
) -> None:
    """The drift of every point. With empty `weights`, the system keeps its own."""
    for frame in range(len(offsets) - 1):
        start, stop = offsets[frame], offsets[frame + 1]
        if len(weights):
            set_weights(system.weights, stop - start, weights[frame])
        unpack(points[start:stop], work[0])
        drift(system, work[0], stop - start, work[1])
        pack(work[1], out[start:stop])


@kernel
def count_distances(
    system: System,
    points: Floats,
    offsets: Ints,
    counted: Floats,
    x: Floats,
    limit: float,
    first_cell: int,
    counts: Floats,
) -> tuple[float, float]:
    """Histogram the r^2 up to `limit` by cell, and return the least and the greatest.

    A pair adds the `counted` values of its two ends.
    """
    least, greatest = math.inf, 0.0
    squared = system.row[len(system.axes)]
    bits = squared.view(np.int64)
    for frame in range(len(offsets) - 1):
        start, count = offsets[frame], offsets[frame + 1] - offsets[frame]
        unpack(points[start : start + count], x)
        for i in range(count - 1):
            separations(system, x, i, count)
            for j in range(np.uint64(i + 1), np.uint64(count)):
                if squared[j] <= limit:
                    share = counted[start + i] + counted[np.uint64(start) + j]
                    cell = min(max((bits[j] >> CELL_SHIFT) - first_cell, 0), len(counts) - 1)
                    counts[np.uint64(cell)] += share
                    if share:
                        least, greatest = min(least, squared[j]), max(greatest, squared[j])
    return least, greatest


@inner
def add_design(system: System, basis: BasisTable, x: Floats, count: int, out: Floats) -> None:
    """Add sum_j w psi(r_ij) (x_j - x_i) to ``out[i]``, shaped (dim, splines or more)."""
    dim, knots, weight = len(system.axes), basis.knots, system.weights[0]
    squared = system.row[dim]
    bits, limit = squared.view(np.int64), knots[-1] ** 2 * (1 + 1e-14)
    # Unsigned indices spare numba its test for negative ones.
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    last_span = np.uint64(len(knots) - 2)
    for i in range(count - 1):
        separations(system, x, i, count)
        for j in range(np.uint64(i + 1), np.uint64(count)):
            if not squared[j] <= limit:
                continue
            r = math.sqrt(squared[j])
            cell = min(
                max((bits[j] >> CELL_SHIFT) - basis.first_cell, 0), len(basis.first_span) - 1
            )
            s = np.uint64(basis.first_span[np.uint64(cell)])
            while s < last_span and r >= knots[s + one]:
                s += one
            t, c = max(r - knots[s], 0.0), basis.cubics
            b0 = c[s, 0, 0] + t * (c[s, 1, 0] + t * (c[s, 2, 0] + t * c[s, 3, 0]))
            b1 = c[s, 0, 1] + t * (c[s, 1, 1] + t * (c[s, 2, 1] + t * c[s, 3, 1]))
            b3 = c[s, 0, 3] + t * (c[s, 1, 3] + t * (c[s, 2, 3] + t * c[s, 3, 3]))
            b2 = c[s, 0, 2] + t * (c[s, 1, 2] + t * (c[s, 2, 2] + t * c[s, 3, 2]))
            for k in range(dim):
                pull = weight * system.row[k, j]
                out[i, k, s] += b0 * pull
                out[i, k, s + one] += b1 * pull
                out[i, k, s + two] += b2 * pull
                out[i, k, s + three] += b3 * pull
                out[j, k, s] -= b0 * pull
                out[j, k, s + one] -= b1 * pull
                out[j, k, s + two] -= b2 * pull
                out[j, k, s + three] -= b3 * pull


@kernel
def design_of_each(
    system: System,
    basis: BasisTable,
    points: Floats,
    offsets: Ints,
    weights: Floats,
    x: Floats,
    out: Floats,
) -> None:
    """`add_design` for every frame."""
    for frame in range(len(offsets) - 1):
        start, stop = offsets[frame], offsets[frame + 1]
        system.weights[0] = weights[frame]
        unpack(points[start:stop], x)
        add_design(system, basis, x, stop - start, out[start:stop])
