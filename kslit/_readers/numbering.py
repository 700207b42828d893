"""Tell from how their values behave which columns are the frame, the track and the position."""

from itertools import permutations

import numpy as np

from kslit._data.arguments import Floats
from kslit._data.paths import Paths
from kslit._readers.cells import Rows, as_floats
from kslit._readers.detections import ParsedRows


def advice(rows: Rows) -> str:
    """What to do about the first rows of a table that has no header."""
    width = min(len(rows[0]), 20)
    values = as_floats([row[:width] for row in rows if len(row) >= width])
    if width == 4 and not (values % 1).any():
        label, begin, end, parent = values.T
        if len(set(label)) == len(label) and (begin <= end).all() and {*parent} <= {0, *label}:
            return (
                "this looks like the lineage of the Cell Tracking Challenge, which holds no "
                "positions; measure the centroids in its label images, and save them as a table"
            )
    ways = filter(None, (_way(values, *pair) for pair in permutations(range(width), 2)))
    blank = dict.fromkeys(["frame", "track", "x", "y"], "NUMBER")
    roles = min(ways, key=lambda way: way[0], default=((), blank))[1]
    option = ",".join(f"{role}={number}" for role, number in roles.items())
    return f"name the columns, or number them from 1, as in --columns {option}"


def _way(values: Floats, clock: int, track: int) -> tuple[tuple[float, ...], dict[str, str]] | None:
    """The roles if these are the clock and the track, after how rough the tracks then are."""
    rows = values[np.lexsort(values.T[[clock, track]])]
    pairs = values[:, [clock, track]]
    steps = np.diff(rows, axis=0)[np.diff(rows[:, track]) == 0]
    if (pairs[:, 1] % 1).any() or np.isnan(pairs).any() or not steps[:, clock].all():
        return None
    # A clock ticks evenly. The first rows of a large file may all be of one frame.
    even = (rows % 1 == 0).all(axis=0) | (np.ptp(rows, axis=0) == 0)
    rough = rows[0] * 0 + 0.5
    if len(steps):
        even = np.ptp(steps, axis=0) <= 0.1 * np.abs(steps).max(axis=0)
        rough = np.abs(steps).mean(axis=0) / rows.std(axis=0).clip(1e-300)
    axes = np.setdiff1d(np.flatnonzero(~even & (rough <= 0.5)), [clock, track])[:3].tolist()
    counts = [len(np.unique(column)) for column in values.T]
    if not axes or not even[clock] or (not len(steps) and counts[clock] > 1):
        return None
    timed = even & (steps > 0).all(axis=0) & np.equal(counts, counts[clock]) & bool(len(steps))
    roles = {k: "time" for k in np.setdiff1d(np.flatnonzero(timed), clock)[:1].tolist()}
    roles |= {clock: "time" if (pairs % 1).any() else "frame", track: "track"}
    roles |= zip(axes, "xyz", strict=False)
    rank = (
        round(rough[axes].mean(), 6),
        counts[clock],
        np.ceil(pairs % 1).max(),
        np.ptp(pairs[:, 0]),
    )
    return rank, {roles[k]: str(k + 1) for k in sorted(roles)}


def moves_like_an_axis(found: ParsedRows, column: Floats) -> bool:
    """Whether it wanders along the tracks as a coordinate does, and is no copy of one."""
    assert found.run is not None and found.clock is not None
    paths = Paths.sorted(np.c_[column, found.positions], found.clock, found.run, found.track)
    steps: Floats = paths.steps[paths.linked & np.isfinite(paths.steps).all(axis=1)]
    if len(steps) < 10 or steps[:, 0].min() >= 0 or not steps.std(axis=0).all():
        return False
    (own, *others) = np.abs(steps).mean(axis=0)
    alike = np.asarray(np.corrcoef(steps.T))[0, 1:]
    # Noise about a constant undoes half of each step in the next.
    wanders = -steps[1:, 0] @ steps[:-1, 0] < steps[:, 0] @ steps[:, 0] / 3
    wanders &= own < np.nanstd(column) / 2
    return bool(wanders and np.abs(alike).max() < 0.5 and min(others) / 8 < own < 4 * max(others))
