"""Drift from outside: a known potential, or a smooth velocity field to be learned."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from kslit._data.arguments import Floats
from kslit._data.frames import Configurations
from kslit._data.recording import Recording
from kslit._data.storage import IF_ANY
from kslit._data.view import periods_of
from kslit._model.term import Term
from kslit._model.waves import Waves
from kslit._sums.jit import kernel

MOST_CENTRES = 24  # places toward which the field can pull
STEPS_PER_CENTRE = 100  # the fewest steps for each, so that a small recording gets a coarse field


@dataclass(frozen=True)
class Potential:
    """An external potential V, which pushes every particle along -grad V.

    Parameters
    ----------
    value : callable
        Maps positions, shaped (particles, dim), to V, shaped (particles,).
    gradient : callable
        Maps positions to grad V, shaped (particles, dim).
    """

    value: Callable[[Floats], ArrayLike]
    gradient: Callable[[Floats], ArrayLike]


@dataclass(frozen=True, eq=False)
class KnownPotential(Term):
    """The drift -grad V."""

    potential: Potential

    def __post_init__(self) -> None:
        if not isinstance(self.potential, Potential):
            raise ValueError("potential must be kslit.Potential(value, gradient)")

    def drift(self, particles: Configurations) -> Floats:
        return -self._call("gradient", particles, particles.points.shape)

    def energy(self, particles: Configurations) -> Floats:
        return particles.weights * self._call("value", particles, particles.weights.shape)

    def _call(self, name: str, particles: Configurations, shape: tuple[int, ...]) -> Floats:
        """One set at a time, which is what the user's functions were promised."""
        parts = []
        for points in np.split(particles.points.copy(), particles.offsets[1:-1]):
            with np.errstate(all="ignore"):
                parts.append(np.asarray(getattr(self.potential, name)(points), float))
            if parts[-1].shape != (wanted := (len(points), *shape[1:])):
                raise ValueError(
                    f"the potential's {name} must return shape {wanted} here, not {parts[-1].shape}"
                )
        return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class Field(Term):
    """A constant, plus a linear map, plus gradients of the cones sqrt(|x - centre|^2 + width^2).

    Along a periodic axis a sine stands in for the offset from a centre.
    """

    origin: Floats  # (dim,)
    length: float
    centres: Floats  # (centres, dim)
    widths: Floats
    periods: Floats  # (dim,) inf on an open axis
    waves: Waves | None = field(default=None, metadata=IF_ANY)  # its fine part, fitted apart
    linear = True
    external = True

    @classmethod
    def blank(cls, recording: Recording) -> Self:
        """A zero field whose centres are dense where the steps are.

        With a centre for each particle, a field could hold any cluster together.
        """
        frames = recording.frames
        view = recording.view
        particles = np.diff(frames.offsets).max() * recording.runs
        wanted = min(MOST_CENTRES, frames.size // STEPS_PER_CENTRE, particles // 3)
        cells = [view.coordinates(view.points)]
        length = math.sqrt(cells[0].var(axis=0).sum()) or 1.0

        def priority(cell: Floats) -> tuple[int, float]:
            """Counts are rounded to a power of two, so that among equal cells the width decides,
            and not an odd point."""
            return round(math.log2(len(view.points) / len(cell))), -cell.var(axis=0).sum()

        while len(cells) < wanted:
            # Halve the fullest cell across its widest axis.
            cells.sort(key=priority)
            cell = cells.pop(0)
            cells += np.array_split(cell[np.argsort(cell[:, cell.var(axis=0).argmax()])], 2)
        centres = view.origin + [cell.mean(axis=0) @ view.axes for cell in cells]
        widths = np.sqrt([cell.var(axis=0).sum() for cell in cells]).clip(1e-6 * length)
        periods = periods_of(frames.box, frames.dim)
        size = frames.dim * (frames.dim + 1) + len(cells)
        return cls(view.origin, length, centres, widths, periods, coefficients=np.zeros(size))

    @property
    def levels(self) -> tuple[int, int, int]:
        """How many leading columns make the drift, the linear flow, and the whole field."""
        dim = len(self.origin)
        return dim, dim * (dim + 1), len(self.coefficients)

    def __call__(self, points: ArrayLike) -> Floats:
        points = np.asarray(points, dtype=float)
        rows = points.reshape(-1, len(self.origin))
        columns = np.zeros((*rows.shape, len(self.coefficients)))
        self._fill(rows, columns)
        smooth = (columns @ self.coefficients).reshape(points.shape)
        return smooth + self.waves(points) if self.waves else smooth

    def drift(self, particles: Configurations) -> Floats:
        return self(particles.points)

    def columns(self, particles: Configurations, out: Floats) -> None:
        self._fill(particles.points, out)

    def _fill(self, points: Floats, out: Floats) -> None:
        """Write the columns to `out`, which is zero and shaped (points, dim, coefficients)."""
        dim, affine, _ = self.levels
        linear = points - self.origin
        for axis in np.flatnonzero(np.isfinite(self.periods)).tolist():
            linear[:, axis] = self.length * np.sin(
                linear[:, axis] * (2 * np.pi / self.periods[axis])
            )
        for axis in range(dim):
            out[:, axis, axis] = 1.0
            out[:, axis, dim * (axis + 1) : dim * (axis + 2)] = linear / self.length
        # A product of phases costs far less than a sine for each point and centre.
        here, there = (_places(x, self.periods) for x in (points, self.centres))
        scratch = np.empty((dim + 2, len(self.widths)))
        _cones(here, there, self.periods, self.widths, scratch, out[..., affine:])


def _places(x: Floats, periods: Floats) -> Floats:
    """Shaped (dim, 2, points): the sine and cosine of half of each phase, or x and 1 if open."""
    half = np.pi / periods * x
    return np.stack([np.where(np.isinf(periods), x, np.sin(half)).T, np.cos(half).T], 1).copy()


@kernel
def _cones(
    here: Floats, there: Floats, periods: Floats, widths: Floats, scratch: Floats, out: Floats
) -> None:
    """Write minus each cone's gradient at each point, given the `_places` of both.

    It points toward the centre: offset / sqrt(|chord|^2 + width^2). Along an open axis both are the
    difference d = centre - x. Along one of period P, the chord is (P / pi) sin(pi d / P), and the
    offset is the chord times cos(pi d / P).
    """
    dim = len(periods)
    squared = scratch[-2]
    slopes = scratch[-1]
    for p in range(len(out)):
        for c in range(len(widths)):
            squared[c] = widths[c] ** 2
        for k in range(dim):
            sine = here[k, 0, p]
            cosine = here[k, 1, p]
            periodic = periods[k] < np.inf
            length = periods[k] / np.pi if periodic else 1.0
            sines = there[k, 0]
            cosines = there[k, 1]
            offsets = scratch[k]
            for c in range(len(widths)):
                chord = length * (sines[c] * cosine - cosines[c] * sine)
                offsets[c] = chord * (cosines[c] * cosine + periodic * sines[c] * sine)
                squared[c] += chord**2
        for c in range(len(widths)):
            slopes[c] = 1 / math.sqrt(squared[c])
        for k in range(dim):
            for c in range(len(widths)):
                out[p, k, c] = scratch[k, c] * slopes[c]
