"""Sums over the neighbours of each particle, found by cells.

Space is wound onto a torus, which is cut into cells. Two particles that are near in space are near
on the torus, so none is missed, and a far outlier takes no more memory than any other particle.
The particles are sorted by cell, with the first axis running fastest. The neighbours in one row of
cells are then consecutive: a window. Each particle adds up its own sum, in an order that the
positions alone decide, so any split among threads gives the same bits.
"""

import math
from typing import NamedTuple

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._sums import lanes
from kslit._sums.energy import pair_potential
from kslit._sums.jit import inline, inner, kernel
from kslit._sums.lanes import WIDTH, load, masked, repeat
from kslit._sums.pair_loops import both_ways, gaussian, separation
from kslit._sums.system import ONE_ROW, System

GRID_AXES = 3  # any further axes count in distances, but are not cut into cells
MOST_WINDOWS = 32  # four rows along each of two axes, and a row can wrap round
ATTRACTION, DENSITY, REPULSION = range(3)


class Grid(NamedTuple):
    """The torus. Along all axes but the first, a cell is at least as wide as any search."""

    periods: Floats  # (3,)
    cells: Ints  # (3,) how many along each axis
    starts: Ints  # (cells + 1,) the number of particles before each cell


@inline
def _place(grid: Grid, x: Floats, i: int, axis: int) -> float:
    """Where particle i lies along an axis, in cells. NaN lies at 0."""
    turns = x[axis, i] / grid.periods[axis] if axis < len(x) else 0.0
    place = (turns - np.floor(turns)) * grid.cells[axis]
    return place if place < grid.cells[axis] else 0.0


@kernel
def sort(grid: Grid, x: Floats, rank: Ints, out: Floats) -> None:
    """Copy `x` to `out` in the order of the cells, and note where each particle went."""
    starts = grid.starts
    for cell in range(len(starts)):
        starts[cell] = 0
    for i in range(len(rank)):
        cell = 0
        for axis in range(min(len(x), GRID_AXES) - 1, -1, -1):
            cell = cell * grid.cells[axis] + int(_place(grid, x, i, axis))
        rank[i] = cell
    for cell in rank:
        starts[np.uint64(cell)] += 1
    for cell in range(1, len(starts)):
        starts[cell] += starts[cell - 1]
    for i in range(len(rank) - 1, -1, -1):
        starts[np.uint64(rank[i])] -= 1
        rank[i] = starts[np.uint64(rank[i])]
    for axis in range(len(x)):
        for i in range(len(rank)):
            out[axis, np.uint64(rank[i])] = x[axis, i]


@kernel
def unsort(values: Floats, rank: Ints, out: Floats) -> None:
    """The reverse of `sort`."""
    for axis in range(len(values)):
        for i in range(len(rank)):
            out[axis, i] = values[axis, np.uint64(rank[i])]


@inline
def _span(place: float, half: float, cells: int) -> tuple[int, int]:
    """The first cell within `half` of `place`, which may be negative, and how many there are."""
    half = min(half, float(cells))
    first = math.floor(place - half)
    return first, math.floor(place + half) + 1 - first


@inline
def _row(place: float, cell: int, spanned: int, cells: int) -> tuple[int, float]:
    """A cell wound onto the torus, and its distance. A span that laps the torus tells none."""
    gap = max(cell - place, place - cell - 1.0, 0.0) if spanned <= cells else 0.0
    return cell + cells * ((cell < 0) - (cell >= cells)), gap


