"""Summation by cell lists, for a large system, which the threads share."""

import math
from collections.abc import Callable
from typing import Self

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._data.frames import Configurations
from kslit._sums import cell_loops as cells
from kslit._sums.direct import Summation
from kslit._sums.energy import add_blob_energy
from kslit._sums.lanes import WIDTH, aligned_zeros, padded
from kslit._sums.pair_loops import density_to_pressure
from kslit._sums.parallel import in_pieces
from kslit._sums.system import NO_PROFILE, Forces, System, system_of

LARGE_SYSTEM = 1500  # particles
SAMPLE = 200  # particles that show the extent of the crowd
PARTICLES_PER_PIECE = 2000


class CellList:
    """Room for so many particles in the order of their cells, and for `guests` after them, which
    feel but do not act. A crowd has a row for each coordinate, then the weights and the species."""

    grid: cells.Grid  # of the last `sort`

    def __init__(self, system: System, count: int, guests: int = 0) -> None:
        # A window need not start on a block, so its last load can run past the last particle.
        width = padded(count + guests) + WIDTH
        self.count = count
        self.table = aligned_zeros(len(system.axes) + 2, width)
        self.x = self.table[:-2]
        self.system = system._replace(
            weights=self.table[-2], species=self.table[-1], pressure=aligned_zeros(width)
        )
        self.rank = np.empty(count, np.int64)  # where each particle went
        self.starts = np.empty(2 * count + 1, np.int64)

    def sort(self, crowd: Floats, whole: bool = True) -> Self:
        """Take in a crowd or just its coordinates. See `torus` for `whole`."""
        reach = math.sqrt(max(self.system.reach_squared, self.system.near_squared))
        x = crowd[: len(self.x), : self.count]
        if reach == math.inf:  # one row of cells will then do
            x = x[:1]
            reach = float(np.ptp(x)) or 1.0
        periods, counts = torus(x, self.system.box[:, 0], reach, whole)
        self.grid = cells.Grid(periods, counts, self.starts[: counts.prod() + 1])
        cells.sort(self.grid, crowd, self.rank, self.table)
        return self

    def share(self, loop: Callable[..., None], start: int, stop: int, *arguments: object) -> None:
        """Run one of the `cell_loops` on the particles from `start` to `stop`, on all threads."""

        def piece(first: int, last: int) -> None:
            windows = np.empty((cells.MOST_WINDOWS, 2), np.int64)
            loop(self.system, self.grid, self.x, *arguments, start + first, start + last, windows)

        in_pieces(piece, stop - start, PARTICLES_PER_PIECE)

    def pull(self, start: int, stop: int) -> Floats:
        """The profile's drift of the sorted particles from `start` to `stop`."""
        out = np.zeros((len(self.x), stop))
        self.share(cells.add_sums, start, stop, cells.ATTRACTION, out)
        return out[:, start:]


class Cells(Summation):
    """Each particle meets only those in the cells around it, or all if the reach is infinite."""

    @staticmethod
    def suits(forces: Forces, count: int) -> bool:
        return count >= LARGE_SYSTEM

    def __init__(self, forces: Forces, particles: Configurations) -> None:
        self.count = len(particles.points)
        self.sorted = CellList(system_of(forces, particles, listing=False), self.count)
        self.system = self.sorted.system
        self.sums = aligned_zeros(max(particles.dim, 2), len(self.system.weights))
        traits = np.array([particles.weights, particles.species])
        self.sorted.table[-2:, : self.count] = traits
        # Weights and species need sorting with the positions only if they differ.
        self.traits = traits if np.ptp(traits, axis=1).any() else None

    def drift(self, x: Floats, out: Floats) -> None:
        self._sort(x)
        velocity = self.sums[: len(x)]
        velocity[:] = 0.0
        if self.system.law.power != NO_PROFILE:
            self._add(cells.ATTRACTION, velocity)
        if self.system.bandwidth:
            self.system.pressure[:] = self._density()
            density_to_pressure(self.system, self.count)
            self._add(cells.REPULSION, velocity)
        cells.unsort(velocity, self.sorted.rank, out)

    def energy(self, x: Floats) -> tuple[float, float]:
        self._sort(x)
        self.sorted.share(cells.potential_of, 0, self.count, self.sums)
        value, size = self.sums[:2, : self.count].sum(axis=1)
        density = self._density() if self.system.bandwidth else self.system.pressure
        return add_blob_energy(self.system, self.count, density, value, size)

    def _sort(self, x: Floats) -> None:
        crowd = x if self.traits is None else np.vstack([x[:, : self.count], self.traits])
        self.sorted.sort(crowd, whole=False)

    def _density(self) -> Floats:
        density = np.zeros((1, len(self.system.weights)))
        self._add(cells.DENSITY, density)
        return density[0]

    def _add(self, term: int, out: Floats) -> None:
        self.sorted.share(cells.add_sums, 0, self.count, term, out)


def torus(x: Floats, box: Floats, reach: float, whole: bool) -> tuple[Floats, Ints]:
    """Periods that hold most of the crowd `x` or the `whole`, and at most two cells a particle.

    A period of the `box`, which is 0 on an open axis, is a whole number of the torus's.
    """
    count = x.shape[1]
    dim = min(len(x), cells.GRID_AXES)
    sample = np.sort(x[:dim, :: max(1, count // SAMPLE)])
    outer = sample.shape[1] // 20 * (not whole)
    extents = [1.2 * (float(row[-1 - outer]) - float(row[outer])) / reach + 2 for row in sample]
    # A crowd that is too sparse for cells of this size is wound round more than once.
    periods = np.full(cells.GRID_AXES, 4 * reach)
    room = count / 2
    for done, axis in enumerate(np.argsort(extents)):
        turn = min(room ** (1 / (dim - done)), extents[axis])  # this order drops NaN
        room = room / turn
        length = box[axis]
        periods[axis] = length / max(1, length // (turn * reach)) if length else turn * reach
    counts = np.ones(cells.GRID_AXES, np.int64)
    counts[1:dim] = np.maximum(periods[1:dim] // reach, 1)
    counts[0] = 2 * count // counts.prod()
    return periods, counts
