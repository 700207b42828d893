"""Count the pairs at each distance."""

import math

import numpy as np

from kslit._data.arguments import Flags, Floats
from kslit._data.density import PairDensity
from kslit._data.frames import Frames
from kslit._sums.jit import kernel
from kslit._sums.lanes import CELL_BITS, CELL_SHIFT
from kslit._sums.pair_loops import separations
from kslit._sums.parallel import in_order
from kslit._sums.system import Flat, Forces, System, enter, flat, system_of

CELLS = 64 << CELL_BITS  # r down to 2**-32 of the greatest possible distance


@kernel
def _count(
    system: System,
    frames: Flat,
    counted: Floats,
    limit: float,
    stride: int,
    first_cell: int,
    counts: Floats,
    extremes: Floats,
) -> None:
    """Histogram the r^2 up to `limit` by cell, and widen the `extremes` to hold them.

    Both arrays have two leading axes for the species. A pair adds the `counted` values of its ends.
    """
    squared = system.row[len(system.axes)]
    x = system.work[0]
    bits = squared.view(np.int64)
    last = counts.shape[2] - 1
    for frame in range(len(frames.offsets) - 1):
        start, stop = enter(system, frames, frame, x)
        species = frames.species[start:stop]
        shares = counted[start:stop]
        for i in range(frame % stride, stop - start - 1, stride):
            separations(system, x, i, stop - start)
            for j in range(np.uint64(i + 1), np.uint64(stop - start)):
                if squared[j] <= limit and shares[i] + shares[j]:
                    one = np.uint64(species[i])
                    other = np.uint64(species[j])
                    cell = min(max((bits[j] >> CELL_SHIFT) - first_cell, 0), last)
                    counts[one, other, np.uint64(cell)] += stride * (shares[i] + shares[j])
                    if squared[j] < extremes[one, other, 0]:
                        extremes[one, other, 0] = squared[j]
                    if squared[j] > extremes[one, other, 1]:
                        extremes[one, other, 1] = squared[j]


def densities_of_batches(
    batches: list[Frames], reach: float, species: int, most: float = math.inf
) -> tuple[PairDensity, list[list[PairDensity | None]]]:
    """rho of the pairs within `reach` that have an end among the batches' own points.

    The second result has it for each two of so many `species`, or None where they never meet.
    Of a frame with over `most` pairs, a sample of about so many is counted.
    """
    diameter = max(math.hypot(*np.ptp(batch.points.T.copy(), axis=1)) for batch in batches)
    first_cell = int(np.float64(min(diameter, reach) ** 2).view(np.int64) >> CELL_SHIFT) + 2 - CELLS
    shape = (max(species, 1),) * 2

    def count(group: list[Frames]) -> tuple[Floats, Floats]:
        counts = np.zeros((*shape, CELLS))
        extremes = np.full((*shape, 2), [math.inf, 0.0])
        for batch in group:
            counted = np.zeros(len(batch.points))
            counted[batch.own] = 0.5
            system = system_of(Forces(), batch)
            stride = 1 + int(np.diff(batch.offsets).max() ** 2 / 2 / most)
            _count(system, flat(batch), counted, reach**2, stride, first_cell, counts, extremes)
        return counts, extremes

    size = max(1, 10_000 // len(batches[0].points))
    counts = np.zeros((*shape, CELLS))
    ranges = []
    for part, ends in in_order(
        count, (batches[k : k + size] for k in range(0, len(batches), size))
    ):
        counts += part
        ranges.append(ends)
    least = np.min(ranges, axis=0)[..., 0]
    greatest = np.max(ranges, axis=0)[..., 1]

    def density(chosen: Flags) -> PairDensity | None:
        if not greatest[chosen].any():
            return None
        mass = counts[chosen].sum(axis=0)
        first, last = np.flatnonzero(mass)[[0, -1]]
        edges = np.sqrt(((first_cell + np.arange(first, last + 2)) << CELL_SHIFT).view(np.float64))
        edges[0] = math.sqrt(least[chosen].min())
        edges[-1] = max(math.sqrt(greatest[chosen].max()), edges[-2] * (1 + 1e-12))
        return PairDensity(edges, mass[first : last + 1] / mass.sum(), float(mass.sum()))

    if not counts.any():
        raise ValueError(
            "no frame holds two particles"
            + (f" within max_distance={reach:g}; raise it" if reach < math.inf else "")
            + "; an interaction can be seen only between particles recorded at the same time"
        )
    if (pooled := density(np.ones(shape, bool))) is None:
        raise ValueError("all particles coincide in every frame; check the position columns")
    kinds = np.eye(species, dtype=bool)
    return pooled, [[density(np.outer(a, b) | np.outer(b, a)) for b in kinds] for a in kinds]
