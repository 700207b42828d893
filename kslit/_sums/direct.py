"""What a summation is, and the plainest one."""

from abc import ABC, abstractmethod

import numpy as np

from kslit._data.arguments import Floats
from kslit._data.frames import Configurations
from kslit._sums import pair_loops as loops
from kslit._sums.energy import energy
from kslit._sums.jit import kernel
from kslit._sums.lanes import aligned_zeros, padded
from kslit._sums.parallel import in_pieces
from kslit._sums.system import Flat, Forces, System, enter, flat, pack, system_of

PAIRS_PER_PIECE = 700_000


class Summation(ABC):
    """A way to add up `Forces` over the pairs of one set of particles, wherever they stand.

    Positions and drifts are shaped (dim, padded), as `rows` lays them out.
    """

    @abstractmethod
    def __init__(self, forces: Forces, particles: Configurations) -> None:
        """Prepare for the weights, species and box of these `particles`."""

    @staticmethod
    @abstractmethod
    def suits(forces: Forces, count: int) -> bool:
        """Whether this is a good way for so many particles."""

    @abstractmethod
    def drift(self, x: Floats, out: Floats) -> None:
        """Write the drift at `x` to `out`."""

    @abstractmethod
    def energy(self, x: Floats) -> tuple[float, float]:
        """The energy at `x`, and the sum of its terms' sizes, which sets its rounding error."""

    @classmethod
    def drift_of_each(cls, forces: Forces, particles: Configurations, out: Floats) -> None:
        """Write the drift of every point of several sets to `out`."""
        summation = None
        for frame in np.flatnonzero(np.diff(particles.offsets)):
            one = particles.only(frame)
            summation = cls._after(summation, forces, one)
            velocity = rows(one.points)
            summation.drift(rows(one.points), velocity)
            start, stop = particles.offsets[frame : frame + 2]
            out[start:stop] = velocity[:, : stop - start].T

    @classmethod
    def _after(cls, last: "Summation | None", forces: Forces, one: Configurations) -> "Summation":
        """The summation for `one` set, given that of the set before."""
        return cls(forces, one)


def rows(points: Floats) -> Floats:
    """Lay out (particles, dim) with one row for each coordinate."""
    x = aligned_zeros(points.shape[1], padded(len(points)))
    x[:, : len(points)] = points.T
    return x


class Direct(Summation):
    """Every pair, on one thread. A compiled stepper can call it without coming back to Python."""

    def __init__(self, forces: Forces, particles: Configurations) -> None:
        self.system = system_of(forces, particles)
        self.count = len(particles.points)

    @staticmethod
    def suits(forces: Forces, count: int) -> bool:
        return True

    def drift(self, x: Floats, out: Floats) -> None:
        loops.drift(self.system, x, self.count, out)

    def energy(self, x: Floats) -> tuple[float, float]:
        return energy(self.system, x, self.count)

    @classmethod
    def drift_of_each(cls, forces: Forces, particles: Configurations, out: Floats) -> None:
        def piece(first: int, stop: int) -> None:
            _drift_of_each(system_of(forces, particles), flat(particles, first, stop), out)

        sets = len(particles.offsets) - 1
        in_pieces(piece, sets, max(1, PAIRS_PER_PIECE * sets**2 // len(out) ** 2))


@kernel
def _drift_of_each(system: System, frames: Flat, out: Floats) -> None:
    for frame in range(len(frames.offsets) - 1):
        start, stop = enter(system, frames, frame, system.work[0])
        loops.drift(system, system.work[0], stop - start, system.work[1])
        pack(system.work[1], out[start:stop])
