"""Interaction profiles phi(r), where phi > 0 attracts, and their form for the kernels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from kslit._data.arguments import Floats
from kslit._sums.system import PairLaw
from kslit._sums.tables import FUNCTION_RANGE, tabulated
from kslit._sums.tables import Profile as Profile

if TYPE_CHECKING:
    from scipy.interpolate import BSpline


@dataclass(frozen=True)
class InversePower:
    """phi(r) = strength / (max(r, cutoff)^2 + epsilon^2)^(power / 2)."""

    strength: float
    power: int
    cutoff: float = 0.0
    epsilon: float = 0.0

    def __call__(self, r: ArrayLike) -> Floats:
        squared = np.maximum(r, self.cutoff) ** 2 + self.epsilon**2
        return self.strength / squared ** (self.power / 2)


@dataclass(frozen=True)
class Scaled:
    """A profile times a factor."""

    profile: Profile
    factor: float

    def __call__(self, r: Floats) -> Floats:
        return self.factor * self.profile(r)


@dataclass(frozen=True, eq=False)
class Spline:
    """A clamped cubic spline on the break points `knots`.

    Below the first knot it keeps its first value. Past the last it falls linearly to zero at
    `reach`, so the force phi(r) r is bounded everywhere.
    """

    knots: Floats
    coefficients: Floats
    reach: float

    def __call__(self, r: ArrayLike) -> Floats:
        r = np.asarray(r, dtype=float)
        end = self.knots[-1]
        fade = np.interp(r, [end, self.reach], [1, 0]) if self.reach > end else r <= end
        return self._inside(np.clip(r, self.knots[0], end)) * fade

    @cached_property
    def _inside(self) -> "BSpline":
        from scipy.interpolate import BSpline  # slow to import, and simulation has no use for it

        return BSpline(clamped(self.knots), self.coefficients, 3)


def clamped(knots: Floats) -> Floats:
    """The knot vector of a clamped cubic spline: each end is repeated four times."""
    return np.pad(knots, 3, mode="edge")


def pair_law(profiles: Sequence[Profile | None]) -> PairLaw:
    """Translate for the kernels one profile, or one for each ordered pair of species."""
    given = [profile for profile in profiles if profile is not None]
    first = profiles[0]
    if not given:
        return PairLaw()
    if len(profiles) == 1 and isinstance(first, InversePower):
        return PairLaw(first.power, first.strength, first.cutoff**2, first.epsilon**2)
    lows, highs = zip(*map(_range, given), strict=True)
    return tabulated(profiles, min(lows), max(highs))


def _range(profile: Profile) -> tuple[float, float]:
    if isinstance(profile, Spline):
        return max(profile.knots[0], 1e-9 * profile.reach), profile.reach
    return FUNCTION_RANGE
