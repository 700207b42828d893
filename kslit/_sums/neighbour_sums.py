"""Sums of what a particle's neighbours carry, weighted by a function of their distance."""

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._data.frames import Configurations
from kslit._sums.jit import inline, kernel
from kslit._sums.lanes import WIDTH, load, store
from kslit._sums.pair_loops import block_of, profile, separations
from kslit._sums.sweep import swept
from kslit._sums.system import ONE_ROW, Flat, Forces, PairLaw, System, enter, flat, system_of


def neighbour_sums(
    law: PairLaw, particles: Configurations, values: Floats, reach: float = np.inf
) -> Floats:
    """sum_j w_j f(r_ij) values[j] over the others in each set, where `law` is the function f."""
    out = np.zeros(values.shape)
    weighted = values * particles.weights[:, None]

    def add(sets: Configurations, rows: Ints | slice, stops: Ints, sums: Floats) -> None:
        _add(system_of(Forces(law, reach), sets), flat(sets), stops, weighted[rows], sums)

    swept(particles, reach, add, out)
    return out


@kernel
def _add(system: System, frames: Flat, stops: Ints, values: Floats, out: Floats) -> None:
    x = system.work[0]
    squared = system.row[len(system.axes)]
    f = system.pressure
    for frame in range(len(frames.offsets) - 1):
        start, stop = enter(system, frames, frame, x)
        given = values[start:stop]
        sums = out[start:stop]
        for i in range(stop - start - 1):
            separations(system, x, i, stops[start + i])
            for j in range(block_of(i + 1), stops[start + i], WIDTH):
                store(f, j, profile(system.law, load(squared, j, ONE_ROW)))
            for j in range(np.uint64(i + 1), np.uint64(stops[start + i])):
                if squared[j] < system.reach_squared:
                    _add_multiple(sums[i], f[j], given[j])
                    _add_multiple(sums[j], f[j], given[i])


@inline
def _add_multiple(out: Floats, factor: float, values: Floats) -> None:
    for column in range(len(out)):
        out[column] += factor * values[column]
