"""Join the files that each hold one frame of a run."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from kslit._data.arguments import Floats
from kslit._readers.cells import labels
from kslit._readers.detections import CLOCKS, PER_ROW, Detections
from kslit._readers.snapshots import steady_box

Named = tuple[list[str], Detections]  # with the paths of the files that it came from
# run1.250 holds two numbers, and t1.250 one.
_NUMBER = re.compile(r"((?:(?<=t)|(?<=t[_=])|(?<=time)|(?<=time[_=]))\d+\.\d+|\d+)")


def join_frames(files: Sequence[Named]) -> list[Named]:
    """Gather the single frames among `files` into runs."""
    single = [len(files) > 1 and len(stamps_of(found)) < 2 for _, found in files]
    joined = list(compress(files, np.logical_not(single)))
    frames = list(compress(files, single))
    if not frames:
        return joined
    numbers, families = name_numbers([paths[0] for paths, _ in frames])
    runs = defaultdict(list)
    # Frames with times of their own are one run, whatever their names. If times repeat, names tell.
    for k, family in enumerate([""] * len(frames) if _own_clocks(frames) else families):
        runs[family].append(k)
    for members in runs.values():
        joined.append(_one_run([frames[k] for k in members], [numbers[k] for k in members]))
    return joined


def stamps_of(found: Detections) -> Floats:
    return np.unique([] if found.clock is None else found.clock[np.isfinite(found.clock)])


def name_numbers(paths: list[str], after: str = "") -> tuple[list[float], list[str]]:
    """For each path, the last number in which it differs from those like it, and the rest.

    A number that comes `after` a pattern is preferred.
    """
    pieces = [_NUMBER.split(path) for path in paths]
    values: dict[tuple[Any, ...], set[str]] = defaultdict(set)
    for parts in pieces:
        for place in range(1, len(parts), 2):
            values[place, *parts[::2]].add(parts[place])
    numbers = []
    families = []
    for parts in pieces:
        varying = [k for k in range(1, len(parts), 2) if len(values[k, *parts[::2]]) > 1]
        varying = [k for k in varying if re.search(after, parts[k - 1])] or varying
        numbers.append(float(parts.pop(varying[-1])) if varying else np.nan)
        families.append("".join(parts))
    return numbers, families


def _stamp(found: Detections, clock: str) -> float:
    column = getattr(found, clock)
    return np.nan if column is None else float(pd.Series(column).median())


def _own_clocks(frames: Sequence[Named]) -> list[str]:
    """The clocks that give each file a different value."""
    stamps = {clock: pd.Series([_stamp(found, clock) for _, found in frames]) for clock in CLOCKS}
    return [clock for clock, each in stamps.items() if each.nunique() == len(frames)]


def _one_run(frames: list[Named], numbers: list[float]) -> Named:
    clocks = _own_clocks(frames)
    order = [_stamp(found, clocks[0]) for _, found in frames] if clocks else numbers
    if pd.Series(order).nunique() < len(frames):
        raise ValueError(
            f"{frames[0][0][0]} holds one frame, and neither its content nor its name says which; "
            "number the files, as in frame_1.csv, or use --columns frame=NAME"
        )
    ranks = np.argsort(order)
    paths, run = merged([frames[k] for k in ranks])
    sizes = [len(frames[k][1].track) for k in ranks]
    if run.format.endswith("xyz") and "track" not in run.columns and len(set(sizes)) > 1:
        raise ValueError(
            "the number of atoms changes between files, so their order cannot identify them; "
            "write extended xyz with an id property, or a table"
        )
    for unused in set(CLOCKS) - set(clocks):
        setattr(run, unused, None)
    if not clocks:
        run.timestep = np.repeat(np.array(numbers)[ranks], sizes)
    return paths, run


def merged(files: Sequence[Named]) -> Named:
    """The rows of all the files, one after another."""
    paths = [path for each, _ in files for path in each]
    parts = [part for _, part in files]
    first = parts[0]
    sizes = [len(part.track) for part in parts]
    for (path, *_), part in files:
        alike = "format", "axes", "axis_units", "length_unit", "time_unit", "dt", "scaling"
        for what in (name for name in alike if getattr(part, name) != getattr(first, name)):
            raise ValueError(
                f"{paths[0]} and {path} are parts of one run, but differ in "
                f"{what.replace('_', ' ')}; save them alike, or leave one out"
            )
    columns: dict[str, Any] = dict.fromkeys(PER_ROW)
    for name in set(PER_ROW) - {"lines"}:
        if all(getattr(part, name) is not None for part in parts):
            columns[name] = np.concatenate([getattr(part, name) for part in parts])
    if columns["time"] is not None:
        columns["time"] += np.repeat([part.epoch - first.epoch for part in parts], sizes)
    if any(part.track_names is not None for part in parts):
        written = [p.track if p.track_names is None else p.track_names for p in parts]
        columns["track_names"] = np.concatenate([each.astype(str) for each in written])
        columns["track"] = labels(pd.Series(columns["track_names"]))
    box = None
    unsupported = ""
    if any(part.box for part in parts):
        sides = [part.box or (np.inf,) * len(first.axes) for part in parts]
        box, unsupported = steady_box(np.array(sides))
    none = [np.zeros(size, bool) for size in sizes]
    return paths, replace(
        first,
        **columns,
        box=box,
        unsupported_box=unsupported,
        rejected={
            reason: np.concatenate(
                [p.rejected.get(reason, n) for p, n in zip(parts, none, strict=True)]
            )
            for reason in dict.fromkeys(reason for part in parts for reason in part.rejected)
        },
        not_data={kind: sum(part.not_data[kind] for part in parts) for kind in first.not_data},
        warnings=list(dict.fromkeys(warning for part in parts for warning in part.warnings)),
    )
