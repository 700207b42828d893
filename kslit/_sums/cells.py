"""Summation by cell lists, for a large system, which the threads share."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._data.frames import Configurations
from kslit._sums import cell_loops as cells
from kslit._sums.direct import Summation
from kslit._sums.energy import add_blob_energy
from kslit._sums.lanes import WIDTH, aligned_zeros
from kslit._sums.pair_loops import density_to_pressure
from kslit._sums.parallel import in_pieces
from kslit._sums.system import NO_PROFILE, Forces, system_of

LARGE_SYSTEM = 1500  # particles
SAMPLE = 200  # particles that show the extent of the crowd
PARTICLES_PER_PIECE = 2000


class Cells(Summation):
    """Each particle meets only those in the cells around it, or all if the reach is infinite."""

    @staticmethod
    def suits(forces: Forces, count: int) -> bool:
        return count >= LARGE_SYSTEM

    def __init__(self, forces: Forces, particles: Configurations) -> None:
        self.count = count = len(particles.points)
        self.unsorted = system = system_of(forces, particles, listing=False)
        # A window need not start on a block, so its last load can run past the last particle.
        width = len(system.weights) + WIDTH
        dim = len(system.axes)
        self.x = aligned_zeros(dim, width)
        self.sums = aligned_zeros(max(dim, 2), width)
        weights, species, pressure = aligned_zeros(3, width)
        weights[:count] = system.weights[:count]
        species[:count] = system.species[:count]
        self.system = system._replace(weights=weights, species=species, pressure=pressure)
        self.all_alike = not np.ptp(weights[:count]) and not np.ptp(species[:count])
        self.rank = np.zeros(count, np.int64)
        self.starts = np.zeros(2 * count + 1, np.int64)

    def drift(self, x: Floats, out: Floats) -> None:
        grid = self._sort(x)
        velocity = self.sums[: len(x)]
        velocity[:] = 0.0
        if self.system.law.power != NO_PROFILE:
            self._add(grid, cells.ATTRACTION, velocity)
        if self.system.bandwidth:
            self.system.pressure[:] = self._density(grid)
            density_to_pressure(self.system, self.count)
            self._add(grid, cells.REPULSION, velocity)
        cells.unsort(velocity, self.rank, out)

    def energy(self, x: Floats) -> tuple[float, float]:
        grid = self._sort(x)
        system = self.system
        self._share(partial(cells.potential_of, system, grid, self.x, self.sums))
        density = self._density(grid) if system.bandwidth else system.pressure
        return add_blob_energy(system, self.count, density, *self.sums[:2, : self.count].sum(1))

    def _sort(self, x: Floats) -> cells.Grid:
        reach = math.sqrt(max(self.system.reach_squared, self.system.near_squared))
        crowd = x[: None if reach < math.inf else 1, : self.count]  # one row of cells will then do
        finite = reach if reach < math.inf else float(np.ptp(crowd)) or 1.0
        periods, counts = torus(crowd, self.system.box[:, 0], finite)
        grid = cells.Grid(periods, counts, self.starts[: counts.prod() + 1])
        cells.sort(grid, x, self.rank, self.x)
        if not self.all_alike:
            self.system.weights[self.rank] = self.unsorted.weights[: self.count]
            self.system.species[self.rank] = self.unsorted.species[: self.count]
        return grid

    def _density(self, grid: cells.Grid) -> Floats:
        density = np.zeros((1, self.x.shape[1]))
        self._add(grid, cells.DENSITY, density)
        return density[0]

    def _add(self, grid: cells.Grid, term: int, out: Floats) -> None:
        self._share(partial(cells.add_sums, self.system, grid, self.x, term, out))

    def _share(self, work: Callable[[int, int, Ints], None]) -> None:
        def piece(start: int, stop: int) -> None:
            work(start, stop, np.empty((cells.MOST_WINDOWS, 2), np.int64))

        in_pieces(piece, self.count, PARTICLES_PER_PIECE)


def torus(x: Floats, box: Floats, reach: float, whole: bool = False) -> tuple[Floats, Ints]:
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
