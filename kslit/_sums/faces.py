"""The pairs about half a box apart. The nearest image jumps there, so no mesh can serve."""

from functools import partial

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._sums import lanes
from kslit._sums.jit import inline, kernel
from kslit._sums.lanes import WIDTH, Lanes, load, masked, repeat
from kslit._sums.pair_loops import both_ways, separation
from kslit._sums.parallel import in_pieces
from kslit._sums.shells import step_down
from kslit._sums.system import ONE_ROW, System


def across_faces(system: System, crowd: Floats, width: float) -> Floats:
    """What a mesh leaves out if it fades the force over this `width` before each face.

    The `crowd` has rows for the coordinates, which lie in the box, the weights and the species.
    """
    box = system.box[:, 0]
    count = crowd.shape[1]
    out = np.zeros((len(box), count))
    periodic = np.flatnonzero(box)
    picks = np.repeat(np.eye(len(box))[periodic, :, None], WIDTH, axis=2)
    for done, axis in enumerate(periodic, start=1):
        order = np.argsort(crowd[axis], kind="stable")
        twice: Floats = np.take(crowd, np.concatenate([order, order, order[:WIDTH]]), axis=1)
        line = np.r_[twice[axis, :count], twice[axis, :count] + box[axis]]
        windows = np.searchsorted(line, line[:count, None] + box[axis] / 2 + [-width, width])
        told = system._replace(weights=twice[-2], species=twice[-1])
        sums = np.zeros_like(out)
        in_pieces(partial(_add, told, twice, windows, picks[:done], width, sums), count, 2000)
        out[:, order] += sums
    return out


@inline
def _kept(system: System, apart: Lanes, pick: Lanes, width: float) -> Lanes:
    """`shells.faded` along the axis that `pick` marks."""
    half = lanes.sum_rows(pick * load(system.box, 0, system.axes)) * 0.5
    along = lanes.sum_rows(pick * apart)
    t = lanes.maximum((lanes.maximum(along, 0.0 - along) - half) * (1 / width) + 1.0, 0.0)
    return step_down(t)


@kernel
def _add(
    system: System,
    x: Floats,
    windows: Ints,
    picks: Floats,
    width: float,
    out: Floats,
    start: int,
    stop: int,
) -> None:
    """The last of the `picks` is this axis. The others have had their share already."""
    axes = system.axes
    for i in range(start, stop):
        here = repeat(x, i, axes)
        kind = repeat(system.species, i, ONE_ROW)
        own = lanes.zeros(axes)
        for j in range(windows[i, 0], windows[i, 1], WIDTH):
            apart = separation(system, x, here, j)
            squared = lanes.sum_rows(apart * apart)
            share = 1.0 - _kept(system, apart, load(picks[-1], 0, axes), width)
            for k in range(len(picks) - 1):
                share = share * _kept(system, apart, load(picks[k], 0, axes), width)
            phi = both_ways(system.law, squared, kind, load(system.species, j, ONE_ROW))[0]
            live = lanes.between(0, windows[i, 1] - j) & (squared < system.reach_squared)
            own = own + masked(live, phi * share * load(system.weights, j, ONE_ROW)) * apart
        lanes.add_totals(out, i, own)
