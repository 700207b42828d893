"""Tables with a pair of columns for each individual or body part."""

import re
import shlex
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from kslit._data.arguments import Floats
from kslit._data.paths import counted
from kslit._readers.cells import Row, Rows, is_missing, padded
from kslit._readers.names import AXES, USUAL, key, split_unit
from kslit._readers.units import known_unit

_FIELD = "[xyz]|likelihood"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?:pos|position)?[_ ]?(?P<field>{_FIELD})[_ .#-]?(?P<owner>\d*)",
        rf"(?P<owner>.+?)(?:[_ .:-]+|(?<=\d)|(?-i:(?<=[a-z])(?=[XYZ])))(?P<field>{_FIELD})",
        rf"(?P<field>{_FIELD})[_ .:-]+(?P<owner>.+)",
        r"(?P<field>[xyz])(?P<owner>(?-i:[A-Z]))",
    )
]
# Words that make a pair of columns something other than a position.
_DERIVED = re.compile(
    r"(?<![a-z])(v|vel|velocity|speed|acc|accel|acceleration|force|err|error|std|sd|sigma|var"
    r"|delta|diff|disp|displacement|dir|direction|heading|size|min|max)(?![a-z])",
    re.IGNORECASE,
)
_CENTRE = re.compile("(?i)cent|pos|loc")
# DeepLabCut's likelihoods: a guess, and below its own default cut-off.
_GUESS = 0.1
_DOUBTFUL = 0.6

Fields = dict[str, int]  # for one point, the column of each coordinate and of any likelihood
Owners = dict[tuple[str, ...], Fields]  # the points, by the words that say whose they are


@dataclass
class Points:
    """For each individual, and each of its parts, the column of each coordinate."""

    columns: dict[str, dict[str, Fields]]
    axes: tuple[str, ...]
    guessed: bool = False  # whether nothing in the file says that the parts are parts
    warnings: list[str] = field(default_factory=list)

    @property
    def each(self) -> list[Fields]:
        """The columns of every part of every individual."""
        return [part for parts in self.columns.values() for part in parts.values()]


def find_points(names: Row, levels: Rows, taken: Collection[int]) -> Points | None:
    """Group the columns by whose they are, from their names and the header's other rows."""
    parsed = {}
    for k, name in enumerate(names):
        matches = (form.fullmatch(split_unit(name)[0][:100]) for form in _FORMS)
        found = next(filter(None, matches), None)
        if found and k not in taken and not _DERIVED.search(found["owner"]):
            parsed[k] = found["field"].lower(), found["owner"]
    if not parsed:
        return None
    levels = [filled_right(level, len(names)) for level in levels]
    levels = [level for level in levels if _names_owners(level, parsed)]
    seen: Counter[tuple[str, ...]] = Counter()
    owners: Owners = {}
    for k, (coordinate, suffix) in parsed.items():
        owner = (*(level[k] for level in levels), *filter(None, [suffix]))
        seen[coordinate, *owner] += 1
        # Columns that are all called x and y are told apart by their order.
        if (repeat := seen[coordinate, *owner]) > 1 or not owner:
            owner = (*owner, f"#{repeat}")
        owners.setdefault(owner, {})[coordinate] = k
    if any("y" in fields for fields in owners.values()):
        owners = {owner: fields for owner, fields in owners.items() if {"x", "y"} <= set(fields)}
    elif len(owners) < 2 or not all(owner[-1].isdigit() for owner in owners):
        return None
    axes = tuple(axis for axis in AXES if all(axis in fields for fields in owners.values()))
    if not owners or "x" not in axes:
        return None
    points = _individuals(owners, axes, levels)
    used = {fields[axis] for fields in owners.values() for axis in axes}
    if unused := [repr(names[k]) for k in parsed if parsed[k][0] in AXES and k not in used]:
        points.warnings.append(f"Left out {', '.join(unused)}: a partner column is missing.")
    return points


def filled_right(row: Row, width: int) -> list[str]:
    """The first `width` cells, with each merged one, which is written once, spread out."""
    cells = padded(row, width)
    for k in range(1, width):
        cells[k] = cells[k] or cells[k - 1]
    return cells


def _names_owners(level: Row, places: Collection[int]) -> bool:
    """Whether a row of the header tells these columns apart, by more than their units."""
    labels = {level[k] for k in places if not known_unit(level[k])}
    return len(labels) > 1 or key(level[0]) == "individuals"


