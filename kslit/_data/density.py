"""The distribution of pair distances."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from kslit._data.arguments import Floats, whole


@dataclass(frozen=True, eq=False)
class PairDensity:
    """rho, the distribution of pair distances, as a histogram. Call it for the density at r.

    Attributes
    ----------
    edges : ndarray, shape (bins + 1,)
        From the least distance, a, to the greatest, b.
    mass : ndarray, shape (bins,)
        The fraction of pairs in each bin.
    pairs : float
        How many pairs were counted.
    """

    edges: Floats
    mass: Floats
    pairs: float

    @property
    def centres(self) -> Floats:
        """The middle of each bin."""
        return (self.edges[:-1] + self.edges[1:]) / 2

    def __call__(self, r: ArrayLike) -> Floats:
        r = np.asarray(r, dtype=float)
        density = self.mass / np.diff(self.edges)
        inside = (r >= self.edges[0]) & (r <= self.edges[-1])
        return density[np.searchsorted(self.edges[1:-1], r, side="right")] * inside

    def below(self, r: ArrayLike) -> Floats:
        """The fraction of pairs closer than r."""
        return np.interp(np.asarray(r, dtype=float), self.edges, np.r_[0, np.cumsum(self.mass)])

    def quantile(self, fraction: ArrayLike) -> Floats:
        """The distance below which `fraction` of the pairs lie."""
        return np.interp(np.asarray(fraction, float), np.r_[0, np.cumsum(self.mass)], self.edges)

    def rebinned(self, bins: int | ArrayLike = 400) -> Self:
        """The histogram on a number of equal bins, or on given edges."""
        if np.ndim(bins) == 0:
            bins = np.linspace(self.edges[0], self.edges[-1], whole("bins", bins) + 1)
        return type(self)(np.asarray(bins, dtype=float), np.diff(self.below(bins)), self.pairs)

    def norm(self, profile: Callable[[Floats], Floats]) -> float:
        """The norm of the force ``profile(r) r`` in L2(rho)."""
        r = self.centres[self.mass > 0]
        mass = self.mass[self.mass > 0]
        return math.sqrt(mass @ (profile(r) * r) ** 2)
