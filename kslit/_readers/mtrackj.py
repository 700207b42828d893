"""Read MTrackJ's data files."""

import io
import re
from array import array

import numpy as np

from kslit._readers.detections import ParsedRows, ReadOptions
from kslit._readers.names import AXES
from kslit._readers.runs import combined

LISTED = (("mtrackj", "MTrackJ: .mdf", "Pixels, slices and frames. Every cluster is read."),)
_FIELDS = {b"Offset": 5, b"Cluster": 1, b"Track": 1, b"Point": 6}


def recognises(text: bytes) -> bool:
    """Whether the first line is MTrackJ's."""
    return bool(re.match(rb"\s*MTrackJ .*Data File", text))


def read(text: bytes, options: ReadOptions) -> ParsedRows:
    """Read the points of every track. Track numbers start again in each cluster."""
    if b"End of MTrackJ Data File" not in text:
        raise ValueError("the file is truncated before its closing line; save it again")
    last = {word: [0.0] * count for word, count in _FIELDS.items()}
    values = array("d")
    for number, line in enumerate(io.BytesIO(text), 1):
        word, *fields = line.split() or [b""]
        if word not in _FIELDS:
            continue
        try:
            last[word] = [float(fields[k].replace(b",", b".")) for k in range(_FIELDS[word])]
        except (IndexError, ValueError):
            raise ValueError(
                f"line {number} lacks the numbers that follow {word.decode()}; save the file again"
            ) from None
        if word == b"Point":
            values.extend(last[b"Cluster"] + last[b"Track"] + last[b"Point"][1:5])
    if not values:
        raise ValueError("the file holds no points; save it after tracking")
    rows = np.asarray(values).reshape(-1, 6)
    points = rows[:, 2:] + last[b"Offset"][:4]
    track = combined(rows[:, 0], rows[:, 1])
    if track.max() + 1 == len(np.unique(rows[:, 1])):
        track = rows[:, 1].astype(np.int64)
    # Other programs write times where MTrackJ writes frames.
    whole = (points[:, 3] % 1 == 0).all()
    return ParsedRows(
        "mtrackj",
        points[:, :3],
        AXES,
        track,
        frame=points[:, 3] if whole else None,
        time=None if whole else points[:, 3],
    )
