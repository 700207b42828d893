"""The drift of one configuration.

Positions have shape (dim, padded), one row for each coordinate. Each pair is visited once:
particle i meets the blocks that hold the particles after it.

The same loops serve several small configurations abreast, one in each lane. A block then holds the
same particle of each, and `count` counts the columns.
"""

import math

import numpy as np

from kslit._data.arguments import Floats
from kslit._sums import lanes
from kslit._sums.jit import inline, kernel
from kslit._sums.lanes import WIDTH, Axes, Lanes, load, masked, repeat, store
from kslit._sums.system import ABREAST, NO_PROFILE, ONE_ROW, TABULATED, PairLaw, System

_EXP2 = tuple(math.log(2) ** k / math.factorial(k) for k in range(13))


@inline
def separation(system: System, x: Floats, here: Lanes, j: int) -> Lanes:
    """x_j - x_i for a block of j, to the nearest periodic image."""
    apart = load(x, j, system.axes) - here
    if system.periodic:
        turns = lanes.nearest_integer(apart * load(system.inverse_box, 0, system.axes))
        apart = apart - turns * load(system.box, 0, system.axes)
    return apart


@inline
def is_abreast(system: System) -> bool:
    """Known at compile time."""
    return len(system.layout) == len(ABREAST)


@inline
def of_particle(system: System, array: Floats, i: int, axes: Axes) -> Lanes:
    """What `array` holds for particle i, in every lane."""
    return load(array, i, axes) if is_abreast(system) else repeat(array, i, axes)


@inline
def partners(system: System, i: int, j: int, count: int) -> Lanes:
    """Which lanes of the block at j hold particles after i."""
    if is_abreast(system):
        return lanes.between(0, WIDTH)
    columns = load(system.columns, j, ONE_ROW)
    return (columns > repeat(system.columns, i, ONE_ROW)) & (columns < float(count))


@inline
def block_of(i: int) -> int:
    """The start of the block that holds particle i."""
    return i & -WIDTH


@inline
def add_to_particle(system: System, array: Floats, i: int, parts: Lanes, axes: Axes) -> None:
    """Add the lanes of `parts` to particle i. A scalar store would stall the next block load."""
    if not is_abreast(system):
        own_lane = lanes.between(i - block_of(i), i - block_of(i) + 1)
        parts = masked(own_lane, lanes.sum_lanes(parts))
    store(array, block_of(i), load(array, block_of(i), axes) + parts)


@inline
def gaussian(squared: Lanes, bandwidth: float) -> Lanes:
    """exp(-r^2 / 2h^2), as a power of two times a Taylor polynomial in the remainder."""
    exponent = lanes.maximum(squared * (-0.5 / (math.log(2.0) * bandwidth * bandwidth)), -1000.0)
    whole = lanes.nearest_integer(exponent)
    t = exponent - whole
    t2 = t * t
    t4 = t2 * t2
    c = _EXP2
    low = (c[0] + c[1] * t) + t2 * (c[2] + c[3] * t)
    middle = (c[4] + c[5] * t) + t2 * (c[6] + c[7] * t)
    high = (c[8] + c[9] * t) + t2 * (c[10] + c[11] * t) + t4 * c[12]
    return (low + t4 * (middle + t4 * high)) * lanes.power_of_two(whole)


@inline
def profile(law: PairLaw, squared: Lanes) -> Lanes:
    """phi at the squared distances, where there is one kind of particle."""
    if law.power == TABULATED:
        return lanes.look_up(law.table, law.first_cell, law.cells, 0.0, squared)
    if law.power == NO_PROFILE:
        return squared * 0.0
    s = lanes.maximum(squared, law.floor) + law.shift
    if law.power == 2:
        return law.strength / s
    denominator = s * lanes.sqrt(s) if law.power & 1 else s * s
    for _ in range((law.power - 3) >> 1):
        denominator = denominator * s
    return law.strength / denominator


@inline
def both_ways(law: PairLaw, squared: Lanes, one: Lanes, other: Lanes) -> tuple[Lanes, Lanes]:
    """phi on the species `one` by the `other`, and the reverse."""
    if len(law.sides) == 1:
        phi = profile(law, squared)
        return phi, phi
    kinds = float(law.kinds)
    table = law.table
    return (
        lanes.look_up(table, law.first_cell, law.cells, one * kinds + other, squared),
        lanes.look_up(table, law.first_cell, law.cells, other * kinds + one, squared),
    )


