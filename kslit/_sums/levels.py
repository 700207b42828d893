"""One evaluation of the drift by meshes, each finer than the last and only where particles crowd.

This is adaptive particle-particle particle-mesh summation (Couchman 1991). A crowd is an array with
a row for each coordinate, then the weights and the species.
"""

import math
from functools import partial

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._sums import cell_loops as cells
from kslit._sums.cells import PARTICLES_PER_PIECE, torus
from kslit._sums.faces import across_faces
from kslit._sums.lanes import WIDTH, aligned_zeros
from kslit._sums.mesh import ORDER, Layout, convolved
from kslit._sums.parallel import in_pieces
from kslit._sums.shells import Shells, at_half
from kslit._sums.system import Forces, System

# Costs in one to three dimensions, in units of one pair that the cells visit.
POINT = (12, 12, 16)
PARTICLE = (80, 130, 300)
POWER = 1.2  # of the softening, for each mesh spacing in its radius
GAIN = 8  # by which a further mesh divides the number of neighbours
MOST_POINTS = 2**25  # in one tile
STRAYS = 64  # the most outliers that are left out of the first mesh


class Sorted:
    """A crowd in the order of its cells, with any `guests` after it, which feel but do not act."""

    def __init__(self, system: System, crowd: Floats, guests: Floats | None = None) -> None:
        dim = len(system.axes)
        self.count = crowd.shape[1]
        reach = math.sqrt(system.reach_squared)
        x = crowd[: dim if reach < math.inf else 1]
        finite = reach if reach < math.inf else np.ptp(x) or 1.0
        periods, counts = torus(x, system.box[:, 0], finite, whole=True)
        self.grid = cells.Grid(periods, counts, np.empty(counts.prod() + 1, np.int64))
        self.stop = self.count + (0 if guests is None else guests.shape[1])
        self.rank = np.empty(self.count, np.int64)
        self.table = aligned_zeros(dim + 2, self.stop + WIDTH)
        cells.sort(self.grid, crowd, self.rank, self.table)
        self.table[:, self.count : self.stop] = 0.0 if guests is None else guests
        self.x = self.table[:dim]
        self.system = system._replace(weights=self.table[-2], species=self.table[-1])

    def add(self, out: Floats, start: int, stop: int) -> None:
        scratch = np.empty((cells.MOST_WINDOWS, 2), np.int64)
        cells.add_sums(self.system, self.grid, self.x, cells.ATTRACTION, out, start, stop, scratch)

    def drift(self) -> Floats:
        """Of the guests if there are any, and otherwise of the crowd in its new order."""
        first = self.count * (self.stop > self.count)
        out = np.zeros((len(self.x), self.stop))
        work = partial(self.add, out)
        in_pieces(lambda a, b: work(first + a, first + b), self.stop - first, PARTICLES_PER_PIECE)
        return out[:, first:]

    def neighbours(self) -> Ints:
        out = np.empty(self.count, np.int64)
        scratch = np.empty((cells.MOST_WINDOWS, 2), np.int64)
        cells.count_near(self.system, self.grid, self.x, out, scratch)
        return out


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

    def by_cells(self, crowd: Floats, outer: float) -> Floats:
        order = Sorted(self._told(outer), crowd)
        return order.drift().take(order.rank, axis=1)

    def _parted(self, crowd: Floats, dense: np.ndarray, outer: float) -> Floats:
        """Pairs of two `dense` particles go to a finer mesh, and all others to the cells."""
        if dense.all():
            return self._by_mesh(crowd, outer)
        many = crowd.compress(dense, axis=1)
        few = crowd.compress(~dense, axis=1)
        out = np.empty((self.dim, len(dense)))
        told = self._told(outer)
        out[:, ~dense] = self.by_cells(few, outer) + Sorted(told, many, few).drift()
        out[:, dense] = self._by_mesh(many, outer) + Sorted(told, few, many).drift()
        return out

    def _by_mesh(self, crowd: Floats, outer: float) -> Floats:
        corner = np.where(self.box, 0.0, crowd[: self.dim].min(axis=1))[:, None]
        layout, crowding = self.cheapest(crowd[: self.dim], corner, outer)
        if layout is None:
            return self.by_cells(crowd, outer)
        inner = self.width * layout.spacing
        self.meshes = self.meshes + 1
        order = Sorted(self._told(inner), crowd)
        crowd = order.table[:, : order.count]
        fade = self._fade(layout.spacing, outer)
        kinds = np.arange(self.shells.law.kinds)[:, None]
        spectra = self.shells.spectra(layout, inner, outer, fade)
        sources = crowd[-2] * (crowd[-1] == kinds) if len(kinds) > 1 else crowd[-2:-1]
        each = convolved(layout, crowd[: self.dim] - corner, sources, spectra)
        out = np.choose(crowd[-1].astype(int), each) if len(kinds) > 1 else each[0]
        if fade and self.faces:
            out += across_faces(self.system, crowd, 3 * inner)
        dense = order.neighbours() > self.cap if crowding > 0.5 else np.zeros(1, bool)
        out += self._parted(crowd, dense, inner) if dense.sum() > 2000 else order.drift()
        return out.take(order.rank, axis=1)

    def _fade(self, spacing: float, outer: float) -> tuple[tuple[float, float], ...]:
        if outer < math.inf or not (self.box * (self.box < 2 * self.shells.reach)).any():
            return ()
        ends = (3 * self.width, 0.0) if self.faces else (ORDER / 2, ORDER / 2)
        return at_half(self.box, ends[0] * spacing, ends[1] * spacing)

    def cheapest(self, x: Floats, corner: Floats, outer: float) -> tuple[Layout | None, float]:
        """The mesh that a sample of the pairs favours, if any, and the crowding that it leaves."""
        count = x.shape[1]
        reach = min(outer, self.shells.reach)
        cap = self.cap
        extents = np.where(self.box, self.box, x.max(axis=1) - corner[:, 0])
        sample = x[:, _spread_out(count, max(2000, count // 50))] - corner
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
        best: tuple[Layout | None, float] = None, 0.0
        least = count * every.mean()
        spacings = spacings[spacings > 1e-13 * np.abs(x[:, 0]).max() + 1e-14]  # above rounding
        for spacing, near in zip(spacings, around, strict=False):
            layout = Layout.of(extents, self.box, reach, spacing)
            cost = POINT[self.dim - 1] * layout.points(sample) + PARTICLE[self.dim - 1] * count
            if cost > least or math.prod(layout.shape) > MOST_POINTS:
                break
            deeper = cap * (1 + np.log(np.maximum(near / cap, 1)) / math.log(GAIN))
            cost += count * np.minimum(near, deeper).mean()
            if self.faces and self._fade(spacing, outer):
                cost += 12 * self.width * spacing * count**2 * (1 / self.box[self.box > 0]).sum()
            if cost < least:
                best = (layout, np.quantile(near, 0.9) / cap)
                least = cost
        return best


def _spread_out(count: int, wanted: int) -> Ints:
    """Distinct rows, of which any first few are spread over all. The golden ratio has no period."""
    if wanted > count // 3:
        return np.random.default_rng(0).permutation(count)[:wanted]
    return (np.arange(wanted) * 0.6180339887498949 % 1 * count).astype(np.int64)