def _individuals(owners: Owners, axes: tuple[str, ...], levels: Rows) -> Points:
    named_parts = [bool(re.fullmatch(USUAL["part"], key(level[0]))) for level in levels]
    points = Points({}, axes)
    split = {}
    for owner in owners:
        words = owner if len(owner) > 1 else re.split(r"[_ .:-](?=[^_ .:-]+$)", owner[0])
        split[owner] = " ".join(words[:-1]), words[-1]
    wholes, parts = ({two[k] for two in split.values()} for k in (0, 1))
    declared = named_parts[1:] == [True]
    # fish1_head, fish1_tail, fish2_head and fish2_tail are two fish.
    inferred = (
        min(len(wholes), len(parts)) > 1
        and len(wholes) * len(parts) == len(owners)
        and not any(re.search(r"\d|^.$", part) for part in parts)
    )
    for owner, fields in owners.items():
        whole, part = split[owner] if declared or inferred else (" ".join(owner), "")
        points.columns.setdefault(whole, {})[part] = fields
    if declared and len(wholes) > 1 and (landmarks := points.columns.pop("single", None)):
        points.warnings.append(f"Left out {', '.join(landmarks)}, which belong to no individual.")
    if named_parts == [True]:
        points.warnings.append("The file names no individuals, so each body part is a track.")
    points.guessed = inferred and not declared
    return points


def as_parts(points: Points, guessed: bool, column: Callable[[int], Floats]) -> Points:
    """The same columns as the parts of one individual, for a table with a track column."""
    parts = {
        f"{whole} {part}".strip(): fields
        for whole, own in points.columns.items()
        for part, fields in own.items()
    }
    # Parts travel together. A pair that stays behind is a vector, such as a polarity.
    x = pd.DataFrame({part: column(fields["x"]) for part, fields in parts.items()})
    main = next(filter(_CENTRE.search, parts), str((x.quantile(0.9) - x.quantile(0.1)).idxmax()))
    along = x.corr("spearman")[main] > 0.5
    kept = {p: parts[p] for p in parts if along[p] or not (guessed and along[main])}
    notes = [f"Left out {part}, which is not a position." for part in parts if part not in kept]
    return Points({"": kept}, points.axes, guessed, notes)


def centres(points: Points, column: Callable[[int], Floats], only: str) -> tuple[Floats, list[str]]:
    """The mean of each individual's parts, shaped (individuals, rows, axes), and warnings."""
    known = list(dict.fromkeys(part for parts in points.columns.values() for part in parts))
    check_part(only, known)
    means = []
    partial = 0
    guesses = 0
    doubtful = 0
    for parts in points.columns.values():
        used = [fields for part, fields in parts.items() if only in ("", part)]
        if not used:
            continue
        at = np.array([np.column_stack([column(f[axis]) for axis in points.axes]) for f in used])
        seen = np.isfinite(at).all(axis=2)
        if len(used) > 1:
            seen &= at.any(axis=2)  # A part that was not found may be written as zeros.
        for shown, fields in zip(seen, used, strict=True):
            if "likelihood" in fields:
                likelihood = column(fields["likelihood"])
                guesses += int((shown & (likelihood < _GUESS)).sum())
                shown &= ~(likelihood < _GUESS)
                doubtful += int((shown & (likelihood < _DOUBTFUL)).sum())
        count = seen.sum(axis=0)
        partial += int(((count > 0) & (count < len(used))).sum())
        total = np.where(seen[..., None], at, 0).sum(axis=0)
        means.append(total / np.where(count, count, np.nan)[:, None])
    notes = {
        f"{', '.join(known)} were taken for body parts, and averaged. To follow one, use "
        f"{_choice(known[0])}.": points.guessed and len(known) > 1 and not only,
        f"Took {counted(guesses, 'point')} with a likelihood below {_GUESS} as missing.": guesses,
        f"Kept {counted(doubtful, 'point')} with a likelihood below {_DOUBTFUL}.": doubtful,
        missing_parts(partial, known[0]): partial,
    }
    return np.array(means), [note for note, count in notes.items() if count]


def check_part(wanted: str, known: Sequence[str]) -> None:
    """Refuse to follow a body part that the file lacks."""
    if wanted and wanted not in known:
        listed = ", ".join(part for part in known if not is_missing(part))
        remedy = f"choose from {listed}" if listed else "leave it out, since the file names none"
        raise ValueError(f"there is no body part {wanted!r}; {remedy}")


def missing_parts(count: int, example: str) -> str:
    """The warning for means over some of the parts."""
    return (
        f"Body parts are missing from {counted(count, 'position')}, which shifts the mean of the "
        f"rest. To follow one part, use {_choice(example)}."
    )


def _choice(part: str) -> str:
    return f"--columns {shlex.quote(f'part={part}')}"
