"""The force between pairs: with known profiles, or with splines to be learned."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._data.frames import Configurations
from kslit._model.far_design import add_design_by_mesh
from kslit._model.profiles import Profile, Spline, pair_law
from kslit._model.splines import Bases
from kslit._model.term import Normal, PairTerm, Smooth
from kslit._sums.design import design_of_each
from kslit._sums.multilevel import FEWEST
from kslit._sums.system import Forces, PairLaw

ACCURACY = 1e-3  # of the drift of a large crowd while it is being learned
KEPT_ENTRIES = 4e6  # of the design matrix, which the iterations on one set of knots share


@dataclass(frozen=True, eq=False)
class PairForce(PairTerm):
    """sum_j w_j phi(r_ij) (x_j - x_i), with profile ``on * kinds + by`` for each two species."""

    profiles: tuple[Profile | None, ...]
    reach: float = math.inf
    accuracy: float = 0.0

    @cached_property
    def _law(self) -> PairLaw:
        return pair_law(self.profiles)

    def added_to(self, forces: Forces) -> Forces:
        return forces._replace(law=self._law, reach=self.reach, accuracy=self.accuracy)


@dataclass(frozen=True, eq=False)
class SplineForce(PairTerm):
    """The pair force, with unknown splines for the forces on one species.

    `others` has the profiles on each of the other species, as far as they are known.
    """

    bases: Bases
    others: tuple[tuple[int, list[Spline]], ...] = ()
    linear = True

    @cached_property
    def profiles(self) -> list[Spline]:
        """One for each species that acts."""
        return self.bases.profiles(self.coefficients)

    def known(self, reach: float = math.inf) -> PairForce:
        """The force as it stands."""
        kinds = len(self.profiles)
        known = dict(self.others) | {self.bases.on: self.profiles}
        every = (phi for on in range(kinds) for phi in known.get(on, [None] * kinds))
        return PairForce(tuple(every), reach, ACCURACY * self._uncut)

    @property
    def _uncut(self) -> bool:
        """With a max_distance only near pairs are visited, which needs no mesh."""
        return all(basis.reach >= 2 * basis.knots[-1] for basis in self.bases.each)

    def added_to(self, forces: Forces) -> Forces:
        return self.known().added_to(forces)

    def columns(self, particles: Configurations, out: Floats) -> None:
        kept = self.bases.designs
        if (design := kept.get(particles)) is None:
            design = self._design(particles)
            if sum(each.size for each in [design, *kept.values()]) < KEPT_ENTRIES:
                kept[particles] = design
        out[:] = design

    def _design(self, particles: Configurations) -> Floats:
        """The drift that each spline would give: shaped (points, dim, splines).

        It is summed pair by pair, unless a frame is so large that a mesh pays.
        """
        design = np.zeros((*particles.points.shape, self.bases.size))
        if np.diff(particles.offsets).max() < FEWEST or particles.dim > 3 or not self._uncut:
            design_of_each(self.bases.table, particles, design)
        else:
            for frame in np.flatnonzero(np.diff(particles.offsets)):
                rows = slice(*particles.offsets[frame : frame + 2])
                add_design_by_mesh(self.bases, particles.only(frame), design[rows])
        return design

    def prior(self, speed: float) -> list[Normal | Smooth]:
        return [basis.prior for basis in self.bases.each]

    def on(self, bases: Bases) -> Self:
        """The force interpolated by other splines, exactly if they have all of its knots."""
        parts = [
            np.linalg.solve(basis.splines(basis.sites), profile(basis.sites))
            for basis, profile in zip(bases.each, self.profiles, strict=True)
        ]
        return replace(self, bases=bases, coefficients=np.concatenate(parts))


def mobilities(tables: Floats, present: Ints) -> Floats:
    """Positive factors that would make the forces mutual, if any would, along chains of species.

    ``tables[a, b]`` is the profile on a by b. It is a breadth-first search, which gives b the
    factor m_b = m_a phi_ba / phi_ab, read where the product of the two profiles is largest.
    """
    mobility = np.ones(len(tables))
    placed = set[int]()
    for first in present:
        chain = [] if first in placed else [first]
        placed.add(first)
        for a in chain:
            for b in sorted(set(present) - placed):
                if (sizes := np.nan_to_num(tables[a, b] * tables[b, a])).max() > 0:
                    cell = sizes.argmax()
                    mobility[b] = mobility[a] * tables[b, a, cell] / tables[a, b, cell]
                    chain.append(b)
                    placed.add(b)
    return mobility
