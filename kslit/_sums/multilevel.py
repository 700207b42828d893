"""Summation by meshes to a stated accuracy, which it checks against direct sums."""

import math
import warnings

import numpy as np

from kslit._data.arguments import Floats
from kslit._data.frames import Configurations
from kslit._sums.cell_loops import ATTRACTION, add_sums
from kslit._sums.cells import CellList, Cells
from kslit._sums.direct import Summation
from kslit._sums.levels import Levels, by_cells
from kslit._sums.mesh import ORDER
from kslit._sums.shells import without_kink
from kslit._sums.system import NO_PROFILE, Forces, PairLaw, system_of

FEWEST = 4000  # particles for which meshes can pay
PROBES = 48  # particles whose drift is checked
MARGIN = 0.4  # the share of the accuracy that their error may have
PATIENCE = 20  # evaluations between checks
WIDEST = 64  # mesh spacings in the innermost shell
ROUGH = (
    "The profile is too rough, or too strong at half the box, for meshes to gain at the accuracy "
    "{:g}. So every pair is summed directly. Ask for less accuracy, or smooth the profile."
)


class RoughProfileWarning(UserWarning):
    """The meshes could not reach the accuracy."""


class Multilevel(Summation):
    """The profile by `Levels`, and any blob term by cells."""

    @staticmethod
    def suits(forces: Forces, count: int) -> bool:
        return bool(forces.accuracy) and count >= FEWEST and forces.law.power != NO_PROFILE

    def __init__(self, forces: Forces, particles: Configurations) -> None:
        self.forces = forces
        self.count = len(particles.points)
        law = forces.law
        self.crowd = np.empty((particles.dim + 2, self.count))
        self.crowd[-2] = particles.weights
        self.crowd[-1] = particles.species * (law.kinds > 1)
        self.system = system_of(Forces(law, forces.reach), particles)
        blob = forces._replace(law=PairLaw(), reach=0.0)
        self.blob = Cells(blob, particles) if forces.bandwidth else None
        tables = law.table.reshape(law.kinds, law.kinds, -1)
        self.mutual = np.array_equal(tables, tables.swapaxes(0, 1), equal_nan=True)
        # The setting that the checks have arrived at: see `_summed`. A width of 0 is not yet known.
        self.width = 0.0
        self.exact = False
        self.calls = 0
        self.last: tuple[Floats, Floats, float] | None = None

    def drift(self, x: Floats, out: Floats) -> None:
        if self.last is not None and np.array_equal(x, self.last[0]):
            out[:] = self.last[1]
            return
        if self.blob:
            self.blob.drift(x, out)
        else:
            out[:] = 0.0
        crowd = self.crowd
        weights = self.crowd[-2]
        for row, given, side in zip(crowd, x, self.system.box[:, 0], strict=False):
            row[:] = given[: self.count] % side if side else given[: self.count]
        velocity = self._checked() if np.isfinite(crowd.sum()) else np.nan * crowd[:-2]
        if self.mutual:  # the meshes' errors need not cancel
            velocity -= (np.einsum("dn,n->d", velocity, weights) / weights.sum())[:, None]
        out[:, : self.count] += velocity

    def _checked(self) -> Floats:
        """Widen the cells' shell until some direct sums agree."""
        due = self.calls % PATIENCE == 0
        self.calls += 1
        errors = [math.inf]
        self.width = self.width or self._first_width()
        while True:
            velocity, meshes = self._summed()
            if errors[1:] and not meshes and self.forces.reach == math.inf:
                warnings.warn(ROUGH.format(self.forces.accuracy), RoughProfileWarning, stacklevel=2)
            if not (due and meshes):
                return velocity
            error = np.fmin(self._error(velocity) / (MARGIN * self.forces.accuracy), math.inf)
            if error <= 1:
                return velocity
            jumps = self.system.periodic or self.forces.law.power > 0
            if jumps and not self.exact and error > min(errors[-1] / 2, 40):
                self.width = self._first_width()
                self.exact = True
            else:
                self.width = _rung(self.width * np.clip(error ** (1 / ORDER), 1.1, 2))
            errors.append(error)

    def _summed(self) -> tuple[Floats, int]:
        """With the number of meshes. If `exact`, the jump at half a box and a cut-off's kink are
        left to direct sums."""
        forces = self.forces
        system = self.system
        law = self.forces.law
        near = np.zeros(1)
        if self.width >= WIDEST:
            return by_cells(system, self.crowd), 0
        if self.exact and law.power > 0 and 0 < law.floor < forces.reach**2:
            law, core = without_kink(law)
            near = by_cells(system._replace(law=core, reach_squared=forces.law.floor), self.crowd)
        levels = Levels(forces._replace(law=law), system._replace(law=law), self.width, self.exact)
        return levels.drift(self.crowd) + near, levels.meshes

    def _first_width(self) -> float:
        """The error falls as width^-ORDER. Its size is known roughly, from trials."""
        x = self.crowd[:-2]
        size = (3, 0.15, 0.6)[len(x) - 1] * (1e5 / self.count) ** 0.5
        if Levels(self.forces, self.system, 4.0, False).cheapest(x, math.inf)[1] > 4:
            size = 6.0
        return _rung(max((size / MARGIN / self.forces.accuracy) ** (1 / ORDER), 2.5))

    def _error(self, velocity: Floats) -> float:
        """Relative, in the root mean square. Fast particles are probed more, and count less."""
        squared = np.einsum("dn,dn->n", velocity, velocity)
        if not 0 < (mean := squared.mean()) < math.inf:
            return 0.0 if mean == 0 else math.inf
        chances = np.cumsum(odds := 1 + squared / mean)
        probes = np.searchsorted(chances, (np.arange(PROBES) + 0.5) * chances[-1] / PROBES)
        every = CellList(self.system, self.count).sort(self.crowd)
        exact = np.zeros_like(velocity)
        for row in np.unique(every.rank[probes]).tolist():
            every.share(add_sums, row, row + 1, ATTRACTION, exact)
        misses = ((velocity[:, probes] - exact[:, every.rank[probes]]) ** 2).sum(axis=0)
        return math.sqrt(np.mean(2 * misses / odds[probes]) / mean)

    def energy(self, x: Floats) -> tuple[float, float]:
        """Only its changes, as the work done since the last call. These suit the drift."""
        self.drift(x, velocity := np.zeros_like(x))
        before, earlier, value = self.last or (x, velocity, 0.0)
        work = np.einsum("dn,dn->n", velocity + earlier, x - before)[: self.count] * self.crowd[-2]
        self.last = x.copy(), velocity, value - work.sum() / 2
        return self.last[2], abs(value) + np.abs(work).sum()

    @classmethod
    def _after(cls, last: Summation | None, forces: Forces, one: Configurations) -> Summation:
        """Each set starts from the setting that the last one needed."""
        if len(one.points) < FEWEST:
            return Cells(forces, one)
        summation = cls(forces, one)
        if isinstance(last, cls):
            summation.width = last.width
            summation.exact = last.exact
        return summation


def _rung(width: float) -> float:
    """The next of a few widths, so that their tables can be used again."""
    return 2 ** (math.ceil(8 * math.log2(width)) / 8)
