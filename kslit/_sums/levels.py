"""One evaluation of the drift by meshes, each finer than the last and only where particles crowd.

This is adaptive particle-particle particle-mesh summation (Couchman 1991). A crowd is an array with
a row for each coordinate, then the weights and the species.
"""

import math

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._sums.cell_loops import count_near
from kslit._sums.cells import CellList
from kslit._sums.faces import across_faces
from kslit._sums.mesh import ORDER, Tiling, convolved
from kslit._sums.shells import Shells, at_half
from kslit._sums.system import Forces, System

# Costs in one to three dimensions, in units of one pair that the cells visit.
POINT = (12, 12, 16)
PARTICLE = (80, 130, 300)
POWER = 1.2  # of the softening, for each mesh spacing in its radius
GAIN = 8  # by which a further mesh divides the number of neighbours
MOST_POINTS = 2**25  # in one tile
STRAYS = 64  # the most outliers that are left out of the first mesh


def by_cells(system: System, crowd: Floats) -> Floats:
    """The drift of a crowd under its own pull."""
    order = CellList(system, crowd.shape[1]).sort(crowd)
    return order.pull(0, order.count).take(order.rank, axis=1)


def _on_guests(system: System, crowd: Floats, guests: Floats) -> Floats:
    """The drift of other particles under the pull of a crowd."""
    order = CellList(system, crowd.shape[1], guests.shape[1]).sort(crowd)
    stop = order.count + guests.shape[1]
    order.table[:, order.count : stop] = guests
    return order.pull(order.count, stop)


