"""Every format, in the order in which they are tried.

A format is a module with ``recognises(content)``, ``read(content, options)`` and `LISTED`, its
rows in the manual. Those for text are given UTF-8 with Unix line ends.
"""

from kslit._readers import (
    arrays,
    dataframes,
    delimited,
    foreign,
    lammps,
    molecular,
    mtrackj,
    spreadsheets,
    trackmate,
    xyz,
)
from kslit._readers.content import plain_text
from kslit._readers.detections import ParsedRows, ReadOptions
from kslit._readers.layouts import LAYOUTS

_BINARY = (foreign, arrays, spreadsheets, dataframes, molecular)
_TEXT = (trackmate, lammps, mtrackj, xyz, delimited)


def parse(content: bytes, options: ReadOptions) -> ParsedRows:
    """Read `content` in the first format that recognises it."""
    for module in _BINARY:
        if module.recognises(content):
            return module.read(content, options)
    content = plain_text(content)
    return next(module for module in _TEXT if module.recognises(content)).read(content, options)


def manual() -> str:
    """The table of formats in book/formats.md."""
    rows = [(layout.format, layout.file, layout.notes) for layout in LAYOUTS]
    rows += [row for module in (*_TEXT, *_BINARY) for row in module.LISTED]
    lines = [f"| `{name}` | {file} | {notes} |\n" for name, file, notes in rows]
    return "| `format` | File | Notes |\n|---|---|---|\n" + "".join(lines)
