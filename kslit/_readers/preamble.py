"""Take a frame interval and a unit of length from the text above a table."""

import re
from collections.abc import Sequence

from kslit._readers.cells import as_float
from kslit._readers.detections import ParsedRows
from kslit._readers.units import LENGTHS, TIMES, known_unit

_VALUE = r"((?>\d+(?:[.,]\d+)?(?:e[-+]?\d+)?))(?!/)"
# A key begins a clause, so that "exposure dt" is not dt.
_START, _IS = r"(?:^|[,;|\t]|  )[\s#%/\"]*", r"[\s:=,;\"]*"
_RATE = re.compile(
    rf"{_START}(?:frame[ _]?rate|fps|frames[ _]per[ _]second|sampling[ _]rate)"
    rf"(?: ?[(\[](?:fps|hz|1/s)[)\]])?{_IS}{_VALUE}(?! ?(?:khz|fpm|(?:frames? ?)?(?:/|per) ?[mh]))"
    rf"|(?:{_START}|\b(?:recorded|filmed|tracked) at ){_VALUE} ?(?:fps|frames per second)\b",
    re.IGNORECASE,
)
_INTERVAL = re.compile(
    rf"{_START}(?:dt|(?:frame|time)[ _]?interval|time[ _]per[ _]frame)"
    rf"(?: ?[(\[](\w+)[)\]])?{_IS}{_VALUE} ?([^\W\d]*)",
    re.IGNORECASE,
)
_UNIT = re.compile(
    rf"(?:{_START}(?:(?:length|spatial|space|position)[ _]?)?units?{_IS}"
    r"|\b(?:coordinates?|positions?|lengths?|x\b.{1,6}\by\b.{0,6}?)(?: are)?[\s:(]+in )"
    r"(\w+)(?![\w/])",
    re.IGNORECASE,
)


def apply_preamble(found: ParsedRows, lines: Sequence[str]) -> None:
    """Fill in what the table itself leaves open."""
    intervals = set()
    lengths = set()
    for line in lines:
        rates = [as_float(after or before) for after, before in _RATE.findall(line)]
        intervals |= {(1 / rate, "s") for rate in rates if rate > 0}
        for before, value, after in _INTERVAL.findall(line):
            unit = known_unit(before or after)
            if as_float(value) > 0 and (unit in TIMES or not before + after):
                intervals.add((as_float(value), unit))
        lengths |= {known_unit(word) for word in _UNIT.findall(line)} & LENGTHS
    if len(lengths) == 1 and not found.length_unit:
        [found.length_unit] = lengths
    if found.time is not None or found.timestep is not None or not intervals:
        return
    dt, unit = max(intervals, key=lambda interval: interval[1])
    if all(abs(other / dt - 1) < 0.02 for other, _ in intervals):
        found.dt = dt
        found.time_unit = unit
    else:
        found.warnings.append("The comments give different frame intervals, so none was used.")
