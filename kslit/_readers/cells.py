"""Turn a column of cells into numbers or labels, without guessing."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from kslit._data.arguments import Floats, Ints
from kslit._data.species import Labels, label
from kslit._readers.detections import UNTRACKED

MISSING = frozenset(
    {"", "-", "--", "?", "ø", "na", "n/a", "nan", "-nan", "nat", "<na>", "none", "null"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
# Could be a thousand and more, or a number with three decimals.
GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d+$)")


def is_missing(cell: str) -> bool:
    """Whether a cell is one of the many ways to write no value."""
    return cell.strip().casefold() in MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a plain number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell.strip()))


def to_float(text: str) -> float:
    """`float`, but it reads Fortran's 1.5D+02 and refuses 1_000."""
    try:
        return float(text.replace("_", "?"))
    except ValueError:
        return float(_FORTRAN_EXPONENT.sub("e", text).replace("_", "?"))


def numbers(cells: pd.Series, what: str, *, decimal_comma: bool = False) -> Floats:
    """Return a column as floats, with NaN for a missing value.

    The index of `cells` numbers the rows, and its name is the word for one in a message.
    `decimal_comma` says that other cells of the file are known to have one.
    """
    if pd.api.types.is_numeric_dtype(cells) and not pd.api.types.is_complex_dtype(cells):
        return cells.to_numpy(np.float64, na_value=np.nan)
    codes, distinct = pd.factorize(cells)
    values = np.full(len(distinct) + 1, np.nan)  # Code -1, an empty cell, finds the last entry.
    texts = {}
    for k, cell in enumerate(distinct.tolist()):
        if isinstance(cell, int | float):
            values[k] = cell
        elif (text := _tidy(cell)).casefold() not in MISSING:
            texts[k] = text

    def refuse(k: int, problem: str) -> ValueError:
        row = f"{cells.index.name or 'row'} {cells.index[codes == k][0]}"
        return ValueError(f"{row}: {what} is {str(distinct[k])[:40]!r}, {problem}")

    decimal = _decimal_mark(list(texts.values()), decimal_comma)
    grouping = "." if decimal == "," else ","
    grouped = re.compile(GROUPED % re.escape(grouping) + rf"(?:{re.escape(decimal or '.')}\d*)?")
    for k, text in texts.items():
        if grouping in text:
            if decimal is None or not grouped.fullmatch(text) or decimal not in text:
                raise refuse(
                    k,
                    f"where {grouping!r} could mark decimals or thousands; save the numbers with "
                    "one decimal mark and no thousands separator",
                )
            text = text.replace(grouping, "")
        try:
            values[k] = to_float(text.replace(",", "."))
        except ValueError:
            raise refuse(k, "which is not a number; correct it or leave it empty") from None
    return values[codes]


def _tidy(cell: Any) -> str:
    text = str(cell).strip()
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip()
    if " " in text or "'" in text:
        text = re.sub(r"(?<=\d)[ '](?=\d{3}(?!\d))", "", text)
    return text


def _decimal_mark(texts: list[str], decimal_comma: bool) -> str | None:
    """The decimal mark of a column, or None when its commas could be either kind of mark."""
    with_comma = [text for text in texts if "," in text]
    if not with_comma:
        return "," if decimal_comma else "."
    if any(text.rfind(".") > text.rfind(",") for text in with_comma):
        return "."
    thousands = re.compile(GROUPED % ",")
    # Three decimals in every cell are a fixed format; 950 beside 1,200 is not.
    if decimal_comma or len(with_comma) == len(texts):
        return ","
    return None if all(map(thousands.fullmatch, with_comma)) else ","


def labels(cells: pd.Series) -> Ints:
    """Return a column of labels as integers, with `UNTRACKED` for an empty cell.

    Whole numbers keep their value, and other labels are numbered in sorted order.
    """
    codes, distinct = pd.factorize(cells)
    names = [re.sub(r"^(-?\d+)[.,]0*$", r"\1", _tidy(cell)) for cell in distinct.tolist()]
    present = {name for name in names if name.casefold() not in MISSING}
    if all(map(_is_whole, present)):
        number = {name: int(name if name.isdigit() else float(name)) for name in present}
    else:
        number = {name: k for k, name in enumerate(sorted(present - {str(UNTRACKED)}))}
    return np.array([number.get(name, UNTRACKED) for name in [*names, ""]], np.int64)[codes]


def texts(cells: pd.Series) -> Labels:
    """Return a column of names as they are written, with an empty one for an empty cell."""
    codes, distinct = pd.factorize(cells)
    return np.array([label(cell).strip() for cell in distinct.tolist()] + [""])[codes]


def flags(cells: pd.Series) -> Floats:
    """Return a column of numbers or truth values as floats, with NaN for anything else."""
    codes, distinct = pd.factorize(cells)
    words = pd.Series([*map(_tidy, distinct.tolist()), ""]).str.casefold().str.replace(",", ".")
    values = pd.to_numeric(words.replace({"true": "1", "*": "1", "false": "0"}), errors="coerce")
    return values.to_numpy(np.float64)[codes]


def clock_seconds(cells: pd.Series) -> tuple[Floats, float] | None:
    """Seconds from dates or from clock times such as 00:01:30, and their epoch. Or else None."""
    if pd.api.types.is_numeric_dtype(cells):
        return None
    codes, distinct = pd.factorize(cells)
    written = pd.Series([_tidy(cell).replace(",", ".") for cell in [*distinct, ""]], dtype=object)
    written = written.mask(written.map(is_missing))
    # A spreadsheet leaves out the time of day at midnight, so any one cell can mislead.
    dated = written.str.match(r"\d{4}-\d\d-\d\d", na=False).any()
    if not dated and not written.str.contains(":", na=False).any():
        return None
    try:
        if dated:
            dates = pd.to_datetime(written, format="ISO8601", utc=True)
            seconds = np.asarray((dates - dates.min()).dt.total_seconds(), np.float64)
            return seconds[codes], dates.min().timestamp()
        if written.map(is_number, na_action="ignore").any():
            raise ValueError
        seconds = np.asarray(pd.to_timedelta(written).dt.total_seconds(), np.float64)[codes]
    except (ValueError, TypeError):
        raise ValueError(
            f"times such as {written.dropna().iloc[0][:40]!r} are ambiguous; write them all as "
            "numbers, as hh:mm:ss or as ISO dates, or if there is a frame column, use "
            "--columns time="
        ) from None
    return _past_midnight(seconds), 0.0


def _past_midnight(seconds: Floats) -> Floats:
    """Times of day that run up to midnight and on from it belong to one night."""
    day = 86_400
    stamps = np.unique(seconds[np.isfinite(seconds)])
    gaps = np.diff(stamps)
    if len(gaps) < 2 or stamps[0] < 0 or stamps[-1] >= day:
        return seconds
    widest = gaps.argmax()
    # A pause leaves a wide gap too, but not one that closes the circle with an ordinary step.
    if gaps[widest] > 2 * np.median(gaps) >= day - np.ptp(stamps):
        return np.where(seconds <= stamps[widest], seconds + day, seconds)
    return seconds


def _is_whole(name: str) -> bool:
    try:
        return float(name).is_integer() and abs(float(name)) < 2**53 and "_" not in name
    except ValueError:
        return False