class Levels:
    """`width` is the radius of the cells' shell in mesh spacings, which sets the error. With
    `faces`, pairs half a box apart are summed exactly; otherwise their jump is smoothed over."""

    def __init__(self, forces: Forces, system: System, width: float, faces: bool) -> None:
        self.shells = Shells(forces, round(POWER * width))
        self.system = system
        self.width = width
        self.faces = faces
        self.box = system.box[:, 0]
        self.dim = len(system.axes)
        # The neighbours from which a particle is better served by a finer mesh.
        self.cap = PARTICLE[self.dim - 1] + 5 * width**self.dim
        self.meshes = 0  # that were used

    def drift(self, crowd: Floats) -> Floats:
        """Positions must lie in the box."""
        x = crowd[: self.dim]
        endless = (self.box == 0)[:, None]
        low, high = np.quantile(x[:, :: 1 + x.shape[1] // 1000], [0.01, 0.99], 1, keepdims=True)
        strays = ((np.abs(2 * x - low - high) > 3 * (high - low).max()) & endless).any(axis=0)
        return self._parted(crowd, ~strays | (strays.sum() > STRAYS), math.inf)

    def _told(self, outer: float) -> System:
        reach = min(outer**2, self.system.reach_squared)
        return self.system._replace(law=self.shells.within(outer), reach_squared=reach)

    def _parted(self, crowd: Floats, dense: np.ndarray, outer: float) -> Floats:
        """Pairs of two `dense` particles go to a finer mesh, and all others to the cells."""
        if dense.all():
            return self._by_mesh(crowd, outer)
        many = crowd.compress(dense, axis=1)
        few = crowd.compress(~dense, axis=1)
        out = np.empty((self.dim, len(dense)))
        told = self._told(outer)
        out[:, ~dense] = by_cells(told, few) + _on_guests(told, many, few)
        out[:, dense] = self._by_mesh(many, outer) + _on_guests(told, few, many)
        return out

    def _by_mesh(self, crowd: Floats, outer: float) -> Floats:
        tiling, crowding = self.cheapest(crowd[: self.dim], outer)
        if tiling is None:
            return by_cells(self._told(outer), crowd)
        inner = self.width * tiling.spacing
        self.meshes += 1
        order = CellList(self._told(inner), crowd.shape[1]).sort(crowd)
        crowd = order.table[:, : order.count]
        fade = self._fade(tiling.spacing, outer)
        kinds = np.arange(self.shells.law.kinds)[:, None]
        spectra = self.shells.spectra(tiling, inner, outer, fade)
        sources = crowd[-2] * (crowd[-1] == kinds) if len(kinds) > 1 else crowd[-2:-1]
        each = convolved(tiling, self._offsets(crowd[: self.dim]), sources, spectra)
        out = np.choose(crowd[-1].astype(int), each) if len(kinds) > 1 else each[0]
        if fade and self.faces:
            out += across_faces(self.system, crowd, 3 * inner)
        neighbours = np.zeros(order.count, np.int64)
        if crowding > 0.5:
            order.share(count_near, 0, order.count, neighbours)
        dense = neighbours > self.cap
        out += (
            self._parted(crowd, dense, inner) if dense.sum() > 2000 else order.pull(0, order.count)
        )
        return out.take(order.rank, axis=1)

    def _offsets(self, x: Floats) -> Floats:
        """From the corner of the box or, on an open axis, of the crowd."""
        return x - np.where(self.box, 0.0, x.min(axis=1))[:, None]

    def _fade(self, spacing: float, outer: float) -> tuple[tuple[float, float], ...]:
        if outer < math.inf or not (self.box * (self.box < 2 * self.shells.reach)).any():
            return ()
        ends = (3 * self.width, 0.0) if self.faces else (ORDER / 2, ORDER / 2)
        return at_half(self.box, ends[0] * spacing, ends[1] * spacing)

    def cheapest(self, x: Floats, outer: float) -> tuple[Tiling | None, float]:
        """The mesh that a sample of the pairs favours, if any, and the crowding that it leaves."""
        count = x.shape[1]
        reach = min(outer, self.shells.reach)
        cap = self.cap
        offsets = self._offsets(x)
        extents = np.where(self.box, self.box, offsets.max(axis=1))
        sample = offsets[:, _spread_out(count, max(2000, count // 50))]
        squared = np.zeros((48, sample.shape[1] - 48))
        for row, side in zip(sample, self.box, strict=True):
            apart = np.abs(row[:48, None] - row[48:])
            squared += (np.minimum(apart, side - apart) if side else apart) ** 2
        squared.sort(axis=1)
        widest = min(reach / 2, extents.max() / 4, *self.box[self.box > 0] / 10) / self.width
        spacings = 2.0 ** ((math.floor(3 * math.log2(max(widest, 1e-300))) - np.arange(60)) / 3)
        radii = np.r_[reach, self.width * spacings] ** 2
        every, *around = (
            np.transpose([row.searchsorted(radii) for row in squared]) * count / squared.shape[1]
        )
        best: tuple[Tiling | None, float] = None, 0.0
        least = count * every.mean()
        spacings = spacings[spacings > 1e-13 * np.abs(x[:, 0]).max() + 1e-14]  # above rounding
        for spacing, near in zip(spacings, around, strict=False):
            tiling = Tiling.of(extents, self.box, reach, spacing)
            cost = POINT[self.dim - 1] * tiling.points(sample) + PARTICLE[self.dim - 1] * count
            if cost > least or math.prod(tiling.shape) > MOST_POINTS:
                break
            deeper = cap * (1 + np.log(np.maximum(near / cap, 1)) / math.log(GAIN))
            cost += count * np.minimum(near, deeper).mean()
            if self.faces and self._fade(spacing, outer):
                cost += 12 * self.width * spacing * count**2 * (1 / self.box[self.box > 0]).sum()
            if cost < least:
                best = (tiling, np.quantile(near, 0.9) / cap)
                least = cost
        return best


def _spread_out(count: int, wanted: int) -> Ints:
    """Distinct rows, of which any first few are spread over all. The golden ratio has no period."""
    if wanted > count // 3:
        return np.random.default_rng(0).permutation(count)[:wanted]
    return (np.arange(wanted) * 0.6180339887498949 % 1 * count).astype(np.int64)