@kernel
def add_attraction(system: System, x: Floats, count: int, out: Floats) -> int:
    """Add the profile's pull to `out`. List the near blocks on the way, and return their number."""
    axes = system.axes
    listed = 0
    breadth = WIDTH if is_abreast(system) else 1
    for i in range(0, count - breadth, breadth):
        here = of_particle(system, x, i, axes)
        own = lanes.zeros(axes)
        weight = of_particle(system, system.weights, i, ONE_ROW)
        kind = of_particle(system, system.species, i, ONE_ROW)
        for j in range(block_of(i + breadth), count, WIDTH):
            apart = separation(system, x, here, j)
            squared = lanes.sum_rows(apart * apart)
            live = partners(system, i, j, count)
            # Always write and sometimes keep: a branch here could not be predicted.
            system.near[0, np.uint64(listed)] = i
            system.near[1, np.uint64(listed)] = j
            listed += lanes.any_lane(live & (squared < system.near_squared))
            live = live & (squared < system.reach_squared)
            on_i, on_j = both_ways(system.law, squared, kind, load(system.species, j, ONE_ROW))
            own = own + (masked(live, on_i) * load(system.weights, j, ONE_ROW)) * apart
            store(out, j, load(out, j, axes) - (masked(live, on_j) * weight) * apart)
        add_to_particle(system, out, i, own, axes)
    return listed


@inline
def listed_block(system: System, entry: int) -> tuple[int, int]:
    """The i and j of a block that holds a near pair."""
    return system.near[0, np.uint64(entry)], system.near[1, np.uint64(entry)]


@kernel
def add_density(system: System, x: Floats, count: int, listed: int, sums: Floats) -> None:
    """Find the overlaps of the listed blocks, and add the neighbours' share to each density."""
    own = lanes.zeros(ONE_ROW)
    for entry in range(listed):
        i, j = listed_block(system, entry)
        apart = separation(system, x, of_particle(system, x, i, system.axes), j)
        squared = lanes.sum_rows(apart * apart)
        near = partners(system, i, j, count) & (squared < system.near_squared)
        store(system.overlap, WIDTH * entry, masked(near, gaussian(squared, system.bandwidth)))
    for entry in range(listed):
        i, j = listed_block(system, entry)
        overlap = load(system.overlap, WIDTH * entry, ONE_ROW)
        weight = of_particle(system, system.weights, i, ONE_ROW)
        store(sums, j, load(sums, j, ONE_ROW) + overlap * weight)
        own = own + overlap * load(system.weights, j, ONE_ROW)
        if entry + 1 == listed or listed_block(system, entry + 1)[0] != i:
            add_to_particle(system, sums, i, own, ONE_ROW)
            own = lanes.zeros(ONE_ROW)


@kernel
def density_to_pressure(system: System, count: int) -> None:
    """Replace the summed density in ``system.pressure`` by D F_m'(density) K_h(0) / h^2."""
    sums = system.pressure
    peak = system.mollifier_peak
    relaxation = system.bandwidth**2 / system.blob_diffusion
    for i in range(count):
        relative = sums[i] + system.weights[i]
        if system.exponent == 1.0:
            sums[i] = 1.0 / (relative * relaxation)
        else:
            sums[i] = (peak * relative) ** (system.exponent - 2.0) * peak / relaxation


@kernel
def add_repulsion(system: System, x: Floats, listed: int, out: Floats) -> None:
    """Add the blob term of the listed blocks to `out`, given their overlaps and the pressure."""
    axes = system.axes
    own = lanes.zeros(system.axes)
    for entry in range(listed):
        i, j = listed_block(system, entry)
        apart = separation(system, x, of_particle(system, x, i, axes), j)
        weight = of_particle(system, system.weights, i, ONE_ROW)
        both = of_particle(system, system.pressure, i, ONE_ROW) + load(system.pressure, j, ONE_ROW)
        push = both * load(system.overlap, WIDTH * entry, ONE_ROW)
        own = own - (push * load(system.weights, j, ONE_ROW)) * apart
        store(out, j, load(out, j, axes) + (push * weight) * apart)
        if entry + 1 == listed or listed_block(system, entry + 1)[0] != i:
            add_to_particle(system, out, i, own, axes)
            own = lanes.zeros(axes)


@inline
def clear(array: Floats, count: int, axes: Axes) -> None:
    """Set the first `count` columns, and their padding, to zero."""
    for j in range(0, count, WIDTH):
        store(array, j, lanes.zeros(axes))


@kernel
def drift(system: System, x: Floats, count: int, out: Floats) -> None:
    """The velocity of each of the first `count` particles."""
    clear(out, count, system.axes)
    listed = add_attraction(system, x, count, out)
    if system.bandwidth > 0.0:
        clear(system.pressure, count, ONE_ROW)
        add_density(system, x, count, listed, system.pressure)
        density_to_pressure(system, count)
        add_repulsion(system, x, listed, out)


@inline
def separations(system: System, x: Floats, i: int, count: int) -> None:
    """Fill ``system.row`` with x_j - x_i for every j > i, and its last row with their r^2."""
    here = repeat(x, i, system.axes)
    squared = system.row[len(system.axes)]
    for j in range(block_of(i + 1), count, WIDTH):
        apart = separation(system, x, here, j)
        store(system.row, j, apart)
        store(squared, j, lanes.sum_rows(apart * apart))
