"""Split a profile into shells: smooth ones for meshes, and the innermost for cells."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial
from threading import Lock
from typing import TypeVar

import numpy as np
from numba.extending import register_jitable

from kslit._data.arguments import Floats
from kslit._sums.jit import OPTIONS
from kslit._sums.mesh import Tiling
from kslit._sums.system import TABULATED, Forces, PairLaw
from kslit._sums.tables import FUNCTION_RANGE, evaluated, tabulated

KEPT_BYTES = 400_000_000  # of tables and spectra, which cost more to make than to use
Made = TypeVar("Made")
_kept: OrderedDict[Hashable, tuple[object, int, object]] = OrderedDict()
_keeping = Lock()


def remembered(owner: object, key: Hashable, make: Callable[[], Made], size: int) -> Made:
    """What `make` gave before for this `owner` and `key`, if that is still at hand."""
    key = id(owner), key
    with _keeping:
        entry = _kept.pop(key, None)
    entry = entry or (make(), size, owner)  # the owner stays alive, so its id is not reused
    with _keeping:
        _kept[key] = entry
        while len(_kept) > 1 and (
            len(_kept) > 400 or sum(e[1] for e in _kept.values()) > KEPT_BYTES
        ):
            _kept.popitem(last=False)
    return entry[0]  # type: ignore[return-value]


def softened(squared: Floats, radius: float, power: int) -> Floats:
    """r^2 beyond the `radius`, and a smooth function inside that stays above radius^2 / power.

    For phi = 1 / r^2, what this takes away is the share (1 - r^2 / radius^2)^power.
    """
    out = squared.copy()
    inside = squared < radius**2
    s = (squared[inside] / radius**2).clip(1e-100, 1 - 1e-16)
    out[inside] = radius**2 * s / -np.expm1(power * np.log1p(-s))
    return out


def without_kink(law: PairLaw) -> tuple[PairLaw, PairLaw]:
    """A power law with a cut-off as two smooth parts. The second acts only within the cut-off."""
    cutoff = law.floor**0.5
    whole = law._replace(floor=0.0)

    def smooth(r: Floats) -> Floats:
        return evaluated(whole, 0, softened(r * r, cutoff, 9))

    def make() -> tuple[PairLaw, PairLaw]:
        level = evaluated(law, 0, np.zeros(1))
        core = tabulated([lambda r: level - smooth(r)], 1e-5 * cutoff, cutoff)
        return tabulated([smooth], 1e-5 * cutoff, FUNCTION_RANGE[1]), core

    return remembered(law, "kink", make, 10**6)


class Shells:
    """The parts of one profile. An `outer` radius of inf means the whole of it."""

    def __init__(self, forces: Forces, power: int) -> None:
        self.law = forces.law
        self.reach = forces.reach
        self.power = power
        self.pairs = range(forces.law.kinds**2)

    def _smooth(self, pair: int, squared: Floats, radius: float) -> Floats:
        if radius == np.inf:
            return 0 * squared
        squared = softened(squared, radius, self.power) if radius else squared
        return np.where(squared <= self.reach**2, evaluated(self.law, pair, squared), 0.0)

    def _between(self, pair: int, inner: float, outer: float, squared: Floats) -> Floats:
        return self._smooth(pair, squared, inner) - self._smooth(pair, squared, outer)

    def within(self, outer: float) -> PairLaw:
        """What is left for the cells."""
        if outer == np.inf:
            return self.law

        def make() -> PairLaw:
            level = self.law.floor**0.5 if self.law.power == TABULATED else FUNCTION_RANGE[0]
            parts = [lambda r, k=k: self._between(k, 0.0, outer, r * r) for k in self.pairs]
            return tabulated(parts, min(level, 1e-5 * outer), outer)

        return remembered(self.law, (self.reach, self.power, outer), make, 10**6 * len(self.pairs))

    def spectra(
        self, tiling: Tiling, inner: float, outer: float, fade: tuple
    ) -> list[list[Floats]]:
        """For each species that is acted on, those of the shell by each that acts.

        `fade` gives the distances along each axis between which it is faded out, or is empty.
        """

        def make() -> list[list[Floats]]:
            window = faded(tiling, fade)
            each = [
                tiling.spectrum(partial(self._between, k, inner, outer), window) for k in self.pairs
            ]
            return [each[k : k + self.law.kinds] for k in self.pairs[:: self.law.kinds]]

        size = 4 * len(tiling.shape) * int(np.prod(tiling.shape)) * len(self.pairs)
        key = self.reach, self.power, tiling.spacing, tiling.shape, inner, outer, fade
        return remembered(self.law, key, make, size)


@register_jitable(forceinline=True, **OPTIONS)
def step_down(t: Floats) -> Floats:
    """From 1 at t = 0 to 0 at t = 1, with five derivatives that vanish at both ends."""
    cube = t * t * t
    return 1.0 - cube * cube * (
        462.0 + t * (-1980.0 + t * (3465.0 + t * (-3080.0 + t * (1386.0 - 252.0 * t))))
    )


def faded(tiling: Tiling, fade: tuple[tuple[float, float], ...]) -> list[Floats]:
    """Along each axis, a `step_down` between the two distances of its `fade`."""
    each = zip(fade, tiling.steps, strict=False)
    return [step_down(np.clip((x - start) / (stop - start), 0, 1)) for (start, stop), x in each]


def at_half(box: Floats, before: float, after: float) -> tuple[tuple[float, float], ...]:
    """A fade about half of each period. An open axis has none within any finite distance."""
    return tuple((s / 2 - before, s / 2 + after) if s else (1e150, 2e150) for s in box.tolist())
