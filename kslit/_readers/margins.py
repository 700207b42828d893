"""Find the rows of a table that are not data: totals, means and repeats of the header."""

import re

import numpy as np
import pandas as pd

from kslit._data.arguments import Flags, Floats
from kslit._readers.cells import is_missing, is_number
from kslit._readers.header import Header

SUMMARY_ROW = "row of totals or means"
HEADER_ROW = "repeat of the header"
_SUMMARY = re.compile(
    r"(?:.{1,30} )?(?:(?:sub)?totals?|sums?|means?|averages?|avg|median|summary|overall|sd|std"
    r"|stdev|stddev|deviation|sem|variance|count|(?P<name>min|max|minimum|maximum|all|n))"
    r"(?:[.:]?| ?[(\[:].*| (?:of|for|dev|track) ?.*)",
    re.IGNORECASE,
)
# A summary with no telling word is looked for in this many last rows.
_TAIL = 10


def is_summary(cell: str) -> bool:
    """Whether a cell says something like 'Total' or 'Mean of track 3'."""
    return bool(_SUMMARY.fullmatch(cell.strip()[:100]))


def header_rows(table: pd.DataFrame, header: Header) -> Flags:
    """The rows where files were joined, header and all."""
    k = header.index["x"]
    if pd.api.types.is_numeric_dtype(table[k]) or not header.names[k]:
        return np.zeros(len(table), bool)
    return (table[k].astype(str).str.strip() == header.names[k]).to_numpy()


def summary_rows(table: pd.DataFrame, header: Header) -> Flags:
    """The rows that a word at their start, or in place of a number, marks as a summary."""
    marked = np.zeros(len(table), bool)
    labels = {header.index.get(role) for role in ("species", "part")}
    for k in ({0, 1, *header.needed.values()} & set(table.columns)) - labels:
        if pd.api.types.is_numeric_dtype(table[k]):
            continue
        counts = table[k].value_counts()
        words = {
            cell: _SUMMARY.fullmatch(cell.strip()[:100])
            for cell in counts.index[counts > 0]
            if isinstance(cell, str) and not is_number(cell) and not is_missing(cell)
        }
        among_numbers = all(words.values())
        of_tracks = k == header.index.get("track")
        # Among other words, Max could be a dog, and "mean" the name of a run.
        summaries = [
            cell
            for cell, found in words.items()
            if found and (among_numbers or counts[cell] == 1 or (of_tracks and not found["name"]))
        ]
        if 2 * counts[summaries].sum() < len(table):
            marked |= table[k].isin(summaries).to_numpy()
    return marked


def unlabelled_summaries(positions: Floats, lone: Flags) -> Flags:
    """Among the last rows, those in no track that hold the sums or the means of the others."""
    suspects = lone & (np.arange(len(lone)) >= len(lone) - _TAIL)
    rest = positions[~suspects & np.isfinite(positions).all(axis=1)]
    if not suspects.any() or len(rest) < _TAIL:
        return np.zeros(len(lone), bool)
    slack = 1e-3 * np.ptp(rest, axis=0)
    summaries = rest.sum(axis=0), rest.mean(axis=0)
    close = np.isclose(positions[:, None], summaries, rtol=1e-4, atol=slack)
    return suspects & np.any(close.all(axis=2), axis=1)
