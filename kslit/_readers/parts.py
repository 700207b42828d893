"""Join the files that share the frames of one run: one for each processor, or for each animal."""

import os
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from kslit._readers.detections import UNTRACKED, Detections
from kslit._readers.runs import combined
from kslit._readers.series import Named, merged, name_numbers, stamps_of

_SAMPLE = 10_000  # rows of each file, among which separate runs surely reuse a label
_APART = (
    "The files share their frames and none of their track labels, and were read as separate runs. "
    "If they are parts of one recording, use --one-run."
)


def join_parts(files: Sequence[Named], one_run: bool | None) -> list[Named]:
    """As the files show, unless `one_run` says."""
    if one_run is False or len(files) == 1:
        return list(files)
    names = [paths[0] for paths, _ in files]
    numbers, families = name_numbers(names, "(?i)(id|fish|animal|cell|track|particle)[_ -]?$")
    groups: dict[object, list[list[Named]]] = defaultdict(list)
    for file, number, family in zip(files, numbers, families, strict=True):
        found = file[1]
        stamps = stamps_of(file[1])
        animal = len(stamps) > 1 and not np.ptp(found.track) and not np.any(found.run)
        key: object = stamps[0] + found.epoch if len(stamps) == 1 else None
        if animal and not one_run:
            key = os.path.dirname(family) if np.isnan(number) else family
        runs = groups[key]
        if runs and len(stamps) and (one_run or animal or _belongs(found, runs[-1])):
            runs[-1].append(file)
        else:
            runs.append([file])
    joined = [_together(run) if run[1:] else run[0] for runs in groups.values() for run in runs]
    return sorted(joined, key=lambda run: names.index(run[0][0]))


def _sightings(found: Detections) -> set[tuple[object, float]]:
    """The label and the frame of the first tracked rows."""
    names = found.track if found.track_names is None else found.track_names
    rows = np.flatnonzero(found.track != UNTRACKED)[:_SAMPLE]
    assert found.clock is not None
    return set(zip(names[rows].tolist(), (found.clock[rows] + found.epoch).tolist(), strict=True))


def _belongs(found: Detections, run: list[Named]) -> bool:
    """A simulator's ids are global. A tracker's are shown to be so by passing between the files."""
    own = _sightings(found)
    others = set().union(*(_sightings(part) for _, part in run))
    if own & others or found.format != run[0][1].format:
        return False
    labels, frames = ({seen[k] for seen in own} & {seen[k] for seen in others} for k in (0, 1))
    if frames and not (labels or found.simulated):
        found.warnings.append(_APART)
    return bool(frames and (labels or found.simulated))


def _together(run: list[Named]) -> Named:
    """A label is one particle in all the files, unless two of them use it at once."""
    paths, found = merged(run)
    sightings = [_sightings(part) for _, part in run]
    if len(set().union(*sightings)) < sum(map(len, sightings)) or "track" not in found.columns:
        file = np.repeat(np.arange(len(run)), [len(part.track) for _, part in run])
        found.track = np.where(found.track == UNTRACKED, UNTRACKED, combined(file, found.track))
        found.lineage = found.track_names = None
    return paths, found