@inner
def _windows(grid: Grid, x: Floats, i: int, reach: float, out: Ints) -> int:
    """List ranges of particles that hold, once each, all within `reach` of i. Return how many."""
    size = 0.0
    for axis in range(min(len(x), GRID_AXES)):
        size += abs(x[axis, i]) + grid.periods[axis]
    reach += 2e-15 * size if 2e-15 * size < 0.25 * reach else 0.25 * reach  # for rounding
    (nx, ny, nz) = grid.cells
    starts = grid.starts
    per_length = nx / grid.periods[0]
    dy = grid.periods[1] / ny
    dz = grid.periods[2] / nz
    px = _place(grid, x, i, 0)
    py = _place(grid, x, i, 1)
    pz = _place(grid, x, i, 2)
    (y0, ys) = _span(py, reach / dy, ny)
    (z0, zs) = _span(pz, reach / dz, nz)
    listed = 0
    for z in range(z0, z0 + min(zs, nz)):
        layer, z_gap = _row(pz, z, zs, nz)
        for y in range(y0, y0 + min(ys, ny)):
            row, y_gap = _row(py, y, ys, ny)
            left = reach**2 - (z_gap * dz) ** 2 - (y_gap * dy) ** 2
            first, spanned = _span(px, math.sqrt(max(left, 0.0)) * per_length, nx)
            first += nx * (first < 0)
            stop = first + min(spanned, nx)
            base = (layer * ny + row) * nx
            out[listed, 0] = starts[np.uint64(base + first)]
            out[listed, 1] = starts[np.uint64(base + min(stop, nx))]
            listed += left >= 0.0
            if stop > nx and left >= 0.0:
                out[listed, 0] = starts[base]
                out[listed, 1] = starts[base + stop - nx]
                listed += 1
    return listed


@kernel
def add_sums(
    system: System,
    grid: Grid,
    x: Floats,
    term: int,
    out: Floats,
    start: int,
    stop: int,
    scratch: Ints,
) -> None:
    """Add a `term` of the sorted particles from `start` to `stop` to `out`.

    The density is without a particle's own share, and goes to the first row.
    """
    axes = system.axes
    limit = system.reach_squared if term == ATTRACTION else system.near_squared
    for i in range(start, stop):
        here = repeat(x, i, axes)
        kind = repeat(system.species, i, ONE_ROW)
        own = lanes.zeros(axes)
        density = lanes.zeros(ONE_ROW)
        for window in range(_windows(grid, x, i, math.sqrt(limit), scratch)):
            end = scratch[window, 1]
            for j in range(scratch[window, 0], end, WIDTH):
                apart = separation(system, x, here, j)
                squared = lanes.sum_rows(apart * apart)
                live = lanes.between(0, end - j) & lanes.all_but(i - j) & (squared < limit)
                weight = load(system.weights, j, ONE_ROW)
                if term == ATTRACTION:
                    phi = both_ways(system.law, squared, kind, load(system.species, j, ONE_ROW))[0]
                    own = own + (masked(live, phi) * weight) * apart
                else:
                    overlap = masked(live, gaussian(squared, system.bandwidth)) * weight
                    both = repeat(system.pressure, i, ONE_ROW) + load(system.pressure, j, ONE_ROW)
                    own = own - (both * overlap) * apart
                    density = density + overlap
        if term == DENSITY:
            out[0, i] += lanes.total(density)
        else:
            lanes.add_totals(out, i, own)


@kernel
def potential_of(
    system: System, grid: Grid, x: Floats, out: Floats, start: int, stop: int, scratch: Ints
) -> None:
    """Write each sorted particle's half of its pairs' energy, and of their sizes, to two rows."""
    for i in range(start, stop):
        here = repeat(x, i, system.axes)
        value = 0.0
        size = 0.0
        for window in range(_windows(grid, x, i, math.sqrt(system.reach_squared), scratch)):
            for j in range(scratch[window, 0], scratch[window, 1]):
                if j != i:
                    apart = masked(lanes.between(0, 1), separation(system, x, here, j))
                    term, its_size = pair_potential(system, i, j, lanes.total(apart * apart))
                    value += term
                    size += its_size
        out[0, i] = value / 2
        out[1, i] = size / 2


@kernel
def count_near(
    system: System, grid: Grid, x: Floats, out: Ints, start: int, stop: int, scratch: Ints
) -> None:
    """Roughly, by whole windows. One that is near only on the torus does not count."""
    for i in range(start, stop):
        here = repeat(x, i, system.axes)
        out[i] = 0
        for window in range(_windows(grid, x, i, math.sqrt(system.reach_squared), scratch)):
            first = scratch[window, 0]
            end = scratch[window, 1]
            if end - first > 2 * WIDTH:
                apart = separation(system, x, here, (first + end - WIDTH) // 2)
                near = lanes.sum_rows(apart * apart) < 6 * system.reach_squared
                out[i] += (end - first) * lanes.any_lane(near)
