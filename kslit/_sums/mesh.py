"""Sum a smooth force on a mesh: spread the weights, convolve by FFT, and interpolate.

The mesh is cut into tiles, and only those that hold particles exist. Each also takes in the
particles within reach of it (overlap-save), so the tiles are independent.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import Self

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._sums import lanes
from kslit._sums.jit import inline, kernel
from kslit._sums.lanes import WIDTH, Axes, load, repeat, store
from kslit._sums.parallel import in_order, in_pieces, thread_count
from kslit._sums.system import ONE_ROW

ORDER = 8  # of the B-splines; a row of their values fills one or two vector registers
MOST_TILES = 2**20  # along one axis
# Row k holds the coefficient of t^k in each of the splines that cover the point t of a cell.
_POLYNOMIALS = np.array(
    [
        [
            math.comb(ORDER - 1, k)
            * sum(
                (-1) ** m * math.comb(ORDER, m) * (n - m) ** (ORDER - 1 - k) for m in range(n + 1)
            )
            for n in reversed(range(ORDER))
        ]
        for k in range(ORDER)
    ]
) / math.factorial(ORDER - 1)


@dataclass(frozen=True)
class Tiling:
    """The tiles of one mesh. Tuples have an entry for each axis."""

    spacing: float
    counts: tuple[int, ...]  # of tiles
    core: tuple[float, ...]  # the length that a tile answers for
    halo: tuple[float, ...]  # and that on either side from which it takes particles
    shape: tuple[int, ...]  # of its transform
    periodic: tuple[bool, ...]

    @classmethod
    def of(cls, extents: Floats, box: Floats, reach: float, spacing: float) -> Self:
        """For particles that span `extents`, or the `box` where that is not 0."""
        from scipy.fft import next_fast_len

        axes = []
        for extent, period in zip(extents.tolist(), box.tolist(), strict=True):
            length = period or spacing * ORDER * (extent // (spacing * ORDER) + 1)
            halo = min(reach, period / 2 + ORDER * spacing / 2 if period else length)
            least = max(4 * halo, spacing * (4096, 96, 32)[len(extents) - 1])
            count = max(int(length // least), 1)
            alone = count == 1 and not period
            cells = (length / count + (2 - alone) * halo) / spacing + (1 + alone) * ORDER + 1
            size = 2 * next_fast_len(min(math.ceil(cells / 2), 2**30), real=True)
            axes.append((count, length / count, 0.0 if alone else halo, size, bool(period)))
        return cls(spacing, *zip(*axes, strict=True))

    def points(self, sample: Floats) -> float:
        """The size of the tiles that a `sample` of offsets from the corner falls in."""
        if max(self.counts) > MOST_TILES:
            return math.inf
        tiles = len(np.unique(self._keys(self._homes(sample)))) if max(self.counts) > 1 else 1
        return tiles * math.prod(self.shape)

    def _homes(self, offsets: Floats) -> Ints:
        homes = (offsets / np.array(self.core)[:, None]).astype(np.int64)
        return np.minimum(homes, np.array(self.counts)[:, None] - 1)

    def _keys(self, homes: Ints) -> Ints:
        return np.ravel_multi_index(tuple(homes), np.add(self.counts, 1), "wrap")

    def tiles(self, offsets: Floats) -> Iterator[tuple[Ints | slice, Floats, int]]:
        """For each: its particles, their places in cells, and how many come first as its own."""
        count = offsets.shape[1]
        if not any(self.halo):
            yield slice(None), offsets / self.spacing, count
            return
        homes = self._homes(offsets)
        rows = np.arange(count)
        local = offsets - homes * np.array(self.core)[:, None]
        occupied = self._keys(homes)
        for axis in np.flatnonzero(self.halo):
            core = self.core[axis]
            halo = self.halo[axis]
            parts = [(rows, homes, local)]
            for side, near in (-1, local[axis] < halo), (1, local[axis] > core - halo):
                parts.append((rows[near], there := homes[:, near], place := local[:, near]))
                place[axis] -= side * core
                there[axis] = (there[axis] + side) % (self.counts[axis] + 1 - self.periodic[axis])
            rows, homes, local = (np.hstack(each) for each in zip(*parts, strict=True))
        keys = self._keys(homes)
        places = (local + np.array(self.halo)[:, None]) / self.spacing
        order = np.argsort(keys, kind="stable")
        wanted, owns = np.unique(occupied, return_counts=True)
        starts, stops = np.searchsorted(keys[order], [wanted, wanted + 1])
        for start, stop, own in zip(starts, stops, owns.tolist(), strict=True):
            yield rows[order[start:stop]], places.take(order[start:stop], axis=1), own

    def spectrum(self, phi: Callable[[Floats], Floats], window: Sequence[Floats] = ()) -> Floats:
        """The transform of the force over i, for each axis, with the splines' smoothing undone.

        `phi` takes r^2. A `window` multiplies it by a function of each axis, given on `steps`.
        """
        from scipy.fft import dct, dst

        offsets = np.ix_(*self.steps)
        values = reduce(np.multiply, np.ix_(*window), phi(reduce(np.add, map(np.square, offsets))))
        spectra = []
        for odd, offset in enumerate(offsets):
            part = values * offset
            for axis, size in enumerate(self.shape):
                part = np.moveaxis(part, axis, -1)
                if axis == odd:
                    part[..., 1:-1] = dst(part[..., 1:-1], 1)
                    part[..., [0, -1]] = 0.0
                else:
                    part = dct(part, 1)
                part = part / _smoothing(size)
                if axis < len(self.shape) - 1:  # the last axis of a real transform is only half
                    part = np.concatenate([part, (-1) ** (axis == odd) * part[..., -2:0:-1]], -1)
                part = np.moveaxis(part, -1, axis)
            spectra.append(part)
        return np.array(spectra)

    @property
    def steps(self) -> list[Floats]:
        """The distances along each axis at which the force is sampled."""
        return [self.spacing * np.arange(size // 2 + 1, dtype=float) for size in self.shape]


@cache
def _smoothing(size: int) -> Floats:
    """What spreading and interpolation together do to each wave."""
    return np.abs(np.fft.rfft(_POLYNOMIALS[0], size)) ** 2


def convolved(tiling: Tiling, offsets: Floats, weights: Floats, spectra: list[list]) -> Floats:
    """The drift of each particle under several forces, shaped (forces, dim, particles).

    `weights` has a row for each kind of source, and ``spectra[force][kind]`` is a spectrum.
    """
    out = np.zeros((len(spectra), *offsets.shape))
    tiles = list(tiling.tiles(offsets))
    work = partial(_of_tile, tiling.shape, weights, spectra)
    results = in_order(work, tiles) if tiles[1:] else map(work, tiles)
    for (rows, _, own), result in zip(tiles, results, strict=True):
        out[..., rows if isinstance(rows, slice) else rows[:own]] = result
    return out


def _of_tile(
    shape: tuple[int, ...],
    weights: Floats,
    spectra: list[list],
    tile: tuple[Ints | slice, Floats, int],
) -> Floats:
    """Most of a padded mesh is zero going in and is not wanted coming out, so the axes are
    transformed one by one."""
    from scipy import fft

    (rows, places, own) = tile
    dim = len(shape)
    workers = thread_count()
    used = places.max(axis=1).astype(np.int64) + ORDER
    axes = (0,) * dim
    waves = []
    for each in weights:
        mesh = np.zeros(used)
        _spread(axes, used, places, np.ascontiguousarray(each[rows]), mesh.ravel(), _scratch())
        wave = fft.rfft(mesh, shape[-1], workers=workers)
        for axis in reversed(range(dim - 1)):
            wave = fft.fft(wave, shape[axis], axis, overwrite_x=True, workers=workers)
        waves.append(1j * wave)
    out = np.zeros((len(spectra), dim, own))
    for result, of_force in zip(out, spectra, strict=True):
        field = reduce(np.add, map(np.multiply, waves, of_force))
        for axis in range(1, dim):
            field = fft.ifft(field, None, axis, overwrite_x=True, workers=workers)
            field = field[(slice(None),) * axis + (slice(used[axis - 1]),)]
        field = fft.irfft(field, shape[-1], workers=workers)
        mesh_shape = np.array(field.shape[1:])
        gather = partial(_gather, axes, mesh_shape, places, field.reshape(dim, -1), result)
        in_pieces(partial(_with_scratch, gather), own, 10_000)
    return out


def _with_scratch(gather: Callable[..., None], start: int, stop: int) -> None:
    gather(start, stop, _scratch())


def _scratch() -> Floats:
    return np.vstack([np.zeros((3, ORDER)), _POLYNOMIALS]).ravel()


@inline
def _stencil(axes: Axes, shape: Ints, places: Floats, i: int, scratch: Floats) -> int:
    """Write the splines' values along each axis to `scratch`, and return the first cell."""
    corner = 0
    for axis in range(len(axes)):
        cell = int(places[axis, i])
        t = places[axis, i] - cell
        corner = corner * shape[axis] + cell
        for lane in range(0, ORDER, WIDTH):
            value = lanes.zeros(ONE_ROW)
            for k in range(ORDER + 2, 2, -1):
                value = value * t + load(scratch, k * ORDER + lane, ONE_ROW)
            store(scratch, (len(axes) - 1 - axis) * ORDER + lane, value)
    return corner


