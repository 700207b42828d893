"""Rows and axes that cannot be right, and that can be left out without harm to the rest."""

from collections.abc import Callable
from functools import partial

import numpy as np

from kslit._data.arguments import Flags, Floats, Ints
from kslit._data.paths import Paths, counted

FLAT = "{} is constant, or so but for rounding, and was left out."
LEAP = 20.0  # long steps that make a leap
SURE_COPY = 5  # detections over which two tracks do not coincide by chance


def repaired(
    paths: Paths, placed: bool, across_runs: bool = True
) -> tuple[Paths, dict[str, int], list[str]]:
    """What is left, the number of rows set aside for each reason, and a warning for each.

    `placed` says that no row is a tracker's placeholder.
    """
    counts = {}
    warnings = []
    finders: dict[str, Callable[[Paths], Flags] | None] = {
        f"not placed by the tracker, which wrote ({k}, {k})": partial(_placeholders, value=k)
        for k in (() if placed else (0, -1))
    }
    finders |= {
        "wild coordinate, far from all the others": _wild,
        "copy of another run": copied_runs if across_runs else None,
        "copy of another track": _copied_tracks,
        "copy of the frame before": _doubled_frames,
    }
    for reason, find in finders.items():
        if find and paths.linked.any() and (unwanted := find(paths)).any():
            counts[reason] = int(unwanted.sum())
            first = paths.name(unwanted.argmax())
            warnings.append(
                f"Set aside {counted(counts[reason], 'row')}: {reason}. The first is {first}."
            )
            paths = paths.rows(~unwanted)
    return paths, counts, warnings


def _placeholders(paths: Paths, value: float) -> Flags:
    """The rows whose x and y are `value`, if tracks get there by leaps they make nowhere else."""
    plane = paths.positions[:, :2]
    there: Flags = np.logical_and.reduce(value == plane.T)
    if not there.any():
        return there
    steps = np.linalg.norm(paths.steps[:, :2], axis=1)
    ordinary = steps[paths.linked & ~there[1:] & ~there[:-1]]
    visits = steps[paths.linked & (there[1:] != there[:-1])]
    if len(ordinary) < 5:
        return there & False
    if len(visits) == 0:
        # Whatever never leaves the corner of an image, far from the rest, was never found.
        return there & bool((plane[~there] > value).all() and plane.shape[1] > 1)
    return there & bool(np.median(visits) > 3 * np.quantile(ordinary, 0.95))


def _wild(paths: Paths) -> Flags:
    """Stretches of a track that it leaps to or from, and lone detections, if far out of the field.

    A cloud may collapse within its first frame, so that frame as a whole is never wild.
    """
    x = paths.positions
    lengths = np.abs(paths.steps).max(axis=1)
    low, high = np.quantile(x[:: 1 + len(x) // 100_000], [0.1, 0.9], axis=0)
    far = _outside(x, low, high) > 3 * (high - low).max()
    if not far.any():
        return far
    leaps = paths.linked & (lengths > LEAP * np.quantile(lengths[paths.linked], 0.75))
    stretch = np.cumsum(paths.opens | np.r_[False, leaps]) - 1
    abrupt = np.bincount(stretch, np.r_[leaps, False] | np.r_[False, leaps]) > 0
    far &= (abrupt | (np.bincount(stretch) == 1))[stretch]
    opening = np.isin(paths.frame, np.minimum.reduceat(paths.frame, paths.run_starts))
    far &= ~(opening & (np.bincount(paths.frame, far) > np.bincount(paths.frame) / 2)[paths.frame])
    low = x[~far].min(axis=0)
    high = x[~far].max(axis=0)
    return _outside(x, low, high) > ((high - low).max() or np.inf)


def _outside(x: Floats, low: Floats, high: Floats) -> Floats:
    return np.maximum(low - x, x - high).max(axis=1)


def _repeats(positions: Floats, clock: Floats | Ints) -> Flags:
    """The rows with the very place and `clock` of an earlier one."""
    key = positions @ np.sqrt(np.arange(2, 2 + positions.shape[1]) + np.pi) + np.e * clock
    ranked = np.sort(key)
    repeats = np.zeros(len(key), bool)
    rows = np.flatnonzero(np.isin(key, ranked[1:][np.diff(ranked) == 0]))
    table = np.column_stack([positions[rows], clock[rows]])
    order = np.lexsort(table.T)
    repeats[rows[order[1:]]] = ~np.diff(table[order], axis=0).any(axis=1)
    return repeats


def copied_runs(paths: Paths) -> Flags:
    """The runs whose detections are nearly all in an earlier one."""
    if len(paths.run_starts) == 1:
        return np.zeros(len(paths.run), bool)
    run = np.unique(paths.run, return_inverse=True)[1]
    distinct = ~_repeats(paths.positions, paths.frame)
    elsewhere = _repeats(paths.positions, paths.times) & distinct
    return (np.bincount(run, elsewhere) > 0.9 * np.bincount(run, distinct))[run]


def _copied_tracks(paths: Paths) -> Flags:
    """As much of a track as follows another from its start, as a daughter's does if it repeats the
    mother's. Particles that meet and then stay together are no copies."""
    own = ~_repeats(paths.positions, paths.frame)
    track = np.cumsum(paths.opens) - 1
    so_far = np.cumsum(own)
    leading: Flags = so_far == (so_far - own)[paths.opens][track]
    moves = np.r_[False, paths.linked & paths.steps.any(axis=1)]
    long = np.bincount(track, leading) >= np.bincount(track).clip(max=SURE_COPY)
    return leading & (long & (np.bincount(track, leading & moves) > 0))[track]


def _doubled_frames(paths: Paths) -> Flags:
    """Frames in which nothing has moved, where chance would not give that and motion resumes."""
    frame = paths.frame[1:][paths.linked]
    count = paths.frame.max() + 1
    steps = np.bincount(frame, minlength=count)
    moves = np.bincount(frame, paths.steps[paths.linked].any(axis=1), count)
    still = (steps > 0) & (moves == 0)
    resting = (steps[~still].sum() - moves.sum() + 1) / (steps[~still].sum() + 1)
    still &= (resting < 0.5) & (resting**steps < 1e-3 / count)
    # Particles may come to rest for good.
    resumed = still & np.r_[moves[1:] > 0, False]
    runs = np.unique(paths.run[resumed[paths.frame]])
    return still[paths.frame] & np.isin(paths.run, runs)


def flat_axes(paths: Paths) -> Flags:
    """The axes that are constant within each run, or constant but for rounding.

    One that is merely in a larger unit lies near zero, and is wide beside its own steps.
    """
    x = paths.positions
    starts = paths.run_starts
    span = (np.maximum.reduceat(x, starts) - np.minimum.reduceat(x, starts)).max(axis=0)
    if paths.linked.sum() < 20:
        return span == 0
    step = np.quantile(np.abs(paths.steps[paths.linked][:100_000]), 0.75, axis=0)
    rounded = (span < 0.02 * np.abs(x).mean(axis=0)) | (span < 20 * step)
    return span <= np.where(rounded, 0.05, 1e-6) * np.minimum(step, span).max()
