"""What the compiled loops are told of the forces and the particles."""

import math
from typing import NamedTuple

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._data.frames import Configurations
from kslit._sums.jit import inner, kernel
from kslit._sums.lanes import WIDTH, Axes, aligned_zeros, padded

ONE_ROW: Axes = (0,)
ABREAST: Axes = (0, 0)
NO_PROFILE = 0
TABULATED = -1


class PairLaw(NamedTuple):
    """A profile as the kernels read it, in terms of s = r^2.

    With `power` >= 2, phi = strength / (max(s, floor) + shift)^(power / 2). With
    ``power == TABULATED``, see `lanes.look_up`; `potential` then holds W at the start of each cell.
    With several `kinds` of particle, table number ``on * kinds + by`` serves each ordered pair.
    """

    power: int = NO_PROFILE
    strength: float = 0.0
    floor: float = 0.0
    shift: float = 0.0
    table: Floats = np.zeros((1, 4))
    first_cell: int = 0
    potential: Floats = np.zeros(1)
    cells: int = 1
    kinds: int = 1
    sides: Axes = ONE_ROW  # two with several kinds: numba then compiles each case on its own


class Forces(NamedTuple):
    """The terms that share one loop over the pairs."""

    law: PairLaw = PairLaw()
    reach: float = math.inf  # beyond which the profile counts as zero
    bandwidth: float = 0.0  # 0 without a blob term
    blob_diffusion: float = 1.0
    exponent: float = 1.0
    accuracy: float = 0.0  # the relative error that the profile's drift may have


class System(NamedTuple):
    """The `Forces` and the particles that feel them, with scratch space for one thread."""

    axes: Axes
    weights: Floats  # (padded,)
    species: Floats  # (padded,) whole numbers below `law.kinds`
    law: PairLaw
    reach_squared: float  # from this r^2 on the profile counts as zero
    periodic: bool
    box: Floats  # (dim, WIDTH) periods, 0 on an open axis
    inverse_box: Floats
    bandwidth: float  # 0 without a blob term
    blob_diffusion: float
    exponent: float
    mollifier_peak: float  # K_h(0)
    near_squared: float  # beyond this r^2 the mollifier is below rounding error
    pressure: Floats  # (padded,) scratch: the density over K_h(0), then the pressure
    near: Ints  # (2, blocks) scratch: i and j of each block that holds a near pair
    overlap: Floats  # (WIDTH * blocks,) scratch: K_h / K_h(0) for those blocks
    row: Floats  # (dim + 1, padded) scratch: see `separations`
    work: Floats  # (2, dim, padded) scratch: positions and velocities
    columns: Floats  # (padded,) 0, 1, 2, ...
    layout: Axes = ONE_ROW  # or ABREAST


def system_of(forces: Forces, particles: Configurations, listing: bool = True) -> System:
    """Room for the largest set of `particles`, and for `listing` its near pairs.

    The weights and species are those of the first set, until another is entered.
    """
    count = int(np.diff(particles.offsets).max())
    dim = particles.dim
    first = particles.offsets[1]
    width = padded(count)
    h = forces.bandwidth
    blocks = 1 + bool(h and listing) * (width // WIDTH + 2) * (count + 2) // 2
    weights, species, pressure = aligned_zeros(3, width)
    weights[:first] = particles.weights[:first]
    species[:first] = particles.species[:first]
    box, inverse_box = aligned_zeros(2, dim, WIDTH)
    if particles.box is not None:
        inverse_box[:] = 1 / np.array(particles.box)[:, None]
        box[:] = np.nan_to_num(particles.box, posinf=0.0)[:, None]
    # A pair is far once its overlap is under 2**-53 of a particle's overlap with itself.
    unevenness = weights.max() / weights[:first].min() if first else 1.0
    return System(
        axes=(0,) * dim,
        weights=weights,
        species=species,
        law=forces.law,
        reach_squared=math.nextafter(forces.reach**2, math.inf),
        periodic=particles.box is not None,
        box=box,
        inverse_box=inverse_box,
        bandwidth=h,
        blob_diffusion=forces.blob_diffusion,
        exponent=forces.exponent,
        mollifier_peak=(2 * math.pi * h * h) ** (-dim / 2) if h else 0.0,
        near_squared=2 * h * h * math.log(2**53 * unevenness),
        pressure=pressure,
        near=np.zeros((2, blocks), np.int64),
        overlap=aligned_zeros(WIDTH * blocks),
        row=aligned_zeros(dim + 1, width),
        work=aligned_zeros(2, dim, width),
        columns=np.arange(width, dtype=np.float64),
    )


class Flat(NamedTuple):
    """The arrays of `Configurations`, in a form that kernels can take."""

    points: Floats
    offsets: Ints
    weights: Floats
    species: Ints


def flat(particles: Configurations, first: int = 0, stop: int | None = None) -> Flat:
    """The sets from `first` up to `stop`."""
    offsets = particles.offsets[first : None if stop is None else stop + 1]
    return Flat(particles.points, offsets, particles.weights, particles.species)


@inner
def enter(system: System, frames: Flat, frame: int, x: Floats) -> tuple[int, int]:
    """Give the `system` the particles of one frame and `x` their positions. Return their rows."""
    start = frames.offsets[frame]
    stop = frames.offsets[frame + 1]
    weights = frames.weights[start:stop]
    species = frames.species[start:stop]
    for i in range(len(weights)):
        system.weights[i] = weights[i]
        system.species[i] = species[i]
    for i in range(len(weights), len(system.weights)):
        system.weights[i] = 0.0
    unpack(frames.points[start:stop], x)
    return start, stop


@kernel
def unpack(points: Floats, x: Floats) -> None:
    """Copy `points`, shaped (count, dim), into rows, and zero the padding."""
    for k in range(points.shape[1]):
        for i in range(x.shape[1]):
            x[k, i] = points[i, k] if i < len(points) else 0.0


@inner
def pack(x: Floats, points: Floats) -> None:
    """The reverse of `unpack`."""
    for i in range(len(points)):
        for k in range(points.shape[1]):
            points[i, k] = x[k, i]
