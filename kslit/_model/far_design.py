"""The design matrix of a large crowd: wide splines on a mesh, and narrow ones pair by pair.

These columns are instruments and derivatives. An error of up to a tenth in them costs a little
efficiency. The residuals come from the accurate drift, so it biases only the last step of a fit.
"""

import math
from functools import partial

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._data.frames import Configurations, nearest_image
from kslit._model.profiles import clamped
from kslit._model.splines import Bases, Basis
from kslit._sums.design import design_of_each
from kslit._sums.mesh import ORDER, Tiling, convolved
from kslit._sums.shells import at_half, faded, remembered

RESOLVED = 4.0  # mesh spacings across a spline that the mesh may serve
POINT = 8  # the cost in ns of a point of a mesh, for each spline and axis
GATHER = 20  # the same for a particle on a mesh
PAIR = 25  # the cost in ns of a pair that is summed
SKIP = 2  # the same for one that is looked at and passed over


def add_design_by_mesh(bases: Bases, particles: Configurations, out: Floats) -> None:
    """For one set of particles. Each spline takes the coarsest mesh that resolves it."""
    x = particles.points.T
    box = np.nan_to_num(particles.box or [0.0] * particles.dim, posinf=0.0)  # 0 on an open axis
    offsets = np.array([k % side if side else k - k.min() for k, side in zip(x, box, strict=True)])
    extents = np.where(box, box, offsets.max(axis=1))
    spacings = [_spacings(basis, extents.max()) for basis in bases.each]
    finest, ends = _cheapest(bases, spacings, particles, extents, box)
    near = bases.table._replace(limits=np.minimum(bases.table.limits, ends**2))
    design_of_each(near, particles, out)
    for by, ((basis, block), each) in enumerate(zip(bases, spacings, strict=True)):
        weights = particles.weights * (particles.species == by)
        felt = particles.species == bases.on
        for spacing in np.unique(each[each >= finest]).tolist():
            columns = np.flatnonzero(each == spacing)
            tiling = Tiling.of(extents, box, np.inf, spacing)
            size = 4 * particles.dim * math.prod(tiling.shape) * len(columns)
            key = spacing, tiling.shape, columns.tobytes(), particles.box
            spectra = remembered(basis, key, partial(_spectra, basis, columns, tiling, box), size)
            far = (convolved(tiling, offsets, weights[None], spectra) * felt).T
            out[..., block.start + columns[0] : block.start + columns[-1] + 1] = far


def _supports(basis: Basis) -> tuple[Floats, Floats]:
    """The distances at which each spline starts, and those at which it stops."""
    knots = clamped(basis.knots)
    return knots[:-4], knots[4:]


def _spacings(basis: Basis, extent: float) -> Floats:
    """The coarsest spacing that resolves each spline: a power of two, or 0 if there is none.

    They never fall from one spline to the next. The last splines are steep because they are
    clamped, but few pairs lie there. The first is constant inward, so no mesh serves it.
    """
    starts, stops = _supports(basis)
    widths = np.minimum.accumulate((stops - starts)[-4::-1])[::-1]
    widest = np.minimum(np.pad(widths, (0, 3), "edge") / RESOLVED, (extent or 1.0) / 24)
    return 2 ** np.floor(np.log2(widest)) * (np.arange(basis.size) > 0)


def _spectra(basis: Basis, columns: Ints, tiling: Tiling, box: Floats) -> list[list[Floats]]:
    """The transform of each spline in `columns`, faded out where the nearest image changes."""
    half = ORDER / 2 * tiling.spacing
    window = faded(tiling, at_half(box, half, half))

    def of(k: int) -> Floats:
        spline = basis.profile(np.eye(basis.size)[k])
        return tiling.spectrum(lambda squared: spline(np.sqrt(squared)), window)

    return [[of(k)] for k in columns]


def _cheapest(
    bases: Bases, spacings: list[Floats], particles: Configurations, extents: Floats, box: Floats
) -> tuple[float, Floats]:
    """The finest mesh that pays, and where the splines of each basis that need a finer one end."""
    count, dim = particles.points.shape
    # A sample of pairs shows how many lie within any distance.
    one, other = particles.points[np.random.default_rng(0).integers(count, size=(2, 4000))]
    apart = np.abs(nearest_image(one - other, particles.box)).T
    r = np.linalg.norm(apart, axis=0)
    every = np.concatenate(spacings)
    # Each option is a cost, a finest spacing and the ends. The first has no mesh at all.
    options = [(PAIR * count**2 / 2, math.inf, np.full(len(spacings), np.inf))]
    meshes = 0.0
    for spacing in np.unique(every[every > 0])[::-1].tolist():
        if (points := math.prod(Tiling.of(extents, box, math.inf, spacing).shape)) > 4e6:
            break
        meshes += dim * np.sum(every == spacing) * (POINT * points + GATHER * count)
        each = zip(bases.each, spacings, strict=True)
        ends = np.array([_supports(basis)[1][own < spacing].max() for basis, own in each])
        pairs = PAIR * np.mean(r < ends.max()) + SKIP * np.mean(apart[0] < ends.max())
        options.append((meshes + count**2 / 2 * pairs, spacing, ends))
    return min(options, key=lambda option: option[0])[1:]
