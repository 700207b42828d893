"""Clamped cubic B-splines, and the drift that each of them would cause."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from kslit._checks import Floats
from kslit._frames import Frames
from kslit._kernels.frames import BasisTable, design_of_each
from kslit._kernels.lanes import CELL_SHIFT
from kslit._profiles import Spline, clamped


@dataclass(frozen=True, eq=False)
class Basis:
    """The splines on the break points `knots`. Profiles built from them end at `reach`."""

    knots: Floats
    reach: float

    @property
    def size(self) -> int:
        return len(self.knots) + 2

    @cached_property
    def splines(self) -> BSpline:
        """Maps distances within the knots to the value of every spline."""
        return BSpline(clamped(self.knots), np.eye(self.size), 3)

    @cached_property
    def sites(self) -> Floats:
        """The Greville abscissae: the distance that each coefficient stands for."""
        return np.convolve(clamped(self.knots)[1:-1], np.ones(3) / 3, mode="valid")

    @cached_property
    def table(self) -> BasisTable:
        left = self.knots[:-1]
        taylor = np.stack([self.splines(left, k) / math.factorial(k) for k in range(4)], axis=1)
        cubics = np.stack([taylor[span, :, span : span + 4] for span in range(len(left))])
        first, last = (self.knots[[1, -1]] ** 2).view(np.int64) >> CELL_SHIFT
        starts = np.sqrt((np.arange(first - 1, last + 1) << CELL_SHIFT).view(np.float64))
        spans = np.searchsorted(self.knots[1:-1], starts, side="right")
        return BasisTable(self.knots, np.ascontiguousarray(cubics), spans, int(first) - 1)

    def profile(self, coefficients: Floats) -> Spline:
        """The combination of the splines."""
        return Spline(self.knots, coefficients, self.reach)

    def design(self, batch: Frames, spare_columns: int = 0) -> Floats:
        """Psi, shaped (points, dim, splines + spare): the drift of each point under each spline."""
        system, work = batch.workspace()
        out = np.zeros((*batch.points.shape, self.size + spare_columns))
        design_of_each(system, self.table, batch.points, batch.offsets, batch.weights, work[0], out)
        return out
