"""Icy writes a block of rows for each track. Stack them into one table."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from kslit._readers.cells import as_float

_OPENING = re.compile(r"\s*track\s*#\s*", re.IGNORECASE)


def is_blocked(rows: Sequence[Sequence[Any]]) -> bool:
    """Whether some row opens a block, with its own header under it."""
    return any(
        _number(row) is not None and {"t", "x"} <= {str(cell).strip().lower() for cell in below}
        for row, below in zip(rows, rows[1:], strict=False)
    )


def _number(row: Sequence[Any]) -> Any:
    filled = [cell for cell in row[:3] if cell != ""]
    return filled[1] if len(filled) == 2 and _OPENING.fullmatch(str(filled[0])) else None


def stacked(rows: Iterable[Sequence[Any]]) -> Iterator[list[Any]]:
    """Each row with its track in front. Headings turn blank, so that the rows keep their places."""
    used: set[float] = set()
    track = None
    named = False
    expects_names = False
    for row in rows:
        if (number := _number(row)) is not None:
            # Numbers start again in each group of tracks.
            track = as_float(str(number))
            used.add(track := max(used) + 1 if track in used else track)
            expects_names = True
            yield []
        elif expects_names:
            yield [] if named else ["track #", *row]
            named = True
            expects_names = False
        else:
            yield [track, *row] if named and any(cell != "" for cell in row[2:]) else []