@kernel
def _spread(
    axes: Axes, shape: Ints, places: Floats, weights: Floats, mesh: Floats, scratch: Floats
) -> None:
    row = shape[-1]
    plane = shape[-1] * shape[len(axes) // 2]
    for i in range(len(weights)):
        if not weights[i]:
            continue
        corner = _stencil(axes, shape, places, i, scratch)
        for lane in range(0, ORDER, WIDTH):
            along = weights[i] * load(scratch, lane, ONE_ROW)
            for a in range(ORDER if len(axes) > 2 else 1):
                outer = along * repeat(scratch, 2 * ORDER + a, ONE_ROW) if len(axes) > 2 else along
                for b in range(ORDER if len(axes) > 1 else 1):
                    part = outer * repeat(scratch, ORDER + b, ONE_ROW) if len(axes) > 1 else outer
                    start = corner + a * plane + b * row + lane
                    store(mesh, start, load(mesh, start, ONE_ROW) + part)


@kernel
def _gather(
    axes: Axes,
    shape: Ints,
    places: Floats,
    field: Floats,
    out: Floats,
    start: int,
    stop: int,
    scratch: Floats,
) -> None:
    row = shape[-1]
    plane = shape[-1] * shape[len(axes) // 2]
    for i in range(start, stop):
        corner = _stencil(axes, shape, places, i, scratch)
        total = lanes.zeros(axes)
        for lane in range(0, ORDER, WIDTH):
            outer = lanes.zeros(axes)
            for a in range(ORDER if len(axes) > 2 else 1):
                inner = lanes.zeros(axes)
                for b in range(ORDER if len(axes) > 1 else 1):
                    part = load(field, corner + a * plane + b * row + lane, axes)
                    inner += part * repeat(scratch, ORDER + b, ONE_ROW) if len(axes) > 1 else part
                outer += inner * repeat(scratch, 2 * ORDER + a, ONE_ROW) if len(axes) > 2 else inner
            total += outer * load(scratch, lane, ONE_ROW)
        lanes.add_totals(out, i, total)
